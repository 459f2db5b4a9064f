import csv
import gzip
import io
import json
import stat

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.files import open_table, open_writer, source
from stream_mcdc_connectors.files.writing.output import open_output
from stream_mcdc_connectors.files.writing.spreadsheet import escape_column, is_formula


@pytest.fixture
def copy(save, tmp_path):
    """The bytes written when every row of `content` gets the label 7."""

    def copy(content, name="out", **options):
        path = tmp_path / name
        with (
            open_table(save(content, "in"), **options) as table,
            open_writer(table, ["cluster"], path) as writer,
        ):
            for batch in table:
                writer.write(batch, [7] * len(batch))
        return path.read_bytes()

    return copy


def test_cells_come_out_as_they_went_in(copy):
    content = 'Site ;load;note\n LYON;1.024,50;"a;""b""\r\nc"\nn/a;007;"x\ry"\n'
    expected = 'Site ;load;note;cluster\n LYON;1.024,50;"a;""b""\r\nc";7\nn/a;007;"x\ry";7\n'
    assert copy(content, na=["n/a"]).decode() == expected


def test_json_keeps_its_spelling_and_nesting(copy):
    assert (
        copy('{"a":{"b":1.50},"c":"=1"}\n{ }\n')
        == b'{"a":{"b":1.50},"c":"=1", "cluster": 7}\n{"cluster": 7}\n'
    )
    assert json.loads(copy('[\n{"a":\n[1]},{"a":2}]')) == [{"a": [1], "cluster": 7}, {"a": 2, "cluster": 7}]


@pytest.mark.parametrize(("content", "output"), [("a,b\n", b"a,b,cluster\n"), ("[]", b"[\n]\n")])
def test_no_rows_give_a_valid_empty_table(copy, content, output):
    assert copy(content) == output


def test_no_header_in_is_no_header_out(copy):
    assert copy("x,y\n", header_line=0) == b"x,y,7\n"


def test_the_extension_chooses_the_format(copy, read):
    assert gzip.decompress(copy("a;b\n1;x\n", "out.tsv.gz")) == b"a\tb\tcluster\n1\tx\t7\n"
    assert json.loads(copy("a,b\n1,x\n", "out.jsonl")) == {"a": "1", "b": "x", "cluster": 7}
    assert copy('{"a":{"b":true}}\n{"c":null}\n', "out.csv") == b"a.b,c,cluster\ntrue,,7\n,,7\n"
    assert read(copy("a,b\n1,x\n", "out.parquet")) == [{"a": "1", "b": "x", "cluster": 7}]


def test_half_a_surrogate_pair_can_be_stored(copy, read):
    assert read(copy('{"a": "\\ud800"}', "out.parquet")) == [{"a": "\\ud800", "cluster": 7}]


def test_a_file_from_excel_gets_its_mark_back(copy):
    assert copy("é,b\n1,2\n".encode("utf-16")) == "é,b,cluster\n1,2,7\n".encode("utf-8-sig")


@pytest.mark.parametrize(
    ("content", "output"),
    [
        ("Cluster,cluster_2\nx,y\n", b"Cluster,cluster_2,cluster_3\nx,y,7\n"),
        ('{"cluster":{"a":1}}\n', b'{"cluster":{"a":1}, "cluster_2": 7}\n'),
    ],
)
def test_an_input_column_is_never_overwritten(copy, content, output):
    with pytest.warns(UserWarning, match="so the new one is called"):
        assert copy(content) == output


def test_a_field_that_comes_late_is_neither_overwritten_nor_dropped(copy, monkeypatch):
    monkeypatch.setattr(source, "CHUNK_BYTES", 8)
    monkeypatch.setattr("stream_mcdc_connectors.files.text.SAMPLE_CHARS", 8)
    monkeypatch.setattr("stream_mcdc_connectors.files.text.BLOCK_LINES", 0)
    content = '{"a":1}\n' * 3 + '{"cluster":"x"}\n'
    with pytest.warns(UserWarning, match="cluster_2"):
        assert json.loads(copy(content).splitlines()[-1]) == {"cluster": "x", "cluster_2": 7}
    with pytest.raises(InputError, match="cannot gain columns"):
        copy(content.replace("cluster", "b"), "out.csv")


def test_formulas_are_disarmed_and_read_back_as_the_same_values(copy, read):
    content = "=name,b\n=1+1,-1.5\n@SUM(A1),+3\n\t-2+3,-\n"
    with pytest.warns(UserWarning, match="formulas"):
        written = copy(content)
    assert written == b"'=name,b,cluster\n'=1+1,-1.5,7\n'@SUM(A1),+3,7\n'\t-2+3,-,7\n"
    assert read(written) == [record | {"cluster": "7"} for record in read(content)]


@given(st.lists(st.text("=+-@\"',; \t\r\n1a."), min_size=1), st.sampled_from(",;\t"))
def test_any_cell_survives_a_standard_reader_and_is_no_formula(cells, delimiter):
    escaped, _ = escape_column(cells, delimiter)
    text = "".join(f"{cell}{delimiter}x\n" for cell in escaped)
    back = [row[0] for row in csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)]
    assert back == ["'" * is_formula(cell) + cell for cell in cells]
    assert not any(map(is_formula, back))


def test_the_input_file_is_not_an_output(copy):
    with pytest.raises(InputError, match="is the input file"):
        copy("a,b\n1,2\n", "in")


def test_a_failure_leaves_the_old_file_and_nothing_else(copy, tmp_path):
    (tmp_path / "out").write_text("old")
    with pytest.raises(InputError):
        copy("a,b\n1,2\n3\n")
    assert (tmp_path / "out").read_text() == "old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "out"]


def test_replacing_a_file_keeps_its_mode_and_links_to_it(save, tmp_path):
    target = save("old", "private")
    target.chmod(0o600)
    (tmp_path / "link").symlink_to(target)
    with open_output(tmp_path / "link") as file:
        file.write(b"new")
    assert (target.read_text(), stat.S_IMODE(target.stat().st_mode)) == ("new", 0o600)


def test_a_missing_folder_is_reported_under_the_users_path(tmp_path):
    with pytest.raises(FileNotFoundError) as raised, open_output(tmp_path / "no" / "out.csv"):
        pass
    assert raised.value.filename == str(tmp_path / "no" / "out.csv")


@pytest.mark.parametrize("delimiter", [",", "¦"])
def test_a_long_table_comes_out_as_it_went_in_however_many_values_it_has(save, tmp_path, delimiter):
    rows = [[f"né-{i}", f"{-i / 8}", f"r{i % 300}", f"g{i % 3}", str(i % 7)] for i in range(40_000)]
    lines = [delimiter.join(row) for row in [["id", "x", "rack", "gpu", "cluster"], *rows]]
    path = save("\n".join(line.rpartition(delimiter)[0] for line in lines))
    with (
        open_table(path, delimiter=delimiter) as table,
        open_writer(table, "cluster", tmp_path / "out") as writer,
    ):
        whole = table.read_all()
        writer.write(whole, np.arange(len(rows)) % 7)
    assert (tmp_path / "out").read_text().splitlines() == lines
    for position, (name, column) in enumerate(whole[100:30_000].for_model().items()):
        cells = [row[position] for row in rows[100:30_000]]
        assert ([column.values[i] for i in column.index], len(column.values)) == (cells, len(set(cells))), (
            name
        )
