"""Where the records are in each topic's messages."""

from collections import Counter
from collections.abc import Collection, Container, Iterable, Sequence
from itertools import islice
from typing import Any

from stream_mcdc_connectors.files.records.picking import N_SAMPLED, Picker, detect
from stream_mcdc_connectors.kafka.decoding.headers import matcher
from stream_mcdc_connectors.kafka.logs import log

# A stray first message looks like a plain record. So that shape is saved only once so many have had it.
N_TO_SETTLE = 10


def _may_hold_a_record(content: Any) -> bool:
    first = content[0] if isinstance(content, list) and content else content
    return isinstance(first, dict) and bool(first)


class _InAnyCase:
    def __init__(self, names: Collection[str]) -> None:
        self._folded = {name.casefold() for name in names}

    def __contains__(self, name: object) -> bool:
        return str(name).casefold() in self._folded


class Shapes:
    """Picks by `path` in every topic; without one, by what each topic's first messages look like.

    `detected` is the saved path of each topic, and gains those that are found. `named` is as in `detect`.
    `logical_types` converts the decimals and times in envelopes. `with_key` and `with_headers` make fields of
    the message's key and of the headers that match. An object in a field of `unflattened` stays whole.
    """

    def __init__(
        self,
        path: str | None,
        detected: dict[str, str] | None = None,
        named: Collection[str] = (),
        *,
        logical_types: bool = True,
        with_key: bool = False,
        with_headers: Sequence[str] = (),
        unflattened: Collection[str] = (),
    ) -> None:
        self.unflattened: Container[Any] = _InAnyCase(unflattened) if unflattened else ()
        self.logical_types, self.with_key = logical_types, with_key
        self.is_header_wanted = matcher(with_headers) if with_headers else None
        self._given = None if path is None else Picker(path)
        self._detected, self._named = {} if detected is None else detected, named
        self._n_sampled: Counter[str] = Counter()
        self._pickers = {topic: Picker(each) for topic, each in self._detected.items()}

    @property
    def adds_fields(self) -> bool:
        return self.with_key or self.is_header_wanted is not None

    def known(self, topic: str) -> Picker | None:
        return self._given or self._pickers.get(topic)

    def choose(self, topic: str, contents: Iterable[Any]) -> Picker:
        """The topic's picker. `contents` are some of its decoded messages, in case it has none yet."""
        if picker := self.known(topic):
            return picker
        sample = list(islice(filter(_may_hold_a_record, contents), N_SAMPLED))
        picker = detect(sample, self._named)
        self._n_sampled[topic] += len(sample)
        if self._n_sampled[topic] >= N_TO_SETTLE or not picker.keeps_objects_whole:
            self._pickers[topic], self._detected[topic] = picker, picker.path
            said = picker.description or "Each message is one record, or a list of them."
            log("records", said, topic=topic, path=picker.path)
        return picker

    def fill_from(self, earlier: "Shapes") -> None:
        """Keep the choices for topics that these shapes know nothing of."""
        self._pickers, self._n_sampled = earlier._pickers | self._pickers, earlier._n_sampled
