import ast
import importlib
import importlib.metadata
from pathlib import Path

import numba
import pytest

import stream_mcdc
from stream_mcdc.core.jit import kernel

PACKAGE = Path(stream_mcdc.__file__).parent
# A part imports only from those before it.
LAYERS = [
    "errors", "limits", "atomic", "core", "encoding", "checks", "naming", "profiling", "description",
    "layout", "plots", "modelfile", "arguments", "inputs", "estimator", "paper", "batch", "online",
]  # fmt: skip


def test_the_public_names():
    assert sorted(stream_mcdc.__all__) == [
        "CAME", "FKMAWCW", "GUDMM", "InputError", "MCDC", "MCDCError", "MCDCWarning", "MGCPL",
        "ModelFileError", "MultiGranularEncoder", "StreamMCDC", "load", "partition",
    ]  # fmt: skip
    assert all(getattr(stream_mcdc, name).__name__ == name for name in stream_mcdc.__all__)


def test_the_version_is_that_of_the_installed_package():
    assert stream_mcdc.__version__ == importlib.metadata.version("stream-mcdc")


def test_imports_point_one_way():
    def rank(part):
        return LAYERS.index(part) if part in LAYERS else len(LAYERS)

    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("stream_mcdc"):
                assert not node.module.startswith("stream_mcdc_connectors"), path
                part = [*node.module.split("."), node.names[0].name][1]
                assert rank(part) <= rank(own), f"{path} imports {node.module}"


def test_kernels_run_where_no_cache_can_be_written(monkeypatch):
    def double(x):
        return 2 * x

    def read_only(locator):
        raise PermissionError("read-only file system")

    monkeypatch.setattr(
        importlib.import_module("numba.core.caching")._CacheLocator, "ensure_cache_path", read_only
    )
    with pytest.raises(RuntimeError, match="no locator"):
        numba.njit(cache=True)(double)
    assert kernel()(double)(21) == 42


def test_the_parts_of_the_stream_learner_import_one_way():
    parts = [
        "tuning",
        "config",
        "state",
        "columns",
        "inputs",
        "outputs",
        "rules",
        "step",
        "transfer",
        "saving",
    ]
    parts += ["clusterer", "encoder"]
    for path in (PACKAGE / "online").rglob("*.py"):
        own = path.relative_to(PACKAGE / "online").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("stream_mcdc.online"):
                for name in node.names:
                    assert parts.index([*node.module.split("."), name.name][2]) <= parts.index(own), path
