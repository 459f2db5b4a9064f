"""Check where a command's files are to be written, before the work begins."""

import os
from pathlib import Path

from stream_mcdc.errors import InputError
from stream_mcdc_connectors.state import model_file


def output_file(output: Path | None, source: str | Path, suffix: str | None = None) -> Path | None:
    """`output`, or if that is a folder, the file in it that is named after `source`."""
    if output is None or not output.is_dir():
        return output
    if str(source) == "-":
        raise InputError(f"Standard input has no name to use in the folder {output}. Give -o a file's name.")
    from stream_mcdc_connectors.files.source import GZIP_SUFFIX, format_suffix
    from stream_mcdc_connectors.files.table import FORMAT_OF_SUFFIX, NOT_WRITTEN

    name = Path(os.path.abspath(source)).name  # noqa: PTH100 - a link keeps its own name
    if suffix is None and FORMAT_OF_SUFFIX.get(format_suffix(name)) in NOT_WRITTEN:
        suffix = ".csv"
    return output / (Path(name.removesuffix(GZIP_SUFFIX)).with_suffix(suffix) if suffix else name)


def require_distinct(**paths: str | Path | None) -> None:
    """Refuse to write one of a command's files over another. The keywords name their roles."""
    roles: dict[str, str] = {}
    for role, given in paths.items():
        if given is None or str(given) == "-":
            continue
        path = model_file(given)
        if path.is_file() or not Path(given).exists():
            other = roles.setdefault(os.path.realpath(path), role)
            if other != role:
                raise InputError(f"{path} is both the {other} and the {role}. Choose another name.")


def require_writable(path: Path, what: str = "model") -> None:
    """Fail now, not after an hour of learning."""
    if path.exists() and not path.is_file():
        raise InputError(f"--{what} takes the name of a file, and {path} is not a file.")
    if not path.parent.is_dir():
        raise InputError(f"The {what} cannot be saved: there is no folder {path.parent}.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"The {what} cannot be saved: the folder {path.parent} is not writable.")
