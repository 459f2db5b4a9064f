"""What a sample of a column's texts says of its wording: whether they are messages, and which words vary."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import accumulate, chain, groupby
from typing import Any, NamedTuple

from stream_mcdc.encoding.text import END, START, VARIABLE, ends_of, is_unspaced, tokens_of_words, words

Message = tuple[str, ...]

_LONG_WORDS = 5
_RUN = 3  # words; prose often repeats two in a row, and seldom three
_FEW_TEXTS = 128
_NAME_WORDS = 4  # at most
_MANY_NAMES = 6  # different words in one place are names, and fewer are different wordings


def has_sentences(texts: Sequence[Any], any_case: bool) -> bool:
    """Whether a third of the values, or half of the different wordings, read as messages."""
    if not any(isinstance(text, str) and (" " in text or "=" in text or is_unspaced(text)) for text in texts):
        return False
    n_texts = Counter(words(text) if isinstance(text, str) else () for text in texts)
    found = [n for message, n in n_texts.items() if _is_sentence(message, any_case)]
    return 3 * sum(found) >= len(texts) or 2 * len(found) > len(n_texts)


def _is_sentence(message: Message, any_case: bool) -> bool:
    """Unlike a name, such as "New York" or "Intel Xeon Gold 6130", it has a word without a capital."""
    fixed = [word for word in message if word != VARIABLE]
    if len(fixed) < 2 or len(message) < 3:
        return False
    return (any_case and len(message) >= _LONG_WORDS) or any(not word[0].isupper() for word in fixed)


def have_variable_parts(texts: Sequence[Any]) -> bool:
    """Whether at least half of the texts have a number, a path or the like."""
    return 2 * sum(VARIABLE in words(text) for text in texts) >= len(texts)


def are_different_sentences(texts: Sequence[Any]) -> bool:
    """Whether they read as messages, and most differ in their wording and not just in a number."""
    return has_sentences(texts, any_case=False) and 2 * len(set(map(words, texts))) > len(texts)


def is_prose(texts: Sequence[Any]) -> bool:
    """Whether most of the wording of these different texts is new in each, as in comments.

    The first few messages of a log are all new too, but most of them have a variable part.
    """
    if len(texts) < _FEW_TEXTS and have_variable_parts(texts):
        return False
    return shared_wording(texts) < 0.5


def shared_wording(texts: Sequence[Any]) -> float:
    """The share of a text's words that lie in a run of three which another of these texts has too.

    It estimates how much of the next new text will be wording that was seen before. That is most of it where
    texts are made from templates, and little in prose, however many texts there are.
    """
    messages = Counter((START, *words(text), END) for text in texts)
    n_texts: Counter[tuple[str, ...]] = Counter()
    for message, n in messages.items():
        n_texts.update(dict.fromkeys(_runs(message), n))
    total = 0.0
    for message, n in messages.items():
        shared = {j + k for j, run in enumerate(_runs(message)) if n_texts[run] > 1 for k in range(_RUN)}
        total += n * len(shared - {0, len(message) - 1}) / max(len(message) - 2, 1)
    return total / max(len(texts), 1)


def _runs(message: tuple[str, ...]) -> list[tuple[str, ...]]:
    return [message[j : j + _RUN] for j in range(len(message) - _RUN + 1)]


def templates(texts: Collection[Any]) -> dict[Message, Message]:
    """For the words of each text, the same with "<*>" for the names among them.

    A name is a run of a few words, in a place where other texts have many other words.

    >>> names = ["Ann", "Bo Li", "Cy", "Di", "Ed van Dam", "Flo"]
    >>> set(templates([f"user {name} has left" for name in names]).values())
    {('user', '<*>', 'has', 'left')}
    """
    return _templates(map(words, texts))


def _templates(messages: Iterable[Message]) -> dict[Message, Message]:
    found = {message: message for message in messages}
    for _ in range(2):  # a name that is masked shows the place of the next
        masked = _without_names(set(found.values()))
        if all(known is own for known, own in masked.items()):
            break
        found = {message: masked[known] for message, known in found.items()}
    return found


def name_tokens(texts: Collection[Any]) -> set[str]:
    """The tokens of these texts that occur only with a name in them, and so should make no cluster."""
    return names_among(map(words, texts))


def names_among(messages: Iterable[Message]) -> set[str]:
    """As `name_tokens`, for the texts' words."""
    found = _templates(messages)
    if all(message is masked for message, masked in found.items()):
        return set()
    written, fixed = (chain.from_iterable(map(tokens_of_words, each)) for each in (found, found.values()))
    return set(written).difference(fixed)


class NamePlaces(NamedTuple):
    """The words that names are known to follow, and those that are known to follow names."""

    before: frozenset[str]
    after: frozenset[str]

    @classmethod
    def around(cls, tokens: Collection[str]) -> "NamePlaces":
        """From the result of `name_tokens`."""
        counts = (Counter(ends_of(token)[j] for token in tokens) for j in range(2))
        return cls(*(frozenset(word for word, n in each.items() if n >= _MANY_NAMES) for each in counts))

    def names_in(self, is_new: Mapping[str, Any]) -> set[str]:
        """Of a message's tokens in order: the short runs of new ones that lie between two such words."""
        runs = [list(run) for new, run in groupby(is_new, lambda token: bool(is_new[token])) if new]
        return {
            token
            for run in runs
            if len(run) <= min(_NAME_WORDS + 1, len(is_new) - 1)
            and ends_of(run[0])[0] in self.before
            and ends_of(run[-1])[1] in self.after
            for token in run
        }


def _forks(messages: Collection[Message], step: int) -> dict[Message, list[int]]:
    """After how many words messages that began alike go on in many ways. Step -1 reads from the end."""
    found, groups = defaultdict(list), [(0, list(messages))]
    while groups:
        depth, group = groups.pop()
        by_word = defaultdict(list)
        for message in group:
            if len(message) > depth:
                by_word[message[depth if step > 0 else -1 - depth]].append(message)
        for message in chain.from_iterable(by_word.values()) if depth and len(by_word) >= _MANY_NAMES else ():
            found[message].append(depth)
        groups += [(depth + 1, own) for own in by_word.values() if len(own) >= _MANY_NAMES]
    return found


def _without_names(messages: set[Message]) -> dict[Message, Message]:
    starts, endings = _forks(messages, 1), _forks(messages, -1)
    places = {
        message: list(_places(message, starts[message], [len(message) - n for n in endings[message]]))
        for message in starts.keys() | endings.keys()
    }
    ends: dict[Any, tuple[set[str], set[str]]] = defaultdict(lambda: (set(), set()))
    for message, own_places in places.items():
        for place, start, stop in own_places:
            firsts, lasts = ends[place]
            firsts.add(message[start])
            lasts.add(message[stop - 1])
    varied = {place for place, both in ends.items() if min(map(len, both)) >= _MANY_NAMES}
    masked = {message: message for message in messages}
    for message, own_places in places.items() if varied else ():
        own = list(message)
        for place, start, stop in own_places:
            if place in varied and VARIABLE not in own[start:stop]:
                own[start:stop] = [VARIABLE] * (stop - start)
        masked[message] = tuple(word for word, _ in groupby(own)) if own != list(message) else message
    return masked


def _places(message: Message, after: list[int], before: list[int]) -> Iterator[tuple[Any, int, int]]:
    """Each short run of fixed words, the shortest first, with its place.

    A place is all the words on one side of the run and one on the other. Two of them must be fixed. The
    run starts at one of `after`, or stops at one of `before`.
    """
    padded = (START, *message, END)
    n_fixed = [0, *accumulate(word not in (START, END, VARIABLE) for word in padded)]
    for length in range(1, min(_NAME_WORDS, len(message) - 2) + 1):
        for start in sorted({*after, *(stop - length for stop in before)}):
            if (
                0 <= start <= len(message) - length
                and VARIABLE not in message[start : (stop := start + length)]
            ):
                if start in after and n_fixed[stop + 2] - length >= 2:
                    yield (padded[: start + 1], padded[stop + 1]), start, stop
                if stop in before and n_fixed[-1] - n_fixed[start] - length >= 2:
                    yield (padded[start], padded[stop + 1 :]), start, stop
