"""Read SPSS and Stata files through pyreadstat, with their value labels in place of the codes."""

import tempfile
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Literal

from stream_mcdc_connectors.extras import require
from stream_mcdc_connectors.files.batch import Batch
from stream_mcdc_connectors.files.cells import Cleaner
from stream_mcdc_connectors.files.source import Source
from stream_mcdc_connectors.files.typed.parquet import BATCH_CELLS, arrow, arrow_batch, read_column

Program = Literal["spss", "stata"]

_NAMES = {"spss": "SPSS", "stata": "Stata"}
_MOST_UNLABELLED = 32  # values of a scale with labels at its ends. With more, the column is a quantity.


def program_of(head: bytes, named: str | None) -> Program | None:
    """By a file's first bytes. Before Stata 13 they are a version and a byte order, so the name helps."""
    if head.startswith((b"$FL2", b"$FL3")):
        return "spss"
    is_old_stata = named == "stata" and head[1:3] in (b"\x01\x01", b"\x02\x01")
    return "stata" if head.startswith(b"<stata_d") or is_old_stata else None


class LabelledReader:
    """Holds the whole file. Values that it declares missing are missing."""

    def __init__(self, source: Source, program: Program, cleaner: Cleaner) -> None:
        pyreadstat = require("pyreadstat", "spss", f"Reading a file of {_NAMES[program]}")
        source.problems.unit = "row"
        read = pyreadstat.read_sav if program == "spss" else pyreadstat.read_dta
        with tempfile.TemporaryDirectory() as folder:
            with (path := Path(folder, "copy")).open("wb") as copy:  # the source may be a pipe, or gzipped
                copy.writelines(iter(source.read, b""))
            try:
                columns, about = read(str(path), output_format="dict")
            except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError) as error:
                raise source.problems.error(
                    f"It cannot be read as a file of {_NAMES[program]} ({error})."
                ) from None
        arrays = [
            _array(
                list(cells),
                about.variable_value_labels.get(name, {}),
                is_nominal=about.variable_measure.get(name) == "nominal",
                is_float32=about.readstat_variable_types.get(name) == "float",
            )
            for name, cells in columns.items()
        ]
        self._table = arrow().table(arrays, names=list(columns))
        self._read_column = partial(read_column, cleaner=cleaner)

    def batches(self) -> Iterator[Batch]:
        step = max(BATCH_CELLS // max(self._table.num_columns, 1), 1)
        for start in range(0, len(self._table), step):
            yield arrow_batch(self._table[start : start + step], start, self._read_column)

    def empty_batch(self) -> Batch:
        return arrow_batch(self._table[:0], 0, self._read_column)


def _array(cells: list[Any], labels: Mapping[Any, str], *, is_nominal: bool, is_float32: bool) -> Any:
    """A column in Arrow. A labelled one is categorical, in the order of its codes unless it is nominal."""
    pa = arrow()
    cells = [None if cell != cell or cell == "" else cell for cell in cells]
    held = set(cells) - {None}
    if all(isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53 for cell in held):
        cells = [cell if cell is None else int(cell) for cell in cells]  # SPSS stores every number as a float
        held, is_float32 = set(cells) - {None}, False
    if not held & labels.keys():
        return pa.array(cells, pa.float32() if is_float32 else None)
    is_text = any(isinstance(cell, str) for cell in held)
    # Stata labels its kinds of missing value by letters.
    codes = sorted(held | {code for code in labels if isinstance(code, str) == is_text})
    texts = {code: labels.get(code) or str(code) for code in codes}
    if len(held - labels.keys()) > _MOST_UNLABELLED:
        return pa.array([texts.get(cell) for cell in cells], pa.string())
    places = {text: place for place, text in enumerate(dict.fromkeys(texts.values()))}
    indices = pa.array([None if cell is None else places[texts[cell]] for cell in cells], pa.int32())
    return pa.DictionaryArray.from_arrays(indices, list(places), ordered=not (is_nominal or is_text))
