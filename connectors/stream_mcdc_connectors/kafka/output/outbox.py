"""The messages that the connector writes, held until they go out together."""

import time
from collections.abc import Iterator, Sequence
from itertools import chain, repeat, starmap
from typing import TYPE_CHECKING, Any, NamedTuple

import msgspec
import numpy as np
from confluent_kafka import Message

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.kafka.client.brokers import Brokers
from stream_mcdc_connectors.kafka.client.lookups import place_of
from stream_mcdc_connectors.kafka.decoding.batch import Batch, Refusal
from stream_mcdc_connectors.kafka.decoding.columns import Record
from stream_mcdc_connectors.kafka.decoding.headers import Headers, headers, headers_of, matcher
from stream_mcdc_connectors.kafka.output.limits import TopicLimits
from stream_mcdc_connectors.kafka.scoring.names import ClusterNames

if TYPE_CHECKING:
    from stream_mcdc.online.outputs.answers import Answers

DIGITS = 4
ANY_PARTITION = -1
_HEADER_FRAMING_BYTES = 10
_FRAMING_BYTES = 200  # of a batch with one message
_MAX_ITEMS_NAMED = 100

_encode = msgspec.json.Encoder().encode
_encode_lines = msgspec.json.Encoder().encode_lines


class LabelFormat(NamedTuple):
    """What labels carry beyond the usual fields. See `Connector.run`."""

    include_record: bool = False
    score: bool = False
    copy_headers: Sequence[str] = ()
    keep_timestamp: bool = False
    include_name: bool = False
    include_known: bool = False


class Label(msgspec.Struct, omit_defaults=True, gc=False):
    cluster: int
    levels: msgspec.Raw  # a list of ids
    confidence: float
    topic: str
    partition: int
    offset: int
    timestamp: int
    model_version: int
    model_id: str
    item: int | None = None
    score: float | None = None
    name: str | None = None
    known: bool | None = None
    record: msgspec.Raw | None = None


class OutgoingMessage(NamedTuple):
    """Any message that does not go to the output."""

    topic: str
    key: bytes | None
    value: bytes | None
    headers: Headers | None = None
    partition: int = ANY_PARTITION


class OutputRun(NamedTuple):
    """Labels and tombstones in their order. `extras` has further arguments of `produce` for each, if any.

    Plain labels wait as the lines of one text, which is much cheaper than an object for each.
    """

    keys: list[bytes | None]
    content: bytes | list[Any]
    extras: Sequence[dict[str, Any]] = ()

    def values(self) -> list[Any]:
        return self.content[:-1].split(b"\n") if isinstance(self.content, bytes) else self.content


def event_message(topic: str, event: dict[str, Any]) -> OutgoingMessage:
    """All events go to one partition, so that they are read in order."""
    return OutgoingMessage(topic, str(event["cluster"]).encode(), _encode(event), partition=0)


def _level_lists(levels: np.ndarray) -> Iterator[msgspec.Raw]:
    """Each record's levels as JSON, without the padding. Few differ, so few are encoded."""
    if not levels.size:
        return repeat(msgspec.Raw(b"[]"), len(levels))
    # The finest level decides the others, unless the model has regrouped meanwhile.
    _, first, index = np.unique(levels[:, 0], return_index=True, return_inverse=True)
    if not np.array_equal(levels[first][index], levels):
        rows = np.ascontiguousarray(levels).view(f"V{levels.itemsize * levels.shape[1]}").ravel()
        _, first, index = np.unique(rows, return_index=True, return_inverse=True)
    encoded = [msgspec.Raw(_encode([each for each in row if each >= 0])) for row in levels[first].tolist()]
    return map(encoded.__getitem__, index.tolist())


def _size(some: Headers) -> int:
    return sum(len(name.encode()) + len(text or b"") + _HEADER_FRAMING_BYTES for name, text in some)


class Outbox:
    """What goes to the topic `output`, in `runs`, and dead letters for `dead_letter`."""

    def __init__(
        self,
        output: str | None,
        dead_letter: str | None,
        limits: TopicLimits,
        form: LabelFormat | None = None,
    ) -> None:
        self.output, self._dead_letter, self.form = output, dead_letter, form or LabelFormat()
        self.limits = limits
        self._is_copied = matcher(self.form.copy_headers)
        self.clear()

    def clear(self) -> None:
        self.runs: list[OutputRun] = []
        self.dead_letters: list[OutgoingMessage] = []
        self.refused: list[Refusal] = []
        self.n_labels = self.n_bytes = 0
        self.fine_ids: set[int] = set()

    def __bool__(self) -> bool:
        return bool(self.runs or self.refused)

    def set_aside_unwritable(self, batch: Batch, now: float) -> None:
        """Refuse the records and tombstones that the output would not accept at the time `now`."""
        if self.output is None:
            return
        limits = self.limits[self.output]
        oldest = limits.oldest(now) if self.form.keep_timestamp else 0

        def check(message: Message) -> None:
            if len(message.key() or b"") > limits.room:
                raise InputError(
                    f"The message's key is too long for the max.message.bytes of {self.output!r}."
                )
            if limits.needs_key and message.key() is None:
                raise InputError(
                    f"The message has no key, and the compacted topic {self.output!r} needs one."
                )
            if 0 < message.timestamp()[1] < oldest:
                raise InputError(
                    f"The message is too old for the message.timestamp.before.max.ms of {self.output!r}, "
                    "and --keep-timestamp gives its time to the label."
                )

        def checked(pair: tuple[Message, Record]) -> Record:
            check(pair[0])
            return pair[1]

        if (
            max(map(len, filter(None, batch.keys)), default=0) > limits.room
            or (limits.needs_key and None in batch.keys)
            or (oldest > 0 and min(batch.timestamps, default=oldest) < oldest)
        ):
            batch.convert(checked, list(zip(batch.messages, batch.records, strict=True)))
        tombstones, batch.tombstones = batch.tombstones, []
        for message in tombstones:
            try:
                check(message)
            except InputError as error:
                batch.refuse(message, error)
            else:
                batch.tombstones.append(message)

    def adapt_to(self, brokers: Brokers, topic: str, code: int) -> bool:
        """Whether writing may succeed when what `topic` has just refused is read again."""
        keys = [each.key for each in self.dead_letters if each.topic == topic]
        times = []
        for run in self.runs if topic == self.output else ():
            keys += run.keys
            times += [each["timestamp"] for each in run.extras if each.get("timestamp")]
        return self.limits.adapt(brokers, topic, code, keyless=None in keys, oldest=min(times, default=None))

    def add(
        self,
        batch: Batch,
        answers: Sequence["Answers"] = (),
        model_id: str = "",
        names: ClusterNames | None = None,
    ) -> None:
        """Queue the labels, tombstones and dead letters of a scored batch."""
        self._add_refusals(batch.refused)
        if self.output is None or not (answers or batch.tombstones):
            return
        labels = self._labels(batch, answers, model_id, names) if answers else iter(())
        self.n_labels += len(batch.messages)
        has_extras = self.form.copy_headers or self.form.keep_timestamp
        if not (batch.originals or batch.tombstones or has_extras):
            self.runs.append(OutputRun(batch.keys, lines := _encode_lines(labels)))
            self.n_bytes += len(lines)
            return
        pairs: list[tuple[Message, bytes | None]] = list(
            zip(batch.messages, map(_encode, labels), strict=True)
        )
        if batch.tombstones:
            # A tombstone must stay between the labels that its key had before and gets after it.
            pairs += zip(batch.tombstones, repeat(None))
            pairs.sort(key=lambda pair: pair[0].offset() or 0)
        values = [value for _, value in pairs]
        extras = list(starmap(self._extras, pairs)) if has_extras else []
        self.runs.append(OutputRun([source.key() for source, _ in pairs], values, extras))
        self.n_bytes += sum(map(len, filter(None, values)))

    def _labels(
        self, batch: Batch, answers: Sequence["Answers"], model_id: str, names: ClusterNames | None
    ) -> Iterator[Label]:
        def joined(name: str) -> np.ndarray:
            return np.concatenate([getattr(each, name) for each in answers])

        messages, room = batch.messages, self.limits[self.output].room
        # A record too large to go with its label is left out: the label says where to find it.
        records = [
            msgspec.Raw(original) if len(original) + len(message.key() or b"") <= room else None
            for original, message in zip(batch.originals or (), messages, strict=False)
        ]
        for each in answers:
            self.fine_ids.update(np.unique(each.levels[:, :1]).tolist())
        clusters = joined("cluster").tolist()
        return map(
            Label,
            clusters,
            chain.from_iterable(_level_lists(each.levels) for each in answers),
            joined("confidence").astype(float).round(DIGITS).tolist(),
            batch.topics,
            map(Message.partition, messages),
            map(Message.offset, messages),
            batch.timestamps,
            joined("version").tolist(),
            repeat(model_id),
            batch.items or repeat(None),
            joined("score").astype(float).round(DIGITS).tolist() if self.form.score else repeat(None),
            map(names.of(set(clusters)).get, clusters) if names and self.form.include_name else repeat(None),
            joined("known").tolist() if self.form.include_known else repeat(None),
            records or repeat(None),
        )

    def _extras(self, source: Message, value: bytes | None) -> dict[str, Any]:
        extras: dict[str, Any] = {}
        if self.form.keep_timestamp:
            # Brokers refuse a time far ahead; 0 is the client's word for now.
            sent = source.timestamp()[1]
            extras["timestamp"] = sent if 0 < sent < 1000 * time.time() else 0
        if self.form.copy_headers:
            chosen = [header for header in headers_of(source) if self._is_copied(header[0])]
            fits = (
                _size(chosen) + len(source.key() or b"") + len(value or b"") <= self.limits[self.output].room
            )
            extras["headers"] = chosen if fits else headers(truncated="true")
            self.n_bytes += _size(extras["headers"])
        return extras

    def _add_refusals(self, refused: Sequence[Refusal]) -> None:
        """A message is one dead letter, however many of its records are at fault."""
        by_message: dict[int, list[Refusal]] = {}
        for refusal in refused:
            by_message.setdefault(id(refusal.message), []).append(refusal)
        for refusals in by_message.values():
            self.refused.append(first := refusals[0])
            self.n_bytes += len(first.message)
            if self._dead_letter is not None:
                items = sorted(each.item for each in refusals if each.item is not None)
                self.dead_letters.append(self._dead_letter_for(self._dead_letter, first, items))

    def _dead_letter_for(self, topic: str, refusal: Refusal, items: list[int]) -> OutgoingMessage:
        message = refusal.message
        key, value, theirs = message.key(), message.value(), headers_of(message)
        limits, where = self.limits[topic], place_of(message)
        if key is None and limits.needs_key:
            key = "{}-{}-{}".format(*where[0], where[1]).encode()
        reason = refusal.reason.encode()[: limits.max_bytes // 4].decode(errors="ignore")
        ours = headers(reason=reason, topic=where[0][0], partition=where[0][1], offset=where[1])
        if items:
            ours += headers(items=",".join(map(str, items[:_MAX_ITEMS_NAMED])))
        room = max(limits.max_bytes - _size(ours) - _FRAMING_BYTES, 2)
        if _size(theirs) + len(key or b"") + len(value or b"") <= room:
            return OutgoingMessage(topic, key, value, theirs + ours)
        # A compressed message can be larger than any that may be sent, and must not stall the stream.
        half = room // 2
        return OutgoingMessage(
            topic, key and key[:half], value and value[:half], ours + headers(truncated="true")
        )
