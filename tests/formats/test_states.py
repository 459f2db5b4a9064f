"""A Kafka checkpoint and a fleet of every released format resume. Never make these files again."""

from pathlib import Path

import pytest
from river import compose, preprocessing

from stream_mcdc_connectors.kafka.scoring import checkpoint
from stream_mcdc_connectors.kafka.scoring.pipeline import Pipeline
from stream_mcdc_connectors.nodes import Fleet, Report
from tests.formats.records import RECORDS

HERE = Path(__file__).parent
GROUPS = [(0, "kind-b-b5", 1), (1, "kind-a-a2", 0), (2, "kind-c-c0", 2)]  # id, name, first node


def pipeline():
    return compose.Discard("load") + (compose.Select("load") | preprocessing.MaxAbsScaler())


@pytest.mark.parametrize(
    ("version", "n_messages", "reading"),
    [
        (1, 300, (".", ["node"], True)),
        (2, 100, ("hosts", ["NODE"], False)),
        (3, 100, ("hosts", ["NO*"], False)),
    ],
)
def test_a_checkpoint_keeps_its_offsets_and_pipeline(version, n_messages, reading, caplog):
    model, progress = checkpoint.loads((HERE / f"checkpoint-{version}.mcdc").read_bytes())
    nodes = progress.topics["nodes"]
    assert (model.n_seen, sum(nodes.learned), sum(nodes.written)) == (300, n_messages, n_messages)
    assert progress.group == "stream-mcdc-labels"
    assert (progress.records, progress.ignore, progress.exact_names) == reading
    assert progress.logical_types == progress.wildcards == (version >= 3)
    assert progress.with_headers == (["site"] if version == 3 else [])

    transform = Pipeline(pipeline(), progress.pipeline).transform
    assert "has changed" not in caplog.text
    assert transform({"load": max(record["load"] for record in RECORDS[:300]) / 2}) == {"load": 0.5}
    usual = [transform(record) for record in RECORDS[:3]]
    assert sorted(model.predict_many(usual)) == list(model.cluster_ids) == [0, 1, 2]
    model.learn_many(usual)
    assert model.n_seen == 303


def test_a_fleet_keeps_its_groups_and_a_move_under_way():
    fleet = Fleet.load(HERE / "fleet-1.mcdc")
    groups = {group.id: (group.name, set(group.nodes)) for group in fleet.groups()}
    assert groups == {id_: (name, {f"n{i}" for i in range(first, 60, 3)}) for id_, name, first in GROUPS}
    # It was saved after two of the three reports that move n0.
    features = {name: value for name, value in RECORDS[1].items() if name not in ("node", "load")}
    (change,) = fleet.update([Report("n0", features, time=180)])
    assert (change.kind, change.node) == ("move", "n0")
    assert "n1" in groups[change.group][1]
