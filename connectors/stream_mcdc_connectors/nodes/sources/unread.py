"""Known outputs that are not read, each with the command to run instead."""

import re

from stream_mcdc_connectors.nodes.sources.slurm.sinfo import BETTER as USE_SCONTROL

_USE_KUBECTL = "Use kubectl get nodes -o json."
_USE_CONDOR = "Use condor_status -json -attributes Machine,TotalCpus,TotalMemory,TotalGPUs,Arch."
_USE_LSHOSTS = """Use lshosts -o "HOST_NAME ncpus maxmem model delimiter=','"."""
_USE_PBSNODES = "Use pbsnodes -a."
_USE_CSV = "Write a CSV file with a row for each node, and columns such as node, cpus and memory_gib."
_USE_GPU_QUERY = "Use the metrics of the DCGM exporter, or a CSV file with a row for each node."

_SLURM_STATE = (
    r"(?:idle|mix|mixed|alloc|allocated|drain|drained|draining|drng|down|resv|reserved)[*~#!%$@^-]?"
)
_CELL_START, _CELL_END = r"(?:^|[\s|;,])", r"(?:[\s|;,]|$)"

_OUTPUTS = {
    r"NAME\s+(?:STATUS\s+ROLES|CPU\(cores\))|node/\S+\s*\n": (
        f"This output of kubectl lacks the hardware. {_USE_KUBECTL}"
    ),
    r"Name:\s+\S+\s+Roles:": f"The output of kubectl describe is not read. {_USE_KUBECTL}",
    r"PartitionName=": "These are partitions, which lack the hardware. Use scontrol show nodes.",
    r"Name +OpSys +Arch|Machine +Platform +Slots": f"This table of HTCondor is not read. {_USE_CONDOR}",
    r"(?:\w+ = .*\n)*?(?:MyType = \"Machine\"|Activity = \")": f"ClassAds are not read. {_USE_CONDOR}",
    r"HOST_NAME +type +model": f"This table of LSF's lshosts is not read. {_USE_LSHOSTS}",
    r"HOST_NAME +(?:STATUS|status) ": f"LSF's bhosts and lsload lack the hardware. {_USE_LSHOSTS}",
    r"HOSTNAME +ARCH +NCPU|<\?xml[^>]*>\s*<qhost": f"Grid Engine's qhost is not read. {_USE_CSV}",
    r"(?:<\?xml[^>]*>\s*)?<Data>\s*<Node>": f"The XML of pbsnodes is not read. {_USE_PBSNODES}",
    r'\{[^\[{]*"pbs_version"[^\[{]*"nodes"': f"The JSON of pbsnodes is not read. {_USE_PBSNODES}",
    r"(?:.*\n)?vnode +state +": f"This summary of pbsnodes is not read. {_USE_PBSNODES}",
    r"ID +HOSTNAME +STATUS +AVAIL": f"The output of docker node ls lacks the hardware. {_USE_CSV}",
    r"ID +(?:Node Pool +)?DC +Name": f"The output of nomad node status lacks the hardware. {_USE_CSV}",
    r"(?:.*\n){0,3}\| NVIDIA-SMI |=+NVSMI LOG|GPU 0: .*UUID": f"nvidia-smi is not read. {_USE_GPU_QUERY}",
    r"Architecture: +\S+\s+CPU op-mode": f"The output of lscpu is not read. {_USE_CSV}",
}
_PATTERNS = {re.compile(rf"\s*(?:{pattern})"): message for pattern, message in _OUTPUTS.items()}
# A header may have a column called idle, but then it has none that is a number.
_ROW_OF_SINFO = re.compile(
    rf"(?![\[{{])(?=.*{_CELL_START}{_SLURM_STATE}{_CELL_END})(?=.*{_CELL_START}(?:[0-9]+|gpu:\S+){_CELL_END})"
)


def advice(start: str) -> str | None:
    """Why a text that begins so is not read, if its format is known."""
    return next((message for pattern, message in _PATTERNS.items() if pattern.match(start)), None)


def advice_for_table(start: str) -> str | None:
    """The same for a text that would otherwise be taken for a table, and lose its first row as the header."""
    if _ROW_OF_SINFO.match(start.lstrip().partition("\n")[0]):
        return f"This looks like the output of sinfo without its header (-h). {USE_SCONTROL}"
    return None
