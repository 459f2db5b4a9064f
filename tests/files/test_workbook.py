import datetime
import gzip
import io
import zipfile

import pytest
import xlsxwriter

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.files import open_table, open_writer


def workbook(hidden=(), corner=(0, 0), **sheets):
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"default_date_format": "yyyy-mm-dd hh:mm"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for position, row in enumerate(rows):
                for j, value in enumerate(row):
                    shown = book.add_format({"num_format": "[h]:mm:ss"})
                    style = [shown] if isinstance(value, datetime.timedelta) else []
                    sheet.write(corner[0] + position, corner[1] + j, value, *style)
            sheet.hide() if name in hidden else sheet.activate()
    return content.getvalue()


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_cells_are_read_as_their_user_sees_them(read, pack):
    cells = {
        "site": (" Nîmes", "Nîmes"),
        "cores": (8, "8"),
        "load": (0.1 + 0.2, "0.3"),
        "zip": ("02139", "02139"),
        "up": (True, "true"),
        "since": (datetime.date(2024, 3, 1), "2024-03-01"),
        "seen": (datetime.datetime(2024, 3, 1, 9, 30), "2024-03-01 09:30:00"),
        "took": (datetime.timedelta(hours=26, seconds=5), "26:00:05"),
    }
    rows = [[*cells, "note"], [value for value, _ in cells.values()]]
    assert read(pack(workbook(Nodes=rows)), "input") == [{name: text for name, (_, text) in cells.items()}]
    assert not read.warnings


def test_a_title_and_margins_are_passed_over_and_rows_keep_their_numbers(read):
    rows = [["Our fleet"], [], ["gpu", "disk", "net"], ["a", "two\nlines", "c"], [], ["d", "n/a", "f"]]
    content = workbook(corner=(1, 2), Nodes=rows)
    expected = [{"gpu": "a", "disk": "two lines", "net": "c"}, {"gpu": "d", "net": "f"}]
    assert (read(content, na=["n/a"]), read.lines) == (expected, [5, 7])
    assert "row 4: Taking this as the header" in read.warnings
    assert read(content, na=["n/a"], header_line=4) == expected
    assert "row 6: This row is blank" in read.warnings
    assert "--header-line" not in read.warnings


def test_a_decimal_comma_in_text_does_not_change_real_numbers(read):
    content = workbook(Nodes=[["typed", "real"], ["12,5", 1.234]])
    assert read(content) == read(content, decimal="comma") == [{"typed": "12.5", "real": "1.234"}]


def test_the_sheet_is_the_first_shown_or_chosen_by_name_or_place(read):
    sheets = {name: [["sheet"], [f"in {name}"]] for name in ("Lookup", "Nodes", "Jobs", "1")}
    content = workbook(hidden=["Lookup"], **sheets)
    assert read(content) == [{"sheet": "in Nodes"}]
    assert "For 'Jobs', '1', pass --sheet" in read.warnings
    for sheet, name in [("jobs", "Jobs"), (2, "Jobs"), ("1", "1"), ("Lookup", "Lookup")]:
        assert (read(content, sheet=sheet), read.warnings) == ([{"sheet": f"in {name}"}], "")
    with pytest.raises(InputError, match=r"no sheet 'Racks'\. The sheets are 'Lookup', 'Nodes'"):
        read(content, sheet="Racks")


def test_a_note_beside_the_table_is_not_lost_silently(read):
    content = workbook(Nodes=[["a", "b"], *[["x", "y"]] * 150, ["x", "y", "", "note"]])
    with pytest.raises(InputError, match="row 152: The row has 4 cells"):
        read(content)


def test_what_cannot_be_read_is_named(read):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as zipped:
        zipped.writestr("nodes.csv", "a,b\n1,2\n")
    for content in (archive.getvalue(), workbook(Nodes=[["a"], ["b"]])[:-200]):
        with pytest.raises(InputError, match="cannot be read as a workbook"):
            read(content)
    with pytest.raises(InputError, match="It is empty"):
        read(workbook(Nodes=[]))
    with pytest.raises(InputError, match="--sheet is for workbooks"):
        read("a,b\n1,2\n", sheet="Nodes")


def test_the_output_is_csv_for_excel_and_never_a_false_workbook(save, tmp_path):
    path = save(workbook(Nodes=[["site", "load"], ["Nîmes, FR", 0.5]]), "in.xlsx")
    with open_table(path) as table:
        with pytest.raises(InputError, match="not written"), open_writer(table, "c", tmp_path / "o.xlsx"):
            pass
        with open_writer(table, "cluster", tmp_path / "out") as writer:
            writer.write(table.read_all(), [3])
    assert (tmp_path / "out").read_bytes() == 'site,load,cluster\n"Nîmes, FR",0.5,3\n'.encode("utf-8-sig")
