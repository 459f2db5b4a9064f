"""One line of a plain log as a record, with the time and the level that begin it."""

import datetime as dt
import re

from stream_mcdc_connectors.files.cells import COLOUR_CODE

TIME, LEVEL, HOST, MESSAGE = FIELDS = ("time", "level", "host", "message")

_HEAD_CHARS = 120  # in which the time and the level are looked for
_MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
_MONTH = f"(?P<month>{'|'.join(_MONTHS)})"
_CLOCK = r"(?P<clock>\d\d:\d\d:\d\d)(?:[.,](?P<fraction>\d{1,9}))?"
_ZONE = r"(?P<zone>Z| ?UTC| ?[+-]\d\d:?\d\d)?"
# Dates such as 01/02/03, which can be read in several ways, stay in the message.
_DATED = (
    rf"(?P<year>\d{{4}})[-/.](?P<month>\d\d)[-/.](?P<day>\d\d)[T ]{_CLOCK}{_ZONE}",
    rf"(?:[A-Z][a-z][a-z] )?{_MONTH} +(?P<day>\d\d?) {_CLOCK}(?: (?P<year>20\d\d)\b)?",  # syslog, Apache
    rf"(?P<day>\d\d?)[/ -]{_MONTH}[/ -](?P<year>\d{{4}})[: ]{_CLOCK}{_ZONE}",  # access logs, Redis
    rf"(?P<letter>[IWEF])(?P<month>\d\d)(?P<day>\d\d) {_CLOCK}",  # Kubernetes
    rf"(?P<month>[01]\d)-(?P<day>\d\d) {_CLOCK}",  # Android
    r"(?P<epoch>[12]\d{9}(?:\.\d+)?)",
)
_LEVELS = "TRACE|DEBUG|INFO|NOTICE|WARN(?:ING)?|ERROR|SEVERE|CRIT(?:ICAL)?|ALERT|FATAL|EMERG|PANIC"
_LEVEL_OF_LETTER = {"I": "INFO", "W": "WARNING", "E": "ERROR", "F": "FATAL"}
# What may stand before the time: a level, a priority, or the client of an access log.
_BEFORE = rf"(?P<before>(?:(?i:\[?(?:level=)?(?:{_LEVELS}) *\]?:?) +|<\d+>(?:1 )?|\S+ - \S+ (?=\[))??)"
_TIMES = [
    re.compile(rf"""{_BEFORE}(?:\[|(?:time|ts)="?)?{each}["\]]?[,:]?(?:\s+|$|(?=[\[|]))""") for each in _DATED
]
# Before the level stand only numbers, a thread in brackets, or a logger between separators.
_LEVEL = re.compile(
    rf"""(?P<before>(?:(?:\S*\d\S*|\[[^\]]*\]|[-|]|\S+(?=\ [-|]\ ))\s+|\[[^\]]*\]){{0,8}}?)
    (?: \[\ ?(?i:(?:\w+:)?(?P<bracketed>{_LEVELS}))\ *\] | level=(?i:(?P<keyed>{_LEVELS}))\b
      | (?P<bare>{_LEVELS})(?![^\s:|]) | (?i:(?P<marked>{_LEVELS}))(?=:\ |\t|\ \ ) )
    \s*(?:[-|]\s|[:|])?\s*""",
    re.VERBOSE,
)
_SYSLOG_HOST = re.compile(r"([\w.-]+) (?=[^\s:]+: |[^\s\[][^:\[]{0,40}\[\d+\])")


def parse_line(line: str) -> dict[str, str | None]:
    """A log's line, with the lines of its stack trace if it has one, as a record.

    Parameters
    ----------
    line : str

    Returns
    -------
    dict
        `time` in ISO 8601, or None; `level` and syslog's `host`, if the line has them; and all the rest as
        `message`. A date without a year is taken to lie within the past year.

    Examples
    --------
    >>> parse_line("2024-03-01 10:00:07,250 [warn] db: 3 slow queries")
    {'time': '2024-03-01T10:00:07.250', 'level': 'WARN', 'message': 'db: 3 slow queries'}
    """
    rest = (COLOUR_CODE.sub("", line) if "\x1b" in line else line).strip()
    record: dict[str, str | None] = {TIME: None}
    for pattern in _TIMES:
        if (match := pattern.match(rest, 0, _HEAD_CHARS)) and (time := _iso_time(parts := match.groupdict())):
            is_priority = match["before"].startswith("<")
            record[TIME], rest = time, ("" if is_priority else match["before"]) + rest[match.end() :]
            if letter := parts.get("letter"):
                return record | {LEVEL: _LEVEL_OF_LETTER[letter], MESSAGE: rest}
            break
    if match := _LEVEL.match(rest, 0, _HEAD_CHARS):
        record[LEVEL] = (match["bracketed"] or match["keyed"] or match["bare"] or match["marked"]).upper()
        rest = match["before"].lstrip("-| ") + rest[match.end() :]
    elif record[TIME] and (match := _SYSLOG_HOST.match(rest, 0, _HEAD_CHARS)) and _is_syslog(line):
        record[HOST], rest = match[1], rest[match.end() :]
    record[MESSAGE] = rest
    return record


def _is_syslog(line: str) -> bool:
    """By its priority or the spelling of its time, since the start of any message may look like a host."""
    return line[:1] == "<" or line[:3] in _MONTHS or (line[10:11] == "T" and line[26:27] in ("+", "-"))


def _iso_time(parts: dict[str, str | None]) -> str | None:
    """None if there is no such day or hour."""
    if epoch := parts.get("epoch"):
        return dt.datetime.fromtimestamp(float(epoch), dt.UTC).isoformat()
    month, day = parts["month"] or "", (parts["day"] or "").zfill(2)
    if not month.isdigit():
        month = f"{_MONTHS.index(month) + 1:02}"
    if not (year := parts.get("year")):
        tomorrow = dt.date.today() + dt.timedelta(days=1)
        year = str(tomorrow.year - ((int(month), int(day)) > (tomorrow.month, tomorrow.day)))
    fraction = f".{parts['fraction']}" if parts["fraction"] else ""
    zone = (parts.get("zone") or "").strip().replace("UTC", "Z")
    time = f"{year}-{month}-{day}T{parts['clock']}{fraction}{zone}"
    try:
        dt.datetime.fromisoformat(time)
    except ValueError:
        return None
    return time
