"""The tree of levels."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from stream_mcdc.description import level_index
from stream_mcdc.layout.nesting import in_tree_order, tiers
from stream_mcdc.layout.text import percent, shown_text
from stream_mcdc.plots.common import (
    FONT_SIZE,
    INK,
    LINE,
    LITERAL,
    colours_of,
    described,
    every_level,
    inches,
    new_axes,
    stride,
)

MOST_LETTERS = 60  # of a cluster's name

Cluster = Mapping[str, Any]
Node = tuple[int, int]  # a level, and an id in it


def plot_levels(model: Any, *, level: int = 0, ax: Axes | None = None) -> Axes:
    """Draw how the clusters of each level join into those of the next.

    The coarsest level is on the left. A dot is a cluster, and its area grows with the cluster's share of
    the records. The level that gives the labels is shaded, and the finest clusters are listed by name.

    Parameters
    ----------
    model : MCDC or StreamMCDC
    level : int, optional
        The finest level to draw; 0 is the finest of all.
    ax : matplotlib.axes.Axes, optional
        Where to draw. None makes a figure that is large enough for all the names.

    Returns
    -------
    matplotlib.axes.Axes
    """
    shown = described(model)
    levels = every_level(model, shown)
    first = level_index(level, len(levels))
    ordered = dict(list(enumerate(in_tree_order(levels)))[first:])
    rows, n_rows = _rows(ordered)
    if ax is None:
        ax = new_axes(6.5 + 0.5 * len(ordered), max(3, 1 + 1.7 * LINE * n_rows))
    row_points = 72 * inches(ax)[1] / n_rows
    branches = [
        [(at, rows[at, c["id"]]), (at + 0.5, rows[at, c["id"]])]
        + [(x, rows[at + 1, c["parent"]]) for x in (at + 0.5, at + 1)]
        for at, clusters in ordered.items()
        for c in clusters
        if (at + 1, c["parent"]) in rows
    ]
    ax.add_collection(LineCollection(branches, colors="#9aa4b2", linewidths=0.8, zorder=1))
    largest = max(cluster["share"] for cluster in ordered[len(levels) - 1])
    least, most = min(row_points, 13), min(max(2 * row_points, 20), 30)
    for at, is_shown, boxes in tiers(shown, levels, colours_of(shown)):
        if at is None or at < first:  # None: an aggregator's clusters, which are not in the tree
            continue
        if is_shown:
            ax.axvspan(at - 0.3, at + 0.3, color="#eceff3", zorder=0)
        ys = [rows[at, box.cluster["id"]] for box in boxes]
        areas = [least**2 + (most**2 - least**2) * box.cluster["share"] / largest for box in boxes]
        ax.scatter([at] * len(ys), ys, areas, [box.colour for box in boxes], linewidths=0, zorder=2)
        if row_points >= FONT_SIZE:
            for y, box in zip(ys, boxes, strict=True):
                ax.text(at, y, box.cluster["id"], ha="center", va="center_baseline", size=7, color=INK)
    leaves = ordered[first][:: stride(n_rows, inches(ax)[1])]
    ax.yaxis.tick_right()
    ax.set_yticks([rows[first, leaf["id"]] for leaf in leaves], [_name(leaf) for leaf in leaves], **LITERAL)
    ax.set_xticks(list(ordered), [f"{i}\n({len(clusters)})" for i, clusters in ordered.items()])
    ax.set(xlim=(len(levels) - 0.6, first - 0.4), ylim=(n_rows - 0.3, -0.7), xlabel="Level (clusters)")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    return ax


def _rows(ordered: dict[int, list[Cluster]]) -> tuple[dict[Node, float], int]:
    """Each cluster's place from the top, and the number of rows. A parent lies amid its children."""
    children: dict[Node | None, list[Node]] = defaultdict(list)
    for level, clusters in reversed(ordered.items()):
        above = {cluster["id"] for cluster in ordered.get(level + 1, [])}
        for cluster in clusters:
            parent = (level + 1, cluster["parent"]) if cluster["parent"] in above else None
            children[parent].append((level, cluster["id"]))
    rows: dict[Node, float] = {}

    def place(nodes: list[Node], free: int) -> int:
        for node in nodes:
            if below := children[node]:
                free = place(below, free)
                rows[node] = (rows[below[0]] + rows[below[-1]]) / 2
            else:
                rows[node], free = free, free + 1
        return free

    return rows, place(children[None], 0)


def _name(cluster: Cluster) -> str:
    """A name is cut between its parts, so that no value loses the share that follows it."""
    name = cluster["name"]
    if len(name) > MOST_LETTERS and ", " in name[:MOST_LETTERS]:
        name = name[:MOST_LETTERS].rpartition(", ")[0] + ", \u2026"
    share = re.search(r" \(\d+%\)", name)
    shown = shown_text(name, MOST_LETTERS + 3)
    return f"{percent(cluster['share'])}  {shown}{share[0] if share and share[0] not in shown else ''}"
