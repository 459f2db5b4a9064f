"""The way back from an upgrade, as docs/upgrading.md gives it.

With STREAM_MCDC_PREVIOUS naming a checkout of the previous release, that release takes its own part.
Otherwise this one does, and the upgrade is to a pretended one with the next format.
"""

import os
import shutil
import subprocess
import sys

import pytest

from stream_mcdc_connectors.kafka.scoring import checkpoint
from tests.kafka.lab import ON_BROKER

pytestmark = ON_BROKER

PREVIOUS = os.environ.get("STREAM_MCDC_PREVIOUS")


def earlier(lab, method):
    """The exit status and the log of the release that was upgraded from."""
    if not PREVIOUS:
        process = lab.spawn(method, "--exit-at-end")
        return process.status(), process.text
    command = [sys.executable, "-m", "stream_mcdc_connectors", *lab.command(method, "--exit-at-end")]
    paths = {"PYTHONPATH": f"{PREVIOUS}{os.pathsep}{PREVIOUS}/connectors"}
    done = subprocess.run(command, env=os.environ | paths, cwd=PREVIOUS, capture_output=True, text=True)
    return done.returncode, done.stderr


@pytest.mark.parametrize("methods", [["run"], ["learn", "label"]], ids=" and ".join)
def test_the_copied_state_and_an_empty_snapshot_topic_are_the_way_back(lab, methods, tmp_path, monkeypatch):
    lab.feed(600)
    assert [earlier(lab, method)[0] for method in methods] == [0] * len(methods)
    copy = shutil.copytree(lab.state, tmp_path / "copy")

    lab.feed(600)
    for method in methods:
        lab.to_end(method)
    if not PREVIOUS:
        dumps = checkpoint.dumps

        def in_next_format(model, progress):
            progress.format = checkpoint.FORMAT + 1
            return dumps(model, progress)

        monkeypatch.setattr(checkpoint, "dumps", in_next_format)
        lab.to_end(methods[0])

    lab.feed(600)
    assert earlier(lab, methods[0])[0] == 1
    shutil.rmtree(lab.state)
    shutil.copytree(copy, lab.state)
    if "learn" in methods:
        status, log = earlier(lab, "learn")
        assert (status, "Cannot use the last snapshot" in log) == (1, True)
        lab.delete(lab.snapshots)
    assert [earlier(lab, method)[0] for method in methods] == [0] * len(methods)

    assert lab.n_seen() == 1800
    lab.assert_labelled_once()
    assert len({label["model_id"] for label in lab.labels()}) == 1
