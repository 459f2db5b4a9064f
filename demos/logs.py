"""From a raw log to named clusters, with a new kind of error noticed as it appears.

python demos/logs.py
"""

import random
import tempfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

from stream_mcdc import StreamMCDC
from stream_mcdc_connectors.files import open_table

N_LINES, USUAL_LINES, FAULT_FROM = 3000, 1000, 2400
USUAL = [
    "INFO [http-{m}] GET /api/orders/{n} answered 200 in {m} ms",
    "INFO [jobs] invoice {n} mailed to customer{m}@example.com",
    "INFO [auth] session {id:08x} opened from 10.1.{m}.7",
    "WARN [pool] waited {n} ms for a free connection",
]
FAULT = (
    "ERROR [jobs] could not write /var/spool/invoices/{n}.pdf\n"
    "java.io.IOException: No space left on device\n"
    "\tat shop.Invoices.write(Invoices.java:{m})\n"
    "\tat shop.Jobs.run(Jobs.java:41)"
)


def log_lines(rng: random.Random) -> Iterator[str]:
    for number in range(N_LINES):
        (kind,) = rng.choices([*USUAL, FAULT], [12, 3, 4, 1, 2 * (number >= FAULT_FROM)])
        message = kind.format(n=rng.randrange(9999), m=rng.randrange(250), id=rng.getrandbits(32))
        yield f"{datetime(2025, 3, 1, 9) + timedelta(seconds=number)} {message}\n"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "shop.log")
        path.write_text("".join(log_lines(random.Random(0))))
        with open_table(path) as table:
            records = table.read_all().records()

    model = StreamMCDC(time_field="time", text=["message"])
    model.learn_many(records[:USUAL_LINES])
    print(model.describe(), end="\n\n")

    model.subscribe(
        lambda event: print(
            f"{event.kind} of cluster {event.cluster}: {model.cluster_names.get(event.cluster)}"
        )
    )
    for record in records[USUAL_LINES:]:
        if not model.explain_one(record)["known"]:
            print(f"{record['time']} fits no known cluster: {record['message'][:90]}")
        model.learn_one(record)
    print(f"\n{model.describe()}")


if __name__ == "__main__":
    main()
