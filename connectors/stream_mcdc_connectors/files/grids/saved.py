"""The reading flags that a model was made with, as defaults for the files that it later labels."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.files.grids.layout import Layout
from stream_mcdc_connectors.files.names import column_names, fold


@dataclass(frozen=True)
class SavedReading:
    """Flags that described one file. The next may be of another kind, so each is used only where it fits.

    `columns` are the model's, which tell whether a layout fits.
    """

    columns: Collection[str] = ()
    encoding: str | None = None
    delimiter: str | None = None
    header_line: int | None = None
    sheet: str | None = None
    counts_durations: bool = False

    def layout(
        self,
        find: Callable[[str | None, int | None], Layout | None],
        delimiter: str | None,
        header_line: int | None,
    ) -> Layout | None:
        """`find(delimiter, header_line)`, with the saved ones unless they show fewer known columns."""
        delimiters = dict.fromkeys([delimiter or self.delimiter, delimiter])
        header_lines = dict.fromkeys([self.header_line if header_line is None else header_line, header_line])
        found = []
        if len(delimiters) > 1 or len(header_lines) > 1:
            for candidate in ((each, line) for each in delimiters for line in header_lines):
                with suppress(InputError):
                    found.append(find(*candidate))
        return max(filter(None, found), key=self._n_known, default=None) or find(delimiter, header_line)

    def _n_known(self, layout: Layout) -> int:
        names = column_names(layout.header or [""] * layout.width)
        return len(set(map(fold, names)).intersection(map(fold, self.columns)))
