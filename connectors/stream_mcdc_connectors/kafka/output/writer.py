"""Writes an outbox together with the group's offsets: in one transaction, or the offsets last."""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import partial
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from stream_mcdc_connectors.kafka.client.brokers import CALL_SECONDS, STOP_GRACE_SECONDS, Brokers
from stream_mcdc_connectors.kafka.clock import PAUSE_SECONDS, Stopwatch
from stream_mcdc_connectors.kafka.errors import (
    WITHOUT_TRANSACTIONS,
    KafkaConnectorError,
    explain,
    is_fatal,
    needs_the_user,
)
from stream_mcdc_connectors.kafka.output.limits import REFUSALS, TopicLimits
from stream_mcdc_connectors.kafka.output.outbox import Outbox, OutgoingMessage
from stream_mcdc_connectors.kafka.output.pacing import Pacing

NO_SUCH_OUTPUT = "Create it, or name another topic to write to."

# A cluster that cannot run transactions looks like one whose coordinator is failing over, only for longer.
_FAILOVER_SECONDS = 60.0
_FENCED = (KafkaError._FENCED, KafkaError.PRODUCER_FENCED, KafkaError.INVALID_PRODUCER_EPOCH)


class NotWritten(Exception):
    """The write may not have happened; the group's offsets tell whether it did.

    `broken`: the producer must be opened anew. `fenced`: another process has taken its transactional id.
    """

    def __init__(self, error: KafkaError, *, broken: bool = False, fenced: bool = False) -> None:
        super().__init__(error.str())
        self.error, self.broken, self.fenced = error, broken, fenced


class Refused(NotWritten):
    """A topic does not accept one of the messages."""

    def __init__(self, error: KafkaError, topic: str) -> None:
        # A new producer takes up the topic's limit on the size of a batch.
        super().__init__(error, broken=True)
        self.topic = topic


class Writer:
    """A producer for `topics`. Without a `transactional_id` it writes at least once."""

    def __init__(
        self, brokers: Brokers, topics: Sequence[str], transactional_id: str | None, limits: TopicLimits
    ) -> None:
        self._limits = limits
        self._brokers, self._topics, self.transactional_id = brokers, topics, transactional_id
        self._undelivered: dict[int, tuple[KafkaError, str]] = {}  # the first failure of each code
        self.pacing = Pacing(brokers.settings.transaction_seconds)
        self.open(min(_FAILOVER_SECONDS + brokers.settings.transaction_seconds, brokers.outage_timeout))

    def open(self, patience: float | None = None) -> None:
        """Make a new producer. That fences every older one of the same id, and ends its transaction."""
        undelivered = self._undelivered

        def remember(error: KafkaError, message: Message) -> None:
            undelivered.setdefault(error.code(), (error, str(message.topic())))

        reports = {
            "on_delivery": remember,
            "delivery.report.only.error": True,
            "throttle_cb": self.pacing.note_throttle,
            # A topic's limit is on the whole batch.
            "batch.size": min(self._brokers.settings.batch_bytes, self._limits.smallest_bytes),
        }
        self._producer = self._brokers.settings.producer(self.transactional_id, reports)
        # A producer's question creates the topic, on a cluster that is set up to do so. The first answer ends
        # the bootstrap connection, and without another, transactions would start half a second late.
        for name in (*self._topics, *self._topics[:1]):
            self._brokers.retry("look up topics", partial(self._producer.list_topics, name, CALL_SECONDS))
        self.look_again()
        if self.transactional_id is None:
            return
        start = partial(self._producer.init_transactions, CALL_SECONDS)
        try:
            self._brokers.retry("start transactions", start, patience)
        except KafkaException as failure:
            error = failure.args[0]
            hint = "" if needs_the_user(error) else f" {WITHOUT_TRANSACTIONS}"
            raise KafkaConnectorError(
                explain(error, f"start transactions as {self.transactional_id!r}") + hint
            ) from None

    def look_again(self) -> None:
        """Stop if a topic to write to is missing."""
        self._brokers.require_all(self._topics, NO_SUCH_OUTPUT)
        self._serve_callbacks()

    def wait_for_quota(self) -> None:
        while self.pacing.is_throttled and not self._brokers.stopping():
            time.sleep(PAUSE_SECONDS)

    def _serve_callbacks(self) -> None:
        # A fatal error comes up again at the next write.
        with suppress(KafkaException):
            self._producer.poll(0)

    def write(
        self,
        outbox: Outbox,
        others: Sequence[OutgoingMessage],
        offsets: list[TopicPartition],
        consumer: Consumer,
        membership: object,
        snapshot: Sequence[OutgoingMessage] = (),
    ) -> None:
        """Nothing slow happens in here, so a transaction is open only for as long as the broker needs."""
        producer, retry, started = self._producer, self._brokers.retry, time.monotonic()
        self._undelivered.clear()
        try:
            if self.transactional_id is None:
                if snapshot:
                    # No id may be seen before the snapshot that gives it its meaning is safe.
                    self._produce_each(snapshot)
                    retry("write", self._flush)
                self._produce(outbox, others)
                retry("write", self._flush)
                retry("commit offsets", partial(_commit_offsets, consumer, offsets))
            else:
                producer.begin_transaction()
                self._produce_each(snapshot)
                self._produce(outbox, others)
                send_offsets = partial(
                    producer.send_offsets_to_transaction, offsets, membership, CALL_SECONDS
                )
                retry("commit", partial(self._unless_stuck, send_offsets))
                retry("commit", partial(producer.commit_transaction, CALL_SECONDS))
        except KafkaException as failure:
            raise self._give_up(failure.args[0], started) from None
        finally:
            self._serve_callbacks()

    def _unless_stuck(self, call: Callable[[], None]) -> None:
        """Give up a call that outlasts the transaction, and with it the producer.

        If the group's coordinator leaves the cluster, librdkafka may never return from sending the offsets,
        whatever the timeout (its issues 5456 and 5511). The next producer fences what is left behind.
        """
        outcome: Future[None] = Future()

        def run() -> None:
            try:
                call()
            except BaseException as error:
                outcome.set_exception(error)
            else:
                outcome.set_result(None)

        threading.Thread(target=run, name="stream-mcdc-offsets", daemon=True).start()
        waiting = Stopwatch()
        while not wait([outcome], CALL_SECONDS).done:
            is_too_late = waiting.seconds >= self._brokers.settings.transaction_seconds
            if is_too_late or (self._brokers.stopping() and waiting.seconds >= STOP_GRACE_SECONDS):
                stuck = KafkaError(KafkaError._TIMED_OUT, "The group's coordinator does not answer")
                raise NotWritten(stuck, broken=True)
        outcome.result()

    def _produce(self, outbox: Outbox, others: Sequence[OutgoingMessage]) -> None:
        for run in outbox.runs:
            values = run.values()
            n_sent = 0 if run.extras else self._produce_at_once(str(outbox.output), values, run.keys)
            for index in range(n_sent, len(values)):
                extras = run.extras[index] if run.extras else {}
                self._produce_in_turn(outbox.output, values[index], run.keys[index], **extras)
        self._produce_each([*outbox.dead_letters, *others])

    def _produce_each(self, messages: Sequence[OutgoingMessage]) -> None:
        for each in messages:
            self._produce_in_turn(each.topic, each.value, each.key, each.partition, headers=each.headers)

    def _produce_at_once(self, topic: str, values: list[Any], keys: list[Any]) -> int:
        """How many of the labels the client's queue had room for."""
        produce = self._producer.produce
        for index, (value, key) in enumerate(zip(values, keys, strict=True)):
            try:
                produce(topic, value, key)
            except BufferError:
                return index
        return len(values)

    def _produce_in_turn(self, *arguments: Any, **named: Any) -> None:
        def attempt() -> None:
            try:
                self._producer.produce(*arguments, **named)
            except BufferError:
                self._producer.flush(PAUSE_SECONDS)
                raise KafkaException(KafkaError(KafkaError._QUEUE_FULL, retriable=True)) from None

        self._brokers.retry("write", attempt)

    def _flush(self) -> None:
        if self._producer.flush(CALL_SECONDS):
            raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
        # `flush` also counts a message as done when it has failed.
        if self._undelivered:
            raise KafkaException(
                KafkaError(KafkaError._FAIL, next(iter(self._undelivered.values()))[0].str())
            )

    def _abort(self) -> None:
        try:
            self._producer.abort_transaction(CALL_SECONDS)
        except KafkaException as failure:
            # After a commit that timed out and then failed, the client refuses every other call for good.
            if failure.args[0].code() == KafkaError._CONFLICT:
                raise KafkaException(KafkaError(KafkaError._CONFLICT)) from None
            raise

    def _give_up(self, error: KafkaError, started: float) -> Exception:
        errors, broken = [error], is_fatal(error)
        if self.transactional_id is not None:
            try:
                self._brokers.retry("abort", self._abort)
            except KafkaException as failure:
                refusal = failure.args[0]
                errors, broken = [error] if refusal.code() == KafkaError._CONFLICT else [refusal, error], True
        self._serve_callbacks()
        for cause, topic in [*self._undelivered.values(), *((each, "") for each in errors)]:
            if topic and cause.code() in REFUSALS:
                return Refused(cause, topic)
            if needs_the_user(cause):
                return KafkaConnectorError(explain(cause, f"write to {topic!r}" if topic else "commit"))
        # The broker also fences a producer whose transaction has timed out, as in an outage.
        in_time = time.monotonic() - started < self._brokers.settings.transaction_seconds
        fenced = in_time and any(each.code() in _FENCED for each in errors)
        return NotWritten(errors[0], broken=broken, fenced=fenced)

    def close(self) -> None:
        """Drop what is unsent: the client's own `close` would wait for a broker that may be down."""
        with suppress(KafkaException):
            self._producer.purge(blocking=False)
            self._producer.poll(0)
        del self._producer


def _commit_offsets(consumer: Consumer, offsets: list[TopicPartition]) -> None:
    for committed in consumer.commit(offsets=offsets, asynchronous=False):
        if committed.error:
            raise KafkaException(committed.error)
