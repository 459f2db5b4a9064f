"""Throughput against a bare client loop, and latency at a steady rate, on a real broker."""

import argparse
import gc
import multiprocessing
import struct
import tempfile
import threading
import time
from contextlib import closing
from pathlib import Path

import msgspec
import numpy as np
from confluent_kafka import OFFSET_END

from benchmarks.data import as_records, planted
from stream_mcdc import StreamMCDC
from stream_mcdc_connectors.kafka import Connector
from stream_mcdc_connectors.kafka.client.lookups import listed
from stream_mcdc_connectors.kafka.client.reader import BATCH_MESSAGES, POLL_SECONDS
from stream_mcdc_connectors.kafka.client.settings import ClientSettings
from tests.kafka.broker import running_broker
from tests.kafka.lab import PATIENCE_SECONDS, Lab

N_PARTITIONS = 3
N_DISTINCT = 100_000
GROUPS = (1,) * 5
WARM_UP_RECORDS = 50_000
WARM_UP_SECONDS = 5
METHODS = ("label", "run")
STAMP = struct.Struct("d")


def collect_as_the_command_does() -> None:
    gc.freeze()
    gc.set_threshold(500_000)


def fill(lab: Lab, topic: str, values: list[bytes], count: int) -> None:
    producer = lab.producer(**{"queue.buffering.max.messages": 0})
    for index in range(count):
        producer.produce(topic, values[index % len(values)], b"node-%d" % (index % 5000))
    producer.flush()


def bare(lab: Lab, topic: str, output: str, count: int) -> None:
    """Consume, decode, and produce one small message each: no model, transaction or checkpoint."""
    settings = ClientSettings(lab.address)
    decode, encode = msgspec.json.Decoder().decode, msgspec.json.Encoder().encode
    producer = settings.producer(None, {})
    with closing(settings.consumer(output, {"auto.offset.reset": "earliest"})) as consumer:
        consumer.subscribe([topic])
        while count:
            for message in consumer.consume(BATCH_MESSAGES, POLL_SECONDS):
                if message.error():
                    continue
                record = decode(message.value())
                label = {"cluster": len(record), "partition": message.partition(), "offset": message.offset()}
                producer.produce(output, encode(label), message.key())
                count -= 1
            producer.poll(0)
            if len(producer) > 50_000:
                producer.flush()
        producer.flush()


def throughput(lab: Lab, values: list[bytes], count: int, rounds: int) -> None:
    warm = lab.topic("warm", N_PARTITIONS)
    fill(lab, warm, values, WARM_UP_RECORDS)
    fill(lab, lab.input, values, count)
    Connector(warm, brokers=lab.address, exit_at_end=True).learn(snapshots=lab.snapshots, state=lab.state)

    def seconds(name: str, topic: str, count: int, tag: object) -> float:
        output = lab.topic(f"{name}-{tag}", N_PARTITIONS)
        connector = Connector(topic, brokers=lab.address, exit_at_end=True)
        started = time.perf_counter()
        if name == "bare":
            bare(lab, topic, output, count)
        elif name == "label":
            assert connector.label(snapshots=lab.snapshots, output=output).n_labelled == count
        else:
            assert connector.run(output=output, state=lab.folder / output).n_labelled == count
        elapsed = time.perf_counter() - started
        lab.delete(output)
        return elapsed

    names = ["bare", *METHODS]
    for name in names:
        seconds(name, warm, WARM_UP_RECORDS, "warm")
    collect_as_the_command_does()
    rates = [
        {name: count / seconds(name, lab.input, count, turn) for name in names} for turn in range(rounds)
    ]
    print("| Loop | Records/s | Share of the bare loop | Range |\n|---|--:|--:|--:|")
    # All figures come from one round, so that they agree; the range covers every round.
    usual = sorted(rates, key=lambda rate: sum(rate[name] for name in METHODS) / rate["bare"])[rounds // 2]
    print(f"| bare | {usual['bare']:,.0f} | | |")
    for name in METHODS:
        shares = [rate[name] / rate["bare"] for rate in rates]
        spread = f"{min(shares):.0%} to {max(shares):.0%}"
        print(f"| `{name}` | {usual[name]:,.0f} | {usual[name] / usual['bare']:.0%} | {spread} |")


def serve(address: str, topic: str, method: str, arguments: dict, stop, pipe) -> None:
    """A worker in a process of its own."""
    connector = Connector(topic, brokers=address)
    threading.Thread(target=lambda: (stop.wait(), connector.stop()), daemon=True).start()
    collect_as_the_command_does()
    pipe.send("ready")
    getattr(connector, method)(**arguments)


def sent_and_read(
    lab: Lab, topic: str, output: str, values: list[bytes], rate: int, count: int
) -> np.ndarray:
    """When each record was due to be sent, and when a read_committed consumer had its label."""
    settings = ClientSettings(lab.address)
    producer, times, n_sent = settings.producer(None, {}), [], 0
    with closing(settings.consumer(f"{output}-reader")) as consumer:
        consumer.assign(listed({(output, index): OFFSET_END for index in range(N_PARTITIONS)}))
        consumer.consume(1, 1)
        began = time.monotonic()
        while len(times) < count:
            if time.monotonic() > began + count / rate + PATIENCE_SECONDS:
                raise SystemExit("The worker has stopped labelling.")
            while n_sent < count and (due := began + n_sent / rate) <= time.monotonic():
                producer.produce(topic, values[n_sent % len(values)], STAMP.pack(due))
                n_sent += 1
            producer.poll(0)
            messages, now = consumer.consume(BATCH_MESSAGES, 0.002), time.monotonic()
            times += [(STAMP.unpack(message.key())[0], now) for message in messages if not message.error()]
    return np.array([pair for pair in times if pair[0] >= began + WARM_UP_SECONDS])


def latency(lab: Lab, values: list[bytes], rate: int, duration: int) -> None:
    print(f"\n| At {rate:,} records/s | Records | Median, ms | 99th percentile, ms |\n|---|--:|--:|--:|")
    context = multiprocessing.get_context("spawn")
    for method in METHODS:
        topic, output = (lab.topic(f"steady-{method}-{end}", N_PARTITIONS) for end in ("in", "out"))
        own = {"snapshots": lab.snapshots} if method == "label" else {"state": lab.folder / "steady"}
        stop, (ours, theirs) = context.Event(), context.Pipe()
        arguments = lab.address, topic, method, own | {"output": output}, stop, theirs
        worker = context.Process(target=serve, args=arguments, daemon=True)
        worker.start()
        ours.recv()
        times = sent_and_read(lab, topic, output, values, rate, rate * (duration + WARM_UP_SECONDS))
        stop.set()
        worker.join()
        median, high = np.percentile(1000 * (times[:, 1] - times[:, 0]), [50, 99])
        print(f"| `{method}` | {len(times):,} | {median:.0f} | {high:.0f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--rate", type=int, default=5000, help="records a second, for the latency")
    parser.add_argument("--seconds", type=int, default=10, help="at that rate")
    arguments = parser.parse_args()
    records = as_records(planted(N_DISTINCT, GROUPS)[0])
    values = [msgspec.json.encode(record) for record in records]
    compiled = StreamMCDC()
    compiled.learn_many(records[:WARM_UP_RECORDS])
    compiled.label_many(records[:1])
    del records
    with (
        running_broker() as broker,
        tempfile.TemporaryDirectory() as folder,
        Lab(broker, Path(folder)) as lab,
    ):
        throughput(lab, values, arguments.records, arguments.rounds)
        latency(lab, values, arguments.rate, arguments.seconds)


if __name__ == "__main__":
    main()
