"""Reports from a Kafka topic. The offsets are saved with the fleet, so that no report counts twice."""

import time
from collections.abc import Sequence
from contextlib import closing
from typing import Any

from confluent_kafka import TIMESTAMP_NOT_AVAILABLE

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.kafka.client.brokers import Brokers, same_topic
from stream_mcdc_connectors.kafka.client.lookups import listed
from stream_mcdc_connectors.kafka.client.offsets import Offsets
from stream_mcdc_connectors.kafka.client.reader import OutOfRange, Reader
from stream_mcdc_connectors.kafka.client.topics import recreated
from stream_mcdc_connectors.kafka.decoding.decoder import Decode, Decoder
from stream_mcdc_connectors.kafka.logs import warn
from stream_mcdc_connectors.nodes.fields import check
from stream_mcdc_connectors.nodes.follow.follower import Follower
from stream_mcdc_connectors.nodes.reports import Record, Report
from stream_mcdc_connectors.nodes.sources.kubernetes import node as kubernetes
from stream_mcdc_connectors.nodes.tracking.state import Position

GROUP = "stream-mcdc-nodes"  # a consumer must name one; it is never joined
LOOK_SECONDS = 1.0


def follow_topic(
    follower: Follower,
    cluster: Brokers,
    topic: str,
    *,
    exit_at_end: bool = False,
    allow_gaps: bool = False,
    decoder: Decode | None = None,
) -> None:
    """Run until interrupted or, with `exit_at_end`, to the end of what the topic holds now."""
    settings = cluster.settings
    try:
        with settings.explaining("read the reports"):
            cluster.require(topic, "Check --topic, or create the topic.")
            reader = Reader(cluster, [topic], settings.group or GROUP, allow_gaps=allow_gaps)
            with closing(reader.consumer):
                _Run(follower, reader, topic, Decoder(settings, decoder), allow_gaps).run(exit_at_end)
    finally:
        follower.save()


class _Run:
    def __init__(
        self, follower: Follower, reader: Reader, topic: str, decode: Decoder, allow_gaps: bool
    ) -> None:
        self._follower, self._reader, self._topic, self._decode = follower, reader, topic, decode
        state = follower.tracker.state
        # Only Kubernetes Nodes become members without an id column.
        self._has_nodes = topic in state.topics and bool(state.members) and state.id_column is None
        if saved := state.topics.get(topic):
            if same_topic(saved.id, reader.topics[topic].id):
                reader.positions = {(topic, index): offset for index, offset in enumerate(saved.offsets)}
            elif not allow_gaps:
                raise recreated(topic)
            # A stray message must not stop a run that has long known its columns.
            follower.rows.trust(state.id_column, state.time_column)

    def _assign(self) -> None:
        reader = self._reader
        firsts, _ = reader.bounds(reader.partitions)
        [reader.positions] = reader.within_bounds(
            {key: reader.positions.get(key, at) for key, at in firsts.items()}
        )
        reader.consumer.assign(listed(reader.positions))

    def _mark(self) -> tuple[float | None, Offsets]:
        """The time, and where the topic ends at that time."""
        return self._follower.now(), self._reader.bounds(self._reader.partitions)[1]

    def run(self, exit_at_end: bool) -> None:
        follower, reader = self._follower, self._reader
        self._assign()
        (marked, ends), looked = self._mark(), time.monotonic()
        while True:
            self._step()
            # Partitions are read unevenly, so a node is silent only if all of them are read up to a time.
            has_caught_up = all(reader.positions[key] >= end for key, end in ends.items())
            if has_caught_up and exit_at_end:
                return follower.finish()
            follower.tick(marked if has_caught_up else None)
            if time.monotonic() - looked > LOOK_SECONDS:
                if reader.look_again():
                    self._assign()
                if has_caught_up:
                    marked, ends = self._mark()
                looked = time.monotonic()

    def _step(self) -> None:
        follower, reader = self._follower, self._reader
        before = dict(reader.positions)
        try:
            reports = self._reports(reader.advance(reader.fetch()))
        except OutOfRange:
            return self._assign()
        if reader.positions != before:
            with follower.changing():
                follower.take(reports, in_order=False)
                offsets = [reader.positions[key] for key in reader.partitions]
                follower.tracker.state.topics[self._topic] = Position(reader.topics[self._topic].id, offsets)

    def _settle_columns(self, records: Sequence[Record]) -> None:
        """Among Kubernetes Nodes, a record without a name is a stray and no sign of a missing --id."""
        rows = self._follower.rows
        self._has_nodes = self._has_nodes or (rows.id is None and any(map(kubernetes.is_node, records)))
        try:
            rows.look_at(records)
        except InputError:
            if rows.id is not None or not self._has_nodes:
                raise

    def _reports(self, messages: list[Any]) -> list[Report]:
        """A message that is no report is logged and skipped: it will never get better."""
        batch, rows, reports = self._decode(messages), self._follower.rows, []
        self._settle_columns(batch.records)
        for message, record in zip(batch.messages, batch.records, strict=True):
            kind, milliseconds = message.timestamp()
            sent = None if kind == TIMESTAMP_NOT_AVAILABLE or milliseconds < 0 else milliseconds / 1000
            try:
                reports.append(check(rows.to_report(record, sent)))
            except InputError as error:
                batch.refuse(message, error)
        for message, reason, _ in batch.refused:
            warn("bad_message", f"Skipped: {reason}", partition=message.partition(), offset=message.offset())
        return reports
