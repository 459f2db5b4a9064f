import gzip
import unicodedata

import pytest

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.files import open_table

pytestmark = pytest.mark.usefixtures("any_chunking")

CLEAN = 'city,gpu,note,load\nZürich,A100,"big, old",0.5\nNîmes,,"a ""new"" one",12.25\nLyon,T4,none,3\n'
RECORDS = [
    {"city": "Zürich", "gpu": "A100", "note": "big, old", "load": "0.5"},
    {"city": "Nîmes", "note": 'a "new" one', "load": "12.25"},
    {"city": "Lyon", "gpu": "T4", "note": "none", "load": "3"},
]
SEMICOLONS = 'city;gpu;note;load\nZürich;A100;big, old;0,5\nNîmes;;"a ""new"" one";12,25\nLyon;T4;none;3\n'
TABS = SEMICOLONS.replace(";", "\t")

SAME_IN_SILENCE = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip in members": gzip.compress(CLEAN[:30].encode()) + gzip.compress(CLEAN[30:].encode()) + bytes(9),
    "gzipped utf-16 with tabs": gzip.compress(TABS.encode("utf-16")),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("\n", "\r\n", 1).replace("5\n", "5\r"),
    "no last line end": CLEAN.rstrip(),
    "blank rows": "\n" + CLEAN.replace("5\n", "5\n\n  \n") + "\x1a",
    "spaces": CLEAN.replace(",A100,", " , A100\xa0, ").replace('one",', 'one" ,').replace("gpu", " gpu "),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": CLEAN.replace("\n", ",\n").replace("load,", "load"),
    "semicolons and decimal commas": SEMICOLONS,
    "separator hint": "sep=;\n" + SEMICOLONS,
    "bars": SEMICOLONS.replace(";", "|"),
    "code fence": f"```csv\n{CLEAN}```\n",
}
SAME_WITH_A_WORD = {
    "title": ("Fleet report\n" + CLEAN, "line 2: Taking this as the header"),
    "blank rows": (CLEAN.replace("5\n", "5\n,,,\n"), "In all, 2 blank rows were left out"),
    "padded title": ("Fleet report,,,\n,,,\n" + CLEAN, "--header-line"),
    "title with a comma": ("Fleet, March\n" + SEMICOLONS, "--header-line"),
    "comments": ("# Exported: today, by me\n# Source: x\n" + CLEAN, "line 3"),
    "export details": ("Exported,today\nSource,x\n\n" + CLEAN, "line 4"),
    "group names": ("Where,,What,\n" + CLEAN, "--header-line"),
    "code page": (CLEAN.encode("cp1252"), "line 2: The text is not UTF-8; reading it as cp1252"),
    "stray byte": (CLEAN.encode().replace("î".encode(), b"\xee"), "line 3: Some bytes are not UTF-8"),
    "joined files": (
        CLEAN.replace("Lyon", "\ufeffcity,gpu,note,load\nLyon"),
        "line 4: The header is repeated",
    ),
}


@pytest.mark.parametrize("variant", SAME_IN_SILENCE)
def test_a_file_as_people_save_it_reads_like_the_clean_one(read, variant):
    assert read(SAME_IN_SILENCE[variant]) == RECORDS
    assert read.warnings == ""


@pytest.mark.parametrize("variant", SAME_WITH_A_WORD)
def test_a_guess_is_announced(read, variant):
    content, message = SAME_WITH_A_WORD[variant]
    assert read(content) == RECORDS
    assert message in read.warnings


@pytest.mark.parametrize(
    ("content", "records"),
    [
        ('gpu\nA100\n"T4, old"\ngpu\n', [{"gpu": "A100"}, {"gpu": "T4, old"}, {"gpu": "gpu"}]),
        (",gpu\nn1,T4\n", [{"column_1": "n1", "gpu": "T4"}]),
        ("#id,gpu\n1,T4\n", [{"#id": "1", "gpu": "T4"}]),
        ("2023,2024\n1,2\n", [{"2023": "1", "2024": "2"}]),
        ("a,,,\n1,2,3,4\n", [{"a": "1", "column_2": "2", "column_3": "3", "column_4": "4"}]),
        ('a\tb\n"big" one\t5" disk\n', [{"a": '"big" one', "b": '5" disk'}]),
        ("[id],{b}\n1,2\n", [{"[id]": "1", "{b}": "2"}]),
        ("PAR1,PAR2\n1,2\n", [{"PAR1": "1", "PAR2": "2"}]),
        ("a,b\nx\x0cy,p\u2028q\n", [{"a": "x y", "b": "p q"}]),
        ("a,b\n?,NA\n", [{"a": "?", "b": "NA"}]),
        ("a,b\n", []),
    ],
)
def test_odd_but_sound_tables_are_taken_at_their_word(read, content, records):
    assert read(content) == records
    assert read.warnings == ""


def test_a_cell_may_span_lines_and_later_rows_keep_their_numbers(read):
    assert read('a,b\r\n"one\r\n\r\ntwo",x\r\n\r\n3,y\r\n') == [
        {"a": "one two", "b": "x"},
        {"a": "3", "b": "y"},
    ]
    assert read.lines == [2, 6]


def test_flags_settle_the_layout(read):
    assert read("x,y,z\nskip,me,too\na:b\n1:2\n", header_line=3, delimiter=":") == [{"a": "1", "b": "2"}]
    assert read("x  y\n", header_line=0, delimiter="space") == [{"column_1": "x", "column_2": "y"}]


def test_two_equally_good_delimiters_are_not_guessed(read):
    with pytest.raises(InputError, match="Pass --delimiter"):
        read("a,b;c\n1,2;3\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,s,n\nx,y,n\nb,s,w\n", "--header-line 0"),
        ("node,mem,gpu\n,GiB,\nn1,64,T4\n", "line 2: This looks like a row of units"),
        ("node,mem\nn1,64\nTotal,64\n", "line 3: The last row looks like totals"),
        ("a,a,a_2\n1,2,3\n", "the later ones go by 'a_3'"),
    ],
)
def test_doubtful_rows_are_kept_and_pointed_out(read, content, message):
    assert len(read(content)) == content.count("\n") - 1
    assert message in read.warnings


def test_missing_markers_match_in_any_case_unless_case_counts(read):
    assert read("a,b,c\n n/a ,?,N/A\n", na=["N/A", "?"]) == [{}]
    assert read("a,b\nNa,NA\n", na=["NA"], ignore_case=False) == [{"a": "Na"}]


RAGGED = "a,b,c\n1,2,3\n\n4,5\n6,7,8\n9,10,11,12\n"


def test_a_ragged_row_stops_the_reading_after_the_rows_before_it(save):
    seen = []
    with pytest.raises(InputError, match=r"line 4: The row has 2 cells where the table has 3.*--bad-rows"):
        for batch in open_table(save(RAGGED)):
            seen += batch.records()
    assert seen == [{"a": "1", "b": "2", "c": "3"}]


def test_every_skipped_row_is_reported(read):
    assert [record["a"] for record in read(RAGGED, bad_rows="skip")] == ["1", "6"]
    assert "line 4" in read.warnings
    assert "line 6" in read.warnings


def test_padding_takes_short_rows_but_never_cuts_long_ones(read):
    assert read("a,b,c\n1,2,3\n4,5\n", bad_rows="pad")[1] == {"a": "4", "b": "5"}
    assert "line 3" in read.warnings
    with pytest.raises(InputError, match="line 6"):
        read(RAGGED, bad_rows="pad")


def test_a_header_that_is_too_short_is_not_taken_for_a_title(read):
    with pytest.raises(InputError, match=r"line 2: The row has 4 cells.*--header-line"):
        read("a,b,c\nn1,x,y,z\nn2,x,y,z\n")


def test_one_very_long_row_does_not_make_titles_of_the_others(read):
    with pytest.raises(InputError, match="line 3: The row has 5 cells"):
        read("a,b\nx,y\np,q,r,s,t\nv,w\n")


@pytest.mark.parametrize("rest", ["5,6\n", '5,"six"\n'])
def test_an_unclosed_quote_does_not_swallow_later_rows(read, rest):
    content = f'a,b\n1,2\n3,"four\n{rest}'
    with pytest.raises(InputError, match="line 3: A quote"):
        read(content)
    assert [record["a"] for record in read(content, bad_rows="skip")] == ["1", "5"]
