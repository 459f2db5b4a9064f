"""A model's description as text: in brief after labelling, and in full for `describe`."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from stream_mcdc.layout.levels import LEVEL_NOTES, level_figures
from stream_mcdc.layout.text import moments, percent, seen
from stream_mcdc_connectors.cli.terminal import counted, say

MOST_CLUSTERS = 20
MOST_TRAITS = 5
MOST_TYPICAL = 8
MOST_COLUMN_KINDS = 12
MOST_NAMES = 8
MOST_EVENTS = 10
LONGEST_TEXT = 60


def summarise(n_rows: int, description: Mapping[str, Any]) -> None:
    """Print the largest clusters, and what the columns were taken for, to standard error."""
    title, *clusters = str(description).split("\n")
    say(f"Labelled {counted(n_rows, 'row')}. The model has {title}")
    if description["kind"] == "stream" and clusters:
        clusters = list(_stream_clusters(description["clusters"]))
    for line in (*clusters, *_levels(description), *_columns(description, brief=True)):
        say(line)


def _stream_clusters(clusters: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    """A table of the largest, with when each was first and last seen."""
    largest = sorted(clusters, key=lambda cluster: -cluster["size"])[:MOST_CLUSTERS]
    rows = [("id", "share", "first seen", "last seen", "name")]
    rows += [(c["id"], f"{c['share']:.1%}", *(moments(c) or ("", "")), c["name"]) for c in largest]
    width = max(len(moment) for row in rows for moment in row[2:4])
    for id_, share, first, last, name in rows:
        yield f"{id_:>5} {share:>7}  {first:<{width}}  {last:<{width}}  {name}"
    if len(clusters) > len(largest):
        yield f"and {len(clusters) - len(largest)} smaller"


def in_full(description: Mapping[str, Any]) -> Iterator[str]:
    """Lines on every cluster, the largest first."""
    clusters = sorted(description["clusters"], key=lambda cluster: -cluster["share"])
    yield (
        f"{description['kind'].capitalize()} model: {counted(len(clusters), 'cluster')} in "
        f"{counted(description['n_seen'], 'record')} of {counted(len(description['features']), 'feature')}."
    )
    if levels := description["level_sizes"]:
        shown = "" if description["level"] is None else f" This is level {description['level']}."
        yield f"Clusters at each level, from level 0: {', '.join(map(str, levels))}.{shown}"
    yield from _levels(description)
    if clusters and not description["structured"]:
        yield "The data shows no evidence of distinct groups."
    if columns := list(_columns(description, brief=False)):
        yield from ("", *columns)
    for cluster in clusters:
        yield ""
        yield from _profile(cluster)
    if events := description.get("events"):
        yield "\nLatest events"
        for event in events[-MOST_EVENTS:]:
            link = {"split": " from ", "merge": " into "}.get(event["kind"])
            related = f"{link}{event['related']}" if link else ""
            yield f"  record {event['n_seen']:,}: {event['kind']} of {event['cluster']}{related}"


def _levels(description: Mapping[str, Any]) -> Iterator[str]:
    """A table of how well each level fits and repeats, as far as that is known."""
    headings, rows = level_figures(description)
    if headings:
        cells = [["Level", "Clusters", *headings]]
        cells += [[str(i), str(description["level_sizes"][i]), *row] for i, row in enumerate(rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        for level, row in enumerate(cells, -1):
            line = "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True))
            yield f"{'*' if level == description['level'] else ' '} {line}".rstrip()
        yield from textwrap.wrap(" ".join(LEVEL_NOTES[each] for each in headings if each in LEVEL_NOTES), 100)


def _columns(description: Mapping[str, Any], *, brief: bool) -> Iterator[str]:
    """A line for all the columns that were taken for the same kind, for the same reason."""
    groups: dict[tuple[str, str], list[str]] = {}
    for column in description.get("columns", ()):
        kind, weight = column["kind"], column["weight"]
        note = ", so it is left out" if kind == "id" else "" if weight == 1 else f"; weight {weight:.2g}"
        groups.setdefault((kind, _short(column["reason"], 200) + note), []).append(_short(column["name"]))
    most_lines, most_names = (MOST_COLUMN_KINDS, MOST_NAMES) if brief else (None, None)
    if groups:
        yield "Columns were taken for:"
    for (kind, reason), names in list(groups.items())[:most_lines]:
        shown = names[:most_names]
        more = f" and {len(names) - len(shown):,} more" if len(shown) < len(names) else ""
        yield f"  {kind:<8}  {', '.join(shown)}{more} ({reason})"
    if most_lines and len(groups) > most_lines:
        yield "  `describe` lists the others."


def _profile(cluster: Mapping[str, Any]) -> Iterator[str]:
    parent = "" if cluster["parent"] is None else f", part of {cluster['parent']} at the next level"
    yield f"Cluster {cluster['id']}: {cluster['share']:.1%}, size {cluster['size']:,.0f}{parent}"
    yield f"  Name: {cluster['name']}"
    if when := seen(cluster):
        yield f"  {when}"
    traits = cluster["distinctive"][:MOST_TRAITS]
    pairs = [_pair(trait["feature"], trait["value"]) for trait in traits]
    for pair, trait in zip(pairs, traits, strict=True):
        shares = f"{trait['share']:4.0%} here, {trait['share_elsewhere']:4.0%} elsewhere"
        yield f"  {pair.ljust(max(map(len, pairs)))}  {shares}"
    others = [name for name in cluster["typical"] if name not in {trait["feature"] for trait in traits}]
    others.sort(key=lambda name: -cluster["weights"].get(name, 0))
    if others:
        typical = ", ".join(
            f"{_pair(name, cluster['typical'][name])} ({percent(cluster['purity'][name])})"
            for name in others[:MOST_TYPICAL]
        )
        more = ", ..." if len(others) > MOST_TYPICAL else ""
        yield f"  {'Also commonest' if traits else 'Commonest'}: {typical}{more}"


def _pair(feature: object, value: object) -> str:
    return f"{_short(feature)}={_short(value)}"


def _short(value: object, longest: int = LONGEST_TEXT) -> str:
    text = "(missing)" if value is None else " ".join(str(value).split())
    return text if len(text) <= longest else text[: longest - 3] + "..."
