"""A stream's timeline."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import StrMethodFormatter

from stream_mcdc.errors import InputError
from stream_mcdc.layout.palette import NEUTRAL
from stream_mcdc.plots.common import INK, LINE, LITERAL, colours_of, described, inches, new_axes

LANES = {"birth": "Births", "split": "Splits", "merge": "Merges", "retire": "Retired"}
LABEL_REACH = 0.015  # half of an id's width, as a share of the axis


def plot_timeline(model: Any, *, ax: Axes | None = None) -> Axes:
    """Draw each cluster's share of a stream as a band, against the number of records seen.

    Bands carry their cluster's id where there is room, and are grey if the cluster has since merged or
    retired. The events are marked above them.

    Parameters
    ----------
    model : StreamMCDC
    ax : matplotlib.axes.Axes, optional
        Where to draw. None makes a figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    description = described(model)
    if "timeline" not in description:
        raise InputError("Only a StreamMCDC has a timeline. A batch model sees all its rows at once.")
    points = [point for point in description["timeline"] if sum(point["sizes"]) > 0]
    if len(points) < 2:
        raise InputError("The stream is too short to draw yet. Let it learn more records first.")
    ids = sorted({cluster for point in points for cluster in point["ids"]})
    shares = np.zeros((len(ids), len(points)))
    for column, point in enumerate(points):
        shares[np.searchsorted(ids, point["ids"]), column] = np.divide(point["sizes"], sum(point["sizes"]))
    seen = np.array([*(point["n_seen"] for point in points[:-1]), description["n_seen"]])
    if ax is None:
        ax = new_axes(8, min(max(4, 2 + 1.4 * LINE * description["n_clusters"]), 12))
    colours = colours_of(description)
    ax.stackplot(
        seen, shares, colors=[colours.get(i, NEUTRAL) for i in ids], edgecolor="white", linewidth=0.3
    )

    line = LINE / inches(ax)[1]
    lanes = {
        name: marks
        for kind, name in LANES.items()
        if (marks := [event["n_seen"] for event in description["events"] if event["kind"] == kind])
    }
    heights = 1 + 1.5 * line * np.arange(len(lanes) + 1, 0, -1)
    for height, marks in zip(heights[1:], lanes.values(), strict=True):
        ax.plot(marks, [height] * len(marks), "o", color="#285ea8", markersize=3.5, alpha=0.7, clip_on=False)
    ax.set_yticks([0, 0.5, 1, *heights[1:]], ["0%", "50%", "100%", *lanes], **LITERAL)
    ax.set(xlim=(0, seen[-1]), ylim=(0, heights[0]), xlabel="Records seen", ylabel="Share of recent records")
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    ax.spines[["top", "right"]].set_visible(False)
    tops = shares.cumsum(axis=0)
    for cluster, bottom, top in zip(ids, tops - shares, tops, strict=True):
        if at := _label_place(seen, bottom, top, 0.8 * line * heights[0]):
            ax.text(*at, str(cluster), ha="center", va="center_baseline", color=INK, **LITERAL)
    return ax


def _label_place(
    seen: np.ndarray, bottom: np.ndarray, top: np.ndarray, height: float
) -> tuple[float, float] | None:
    """The middle one of the places where a band is high enough for a label."""
    xs = np.linspace(LABEL_REACH, 1 - LABEL_REACH, 100) * seen[-1]
    spans = xs[:, None] + np.array([-LABEL_REACH, 0, LABEL_REACH]) * seen[-1]
    low, high = np.interp(spans, seen, bottom).max(axis=1), np.interp(spans, seen, top, left=0).min(axis=1)
    roomy = np.flatnonzero(high - low >= height)
    if not len(roomy):
        return None
    middle = roomy[len(roomy) // 2]
    return xs[middle], (low[middle] + high[middle]) / 2
