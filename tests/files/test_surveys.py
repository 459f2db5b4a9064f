"""Survey tools' exports give their respondents, all of them and nothing else."""

import csv
import datetime
import gzip
import io
import sys

import pandas as pd
import pytest
import xlsxwriter

from stream_mcdc import MCDC, InputError, MCDCError
from stream_mcdc_connectors.files import open_table, open_writer

ANSWERS = [
    [f"2025-03-{i + 1:02}", f"R_{i}", str(1 + i % 5), str(1 + i % 3), str(5 - i % 4)] for i in range(24)
]
NAMES = ["StartDate", "ResponseId", "Q1", "Q2", "Q3"]
QUESTIONS = ["Start Date", "Response ID", "How was it,\nall in all?", "Was it fast?", "Was it cheap?"]
IMPORT_IDS = [f'{{"ImportId":"{name}","timeZone":"Z"}}' for name in NAMES]
RECORDS = [dict(zip(NAMES, row, strict=True)) for row in ANSWERS]


def as_csv(rows, **dialect):
    csv.writer(text := io.StringIO(), **dialect).writerows(rows)
    return text.getvalue()


def as_workbook(rows):
    with xlsxwriter.Workbook(content := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        for place, row in enumerate(rows):
            sheet.write_row(place, 0, row)
    return content.getvalue()


FORMS = pytest.mark.parametrize(
    "form", [as_csv, lambda rows: as_csv(rows, delimiter="\t").encode("utf-16"), as_workbook]
)


@FORMS
@pytest.mark.parametrize("extra", [[QUESTIONS, IMPORT_IDS], [QUESTIONS], [IMPORT_IDS]])
def test_the_rows_below_the_names_are_no_respondents(read, form, extra):
    assert read(form([NAMES, *extra, *ANSWERS])) == RECORDS
    assert f"Taking {1 + len(extra)} rows from here as the header" in read.warnings


def test_a_column_that_was_added_later_does_not_hide_them(read):
    assert len(read(as_csv([[*row, "wave 1"] for row in (NAMES, QUESTIONS, IMPORT_IDS, *ANSWERS)]))) == 24


def test_a_title_of_two_cells_is_no_part_of_the_header(read):
    names = ["Start date", "Row id", "Unit price", "Units sold", "Units left"]
    assert list(read(as_csv([["Report", "March", "", "", ""], names, *ANSWERS]))[0]) == names


def test_a_header_longer_than_one_read_is_found_too(read, any_chunking):
    assert read(as_csv([NAMES, [q.replace(" ", "_") for q in QUESTIONS], IMPORT_IDS, *ANSWERS])) == RECORDS


@FORMS
@pytest.mark.parametrize("n_pets", [2, 9])
def test_options_below_their_question_are_joined_to_it(read, form, n_pets):
    pets = [f"pet {j}" for j in range(n_pets)]
    header = [["Respondent ID", "Age?", "Pets?", *[""] * (n_pets - 1)], ["", "Response", *pets]]
    records = read(form([*header, ["11", "old", *pets], ["12", "young", "pet 0", *[""] * (n_pets - 1)]]))
    assert records[0] == {"Respondent ID": "11", "Age?": "old", **{f"Pets? - {pet}": pet for pet in pets}}
    assert records[1:] == [{"Respondent ID": "12", "Age?": "young", "Pets? - pet 0": "pet 0"}]


def test_questions_above_words_draw_a_warning_and_the_flag_settles_it(read):
    content = as_csv([["a", "b", "c"], ["Is it a?", "Is it b?", "Is it c?"], *[["yes", "no", "yes"]] * 20])
    assert len(read(content)) == 21
    assert "line 2: This looks like part of the header" in read.warnings
    for n_rows in (1, 2):
        assert (len(read(content, header_rows=n_rows)), read.warnings) == (22 - n_rows, "")
    assert read("a,b\n,\nx,y\n", header_rows=2) == [{"a": "x", "b": "y"}]
    with pytest.raises(InputError, match="needs a header"):
        read(content, header_rows=2, header_line=0)


@pytest.mark.parametrize("first", [["NA", "NA", "NA", "NA", "NA"], ["x", "y", *["not asked"] * 3]])
def test_a_first_respondent_without_numbers_is_kept(read, first):
    assert len(read(as_csv([NAMES, first, *ANSWERS]))) == 25


@FORMS
def test_a_blank_respondent_is_counted_or_kept(read, form):
    content = form([["a", "b"], ["x", ""], ["", ""], ["", "y"], ["", ""], ["x", "y"]])
    assert len(read(content)) == 3
    assert " 3: This row is blank" in read.warnings
    assert "2 blank rows were left out" in read.warnings
    assert read(content, keep_blank_rows=True) == [{"a": "x"}, {}, {"b": "y"}, {}, {"a": "x", "b": "y"}]
    assert read.warnings == ""


SCALE = {1: "poor", 2: "fair", 3: "good", 4: "great"}


@pytest.fixture(params=["sav", "zsav", "dta", "old.dta"])
def labelled(request, tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat", reason="needs the 'spss' extra")
    table = pd.DataFrame({
        "taste": [4, 1, 3, None] * 20,
        "city": [1, 2] * 40,
        "ends": [1, 2, 3, 3] * 20,
        "age": [*range(20, 99), 999],
        "height": [1.5, 1.75] * 40,
        "day": [datetime.date(2025, 1, 2)] * 80,
        "note": ["=1+1", ""] * 40,
    })  # fmt: skip
    labels = {
        "taste": SCALE,
        "city": {1: "Oslo", 2: "Nîmes"},
        "ends": {1: "low", 3: "high"},
        "age": {999: "refused"},
    }
    path = tmp_path / f"survey.{request.param}"
    if path.suffix == ".dta":
        pyreadstat.write_dta(
            table, path, variable_value_labels=labels, version=12 if "old" in path.name else 15
        )
    else:
        options = {"variable_measure": {"city": "nominal"}, "compress": path.suffix == ".zsav"}
        pyreadstat.write_sav(table, path, variable_value_labels=labels, **options)
    return path


def test_value_labels_stand_for_their_codes_in_their_order(labelled, tmp_path):
    with open_table(labelled) as table, open_writer(table, "n", tmp_path / "out.csv") as writer:
        rows = table.read_all()
        with pytest.warns(UserWarning, match="formulas"):
            writer.write(rows, range(80))
    lines = (tmp_path / "out.csv").read_text(encoding="utf-8-sig").splitlines()
    assert lines[:2] == ["taste,city,ends,age,height,day,note,n", "great,Oslo,low,20,1.5,2025-01-02,'=1+1,0"]
    assert lines[-1].startswith(",N") and lines[-1].endswith(",high,refused,1.75,2025-01-02,,79")
    columns = rows.for_model()
    assert columns["taste"].declared.order == tuple(SCALE.values())
    assert columns["ends"].declared.order == ("low", "2", "high")
    assert columns["city"].declared.kind == ("ordered" if labelled.suffix == ".dta" else "category")
    assert MCDC(2, numeric=["age"]).fit(columns).n_clusters_ == 2


def test_such_a_file_may_be_gzipped_and_is_refused_if_cut_short(labelled, read):
    content = labelled.read_bytes()
    assert read(gzip.compress(content), f"{labelled.name}.gz") == read(content, labelled.name)
    with pytest.raises(InputError, match="cannot be read as a file of S"):
        read(content[: len(content) // 2], labelled.name)


def test_without_pyreadstat_the_error_names_the_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(MCDCError, match=r"'\.\[spss\]'"):
        read(b"$FL2@(#) SPSS DATA FILE", "survey.sav")
