"""Make the Kafka tutorial's topics, and send a generated fleet's reports of one day."""

import argparse
import time
from collections.abc import Sequence
from itertools import islice

import msgspec
from confluent_kafka import KafkaError

from stream_mcdc.errors import MCDCError
from stream_mcdc_connectors.demo.fleet import reports
from stream_mcdc_connectors.kafka import KafkaConnectorError
from stream_mcdc_connectors.kafka.client.brokers import Brokers
from stream_mcdc_connectors.kafka.client.settings import ClientSettings

SOURCE, LABELS = "reports", "report-labels"
N_PARTITIONS = 3
# The new GPU model arrives halfway, and so with the second day.
DAYS = (1, 2)
REPORTS_A_DAY = 6000


def feed(address: str, day: int) -> None:
    settings = ClientSettings(address)
    failures: list[KafkaError] = []
    with settings.explaining("send the reports"):
        brokers = Brokers(settings)
        brokers.create([SOURCE, LABELS], N_PARTITIONS)
        brokers.require(SOURCE, "Let this account create topics.")
        reporting = {
            "on_delivery": lambda error, _: failures.append(error),
            "delivery.report.only.error": True,
        }
        producer = settings.producer(None, reporting)
        todays = islice(reports(len(DAYS) * REPORTS_A_DAY), (day - 1) * REPORTS_A_DAY, day * REPORTS_A_DAY)
        # A millisecond for each gives them one order across the partitions, and the days never overlap.
        began = int(1000 * time.time()) - (len(DAYS) + 1 - day) * REPORTS_A_DAY
        for sent_at, report in enumerate(todays, began):
            producer.produce(SOURCE, msgspec.json.encode(report), report["node"], timestamp=sent_at)
        producer.flush()
    if failures:
        raise KafkaConnectorError(f"Cannot write to {SOURCE!r}: {failures[0].str()}")
    print(f"Sent {REPORTS_A_DAY:,} reports to the topic {SOURCE!r}.")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--brokers", required=True, metavar="HOST:PORT")
    parser.add_argument("--day", type=int, choices=DAYS, default=1)
    given = parser.parse_args(arguments)
    try:
        feed(given.brokers, given.day)
    except MCDCError as error:
        raise SystemExit(f"error: {error}") from None


if __name__ == "__main__":
    main()
