"""Stability and fit against the number of clusters."""

from typing import Any

from matplotlib.axes import Axes

from stream_mcdc.layout.nesting import Description
from stream_mcdc.plots.common import described, every_level, new_axes


def plot_stability(model: Any, *, ax: Axes | None = None) -> Axes:
    """Draw each level's stability and fit against its number of clusters, to help you choose one.

    Stability is 1 if fits to other samples of the rows find the same clusters, and 0 if they agree only
    by chance. A stream model and `method="paper"` do not measure it. Fit is the share of cells that hold
    their cluster's commonest value, so it is read like the elbow plot of k-means.

    Parameters
    ----------
    model : MCDC or StreamMCDC
    ax : matplotlib.axes.Axes, optional
        Where to draw. None makes a figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    shown = described(model)
    sizes, stability = shown["level_sizes"], shown.get("stability")
    fits = [_fit(level) for level in every_level(model, shown)]
    if ax is None:
        ax = new_axes(6, 3.6)
    if stability:
        ax.plot(sizes, stability, "o-", color="#285ea8", label="Stability: agreement with other samples")
    ax.plot(sizes, fits, "s-", color="#d9662e", label="Fit: cells with their cluster's commonest value")
    ax.axvline(shown["n_clusters"], color="#586373", linestyle=":", label="The model's labels")
    ticks = sorted({*sizes, shown["n_clusters"]})
    ax.set_xscale("log")
    ax.set_xticks(_spaced(ticks), map(str, _spaced(ticks)))
    ax.set_xticks([], minor=True)
    ax.set(xlim=(ticks[0] / 1.15, ticks[-1] * 1.15), xlabel="Number of clusters")
    ax.set_ylim(min([0, *(stability or [])]) - 0.02, 1.04)
    ax.grid(axis="y", color="#e2e6eb")
    ax.legend(fontsize="small")
    return ax


def _fit(level: Description) -> float:
    """Each column counts by its weight, and each cluster by its share of the records."""
    weights = {column["name"]: column["weight"] for column in level["columns"]}
    cells = [
        (cluster["share"] * weights[name], purity)
        for cluster in level["clusters"]
        for name, purity in cluster["purity"].items()
    ]
    return sum(weight * purity for weight, purity in cells) / (sum(weight for weight, _ in cells) or 1)


def _spaced(sizes: list[int]) -> list[int]:
    """Those of the rising sizes whose labels do not touch on a logarithmic axis."""
    least_ratio, kept = (sizes[-1] / sizes[0]) ** (1 / 16), [sizes[-1]]
    for size in reversed(sizes[:-1]):
        if size * least_ratio <= kept[-1]:
            kept.append(size)
    return kept[::-1]
