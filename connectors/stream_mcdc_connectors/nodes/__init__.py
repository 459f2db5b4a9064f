"""Group compute nodes that are alike, follow them as they change, and pick uniform sets for a task."""

from stream_mcdc_connectors.nodes.fleet import Fleet, Group
from stream_mcdc_connectors.nodes.reports import Report
from stream_mcdc_connectors.nodes.scheduling.differences import Difference
from stream_mcdc_connectors.nodes.scheduling.selection import Selection, SelectionError
from stream_mcdc_connectors.nodes.sources.inputs import read_nodes
from stream_mcdc_connectors.nodes.tracking.members import Change

__all__ = ["Change", "Difference", "Fleet", "Group", "Report", "Selection", "SelectionError", "read_nodes"]
