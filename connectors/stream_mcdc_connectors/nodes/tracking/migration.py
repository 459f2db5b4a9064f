"""Fleets that earlier releases saved. Each opens with its groups as they were.

The groups of format 1 were a model's clusters and could mix hardware. When reports next come, each group's
id and name go to the hardware class that most of its nodes are of, and the other nodes move.
"""

from collections import Counter
from typing import Annotated, Any

import msgspec

from stream_mcdc_connectors.nodes import load
from stream_mcdc_connectors.nodes.fields import Fields
from stream_mcdc_connectors.nodes.grouping import naming, roles
from stream_mcdc_connectors.nodes.grouping.classes import HardwareClass
from stream_mcdc_connectors.nodes.grouping.outliers import LOAD_STEP, Rule
from stream_mcdc_connectors.nodes.reports import EXACT, Record, Report, as_number
from stream_mcdc_connectors.nodes.tracking import state
from stream_mcdc_connectors.nodes.tracking.members import Health, Member
from stream_mcdc_connectors.nodes.tracking.state import GroupState, Key, Position, State
from stream_mcdc_connectors.nodes.vocabulary import HARDWARE, meaning_of
from stream_mcdc_connectors.state import read_section

_SETTINGS = (
    *("n_clusters", "categorical", "numeric", "bins", "ignore_case", "half_life", "refit_every"),
    *("refit_on_drift", "refit_method", "background", "reservoir_size", "max_clusters", "seed"),
)


class _Member(msgspec.Struct, array_like=True):
    features: dict[str, Any]
    tags: dict[str, Any]
    available: bool
    last_seen: float | None = None
    is_timed: bool = False
    has_changed: bool = False
    learned_at: int = 0
    group: int | None = None
    pending: list[int] = []
    n_stable: int = 0
    extra_settle: int = 0


class _State(msgspec.Struct, kw_only=True):
    settle: Annotated[int, msgspec.Meta(ge=1)]
    expire_after: Annotated[float, msgspec.Meta(gt=0)] | None
    ignore: list[str]
    members: dict[str, _Member] = {}
    names: dict[int, tuple[str, list[tuple[str, str]], int]] = {}  # the text, its words by feature, strikes
    n_news: int = 0
    id_column: str | None = None
    time_column: str | None = None
    topics: dict[str, Position] = {}


def from_format_2(section: dict[str, Any]) -> State:
    """Format 2 knew a node's health only by its group, and did not group by the operating system."""
    new = state.from_section(section, 2)
    new.format = state.FORMAT
    new.clustered = [name for name, role in new.roles.items() if role == "reading"]
    limits = {id_: group.key and group.key.limit for id_, group in new.groups.items()}
    for group in new.groups.values():
        if group.key and group.key.limit:
            new.rules.setdefault(group.key.hardware, []).append(Rule(group.key.limit))
    systems: dict[int | None, set[str]] = {}
    for member in new.members.values():
        systems.setdefault(member.hardware, set()).add(member.tags.get("operatingSystem", "linux"))
        if member.group is not None and new.clustered:
            member.health = Health(limits[member.group], extra_settle=member.extra_settle)
            if all(limits[id_] != member.health.limit for id_ in member.pending):
                member.health.pending, member.pending = [limits[id_] for id_ in member.pending], []
    _release_idle_nodes(new)
    # A group of Windows nodes keeps its name. Those in a group with Linux nodes move out when they report.
    for id_, kind in new.classes.items():
        if systems.get(id_) == {"windows"} and new.settings.get("n_clusters") is None:
            kind.values["os_family"] = kind.shown["os_family"] = "windows"
    return new


def _release_idle_nodes(new: State) -> None:
    """Format 2 took idle nodes for outliers. They are judged afresh, and go back by their next reports."""
    for member in new.members.values():
        limit = member.health and member.health.limit
        if limit and (
            field := load.load_field([name for name in new.clustered if name in member.features], limit.field)
        ):
            twins = [each.features for each in new.members.values() if each.hardware == member.hardware]
            if (as_number(member.features[field]) or 0) < LOAD_STEP * load.full_load(field, twins):
                member.health = None


def from_format_1(section: dict[str, Any], model: Any) -> State:
    old = read_section(section, _State, 1, "nodes")
    is_stream = hasattr(model, "learn_one")
    config = model if is_stream else model.config
    new = State(
        **{name: getattr(old, name) for name in old.__struct_fields__ if name not in ("members", "names")},
        settings={name: getattr(config, name) for name in _SETTINGS if hasattr(config, name)},
        is_followed=is_stream,
    )
    fields = Fields(new.ignore, (), new.settings)
    for node, saved in old.members.items():
        report = fields.sort(Report(node, saved.features, tags=saved.tags))
        kept: Record = msgspec.structs.asdict(saved) | {"features": report.features, "tags": report.tags}
        del kept["has_changed"]
        new.members[node] = Member(**kept)
    members = new.members.values()
    used = {id_ for member in members for id_ in (member.group, *member.pending) if id_ is not None}
    for id_ in sorted(used):
        text, marks, _ = old.names.get(id_, ("", [], 0))
        records = [member.features for member in members if member.group == id_]
        new.groups[id_] = GroupState(None, text, _name_words(marks, records))
    # An id is never reused, so those of the clusters that are gone count too.
    past = [event.cluster for event in model.events] + list(model.cluster_ids) if is_stream else []
    new.next_group = max([-1, *used, *old.names, *(id_ for id_ in past if id_ is not None)]) + 1

    features, tags = [member.features for member in members], [member.tags for member in members]
    everything = {name for record in features for name in record}
    is_k_given = new.settings.get("n_clusters") is not None
    without_hardware = {name for name in everything if meaning_of(name) not in HARDWARE}
    new.roles = roles.survey(features, tags, fields, without_hardware, is_k_given)
    if "fact" in new.roles.values():
        new.must_regroup = True
        for member in members:
            member.n_stable = 0
        # Only the schedulers' readers rounded sizes, and only they gave every node a gpu_count.
        new.outdated = {
            node: None for node, each in new.members.items() if {"gpu_count", "cpus"} <= each.features.keys()
        }
    elif new.members:  # There is no hardware to keep apart, so the model goes on as it was.
        new.classes[0] = HardwareClass({}, {}, (), {})
        new.has_model, new.surveyed_at, new.until_review = True, len(members), len(members)
        new.clustered = [name for name, role in new.roles.items() if role == "reading"]
        new.novelties = dict.fromkeys(everything, roles.MAX_VARIATIONS)
        for member in members:
            member.hardware = None if member.group is None else 0
        for id_, group in new.groups.items():
            group.key = Key(0, id_)
    return state.checked(new)


def _name_words(marks: list[tuple[str, str]], records: list[Record]) -> list[str]:
    """What a name says of GPUs. It is kept for as long as that is true."""
    words = [word for _, word in marks]
    if naming.NO_GPU in words:
        return [naming.NO_GPU]
    if not any(word.endswith("-gpu") and not word.startswith(("high-", "low-")) for word in words):
        return []
    models = Counter(word for record in records for word in naming.broad_words(record)[:1])
    return [word for word, _ in models.most_common(1)]


def refresh_twins(kept: State, node: str, report: Report) -> None:
    """A node's first report since format 1 also gives the exact sizes of twins that report later."""
    old = kept.members[node].features
    is_same = all(report.features.get(name, value) == value for name, value in old.items())
    exact = {name: value for name, value in report.tags.items() if name.startswith(EXACT)}
    del kept.outdated[node]
    for other in list(kept.outdated) if is_same else ():
        if (twin := kept.members.get(other)) and twin.features == old:
            twin.features, twin.tags = dict(report.features), twin.tags | exact
            del kept.outdated[other]
    kept.must_regroup = True
