"""Coarser levels, which say what groups are alike, and the model that describes a fleet without readings."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from stream_mcdc.limits import MAX_COMBINATIONS
from stream_mcdc_connectors.nodes.grouping import naming
from stream_mcdc_connectors.nodes.grouping.readings import expecting_no_structure
from stream_mcdc_connectors.nodes.reports import PREFIX, Record, as_text
from stream_mcdc_connectors.nodes.tracking.tracker import Tracker
from stream_mcdc_connectors.nodes.vocabulary import SIZES, as_gib, meaning_of

# For each group, the id and the name of the coarser group that it is part of.
Level = dict[int, tuple[int, str]]

GROUP_FIELD = f"{PREFIX}.name"
# Each kind of node counts as this many rows, so that a rare kind is not taken for noise.
_ROWS_PER_KIND = 32
# A GPU node is more like another GPU node than like a CPU node of its own size.
_WEIGHTS = {f"{PREFIX}.accelerator": 2.0, f"{PREFIX}.has_accelerator": 6.0}


def levels(tracker: Tracker) -> Iterator[Level]:
    """From the finest to the coarsest. Nothing is fitted until a level is asked for that needs it."""
    kinds, groups = _kinds(tracker), tracker.state.groups
    yield {id_: (id_, groups[id_].name) for id_ in kinds}
    # The groups of one hardware class differ only in their readings.
    keys = {id_: None if tracker.hardware.is_k_given else groups[id_].key for id_ in kinds}
    labels: dict[int, Any] = {id_: ("class", key.hardware) if key else id_ for id_, key in keys.items()}
    if len(set(labels.values())) < len(labels):
        yield _named(labels, kinds)
    rows = {label: _row(kinds[id_][0]) for id_, label in labels.items()}
    if len(rows) < 3:
        return
    found = _fit(
        list(rows.values()), _ROWS_PER_KIND, random_state=tracker.state.settings.get("seed") or 0
    ).levels_
    place = {label: row for row, label in enumerate(rows)}
    row_of = {id_: place[label] for id_, label in labels.items()}
    for column in found.T.tolist():
        # Whatever one level has joined stays together in the next.
        parent = {label: column[row_of[id_]] for id_, label in reversed(labels.items())}
        if 1 < len(set(parent.values())) < len(parent):
            labels = {id_: parent[label] for id_, label in labels.items()}
            yield _named(labels, kinds)


def _kinds(tracker: Tracker) -> dict[int, list[Record]]:
    """The kinds of node in each group, the commonest first."""
    found: dict[int, Counter[tuple[Any, ...]]] = {}
    for member in tracker.state.members.values():
        if member.group is not None:
            found.setdefault(member.group, Counter())[tuple(tracker.hardware.kind(member).items())] += 1
    by_size = sorted(found, key=lambda id_: (-found[id_].total(), id_))
    return {id_: [dict(kind) for kind, _ in found[id_].most_common()] for id_ in by_size}


def _row(kind: Record) -> Record:
    """A kind as a model sees it. The words of its name make near sizes and variants of one card equal."""
    row = {name: as_text(value) for name, value in kind.items()}
    for name, value in kind.items():
        if meaning_of(name) in SIZES and (gib := as_gib(name, value)):
            row[name] = naming.installed(gib)
    if broad := naming.broad_words(kind):
        row |= dict(zip(_WEIGHTS, (broad[0], broad[-1]), strict=True))
    return row


def _fit(rows: list[Record], weight: int = 1, **settings: Any) -> Any:
    from stream_mcdc.batch.config import Config
    from stream_mcdc.batch.model import BatchModel

    columns = list(dict.fromkeys(name for row in rows for name in row))
    # That a node lacks a part is a fact about it, and no missing value.
    table = {name: [row.get(name, "none") for row in rows] for name in columns}
    weights = {name: _WEIGHTS[name] for name in columns if name in _WEIGHTS}
    config = Config(categorical=columns, feature_weights=weights, survey_weights=False, **settings)
    with expecting_no_structure():
        return BatchModel.fit(table, config, [weight] * len(rows))


def _named(labels: Mapping[int, Any], kinds: Mapping[int, list[Record]]) -> Level:
    """A coarser group has the lowest id among its parts, and the words that hold for them all."""
    parts: dict[Any, list[int]] = {}
    for id_, label in labels.items():
        parts.setdefault(label, []).append(id_)
    level: Level = {}
    taken: set[str] = set()
    for ids in parts.values():
        words = naming.common_words([kind for id_ in ids for kind in kinds[id_]])
        taken.add(name := naming.compose(words, min(ids), taken))
        level |= dict.fromkeys(ids, (min(ids), name))
    return level


def describing_model(tracker: Tracker) -> Any:
    """A model with a cluster for each group, which `describe` and `report` can show."""
    kinds = _kinds(tracker)
    if not kinds:
        from stream_mcdc import StreamMCDC

        return StreamMCDC()
    groups, sizes = tracker.state.groups, tracker.groups.sizes
    rows = [
        row for id_ in kinds for row in [_row(kinds[id_][0]) | {GROUP_FIELD: groups[id_].name}] * sizes[id_]
    ]
    return _fit(rows, keep_apart=[GROUP_FIELD] if len(kinds) <= MAX_COMBINATIONS else None, ignore_case=True)
