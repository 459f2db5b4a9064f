import ast
from pathlib import Path

from stream_mcdc_connectors import kafka

# A part imports only from those before it.
LAYERS = [
    "clock",
    "errors",
    "logs",
    "client",
    "decoding",
    "scoring",
    "output",
    "workers",
    "connector",
    "__init__",
]


def test_imports_point_one_way():
    package = Path(kafka.__file__).parent
    for path in package.rglob("*.py"):
        own = path.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith(kafka.__name__):
                part = [*node.module.split("."), node.names[0].name][2]
                assert LAYERS.index(part) <= LAYERS.index(own), f"{path} imports {node.module}"
