"""Markdown tables, and their places in the page of results."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path


def markdown(header: list[str], lines: Iterable[Iterable[object]]) -> str:
    return "\n".join(
        f"| {' | '.join(map(str, cells))} |" for cells in (header, ["---"] * len(header), *lines)
    )


def refresh(page: Path, blocks: Mapping[str, str]) -> None:
    """Put each block between the lines `<!-- NAME -->` and `<!-- end -->`."""
    text = page.read_text(encoding="utf-8")
    for name, block in blocks.items():
        place = re.search(rf"<!-- {name} -->\n(.*?)<!-- end -->", text, re.DOTALL)
        if place is None:
            raise SystemExit(f"{page} has no place for the table {name!r}.")
        text = f"{text[: place.start(1)]}{block}\n{text[place.end(1) :]}"
    page.write_text(text, encoding="utf-8")
