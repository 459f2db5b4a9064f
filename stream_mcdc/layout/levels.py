"""The figures by which levels are compared, as text."""

from collections.abc import Callable

from stream_mcdc.layout.nesting import Description
from stream_mcdc.layout.text import percent

LEVEL_NOTES = {
    "BIC": "A lower BIC is better.",
    "Entropy": "Entropy is 1 if every record clearly belongs to one cluster.",
    "Stability": "Stability is 1 if other samples give the same clusters.",
}
_FIGURES: dict[str, tuple[str, Callable[[float], str]]] = {
    "log_likelihood": ("Log likelihood", "{:,.1f}".format),
    "bic": ("BIC", "{:,.1f}".format),
    "entropy": ("Entropy", "{:.2f}".format),
    "smallest_share": ("Smallest", percent),
    "stability": ("Stability", "{:.2f}".format),
}


def level_figures(description: Description) -> tuple[list[str], list[list[str]]]:
    """The headings of the figures that some level has, and a row of them for each level, fine to coarse."""
    unknown = [None] * len(description["level_sizes"])
    pairs = zip(description.get("level_fit") or unknown, description.get("stability") or unknown, strict=True)
    levels = [{**(fit or {}), "stability": stability} for fit, stability in pairs]
    known = {
        key: each for key, each in _FIGURES.items() if any(level.get(key) is not None for level in levels)
    }
    rows = [
        ["" if level.get(key) is None else spell(level[key]) for key, (_, spell) in known.items()]
        for level in levels
    ]
    return [heading for heading, _ in known.values()], rows
