import gzip
import tracemalloc

import pytest

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.files import open_table, source
from stream_mcdc_connectors.files.table import Table


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1252", "Besançon São Größe €5"),
        ("cp1252", "Größe Maße Informações"),
        ("cp1250", "Wrocław Kraków Gdańsk"),
        ("cp1251", "Москва Казань Новосибирск"),
        ("cp932", "東京 大阪 サーバー"),
        ("gbk", "北京 上海 服务器"),
        ("cp949", "서울 부산 서버"),
    ],
)
def test_common_code_pages_are_recognised(read, encoding, words):
    cities = words.split() * 5
    content = "id,city\n" + "".join(f"{i},{city}\n" for i, city in enumerate(cities))
    assert [record["city"] for record in read(content.encode(encoding))] == cities
    assert "--encoding" in read.warnings


def test_a_code_page_may_show_itself_long_after_the_start(read):
    n = source.CHUNK_BYTES // 4
    assert read(b"a,b\n" + b"x,y\n" * n + b"caf\xe9,y\n")[-1]["a"] == "café"
    assert f"line {n + 2}:" in read.warnings


def test_a_given_encoding_is_kept_to(read):
    assert read("a\nMuğla\n".encode("cp1254"), encoding="cp1254") == [{"a": "Muğla"}]
    with pytest.raises(InputError, match="line 3: The text is not valid utf-8"):
        read(b"a\nb\nc\xe9\n", encoding="utf-8")


@pytest.mark.parametrize("encoding", ["klingon", "hex"])
def test_an_unknown_encoding_is_refused(read, encoding):
    with pytest.raises(InputError, match="not a text encoding"):
        read("a\nb\n", encoding=encoding)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"\xef\xbb\xbf\r\n \r\n", "empty"),
        (b"PK\x03\x04\x14\x00\x06\x00", "has to be unpacked"),
        pytest.param(b"a," * 100_001, "limit is 100,000", id="wide"),
        pytest.param(b"\n" * 10**6, "No table begins", id="blank"),
        (bytes(range(256)), "binary data"),
        pytest.param(gzip.compress(b"a,b\n1,2\n")[:-5], "cut short", id="short gzip"),
        pytest.param(gzip.compress(b"a,b\n1,2\n")[:-8] + bytes(8), "damaged", id="damaged gzip"),
        ("a,b\n1,2\n".encode("utf-16")[:-1], "not valid utf-16"),
    ],
)
def test_what_is_not_a_table_is_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize("start", [b"a,b\n1,", b'{"a": "', b'[{"a": "'])
def test_an_endless_record_is_refused_before_it_fills_memory(read, start):
    with pytest.raises(InputError, match="longer than"):
        read(gzip.compress(start) + gzip.compress(b"x" * 2**20) * 1000)


def test_a_table_can_take_over_an_input_whose_start_was_looked_at(save):
    opened = source.Source(save(gzip.compress(b"a,b\n1,2\n")))
    assert opened.start().startswith(b"a,b")
    with Table(opened) as table:
        assert table.read_all().records() == [{"a": "1", "b": "2"}]


@pytest.mark.parametrize("name", ["format", "decimal", "bad_rows"])
def test_an_unknown_choice_is_refused(read, name):
    with pytest.raises(InputError, match=f"{name} must be one of"):
        read("a,b\n1,2\n", **{name: "other"})


def test_one_missing_marker_needs_no_list(read):
    assert read("x,y\nn/a,n\n", na="n/a") == [{"y": "n"}]


@pytest.mark.parametrize(
    ("start", "row", "end"),
    [("a,b\n", "{0},x{0}\n", ""), ("", '{{"k{0}": "x{0}"}}\n', ""), ("[", '{{"a": {0}}},', "]")],
    ids=["csv", "jsonl", "json"],
)
def test_memory_does_not_grow_with_the_file(save, monkeypatch, start, row, end):
    monkeypatch.setattr(source, "CHUNK_BYTES", 4096)
    monkeypatch.setattr("stream_mcdc_connectors.files.text.SAMPLE_CHARS", 4096)
    monkeypatch.setattr("stream_mcdc_connectors.files.text.MAX_BLOCK_CHARS", 4096)
    monkeypatch.setattr("stream_mcdc_connectors.files.table.MAX_REMEMBERED_NAMES", 100)

    monkeypatch.setattr("stream_mcdc_connectors.files.grids.delimited.ARROW_AFTER_CHARS", 0)

    def peak(n):
        path = save(start + "".join(map(row.format, range(10**6, 10**6 + n))) + end, "input")
        tracemalloc.start()
        try:
            with open_table(path) as table:
                assert sum(map(len, table)) == n
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(2_000)  # Imports.
    assert peak(40_000) < 1.3 * peak(8_000)
