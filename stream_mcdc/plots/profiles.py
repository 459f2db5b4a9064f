"""The clusters' profiles as a heat map."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from stream_mcdc.errors import InputError
from stream_mcdc.layout.features import leading_features
from stream_mcdc.layout.shares import Figures, of_data, of_description, rate
from stream_mcdc.layout.text import percent, shown_text
from stream_mcdc.plots.common import INK, LETTER, LINE, LITERAL, described, inches, new_axes, stride

MOST_FEATURES, MOST_UNCLUSTERED = 12, 4
LEAST_LETTERS, MOST_LETTERS = 3, 14  # of a value in its cell
DARK = 0.6  # cells above this share carry white text


class _Cell(NamedTuple):
    value: Any
    share: float  # NaN leaves the cell without a colour
    figure: str


def plot_profiles(
    model: Any,
    *,
    level: int | None = None,
    features: Iterable[Hashable] | None = None,
    data: Any = None,
    sample_weight: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a heat map with a row for each cluster, the largest first, and a column for each feature.

    A cell gives the cluster's commonest value and its share, and is darker for a larger share. A column of
    yes and no gives the rate of yes in every cluster.

    Parameters
    ----------
    model : MCDC or StreamMCDC
    level : int, optional
        The level to draw; 0 is the finest. None draws the clusters that give the labels.
    features : column names, optional
        The columns to draw, in this order. None picks up to 12 that set the clusters apart.
    data : data frame, array or list of dicts, optional
        For an `MCDC`: rows from which to take the rates, and the means of numbers. Columns that were not
        clustered can then be drawn, and up to 4 of them are by default.
    sample_weight : array of shape (rows,), optional
        The weights of those rows.
    ax : matplotlib.axes.Axes, optional
        Where to draw. None makes a figure that is large enough for the values; small cells go without.

    Returns
    -------
    matplotlib.axes.Axes
    """
    description = described(model, level)
    clusters = sorted(description["clusters"], key=lambda cluster: (-cluster["share"], cluster["id"]))
    figures = of_description(description) if data is None else of_data(model, data, sample_weight, level)
    if features is None:
        used = {column["name"] for column in description["columns"] if column["weight"] > 0}
        names = leading_features(clusters, [f for f in description["features"] if f in used], MOST_FEATURES)
        names.sort(key=lambda name: -sum(cluster["weights"][name] for cluster in clusters))
        clustered = set(map(str, description["features"]))
        names += [name for name in figures if name not in clustered][:MOST_UNCLUSTERED]
    else:
        names = [features] if isinstance(features, str) else list(features)
    if unknown := [
        name
        for name in names
        if name not in description["features"] and (data is None or str(name) not in figures)
    ]:
        raise InputError(f"The model has no feature {unknown[0]!r}. describe()['features'] lists them.")
    if not names:
        raise InputError("There are no features to draw.")
    cells = [[_cell(cluster, name, figures.get(str(name), [])) for name in names] for cluster in clusters]
    shares = np.array([[cell.share for cell in row] for row in cells])
    letters = max(len(shown_text(cell.value, MOST_LETTERS)) for row in cells for cell in row)
    if ax is None:
        ax = new_axes(2.4 + len(names) * LETTER * max(letters + 1, 7), 1.8 + 2.6 * LINE * len(clusters))
    else:
        width, height = inches(ax)
        fits = height / len(clusters) >= 2 * LINE
        letters = int(0.85 * width / len(names) / LETTER) if fits else 0  # the colour bar takes the rest
        cells = cells if letters >= LEAST_LETTERS else []
    image = ax.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    for row, own in enumerate(cells):
        for column, cell in enumerate(own):
            if cell.figure:
                text = f"{shown_text(cell.value, letters)}\n{cell.figure}"
                colour = "white" if cell.share > DARK else INK
                ax.text(column, row, text, ha="center", va="center", color=colour, **LITERAL)
    width, height = inches(ax)
    rows = range(0, len(clusters), stride(len(clusters), height))
    columns = range(0, len(names), stride(len(names), 0.7 * width))
    ax.set_yticks(rows, [f"{clusters[i]['id']} ({percent(clusters[i]['share'])})" for i in rows], **LITERAL)
    slanted: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(columns, [shown_text(names[j], 20) for j in columns], **slanted, **LITERAL)
    ax.set_ylabel("Cluster (share)")
    ax.vlines(np.arange(1, len(names)) - 0.5, -0.5, len(clusters) - 0.5, colors="white", linewidths=1)
    bar = ax.figure.colorbar(image, ax=ax, format=PercentFormatter(1), shrink=min(1, 3 / height))
    bar.set_label("Records with the value")
    return ax


def _cell(cluster: Mapping[str, Any], name: Hashable, figures: list[Figures]) -> _Cell:
    """The rate of a yes, or else the mean if it is known, or else the commonest value."""
    id_ = cluster["id"]
    chosen = rate(figures) or next((each for each in figures if each.statistic == "mean"), None)
    if chosen is None and name in cluster["typical"]:
        return _Cell(cluster["typical"][name], cluster["purity"][name], percent(cluster["purity"][name]))
    if chosen is None and name not in cluster["weights"]:  # a column that was not clustered
        chosen = max(figures, key=lambda each: each.by_id[id_])
    if chosen is None:
        return _Cell("", np.nan, "")
    number = chosen.by_id[id_]
    is_share = chosen.statistic == "share"
    return _Cell(chosen.value if is_share else "mean", number if is_share else np.nan, chosen.text(number))
