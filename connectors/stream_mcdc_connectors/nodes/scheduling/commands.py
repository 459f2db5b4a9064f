"""Groups as `kubectl label` and `scontrol update` commands."""

import re
import shlex
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from stream_mcdc.encoding.values import short
from stream_mcdc.errors import InputError
from stream_mcdc_connectors.nodes.reports import PREFIX, SOURCE, as_text, is_ours
from stream_mcdc_connectors.nodes.sources.slurm.node import ACTIVE, AVAILABLE

Scheduler = Literal["kubectl", "slurm"]

_DNS_LABEL = r"[a-z0-9](?:[-a-z0-9]*[a-z0-9])?"
_KUBERNETES_NODE = re.compile(rf"{_DNS_LABEL}(?:\.{_DNS_LABEL})*")
# scontrol takes commas, brackets and spaces for a list of nodes, and ALL for the whole cluster.
_SLURM_NODE = re.compile(r"(?!(?i:ALL)$)[A-Za-z0-9_][-A-Za-z0-9_.]*")


_HEALTH_KEY = f"{PREFIX}/health"
KEYS = (f"{PREFIX}/group", f"{PREFIX}/name", _HEALTH_KEY)
HEALTHY = "ok"


class Labels(NamedTuple):
    """What a node should be labelled with. `health` is None unless it has a label of its own."""

    group: int
    name: str
    health: str | None = None

    def for_kubernetes(self) -> dict[str, str | None]:
        """None is for a label that the node should not have."""
        return dict(zip(KEYS, (str(self.group), self.name, self.health), strict=True))

    def for_slurm(self) -> list[str]:
        health = [f"{PREFIX}-health-{self.health}"] if self.health else []
        return [f"{PREFIX}-id-{self.group}", f"{PREFIX}-{self.name}", *health]


def is_labelled(scheduler: Scheduler, labels: Labels, tags: Mapping[str, Any]) -> bool | None:
    """Whether a node's report shows just these labels; None if it did not come from that scheduler."""
    if scheduler == "kubectl":
        has_them = all(tags.get(key) == value for key, value in labels.for_kubernetes().items())
        return has_them if tags.get(SOURCE) == "kubernetes" else None
    lists = [tags[key] for key in (AVAILABLE, ACTIVE) if isinstance(tags.get(key), tuple)]
    if not (lists and SOURCE in tags):
        return None
    return all(set(filter(is_ours, listed)) == set(labels.for_slurm()) for listed in lists)


def command(scheduler: Scheduler, node: str, labels: Labels, tags: Mapping[str, Any]) -> str:
    """The line for a POSIX shell that labels one node. `tags` must be empty unless they were just read."""
    if scheduler == "kubectl":
        if not _KUBERNETES_NODE.fullmatch(node):
            raise InputError(
                f"{short(node)} cannot be a Kubernetes node, whose name has only lower-case letters, digits, "
                "and '-' or '.' between them."
            )
        wanted = labels.for_kubernetes().items()
        edits = [f"{key}={value}" if value else f"{key}-" for key, value in wanted if value or key in tags]
        return shlex.join(["kubectl", "label", "node", node, *edits, "--overwrite"])
    if not _SLURM_NODE.fullmatch(node):
        raise InputError(
            f"scontrol would not take {short(node)} for one node. A name has only letters, digits, '_', '-' "
            "and '.', and is not ALL."
        )
    # An update replaces a whole list, and the active features must be among the available at every moment.
    ours, start = labels.for_slurm(), ["scontrol", "update", f"NodeName={node}"]
    if tags.get(SOURCE) == "scontrol" and AVAILABLE in tags and ACTIVE in tags:
        lists = [
            f"{key}={','.join(dict.fromkeys(_foreign(tags, key) + ours))}" for key in (AVAILABLE, ACTIVE)
        ]
        return shlex.join([*start, *lists])
    return " ".join([*start, *(_looked_up(node, key, ours) for key in (AVAILABLE, ACTIVE))])


def _looked_up(node: str, key: str, ours: list[str]) -> str:
    """An argument that asks for the node's other features when it runs. It is empty if that fails."""
    edits = rf"s/ //g;s/=/=,/;s/,(\(null\)|{PREFIX}-[^,]*)//g;s/$/,{','.join(ours)}/;s/=,/=/"
    return f'''"$(scontrol show node {node} | sed -nE '/^ *{key}=/{{{edits};p;q;}}')"'''


def _foreign(tags: Mapping[str, Any], key: str) -> list[str]:
    features = [each for each in as_text(tags.get(key, ())).split(",") if each and not is_ours(each)]
    if odd := [each for each in features if not each.isprintable()]:
        raise InputError(f"The Slurm feature {short(odd[0])} holds a control character.")
    return features
