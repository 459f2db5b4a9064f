"""Messages that are worked on together, with their records."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from operator import itemgetter
from typing import Any, NamedTuple

from confluent_kafka import Message

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.extras import MissingExtraError
from stream_mcdc_connectors.kafka.clock import Stopped
from stream_mcdc_connectors.kafka.decoding.columns import Record
from stream_mcdc_connectors.kafka.decoding.envelopes import NoRecord
from stream_mcdc_connectors.kafka.errors import KafkaConnectorError

MAX_REASON_CHARS = 500
# These are no fault of a message. Users' functions may raise anything else at a bad one.
NOT_THE_MESSAGES_FAULT = (KafkaConnectorError, MissingExtraError, Stopped)


class Refusal(NamedTuple):
    """`item` is the place of the record at fault, if the message has a list of them."""

    message: Message
    reason: str
    item: int | None = None


@dataclass
class Batch:
    """`records[i]` came from `messages[i]`, where it was item `items[i]` if that held a list of records.

    `originals[i]`, if they are kept, is all of it as JSON. `tombstones` are those to be passed on.
    `recordless` has the `id` of each refused message that is well formed and by its nature has no record.
    """

    messages: list[Message]
    records: Sequence[Record]
    originals: list[bytes] | None = None
    items: list[int | None] | None = None
    refused: list[Refusal] = field(default_factory=list)
    tombstones: list[Message] = field(default_factory=list)
    recordless: set[int] = field(default_factory=set)

    @cached_property
    def topics(self) -> list[Any]:
        return list(map(Message.topic, self.messages))

    @cached_property
    def keys(self) -> list[bytes | None]:
        return list(map(Message.key, self.messages))

    @cached_property
    def timestamps(self) -> list[int]:
        """In milliseconds; -1 where a message has none."""
        return list(map(itemgetter(1), map(Message.timestamp, self.messages)))

    def refuse(self, message: Message, error: Exception, item: int | None = None) -> None:
        reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        text = reason[:MAX_REASON_CHARS].encode(errors="backslashreplace").decode()
        self.refused.append(Refusal(message, text, item))
        if isinstance(error, NoRecord):
            self.recordless.add(id(message))

    def refuse_record(self, index: int, error: Exception) -> None:
        self.refuse(self.messages[index], error, self.items[index] if self.items else None)

    def convert(self, function: Callable[[Any], Record], inputs: Sequence[Any]) -> None:
        """Make each record anew from its item of `inputs`, and set aside those for which that fails."""
        kept, records = [], []
        for index, each in enumerate(inputs):
            try:
                records.append(function(each))
            except NOT_THE_MESSAGES_FAULT:
                raise
            except Exception as error:
                self.refuse_record(index, error)
            else:
                kept.append(index)
        self.keep(kept, records)

    def keep(self, indexes: list[int], records: Sequence[Record]) -> None:
        """Go on with only these places, which now have these records."""
        self.records = records
        if len(indexes) < len(self.messages):
            self.messages = [self.messages[index] for index in indexes]
            self.originals = self.originals and [self.originals[index] for index in indexes]
            self.items = self.items and [self.items[index] for index in indexes]
            for cached in ("topics", "keys", "timestamps"):
                vars(self).pop(cached, None)

    def take_unlabelled(self, topic: str) -> "Batch":
        """Move a topic's refusals and tombstones to a batch of their own."""
        refused = [each for each in self.refused if each.message.topic() == topic]
        tombstones = [each for each in self.tombstones if each.topic() == topic]
        self.refused = [each for each in self.refused if each.message.topic() != topic]
        self.tombstones = [each for each in self.tombstones if each.topic() != topic]
        return Batch([], [], refused=refused, tombstones=tombstones)
