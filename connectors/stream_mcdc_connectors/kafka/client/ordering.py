"""Merge the partitions by their timestamps, so that a backlog teaches what the live stream would have.

The client hands over thousands of messages of one partition at a time. On a topic keyed by kind, the model
would see one kind after another, and forget each in turn.
"""

from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter

import numpy as np
from confluent_kafka import Message, TopicPartition

from stream_mcdc_connectors.kafka.client.lookups import is_end, listed, place_of
from stream_mcdc_connectors.kafka.client.offsets import Offsets, Partition
from stream_mcdc_connectors.kafka.client.reader import POLL_SECONDS, OutOfRange, Reader
from stream_mcdc_connectors.kafka.logs import warn

# Once this much waits, a partition that holds more than its share is paused.
MAX_HELD_MESSAGES = 250_000
MAX_HELD_BYTES = 48 * 2**20
# A partition that has messages and delivers none for this long, as without a leader, is not waited for.
MAX_WAIT_SECONDS = 5.0

# A message's turn is its time in milliseconds, then its rank among its partition's messages of that time.
_RANK_BITS = 20
_LAST_MILLISECOND = 2**42
# The median of this many last timestamps is where a partition has got to, so one wrong clock does no harm.
_N_LAST = 5


class _Queue:
    """The messages of one partition that wait for their turn."""

    def __init__(self, partition: Partition, offset: int) -> None:
        self.partition = TopicPartition(*partition)
        self.messages: list[Message] = []
        self.turns = np.empty(0, np.int64)
        self.n_bytes = 0
        self.reached = -1  # the turn of the last message that arrived
        self.next_offset = offset
        self.idle_up_to: int | None = None  # a high watermark below which nothing more will come for now
        self.end: Message | None = None  # the end of the partition, if nothing has arrived since
        self.at_end = self.is_paused = False

    def add(self, messages: list[Message]) -> None:
        times = np.fromiter(map(itemgetter(1), map(Message.timestamp, messages)), np.int64, len(messages))
        last = min(
            max(sorted(times[-_N_LAST:].tolist())[min(len(times), _N_LAST) // 2], 0), _LAST_MILLISECOND
        )
        if self.reached >> _RANK_BITS > last:
            self.reached = last << _RANK_BITS
            self.turns = np.minimum(self.turns, self.reached)
        # A partition is read in the order of its offsets, so its timestamps are sorted and paired with them.
        times.sort()
        turns = np.maximum(np.minimum(np.maximum(times, 0), last) << _RANK_BITS, self.reached + 1)
        ranks = np.arange(len(turns))
        self.turns = np.concatenate([self.turns, np.maximum.accumulate(turns - ranks) + ranks])
        self.messages += messages
        self.n_bytes += sum(map(len, messages))
        self.reached, self.next_offset = int(self.turns[-1]), place_of(messages[-1])[1] + 1
        self.end, self.at_end, self.idle_up_to = None, False, self.next_offset

    def pop(self, last_turn: float) -> tuple[list[Message], np.ndarray]:
        count = (
            len(self.turns) if last_turn >= self.reached else int(self.turns.searchsorted(last_turn, "right"))
        )
        popped = self.messages[:count], self.turns[:count]
        self.n_bytes -= self.n_bytes * count // len(self.messages)
        del self.messages[:count]
        self.turns = self.turns[count:]
        return popped

    @property
    def load(self) -> float:
        """What it holds, as a share of what all may hold."""
        return max(len(self.messages) / MAX_HELD_MESSAGES, self.n_bytes / MAX_HELD_BYTES)


class TimeOrder:
    """Stands between a reader's `fetch` and its `advance`. A message waits only for partitions that lag."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._queues: dict[Partition, _Queue] = {}
        self._ready: list[Message] = []
        self._n_taken = self._n_idle_polls = 0
        self._has_gap = False

    def read_from(self, offsets: Offsets) -> None:
        """Read just these partitions, and forget what was waiting."""
        consumer = self._reader.consumer
        if paused := [queue.partition for queue in self._queues.values() if queue.is_paused]:
            consumer.resume(paused)
        self._queues = {partition: _Queue(partition, offset) for partition, offset in offsets.items()}
        self._ready, self._n_taken, self._n_idle_polls, self._has_gap = [], 0, 0, False
        self._reader.positions = dict(offsets)
        consumer.assign(listed(offsets))

    def take(self, limit: int) -> list[Message]:
        """Up to `limit` messages whose turn has come, and ends of partitions."""
        if self._n_taken >= len(self._ready):
            if self._has_gap:
                raise OutOfRange
            self._ready, self._n_taken = [], 0
            self._receive(self._reader.fetch())
            self._ready = self._release()
            self._limit_memory()
        start, self._n_taken = self._n_taken, self._n_taken + limit
        return self._ready[start : self._n_taken]

    def _receive(self, fetched: list[Message]) -> None:
        errors = list(filter(Message.error, fetched))
        records = [message for message in fetched if not message.error()] if errors else fetched
        for partition, messages in self._by_partition(records).items():
            self._queues[partition].add(messages)
        for error in errors:
            try:
                self._reader.raise_errors([error])
            except OutOfRange:
                # What is waiting may have expired too, so it is handed out before the gap is reported.
                self._has_gap = True
            partition, offset = place_of(error)
            if is_end(error) and (queue := self._queues.get(partition)) and offset >= queue.next_offset:
                queue.end, queue.at_end, queue.idle_up_to = error, True, offset

    def _by_partition(self, records: list[Message]) -> dict[Partition, list[Message]]:
        topics = self._reader.topics
        runs: Iterator[tuple[object, Iterator[Message]]]
        runs = groupby(records, Message.topic) if len(topics) > 1 else iter([(None, iter(records))])
        found: dict[Partition, list[Message]] = {}
        for _, of_topic in runs:
            for _, run in groupby(of_topic, Message.partition):
                messages = list(run)
                found.setdefault(place_of(messages[0])[0], []).extend(messages)
        return found

    def _lags(self, queue: _Queue) -> bool:
        high = self._reader.consumer.get_watermark_offsets(queue.partition, cached=True)[1]
        if queue.at_end and not self._reader.is_behind:
            # The client holds nothing more, so the rest belongs to a transaction that is still open.
            queue.idle_up_to = max(high, queue.idle_up_to or 0)
        return queue.idle_up_to is None or high > queue.idle_up_to

    def _release(self) -> list[Message]:
        queues = sorted(self._queues.values(), key=lambda queue: queue.reached)
        waiting = [queue for queue in queues if queue.messages]
        ready: list[Message] = []
        if waiting:
            slowest = None if self._has_gap else next(filter(self._lags, queues), None)
            parts = [queue.pop(np.inf if slowest is None else slowest.reached) for queue in waiting]
            for messages, _ in parts:
                ready += messages
            if len(parts) > 1:
                order = np.argsort(np.concatenate([turns for _, turns in parts]), kind="stable")
                ready = list(map(ready.__getitem__, order.tolist()))
            self._n_idle_polls = 0 if ready else self._n_idle_polls + (not self._reader.is_behind)
            # Counted in polls, since a pause of this process is no fault of a partition.
            if self._n_idle_polls * POLL_SECONDS >= MAX_WAIT_SECONDS:
                self._stop_waiting(queues)
        for queue in queues:
            if queue.end is not None and not queue.messages:
                ready.append(queue.end)
                queue.end = None
        return ready

    def _stop_waiting(self, queues: list[_Queue]) -> None:
        silent = [queue for queue in queues if not queue.messages and self._lags(queue)]
        for queue in silent:
            queue.at_end, queue.idle_up_to = True, queue.next_offset
        names = [(queue.partition.topic, queue.partition.partition) for queue in silent]
        warn("partition_silent", "Going on without partitions that do not answer.", partitions=names)
        self._n_idle_polls = 0

    def _limit_memory(self) -> None:
        """Pausing throws away what the client has fetched ahead, so it is done only when needed."""
        queues = self._queues.values()
        is_full, n = sum(queue.load for queue in queues) > 1, len(queues)
        to_pause = [queue for queue in queues if is_full and not queue.is_paused and queue.load * n > 1]
        to_resume = [queue for queue in queues if queue.is_paused and queue.load * n < 0.5]
        consumer = self._reader.consumer
        for change, changed in ((consumer.pause, to_pause), (consumer.resume, to_resume)):
            if changed:
                change([queue.partition for queue in changed])
            for queue in changed:
                queue.is_paused = not queue.is_paused
