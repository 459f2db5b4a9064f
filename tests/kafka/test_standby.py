"""`run` without a disk, and replicas that elect a leader."""

import signal

import pytest

from stream_mcdc import InputError, load
from stream_mcdc_connectors.kafka import Connector, KafkaConnectorError
from tests.kafka.lab import ON_BROKER, ask, metrics

pytestmark = ON_BROKER


def model_ids(lab):
    return {label["model_id"] for label in lab.labels()}


@pytest.mark.parametrize("at_least_once", [False, True])
def test_run_goes_on_from_its_snapshots_without_a_disk(lab, at_least_once, logged):
    for count in (0, 900, 300):
        lab.feed(count)
        summary = lab.to_end("run", {"at_least_once": at_least_once}, snapshots=lab.snapshots, state=None)
        assert summary[:2] == (count, count)
    assert summary.model.n_seen == 1200
    lab.assert_labelled_once()
    assert len(model_ids(lab)) == 1
    assert not logged("other_model")


@pytest.mark.parametrize("method", ["run", "learn"])
def test_a_standby_leaves_the_leader_alone_and_takes_over_when_it_dies_or_freezes(lab, method):
    def replica(name):
        flags = [
            "--standby",
            f"--snapshots={lab.snapshots}",
            f"--state={lab.folder / name}",
            "--metrics-port=0",
        ]
        return lab.spawn(method, *flags)

    def is_done(process):
        figures = metrics(process.wait_for("metrics")["port"])
        return figures["leader"] and figures["model_records"] == len(lab.sent) and not figures["lag"]

    lab.feed(900)
    first = replica("first")
    lab.wait(lambda: is_done(first))
    second = replica("second")
    second.wait_for("standby")
    lab.wait(lambda: ask(second.wait_for("metrics")["port"], "/readyz")[0] == 200)
    lab.feed(300)
    lab.wait(lambda: is_done(first))
    assert not second.entries("leading")

    first.kill()
    third = replica("third")
    lab.feed(300)
    heir = lab.wait(lambda: next(filter(is_done, (second, third)), None))
    other = third if heir is second else second

    heir.send_signal(signal.SIGSTOP)
    lab.feed(300)
    lab.wait(lambda: is_done(other))
    heir.send_signal(signal.SIGCONT)
    heir.wait_for("lead_lost")
    lab.feed(300)
    lab.wait(lambda: is_done(other))

    other.terminate()
    assert other.status() == 0, other.text
    lab.feed(300)
    lab.wait(lambda: is_done(heir))
    heir.terminate()
    assert heir.status() == 0, heir.text
    assert lab.n_seen(lab.folder / ("second" if heir is second else "third")) == 2400
    if method == "learn":
        lab.to_end("label")
    lab.assert_labelled_once()
    assert len(model_ids(lab)) == 1


def test_a_standby_with_a_mistyped_topic_fails_before_it_is_needed(lab):
    lab.start("run", snapshots=lab.snapshots, standby=True)
    lab.feed(100)
    lab.wait_for_labels()
    options = {"dead_letter": lab.name("mistyped")}
    standby = lab.start("run", options, snapshots=lab.snapshots, standby=True, state=None)
    with pytest.raises(KafkaConnectorError, match="mistyped' does not exist"):
        standby.result()


def test_a_replicas_own_model_gives_way_to_the_published_one_and_is_kept(lab, tmp_path):
    lab.feed(300)
    lab.to_end("run", output=lab.topic("other"))
    lab.feed(300)
    lab.to_end("run", snapshots=lab.snapshots, state=None)
    with pytest.raises(KafkaConnectorError, match="holds another model"):
        lab.to_end("run", snapshots=lab.snapshots)
    assert lab.to_end("run", snapshots=lab.snapshots, standby=True)[:2] == (0, 0)
    assert [load(path).n_seen for path in lab.state.glob("replaced-*.mcdc")] == [300]


def test_two_jobs_cannot_share_a_snapshot_topic(lab):
    first = lab.start("run", snapshots=lab.snapshots)
    lab.feed(300)
    lab.wait_for_labels()
    lab.to_end("run", snapshots=lab.snapshots, state=None, output=lab.topic("other"))
    with pytest.raises(KafkaConnectorError, match="its own --snapshots"):
        first.result()


@pytest.mark.parametrize("method", ["run", "label"])
def test_an_output_that_another_group_and_model_wrote_to_draws_a_warning(lab, method, tmp_path, logged):
    lab.feed(200)
    lab.to_end("run", {"group": "earlier"}, state=tmp_path / "earlier")
    if method == "label":
        lab.to_end("learn")
    for _ in range(2):
        lab.to_end(method)
        assert len(logged("other_model")) == 1


@pytest.mark.parametrize(
    ("options", "arguments", "cause"),
    [
        ({}, {}, "--state DIR, --snapshots"),
        ({}, {"state": "s", "standby": True}, "--snapshots with --standby"),
        ({"at_least_once": True}, {"snapshots": "m", "standby": True}, "needs transactions"),
    ],
)
def test_settings_that_cannot_keep_a_model_are_refused(options, arguments, cause):
    with pytest.raises(InputError, match=cause):
        Connector("in", **options).run(output="out", **arguments)
