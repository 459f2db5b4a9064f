"""`kill -9` at random moments, then count. The long form is `python -m tests.kafka.crashes`."""

import argparse
import json
import random
import signal
import tempfile
import time
from pathlib import Path

from tests.kafka.broker import running_broker
from tests.kafka.lab import Lab, place, records

KINDS = "abcdefgh"
N_BATCHES = 20
BATCH_SECONDS = 0.05
BAD_MESSAGES_A_ROUND = 2


def _round(lab, victim, count, kinds, rng):
    """Feed a live worker in small batches, and kill it among them."""
    victim.wait_for("started")
    producer, fatal_batch = lab.producer(), rng.randrange(N_BATCHES)
    values = [*records(count, kinds, seed=rng.random()), *[b"not json"] * BAD_MESSAGES_A_ROUND]
    rng.shuffle(values)
    for batch in range(N_BATCHES):
        lab.send(lab.input, values[batch::N_BATCHES], producer)
        if batch <= fatal_batch:
            time.sleep(rng.uniform(0, 2 * BATCH_SECONDS))
        if batch == fatal_batch:
            victim.kill()
            assert victim.status() == -signal.SIGKILL, victim.text


def crash(lab, mode, n_kills, n_records, seed):
    """Kill `run`, or in turn `learn` and `label`, while new kinds of record keep arriving."""
    rng, dead_letters, events = random.Random(seed), lab.topic("dead"), lab.topic("events")

    def spawn(method, *more):
        flags = [] if method == "learn" else [f"--dead-letter={dead_letters}"]
        if method != "label":
            flags += [f"--events={events}", f"--checkpoint-interval={rng.choice([0.05, 0.3, 5])}"]
        return lab.spawn(method, *flags, *more)

    methods = ["run"] if mode == "run" else ["learn", "label"]
    first = 1000
    lab.feed(first)
    workers = {method: spawn(method) for method in methods}
    for kill in range(n_kills):
        method = methods[kill % len(methods)]
        count = len(range(kill, n_records - first, n_kills))
        _round(lab, workers[method], count, KINDS[: 3 + (len(KINDS) - 2) * kill // n_kills], rng)
        workers[method] = spawn(method, *["--exit-at-end"] * (mode == "run" and kill == n_kills - 1))
    for method, worker in workers.items():
        if mode != "run":
            worker.wait_for("started")
            worker.terminate()
            assert worker.status() == 0, worker.text
            worker = spawn(method, "--exit-at-end")
        assert worker.status() == 0, worker.text
    return _count(lab, n_records, dead_letters, events)


def _count(lab, n_records, dead_letters, events):
    good = {where for where, value in lab.sent.items() if isinstance(value, dict)}
    assert lab.n_seen() == len(good) == n_records
    lab.assert_labelled_once(places=good)
    assert len(lab.read(dead_letters)) == len(lab.sent) - n_records
    told = [json.loads(message.value()) for message in lab.read(events)]
    assert [event["sequence"] for event in told] == list(range(1, len(told) + 1))
    # An id born twice would have meant two things to a reader. Only a group that has retired may return.
    living = set()
    for event in told:
        is_born = event["kind"] in ("birth", "split")
        assert is_born != (event["cluster"] in living), event
        living ^= {event["cluster"]}
    assert living
    labels = lab.labels()
    n_aborted = len(lab.read(lab.output, "read_uncommitted")) - len(labels)
    return lab.n_seen(), len(labels), len(set(map(place, labels))), n_aborted


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--records", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=random.randrange(10**6))
    arguments = parser.parse_args()
    print(f"Seed {arguments.seed}\n")
    print("| Killed | Kills | Records | `n_seen` | Labels | Distinct offsets | Aborted labels |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    with running_broker() as broker:
        for mode in ("run", "learn and label"):
            with tempfile.TemporaryDirectory() as folder, Lab(broker, Path(folder)) as lab:
                counts = crash(lab, mode, arguments.kills, arguments.records, arguments.seed)
            cells = " | ".join(f"{count:,}" for count in (arguments.kills, arguments.records, *counts))
            print(f"| {mode} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
