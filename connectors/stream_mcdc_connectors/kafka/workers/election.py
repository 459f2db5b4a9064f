"""Which of several replicas leads: the one to which their group assigns the snapshot topic's partition.

The election only says whose turn it is. A former leader that has not noticed its loss can do no harm,
because the new one takes over its transactional id, and the broker then refuses its writes.
"""

import threading
from collections.abc import Callable
from contextlib import closing

from confluent_kafka import Consumer, KafkaException, TopicPartition

from stream_mcdc_connectors.kafka.client.brokers import CALL_SECONDS
from stream_mcdc_connectors.kafka.client.settings import ClientSettings
from stream_mcdc_connectors.kafka.errors import KafkaConnectorError, ends_the_client, explain
from stream_mcdc_connectors.kafka.workers.snapshots import PARTITION

_POLL_SECONDS = 0.1


class Election:
    """A member of the group, for one term at most.

    It has a thread of its own, so a slow step of the leader does not cost it the lead. It leaves the group
    once `why_broken` gives a reason, so that a leader that hangs is replaced.
    """

    def __init__(
        self, settings: ClientSettings, topic: str, group: str, why_broken: Callable[[], str | None]
    ) -> None:
        self.has_joined = self.has_won = self.has_lost = False
        self._failure: str | None = None
        self._is_over = threading.Event()
        self._settings, self._group, self._why_broken = settings, group, why_broken
        consumer = settings.member(group)
        consumer.subscribe([topic], on_assign=self._take, on_revoke=self._lose, on_lost=self._lose)
        self._thread = threading.Thread(
            target=self._stay_in_group, args=(consumer,), name="stream-mcdc-election", daemon=True
        )
        self._thread.start()

    def _take(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        consumer.incremental_assign(partitions)
        consumer.pause(partitions)
        self.has_joined = True
        self.has_won |= any(each.partition == PARTITION for each in partitions)

    def _lose(self, _: Consumer, partitions: list[TopicPartition]) -> None:
        self.has_lost |= any(each.partition == PARTITION for each in partitions)

    def _stay_in_group(self, consumer: Consumer) -> None:
        with closing(consumer):
            try:
                while not (self._is_over.is_set() or self._failure):
                    message = consumer.poll(_POLL_SECONDS)
                    if message is not None and (error := message.error()) and ends_the_client(error):
                        raise KafkaException(error)
                    if reason := self._why_broken():
                        self._failure = f"{reason} This replica has left the group {self._group!r}."
            except KafkaException as failure:
                self._failure = self._settings.redact(
                    explain(failure.args[0], f"join the group {self._group!r}")
                )
            finally:
                self.has_lost = True

    def check(self) -> None:
        """Raise what has ended the membership, if anything has."""
        if self._failure:
            raise KafkaConnectorError(self._failure)

    def close(self) -> None:
        """Leave the group, so that a standby need not wait for the session to time out."""
        self._is_over.set()
        self._thread.join(CALL_SECONDS)
