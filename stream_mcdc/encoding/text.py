"""A message as its fixed words, and as the tokens that count tables hold. Only this module knows a token."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from itertools import chain
from typing import Any

from stream_mcdc.encoding.values import order
from stream_mcdc.limits import MAX_KEPT_SIZE

VARIABLE = "<*>"
MAX_WORDS = 32
MAX_TOKENS = MAX_WORDS + 1
# No word holds these marks. REPEAT follows a word once for each earlier use of it in the message.
START, END, REPEAT = "^", "$", '"'

_MAX_CHARS = 600  # that are read of a message
_MAX_WORD_CHARS = 80
_ZEROS = str.maketrans("123456789", "0" * 9)
# Thai, Lao, Burmese, Khmer, kana and Chinese characters
_UNSPACED = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff\uf900-\ufaff"
_IS_UNSPACED = re.compile(f"[{_UNSPACED}]")
_BREAKS = r"""\s,;()\[\]{}<>"|^$\u3000-\u303f\uff01-\uff0f\uff1a-\uff20""" + _UNSPACED
_PART = re.compile(
    rf"""
    (?P<variable>
        (?: [a-z][\w+]*:// | [A-Za-z]:\\ | \\\\ | (?<!\w)[.~]{{0,2}}/(?=[\w.]) ) [^{_BREAKS}]*  # URL, path
      | (?<==)/$  # the root path
      | (?:[0-9a-fA-F]{{0,4}}:){{2,}}[0-9a-fA-F]{{1,4}}\b  # a MAC or IPv6 address, or a time
    )
    | [{_UNSPACED}]
    | [^{_BREAKS}=:.]+ (?:\.[^{_BREAKS}=:.]+)* [=:]?  # a word, or a key with its sign
    """,
    re.VERBOSE,
)
_VARIES = re.compile(
    r"""\d | \w@\w | ^[a-f-]{8,}$ | ^[A-F-]{8,}$  # a number, an e-mail address or a hex id
    | [/\\].*[/\\.]  # a relative path
    | \.(?:com|net|org|edu|gov|io|local|internal)$  # a host
    """,
    re.VERBOSE,
)
_EDGES = "'`*#-+!?~@&%/\\\u2018\u2019\u201c\u201d"
# Beside a number, these are part of it.
_UNITS = frozenset("B KB kB MB GB TB KiB MiB GiB TiB ns us ms s sec AM PM UTC GMT".split())  # noqa: SIM905
_DATE_WORDS = frozenset(
    "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec Mon Tue Wed Thu Fri Sat Sun".split()  # noqa: SIM905
)
# The frames of a stack trace. Lines play no part, since the readers of files join them.
_FRAMES = re.compile(
    r"""Traceback\ \(most\ recent\ call\ last\):.*\sFile\ "[^"]*",\ line\ \d+
      .*?\s(?=(?:\w+\.)*[A-Z]\w+(?::\s|\s*$))
    | \s(?:at\ (?:new\ |async\ )?[^\s(]*\.[^\s(]*\([^()]*\)
            (?:\ ~?\[[^\]]*\]|\ in\ \S+:line\ \d+)?  # Java, .NET
        | at\ (?:[^\s(]+\ ){0,4}?\(?\S+\.?[a-z]:\d+:\d+\)?  # JavaScript
        | \.\.\.\ \d+\ (?:more|common\ frames\ omitted)
        | goroutine\ \d+\ \[.*)
    """,
    re.VERBOSE | re.DOTALL,
)


def words(text: Any) -> tuple[str, ...]:
    """The first words of a message, with "<*>" for each run of variable parts, and no word twice running.

    A key keeps its sign, and a character of a script without spaces is a word. Of a stack trace, only the
    parts that name the errors are read. A list is taken for the words of a message.

    >>> words("Took 1.5 ms to read /var/db/a.log (user=ann, from 10.0.0.7:80)")
    ('Took', '<*>', 'to', 'read', '<*>', 'user=', 'ann', 'from', '<*>')
    """
    return _words(_key(text))


def tokens(text: Any) -> tuple[str, ...]:
    """What is counted of a message: each fixed word together with the one before it. No two are equal.

    >>> tokens("order 17 has no payment")
    ('^ order', 'order <*> has', 'has no', 'no payment', 'payment $')
    """
    return () if text is None else _tokens(_key(text))


def _key(text: Any) -> str:
    """The part of a message that is read. With all its digits 0, most messages are found in a cache."""
    if not isinstance(text, str):
        text = _as_text(text)
    if len(text) > _MAX_CHARS:
        text = _without_frames(text[:MAX_KEPT_SIZE])
    return text[:_MAX_CHARS].translate(_ZEROS)


def _without_frames(text: str) -> str:
    return _FRAMES.sub(" ", text) if "at " in text or "Traceback" in text or "goroutine" in text else text


def _as_text(value: Any) -> str:
    if isinstance(value, tuple | frozenset):
        return " ".join(map(_as_text, value if isinstance(value, tuple) else sorted(value, key=order)))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


@lru_cache(maxsize=4096)
def _words(key: str) -> tuple[str, ...]:
    found: list[str] = []
    for word in chain.from_iterable(map(_split, _without_frames(key).replace(" =", "=").split())):
        if word is VARIABLE:
            while found and found[-1] in _DATE_WORDS:
                found.pop()
        before = found[-1] if found else ""
        if (word != before or is_unspaced(word)) and not (before is VARIABLE and word in _UNITS):
            found.append(word)
    return tuple(found[:MAX_WORDS])


@lru_cache(maxsize=16_384)
def _split(unspaced: str) -> tuple[str, ...]:
    """The words in a run of characters without a space."""
    found = []
    for match in _PART.finditer(unspaced):
        word = match[0].strip(_EDGES)
        if match["variable"] or len(word) > _MAX_WORD_CHARS or _VARIES.search(word.rstrip(":=")):
            found.append(VARIABLE)
        elif bare := word.rstrip(":=").rstrip(_EDGES):
            found.append(bare + word[-1] if word[-1] in ":=" else bare)
    return tuple(found)


@lru_cache(maxsize=4096)
def _tokens(key: str) -> tuple[str, ...]:
    return tokens_of_words(_words(key))


@lru_cache(maxsize=4096)
def tokens_of_words(message: tuple[str, ...]) -> tuple[str, ...]:
    """As `tokens`, for the result of `words`."""
    found, before = [], START
    uses: dict[str, int] = {}
    for word in (*message, END):
        if word == VARIABLE:
            before += " " + VARIABLE
        else:
            folded = word.casefold()
            uses[folded] = uses.get(folded, -1) + 1
            marked = word + REPEAT * uses[folded]
            found.append(f"{before} {marked}")
            before = marked
    return tuple(found)


def message_of(own: Iterable[str]) -> tuple[str, ...]:
    """The words of a message, from all its tokens in any order.

    >>> message_of(sorted(tokens("order 17 has no payment")))
    ('order', '<*>', 'has', 'no', 'payment')
    """
    steps = {first.casefold(): rest for token in own for first, *rest in [token.split(" ")]}
    message = [START]
    while step := steps.pop(message[-1].casefold(), None):
        message += step
    return tuple(word.rstrip(REPEAT) for word in message if word not in (START, END))


def ends_of(token: str) -> tuple[str, str]:
    """A token's first word, with "<*>" if that follows it, and its last.

    >>> ends_of("order <*> has")
    ('order <*>', 'has')
    """
    first, _, last = token.rpartition(" ")
    return first, last


def shown(token: str) -> str:
    """The words of a token, for people.

    >>> shown("order <*> has"), shown("payment $")
    ('order <*> has', 'payment')
    """
    return _joined(token.split(" "))


def template(shares: Mapping[str, float]) -> str:
    """The wording that most messages share, with "<*>" for what varies. It is empty if no word is fixed.

    `shares` has, for some tokens, the share of the messages that hold each.

    >>> both = tokens("user ann left room 7") + tokens("user bob left room 9")
    >>> template({token: both.count(token) / 2 for token in both})
    'user <*> left room <*>'
    """
    steps: dict[str, list[str]] = {}  # from a word to the next
    for token, share in shares.items():
        if share > 0.5:
            first, *rest = token.split(" ")
            steps.setdefault(first.casefold(), [first, *rest])
    reached = {step[-1].casefold() for step in steps.values()}
    runs = []
    for first in [word for word in steps if word not in reached]:
        run = steps.pop(first)
        while step := steps.pop(run[-1].casefold(), None):
            run += step[1:]
        runs.append(run)
    runs.sort(key=lambda run: (run[0] != START) + (run[-1] == END))
    message = [word for run in runs for word in (VARIABLE, *run, VARIABLE)]
    start = message.index(START) if START in message else 0
    message = message[start : message.index(END) if END in message[start:] else None]
    return _joined(message) if set(message) - {START, VARIABLE} else ""


def _joined(message: Iterable[str]) -> str:
    text = before = ""
    for word in message:
        if word not in (START, END) and not word == before == VARIABLE:
            is_tight = not text or before[-1] == "=" or (is_unspaced(before) and is_unspaced(word))
            text, before = text + " " * (not is_tight) + word.rstrip(REPEAT), word.rstrip(REPEAT)
    return text


def is_unspaced(text: str) -> bool:
    """Whether it has a character of a script that puts no spaces between words."""
    return not text.isascii() and _IS_UNSPACED.search(text) is not None
