import ast
import importlib
from pathlib import Path

import pytest

import stream_mcdc_connectors

PACKAGE = Path(stream_mcdc_connectors.__file__).parent
# A part imports only from those before it.
LAYERS = ["extras", "state", "files", "report", "dask", "kafka", "nodes", "demo", "cli", "__main__"]
PUBLIC = {
    "files": ["open_table", "open_writer"],
    "report": ["render_report"],
    "dask": ["fit", "label", "partition"],
    "kafka": ["Connector", "KafkaConnectorError", "Summary"],
    "nodes": [
        "Change",
        "Difference",
        "Fleet",
        "Group",
        "Report",
        "Selection",
        "SelectionError",
        "read_nodes",
    ],
}


@pytest.mark.parametrize("part", PUBLIC)
def test_the_public_names(part):
    module = importlib.import_module(f"stream_mcdc_connectors.{part}")
    assert [getattr(module, name).__name__ for name in sorted(module.__all__)] == PUBLIC[part]


def test_imports_point_one_way():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith(PACKAGE.name):
                part = [*node.module.split("."), node.names[0].name][1]
                assert LAYERS.index(part) <= LAYERS.index(own), f"{path} imports {node.module}"
