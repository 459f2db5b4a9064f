"""The short form of `python -m benchmarks.kafka_soak`."""

from types import SimpleNamespace

import pytest

from benchmarks.kafka_soak import BAD, soak
from tests.kafka.broker import admin_client, running_brokers
from tests.kafka.lab import Lab


@pytest.mark.usefixtures("ready")
def test_replicas_without_disks_outlast_kills_of_workers_and_a_broker(tmp_path):
    with running_brokers(3) as brokers:
        address = ",".join(broker.address for broker in brokers)
        with Lab(SimpleNamespace(address=address, admin=admin_client(address)), tmp_path) as lab:
            figures = soak(lab, brokers, worker_kills=3, broker_kills=1, seed=0)
    assert (figures["Workers killed"], figures["Brokers killed"]) == (3, 1)
    assert figures["Dead letters"] >= len(BAD)
    assert not figures["Workers that ended by themselves"]
