"""Grouping a whole inventory at once."""

import time
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from stream_mcdc.errors import InputError, MCDCWarning
from stream_mcdc_connectors.nodes.fields import check
from stream_mcdc_connectors.nodes.reports import DELETED, Report
from stream_mcdc_connectors.nodes.tracking import settings
from stream_mcdc_connectors.nodes.tracking.state import State
from stream_mcdc_connectors.nodes.tracking.tracker import Tracker


def group(state: State, reports: Iterable[Report], batch_settings: Mapping[str, Any]) -> Tracker:
    """Fill an empty state with the last report of each node, and group the nodes."""
    state.settings = settings.for_stream(batch_settings)
    tracker, n_repeats = Tracker(state), 0
    for report in map(check, reports):
        if report.tags.get(DELETED):
            tracker.remove(report.node, time.time())
        else:
            n_repeats += tracker.add_to_inventory(report)
    if not (n_nodes := len(state.members)):
        raise InputError("The inventory lists no nodes.")
    if n_repeats:
        message = f"There are {n_nodes + n_repeats:,} reports of {n_nodes:,} nodes; the last of each counts."
        warnings.warn(message, MCDCWarning, stacklevel=3)
    if mistakes := tracker.hardware.unknown_names():
        raise InputError(mistakes[0])
    tracker.joiner.warn_of_unmatched()
    tracker.review(settings.for_model(batch_settings))
    if not (tracker.hardware.named("fact") or tracker.hardware.named("reading")):
        raise InputError("There is nothing to group by: every field is ignored or differs on each node.")
    tracker.collect()
    return tracker
