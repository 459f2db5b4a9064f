"""Write a small table of results, such as a profile, in the format that the output's extension names."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from stream_mcdc_connectors.files.source import format_suffix
from stream_mcdc_connectors.files.table import FORMAT_OF_SUFFIX
from stream_mcdc_connectors.files.typed.parquet import arrow
from stream_mcdc_connectors.files.writing.output import open_output
from stream_mcdc_connectors.files.writing.spreadsheet import escape_column
from stream_mcdc_connectors.files.writing.writers import check_written


def format_of(path: Path | None) -> str:
    """CSV unless the extension names another format. Raises InputError for one that is not written."""
    named = FORMAT_OF_SUFFIX.get(format_suffix(path or ""))
    check_written(named, path)
    return named or "csv"


def export(rows: Sequence[Mapping[str, Any]], path: Path | None) -> None:
    """To `path` or standard output. The rows have the same keys, and hold text and numbers; NaN is blank."""
    plain = [{name: cell if cell == cell else None for name, cell in row.items()} for row in rows]
    output_format = format_of(path)
    with open_output(path) as file:
        if output_format == "parquet":
            arrow("pyarrow.parquet").write_table(arrow().Table.from_pylist(plain), file)
            return
        if output_format == "json":
            lines = [json.dumps(plain, ensure_ascii=False, indent=1)]
        elif output_format == "jsonl":
            lines = [json.dumps(row, ensure_ascii=False) for row in plain]
        else:
            delimiter = "\t" if output_format == "tsv" else ","
            cells = [list(plain[0]), *(list(map(_cell, row.values())) for row in plain)]
            lines = [delimiter.join(escape_column(row, delimiter)[0]) for row in cells]
        file.write("".join(f"{line}\n" for line in lines).encode("utf-8", "backslashreplace"))


def _cell(value: Any) -> str:
    return "" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)
