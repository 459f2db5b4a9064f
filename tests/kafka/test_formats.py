"""Checkpoints and snapshots."""

import pytest
from confluent_kafka import Message

from stream_mcdc import StreamMCDC, persistence
from stream_mcdc.errors import InputError, ModelFileError
from stream_mcdc_connectors.kafka import KafkaConnectorError
from stream_mcdc_connectors.kafka.scoring import checkpoint
from stream_mcdc_connectors.kafka.workers.snapshots import Assembler, chunks
from stream_mcdc_connectors.kafka.workers.state import StateDirectory
from stream_mcdc_connectors.state import locked


def assembled(letters):
    assembler = Assembler()
    found = (assembler.add(Message(each.topic, 0, 0, each.key, each.value, each.headers)) for each in letters)
    return list(filter(None, found))


def test_only_whole_snapshots_are_assembled():
    old, new = chunks("t", b"old" * 10, 10), chunks("t", b"newer" * 4, 10)
    assert assembled(old + new) == [b"old" * 10, b"newer" * 4]
    # Compaction leaves the tail of a longer one, and a crash without transactions a head.
    assert assembled(old[2:] + new) == assembled(old[:2] + new) == [b"newer" * 4]
    assert assembled([old[0], new[1]]) == []


def test_a_snapshot_from_a_later_release_is_refused():
    [letter] = chunks("t", b"data", 10)
    later = letter._replace(headers=[*letter.headers[1:], ("stream-mcdc.format", b"2")])
    with pytest.raises(KafkaConnectorError, match="Upgrade"):
        assembled([later])


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (None, "--model"),
        ({"kafka": {"format": checkpoint.FORMAT + 1}}, "Upgrade"),
        ({"kafka": {"format": 1}}, "damaged"),
    ],
)
def test_a_model_file_that_is_no_checkpoint_is_refused(extra, message):
    with pytest.raises(ModelFileError, match=message):
        checkpoint.loads(persistence.dumps(StreamMCDC(), extra))


def test_the_lock_is_exclusive_and_sweeps_up_after_a_kill(tmp_path):
    leftover = tmp_path / ".checkpoint.mcdc.0a1b2c3d.tmp"
    leftover.touch()
    state = StateDirectory(tmp_path)
    with locked(tmp_path):
        assert state.load() is None
        assert not leftover.exists()
        with pytest.raises(InputError, match="in use"), locked(tmp_path):
            pytest.fail("locked twice")
    with locked(tmp_path):
        (tmp_path / "checkpoint.mcdc").mkdir()
        with pytest.raises(KafkaConnectorError, match=r"Cannot write.*not a regular file"):
            state.save(b"data")
