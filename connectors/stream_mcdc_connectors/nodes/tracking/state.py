"""A fleet as it is saved: a model file with one more section."""

import re
from typing import Annotated, Any, NamedTuple

import msgspec

from stream_mcdc.errors import ModelFileError
from stream_mcdc_connectors.nodes.grouping.classes import HardwareClass
from stream_mcdc_connectors.nodes.grouping.outliers import Limit, Rule
from stream_mcdc_connectors.nodes.grouping.roles import Role
from stream_mcdc_connectors.nodes.tracking.members import Member
from stream_mcdc_connectors.state import read_section

FORMAT = 3
SECTION = "nodes"
TOLERANCE = 0.04

_NAME = re.compile(r"[a-z0-9](?:[-a-z0-9]{0,61}[a-z0-9])?")


class Position(msgspec.Struct):
    """A topic's id, and the next offset of each of its partitions."""

    id: str | None
    offsets: list[int]


class Key(NamedTuple):
    """Whom a group is for: the nodes of a pool with readings in a cluster, or past a limit."""

    hardware: int
    cluster: int | None = None
    limit: Limit | None = None


class GroupState(msgspec.Struct, array_like=True):
    """The order of the fields is part of the saved format."""

    key: Key | None  # None if no node can join it, as in a fleet of format 1 until that is regrouped
    name: str = ""  # given when the first node joins
    name_words: list[str] = []  # the words of the name, which must hold for every node


class State(msgspec.Struct, kw_only=True):
    """All that a fleet holds beside its model. It has no client setting, and so no secret."""

    format: int = FORMAT
    settle: Annotated[int, msgspec.Meta(ge=1)]
    expire_after: Annotated[float, msgspec.Meta(gt=0)] | None
    ignore: list[str]
    keep_apart: list[str] = []
    tolerance: Annotated[float, msgspec.Meta(ge=0)] = TOLERANCE
    settings: dict[str, Any] = {}  # for StreamMCDC
    health_label: bool = False  # whether health is a label of its own, and no part of a name
    is_followed: bool = False  # False for an inventory, until its first report
    members: dict[str, Member] = {}
    roles: dict[str, Role] = {}
    joined: dict[str, None] = {}  # the fields that come from another source than the inventory
    clustered: list[str] = []  # the readings that the model sees
    rules: dict[int, list[Rule]] = {}  # for each pool, what makes a node unhealthy
    classes: dict[int, HardwareClass] = {}
    groups: dict[int, GroupState] = {}
    next_group: int = 0
    has_model: bool = False  # whether the file's model clusters readings, or merely describes the groups
    must_regroup: bool = False
    outdated: dict[str, None] = {}  # nodes as format 1 held them, without exact sizes
    surveyed_at: int = 0  # how many nodes there were when the roles were last inferred
    novelties: dict[str, int] = {}  # for each field, how often it has varied as a reading would
    n_news: int = 0  # reports that differed from their node's last
    until_review: int = 0  # reports until the model learns again
    reporting: dict[str, None] = {}  # the nodes that have reported since the last review
    n_reports: int = 0  # their reports
    described_at: float | None = None  # the time of the latest report that had more than readings
    id_column: str | None = None
    time_column: str | None = None
    topics: dict[str, Position] = {}


def to_section(state: State) -> dict[str, Any]:
    # Not `to_builtins`: it would turn dates and sets into other values than the model has counted.
    as_tuple = msgspec.structs.astuple
    return msgspec.structs.asdict(state) | {
        "members": {
            node: (*as_tuple(member)[:-1], member.health and msgspec.to_builtins(member.health))
            for node, member in state.members.items()
        },
        "rules": msgspec.to_builtins(state.rules),
        "classes": {id_: as_tuple(each) for id_, each in state.classes.items()},
        "groups": msgspec.to_builtins(state.groups),
        "topics": msgspec.to_builtins(state.topics),
    }


def from_section(section: dict[str, Any], format_: int = FORMAT) -> State:
    return checked(read_section(section, State, format_, "nodes"))


def checked(state: State) -> State:
    members, groups = state.members.values(), state.groups
    borne = {member.group for member in members if member.group is not None}
    names = [groups[id_].name if id_ in groups else "" for id_ in borne]
    if not all(map(_NAME.fullmatch, [*names, *(group.name for group in groups.values() if group.name)])):
        raise ModelFileError("Its nodes are damaged: a group has no valid name.")
    classes = {member.hardware for member in members} | {
        each.key and each.key.hardware for each in groups.values()
    }
    classes |= {each.pool for each in state.classes.values()}
    if classes - {None, *state.classes} or any(id_ not in groups for each in members for id_ in each.pending):
        raise ModelFileError("Its nodes are damaged: a group or a hardware class is missing.")
    return state
