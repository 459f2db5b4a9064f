"""pyarrow parses long, well-formed inputs, and our own reader the rest. No file may tell them apart."""

import csv
import io
import random
import warnings

import pytest

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.files import open_table, source, text
from stream_mcdc_connectors.files.grids import arrow_csv, delimited
from tests.files.fuzzing import SCALE, damaged

CELLS = [
    *("a100", "A100 ", "", "NA", "null", "007", "1.5", "12,5", "Nîmes", "=1+1", "\\", "#", "\0", "\ufeff"),
    *('5" disk', '"', "a,b", "a;b", "a\tb", "two\nlines", "two\r\nlines", "two\rlines"),
]


def table_text(rng, delimiter, line_end, quoting, extra, n_rows=60):
    out = io.StringIO(newline="")
    for row in [["site", "gpu", "note"], *([f"s{i % 7}", *rng.choices(CELLS, k=2)] for i in range(n_rows))]:
        line = io.StringIO(newline="")
        csv.writer(line, delimiter=delimiter, quoting=quoting).writerow(row)
        out.write(line.getvalue().removesuffix("\r\n") + delimiter * extra + line_end)
    return out.getvalue()


@pytest.fixture
def both(save, monkeypatch):
    """Everything that can be observed of reading a file: by our reader alone, and with pyarrow."""
    monkeypatch.setattr(source, "CHUNK_BYTES", 200)
    monkeypatch.setattr(text, "SAMPLE_CHARS", 200)
    monkeypatch.setattr(text, "MAX_BLOCK_CHARS", 0)
    monkeypatch.setattr(delimited, "ARROW_LEAST_LINES", 1)
    parse = arrow_csv.ArrowParser.parse

    def counting(*arguments):
        parsed = parse(*arguments)
        both.n_parsed += len(parsed[1]) if parsed else 0
        return parsed

    monkeypatch.setattr(arrow_csv.ArrowParser, "parse", counting)

    def outcome(path, after, options):
        monkeypatch.setattr(delimited, "ARROW_AFTER_CHARS", after)
        seen = []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                with open_table(path, **options) as table:
                    for batch in table:
                        seen += zip(batch.lines, batch.records(), batch.originals.objects(), strict=True)
            except InputError as error:
                seen.append(str(error))
        return seen, [str(warning.message) for warning in caught]

    def both(content, **options):
        path = save(content)
        return outcome(path, float("inf"), options), outcome(path, 0, options)

    both.n_parsed = 0
    return both


@pytest.mark.parametrize("extra", [0, 2])
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("delimiter", ",;\t")
def test_both_agree_on_well_formed_files(both, delimiter, line_end, quoting, extra):
    content = table_text(random.Random(0), delimiter, line_end, quoting, extra, 600)
    own, with_arrow = both(content.removesuffix(line_end), delimiter=delimiter, na=["NA"])
    assert own == with_arrow
    assert len(own[0]) == 600
    assert both.n_parsed >= 100


@pytest.mark.parametrize("bad_rows", ["stop", "skip", "pad"])
def test_both_agree_on_damaged_files(both, bad_rows):
    content = table_text(random.Random(1), ",", "\n", csv.QUOTE_MINIMAL, 0).encode()
    for case in damaged(content, 100):
        own, with_arrow = both(case, bad_rows=bad_rows)
        assert own == with_arrow, case
    assert both.n_parsed > 1000 * SCALE


@pytest.mark.parametrize(
    "odd",
    [
        "",
        ",",
        " ,\xa0",
        "a,b",
        "\ufeffa, b",
        "```",
        "\x1a",
        '"x"y,z',
        ' "x",z',
        'x"y,z',
        "x",
        "x,y,z",
        "\ufeffx,y",
    ],
)
@pytest.mark.parametrize("header", ["a,b", "a"])
def test_both_agree_on_an_odd_line_wherever_it_stands(both, odd, header):
    row = "p,q\n" if "," in header else "pqr\n"
    for before in (96, 97, 98, 99, 100, 120):
        own, with_arrow = both(f"{header:3}\n{row * before}{odd}\n{row * 60}", bad_rows="skip", delimiter=",")
        assert own == with_arrow
    assert both.n_parsed > 0
