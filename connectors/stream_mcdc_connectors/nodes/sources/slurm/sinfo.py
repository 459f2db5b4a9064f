"""The tables that `sinfo` prints, in any choice of columns, padded or with a separator."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import pairwise

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.files.problems import Problems
from stream_mcdc_connectors.nodes.reports import OBSTACLES, Report
from stream_mcdc_connectors.nodes.sources.slurm import hostlist
from stream_mcdc_connectors.nodes.sources.slurm import node as slurm

BETTER = "Use scontrol show nodes, or sinfo -N -o '%N|%P|%T|%c|%C|%m|%G|%f'."
CUT_FEATURE = "features_cut"
_USUAL_WIDTH = 20  # of a column of -O

# A column's title, and its key in scontrol's output. A narrow column's title is cut, and means the first
# that it begins.
_KEYS = {
    "NODELIST": "NodeName",
    "HOSTNAMES": "NodeHostName",
    "CPUS": "CPUTot",
    "MEMORY": "RealMemory",
    "TMP_DISK": "TmpDisk",
    "SOCKETS": "Sockets",
    "CORES": "CoresPerSocket",
    "THREADS": "ThreadsPerCore",
    "GRES": "Gres",
    "GRES_USED": "GresUsed",
    "ALLOCMEM": "AllocMem",
    "STATE": "State",
    "STATECOMPLETE": "StateComplete",
    "PARTITION": "Partitions",
    "VERSION": "Version",
    "AVAIL": "AVAIL",
    "AVAIL_FEATURES": slurm.AVAILABLE,
    "FEATURES": slurm.AVAILABLE,
    "ACTIVE_FEATURES": slurm.ACTIVE,
    **{title: title for title in ("NODES", "S:C:T", "CPUS(A/I/O/T)", "REASON")},
}
_OTHER_TITLES = (
    *(
        "TIMELIMIT",
        "DEFAULTTIME",
        "JOB_SIZE",
        "ROOT",
        "OVERSUBSCRIBE",
        "SHARE",
        "GROUPS",
        "WEIGHT",
        "FREE_MEM",
    ),
    *(
        "NODE_ADDR",
        "PRIO_TIER",
        "PRIO_JOB_FACTOR",
        "PRIORITY",
        "USER",
        "NODES(A/I)",
        "NODES(A/I/O/T)",
        "PORT",
    ),
    *("MAX_CPUS_PER_NODE", "TIMESTAMP", "PREEMPT_MODE", "CPU_LOAD", "ALLOCNODES", "CLUSTER", "RESERVATION"),
    *("COMMENT", "EXTRA"),
)
_SEPARATORS = "|;\t,"
_TITLES = re.compile(r"[A-Z_:/() \t|;,]+")
_NODE_TITLE = re.compile(r"\b(?:NODELIST|HOSTNAMES)\b")
_DATE = re.compile(r"\w{3} \w{3} [ 0-9]{2} [0-9:]{8} [0-9]{4}")
_PREAMBLE = re.compile(rf"{_DATE.pattern}|CLUSTER: .*|\$ .*|")
_OUTSIDE_BRACKETS = re.compile(r",(?![^\[]*\])")


def _is_header(line: str) -> bool:
    return bool(_TITLES.fullmatch(line.strip()) and _NODE_TITLE.search(line))


def starts_table(lines: list[str]) -> bool:
    """With -l, sinfo writes the date first, and a pipe may deliver that line alone."""
    first = next((line for line in lines if not _PREAMBLE.fullmatch(line.strip())), None)
    if first is None:
        return any(map(_DATE.match, lines))
    # A table that has columns of its own, which may hold hardware, is read as a table.
    titles = re.split(f"[{_SEPARATORS}]", first)
    are_known = (
        any(known.startswith(title.strip()) for known in (*_KEYS, *_OTHER_TITLES)) for title in titles
    )
    return _is_header(first) and (len(titles) == 1 or all(are_known))


class _Header:
    def __init__(self, line: str) -> None:
        self._line = line
        self._separator = next((each for each in _SEPARATORS if each in line), None)
        self.titles = [title.strip() for title in line.split(self._separator)]
        self.keys = [_key(title) for title in self.titles]
        self._starts = [] if self._separator else [found.start() for found in re.finditer(r"\S+", line)]
        is_padded = "  " in line and not self._separator
        # One space follows each column of `-o`, and none follows those of `-O`.
        widths = [end - start - 1 for start, end in pairwise([*self._starts, len(line) + 1])]
        self._widths = dict(zip(self.keys, widths, strict=True)) if is_padded else {}

    def cells(self, line: str) -> list[str]:
        if self._separator == ",":
            cells = next(csv.reader([line])) if '"' in line else _OUTSIDE_BRACKETS.split(line)
        else:
            cells = line.split(self._separator)
        if len(cells) != len(self.keys) or "REASON" in self.keys:
            if self._widths and len(line) == len(self._line) and all(line[at] != " " for at in self._starts):
                return [line[start:end].strip() for start, end in pairwise([*self._starts, len(line)])]
            # Spaces are at home in a reason, and commas in a list.
            roomy = (slurm.AVAILABLE, slurm.ACTIVE, "Gres") if self._separator == "," else ("REASON",)
            places = [place for place, key in enumerate(self.keys) if key in roomy]
            if len(places) == 1 and (surplus := len(cells) - len(self.keys)) > 0:
                joined = slice(places[0], places[0] + surplus + 1)
                cells[joined] = [(self._separator or " ").join(cells[joined])]
        if len(cells) != len(self.keys):
            raise InputError(f"The row has {len(cells)} cells for {len(self.keys)} columns. {BETTER}")
        return [cell.strip() for cell in cells]

    def overflows(self, key: str, cell: str) -> bool:
        """Whether a cell of `-O` runs into the next, which means that sinfo cut it."""
        return key != self.keys[-1] and len(cell) > self._widths.get(key, len(cell)) >= _USUAL_WIDTH - 1

    def fills(self, key: str, cell: str) -> bool:
        """Whether a cell takes its column's whole width, so that sinfo may have cut it."""
        if key not in self._widths:
            return False
        title = self.titles[self.keys.index(key)]
        if self._widths[key] > len(title):
            return len(cell) >= self._widths[key]
        return title not in _KEYS and len(cell) == len(title)


def _key(title: str) -> str:
    return _KEYS.get(title) or next((key for full, key in _KEYS.items() if full.startswith(title)), title)


class _Listing:
    """One run of sinfo. It has a row for each partition of a node."""

    def __init__(self, header: str, problems: Problems, line: int) -> None:
        self._header, self._problems = _Header(header), problems
        self._nodes: dict[str, Report] = {}
        self._is_open: dict[str, bool] = {}
        self._cut: dict[str, int] = {}
        keys = set(self._header.keys)
        if keys.isdisjoint({"CPUTot", "CPUS(A/I/O/T)", "S:C:T", "RealMemory", "Gres", slurm.AVAILABLE}):
            raise problems.error(f"This output of sinfo does not say what hardware the nodes have. {BETTER}")
        if "Gres" not in keys:
            problems.warn(f"There is no GRES column, so GPUs are known only from features. {BETTER}", line)

    def add(self, line: str, number: int) -> None:
        header = self._header
        cells = header.cells(line)
        fields = slurm.set_fields(zip(header.keys, cells, strict=True))
        fields = {key: "" for key in ("Gres", slurm.AVAILABLE, slurm.ACTIVE) if key in header.keys} | fields
        _translate(fields)
        if header.fills("Gres", fields.get("Gres", "")) and not re.search(
            r":[0-9]+(\([^,]*)?$", fields["Gres"]
        ):
            raise InputError(f"The GRES column is too narrow to tell what GPUs a node has. {BETTER}")
        # The rest of a feature that was cut may be what sets the node apart, as in v10 for v100.
        features = {}
        key = slurm.ACTIVE if slurm.ACTIVE in fields else slurm.AVAILABLE
        if header.fills(key, fields.get(key, "")) and ",mcdc" not in f",{fields[key]}":
            last = fields[key].rpartition(",")[2]
            features[CUT_FEATURE] = None if "mcdc".startswith(last) else last
            self._cut.setdefault("features", number)
        hosts = self._hosts(fields, number)
        report = slurm.to_report(fields | {"NodeName": ""}, "sinfo")
        tags = dict(zip(header.titles, cells, strict=True)) | dict(report.tags)
        for host in hosts:
            earlier = self._nodes[host].tags.get("Partitions", ()) if host in self._nodes else ()
            partitions = tuple(dict.fromkeys((*earlier, *tags.get("Partitions", ()))))
            own = (
                tags | {"Partitions": partitions} | {t: host for t in ("NODELIST", "HOSTNAMES") if t in tags}
            )
            self._nodes[host] = report._replace(node=host, features={**report.features, **features}, tags=own)
            self._is_open[host] = self._is_open.get(host, False) or fields.get("AVAIL", "up") == "up"

    def _hosts(self, fields: slurm.Fields, number: int) -> list[str]:
        key = "NodeName" if "NodeName" in self._header.keys else "NodeHostName"
        text = fields.get(key, "")
        stated = int(fields["NODES"]) if fields.get("NODES", "").isdecimal() else None
        is_cut = self._header.overflows(key, text)
        if not (is_cut or text.count("[") > text.count("]") or text.endswith(",")):
            hosts = hostlist.expand(text)
            if len(hosts) >= (stated or 0):
                return hosts
        self._cut.setdefault("nodes", number)
        return hostlist.expand(hostlist.without_last(text))

    def reports(self) -> list[Report]:
        for what, line in self._cut.items():
            problem = f"sinfo cut lists of {what} off at the column's width, so some {what} are missing."
            self._problems.warn(f"{problem} {BETTER}", line)
        return [each if self._is_open[node] else _closed(each) for node, each in self._nodes.items()]


def _closed(report: Report) -> Report:
    obstacles = (*report.tags[OBSTACLES], "partition-down")
    return report._replace(available=False, tags={**report.tags, OBSTACLES: obstacles})


def _translate(fields: slurm.Fields) -> None:
    """Take apart the columns that hold several numbers, and refuse a row that sums up unlike nodes."""
    if len(parts := fields.get("S:C:T", "").split(":")) == 3:
        fields |= zip(("Sockets", "CoresPerSocket", "ThreadsPerCore"), parts, strict=True)
    numbers = ("CPUTot", "RealMemory", "TmpDisk", "Sockets", "CoresPerSocket", "ThreadsPerCore")
    if any(fields.get(key, "").endswith("+") for key in numbers):
        raise InputError(f"A + marks a row that sums up nodes of different sizes. {BETTER}")
    if len(parts := fields.get("CPUS(A/I/O/T)", "").split("/")) == 4 and all(map(str.isdecimal, parts)):
        # These are sums over the row's nodes.
        hosts = fields.get("NodeName") or fields.get("NodeHostName", "")
        n_nodes = max(len(hostlist.expand(hosts)), 1) if hosts.count("[") == hosts.count("]") else 0
        if n_nodes:
            fields.setdefault("CPUTot", str(int(parts[3]) // n_nodes))
            fields["CPUAlloc"] = str(int(parts[0]) // n_nodes)
    if "State" not in fields and "StateComplete" in fields:
        fields["State"] = fields["StateComplete"]
    if "Partitions" in fields:
        fields["Partitions"] = fields["Partitions"].removesuffix("*")


def read_reports(blocks: Iterable[list[str]], problems: Problems) -> Iterator[list[Report]]:
    """The nodes of each listing, once it has ended."""
    listing, number = None, 0
    for block in blocks:
        for line in (each.rstrip("\r\n") for each in block):
            number += 1
            if _is_header(line):
                if listing:
                    yield listing.reports()
                listing = _Listing(line, problems, number)
            elif not _PREAMBLE.fullmatch(line.strip()):
                if not listing:
                    raise problems.error(f"This is not a header of sinfo with a NODELIST. {BETTER}", number)
                try:
                    listing.add(line, number)
                except InputError as error:
                    problems.reject(str(error), number)
    if listing:
        yield listing.reports()
