"""Run the steps of deploy/Containerfile under a temporary folder, and then a worker from the result.

This needs no container engine. It leaves untested the base image, the user and the read-only root.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.kafka_start import first_label
from tests.kafka.broker import running_broker
from tests.kafka.lab import ROOT, Lab


def build(root):
    """The entry point, and its environment."""
    text = (ROOT / "deploy/Containerfile").read_text().replace("\\\n", " ")
    text = re.sub(r"(?<![\w/])/(opt|src|tmp)\b", rf"{root}/\1", text)
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "NUMBA"))
    }
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
    for step, rest in re.findall(r"^([A-Z]+) (.*)", text, re.MULTILINE):
        if step in ("ARG", "ENV"):
            expanded = re.sub(r"\$(\w+)", lambda found: environment[found[1]], rest)
            environment.update(each.split("=", 1) for each in shlex.split(expanded))
        elif step == "COPY":
            *sources, target = rest.split()
            Path(target).mkdir(parents=True, exist_ok=True)
            for source in (ROOT / each for each in sources):
                if source.is_dir():
                    shutil.copytree(
                        source, target, dirs_exist_ok=True, ignore=shutil.ignore_patterns("__pycache__")
                    )
                else:
                    shutil.copy(source, target)
        elif step == "RUN":
            subprocess.run(["sh", "-c", rest], env=environment, cwd=root, check=True)
        elif step == "ENTRYPOINT":
            entry_point = json.loads(rest)
        else:
            assert step in ("FROM", "USER", "CMD"), step
    # An image's layers keep times to the second.
    for path in root.rglob("*.py"):
        os.utime(path, (seconds := int(path.stat().st_mtime), seconds))
    return entry_point, environment


def kernels(folder):
    return {path.name: path.read_bytes() for path in folder.rglob("*.nb[ic]")}


def main():
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        entry_point, environment = build(root)
        with running_broker() as broker, Lab(broker, root) as lab:
            lab.feed(5000)
            seconds = [first_label(lab, entry_point, environment) for _ in range(3)]
        built = kernels(root / "opt/stream-mcdc/kernels")
        assert built and kernels(root / "tmp/kernels") == built, "The worker compiled kernels."
    print(f"No kernel was compiled. The first label came after {', '.join(f'{s:.1f}' for s in seconds)} s.")


if __name__ == "__main__":
    main()
