"""Choose which shares and averages a page has room for."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from stream_mcdc.layout.features import leading_features
from stream_mcdc.layout.shares import Figures

MOST_COLUMNS = 40  # of those that were clustered, and as many of the others
MOST_CLUSTERS = 24


class ShareTable(NamedTuple):
    clusters: Sequence[Mapping[str, Any]]
    columns: dict[str, list[Figures]]
    unclustered: list[str]
    n_columns: int  # that there are figures for


def share_table(
    figures: Mapping[str, list[Figures]], clusters: Sequence[Mapping[str, Any]], features: Sequence[Any]
) -> ShareTable:
    """For the largest clusters: the columns that were not clustered, and then the most telling features."""
    clusters, clustered = clusters[:MOST_CLUSTERS], set(map(str, features))
    others = [name for name in figures if name not in clustered][:MOST_COLUMNS]
    leading = set(
        leading_features(clusters, [name for name in features if str(name) in figures], MOST_COLUMNS)
    )
    names = [*others, *(str(name) for name in features if name in leading)]
    return ShareTable(clusters, {name: figures[name] for name in names}, others, len(figures))
