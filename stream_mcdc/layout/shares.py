"""Each column's shares and averages by cluster, from a description or from a profile of the user's rows."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import narwhals as nw

from stream_mcdc.description import N_SHARES
from stream_mcdc.encoding.quantities import as_text
from stream_mcdc.errors import InputError
from stream_mcdc.layout.nesting import Description
from stream_mcdc.layout.text import percent
from stream_mcdc.profiling import UNIT_NAMES

_YES = frozenset({"1", "1.0", "true", "yes", "y"})


class Figures(NamedTuple):
    """A value's share, or a column's mean or median, in all records and in each cluster."""

    statistic: str
    value: Any
    overall: float
    by_id: dict[int, float]

    def text(self, number: float) -> str:
        if math.isnan(number):
            return ""
        if self.statistic == "share":
            return percent(number)
        if self.value == UNIT_NAMES["time"]:
            return as_text(round(number), "time")[:10]
        return f"{number:,.0f}" if 1000 <= abs(number) < 1e12 else f"{number:.4g}"


def of_description(description: Description) -> dict[str, list[Figures]]:
    """By the text of each feature's name."""
    ids = [cluster["id"] for cluster in description["clusters"]]
    found: dict[str, list[Figures]] = {}
    for each in description["shares"]:
        figures = Figures("share", each["value"], each["all"], dict(zip(ids, each["clusters"], strict=True)))
        found.setdefault(str(each["feature"]), []).append(figures)
    return found


def of_data(model: Any, data: Any, sample_weight: Any, level: int | None) -> dict[str, list[Figures]]:
    """By column, for the rows of `data`. A column keeps as many values as in a description."""
    if not hasattr(model, "profile"):
        raise InputError("Only a batch model can show the figures of other data.")
    table = model.profile(data, sample_weight, level=level)
    found: dict[str, list[Figures]] = {}
    for row in (table if isinstance(table, list) else nw.from_native(table).rows(named=True))[2:]:
        column, statistic, value, overall, *by_cluster = row.values()
        if statistic == "missing":
            statistic, value = "share", None
        found.setdefault(column, []).append(Figures(statistic, value, overall, dict(enumerate(by_cluster))))
    return {column: _main_values(own) for column, own in found.items()}


def _main_values(figures: list[Figures]) -> list[Figures]:
    def peak(place: int) -> float:
        return max((share for share in figures[place].by_id.values() if share > 0), default=0.0)

    places = [place for place, each in enumerate(figures) if each.statistic == "share"]
    dropped = set(sorted(places, key=peak, reverse=True)[N_SHARES:])
    return [each for place, each in enumerate(figures) if place not in dropped]


def rate(figures: Sequence[Figures]) -> Figures | None:
    """The share of "yes" in a column of yes and no, or of the tick in a tick box. None for other columns."""
    shares = [each for each in figures if each.statistic == "share"]
    given = [each for each in shares if each.value is not None]
    if len(given) == 1 and len(shares) == 2:
        return given[0]
    return next((each for each in given if len(given) == 2 and str(each.value).lower() in _YES), None)
