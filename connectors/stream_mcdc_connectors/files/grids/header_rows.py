"""Headers of several rows, as survey tools export them."""

import re
from collections.abc import Sequence

from stream_mcdc_connectors.files.grids.quoting import is_blank

NUMBER = re.compile(r"\s*[-+]?\d[\d.,]*\s*")
# Qualtrics writes the names, the questions, and then a row of JSON; its workbooks leave out the third.
_IMPORT_ID = re.compile(r"""\s*\{\s*["']ImportId["']""")
# SurveyMonkey writes the questions, and below them the options, or these words where there are none.
_NO_OPTION = ("Response", "Open-Ended Response")
_LEAST_ROWS = 10  # that must hold numbers for a column to be one of numbers
_LEAST_COLUMNS = 3

Cells = Sequence[str]


def count_header_rows(rows: Sequence[Cells]) -> int:
    """How many of these rows are the header, if it begins with the first. Only clear signs count."""
    for position, row in enumerate(rows[1:3], 2):
        marks = [bool(_IMPORT_ID.match(cell)) for cell in row if not is_blank(cell)]
        if 2 * sum(marks) > len(marks):  # not all, since the user may have added columns
            return position
    if len(rows) > 1 and (holds_options(rows[0], rows[1]) or _holds_questions(rows[0], rows[1], rows[2:])):
        return 2
    return 1


def holds_options(first: Cells, second: Cells) -> bool:
    """Whether these are SurveyMonkey's two rows. A respondent's row would begin with an id."""
    is_marked = first[0].strip() == "Respondent ID" or (_NO_OPTION[1] in second and not is_blank(first[0]))
    return is_marked and is_blank(second[0])


def _holds_questions(first: Cells, second: Cells, rest: Sequence[Cells]) -> bool:
    """A different text in each column, which stands above numbers or spells out the column's name."""
    if len(second) != len(first) or not all(second) or any(map(NUMBER.fullmatch, second)):
        return False
    spelled_out = sum(
        name != text and name == text.replace(" ", "") for name, text in zip(first, second, strict=True)
    )
    if spelled_out > 1:  # StartDate above Start Date
        return True
    columns = zip(second, zip(*(row for row in rest if len(row) == len(first)), strict=True), strict=False)
    above_numbers = {text for text, column in columns if " " in text.strip() and _holds_numbers(column)}
    return len(above_numbers) >= _LEAST_COLUMNS


def _holds_numbers(column: Cells) -> bool:
    filled = [cell for cell in column if not is_blank(cell)]
    return len(filled) >= _LEAST_ROWS and all(map(NUMBER.fullmatch, filled))


def joined_names(rows: Sequence[Cells]) -> list[str]:
    """The first row's names. One that spans several columns is joined to each cell below it.

    >>> joined_names([["id", "Pets", "", "Age"], ["", "Cat", "Dog", "Response"]])
    ['id', 'Pets - Cat', 'Pets - Dog', 'Age']
    """
    if len(rows) == 1:
        return list(rows[0])
    width = max(map(len, rows[:2]))
    first, second = ([*row, *[""] * (width - len(row))] for row in rows[:2])
    names, question = [], ""
    for j, (name, option) in enumerate(zip(first, second, strict=True)):
        question = question if is_blank(name) else name
        spans = is_blank(name) or (j + 1 < width and is_blank(first[j + 1]) and not is_blank(second[j + 1]))
        has_option = spans and not is_blank(option) and option not in _NO_OPTION
        names.append(f"{question} - {option}" if has_option and question else option if has_option else name)
    return names
