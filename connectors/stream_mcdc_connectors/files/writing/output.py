"""Where output goes: standard output, or a file that appears only once it is complete."""

import gzip
import os
import secrets
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, cast

from stream_mcdc_connectors.files.problems import warn
from stream_mcdc_connectors.files.source import GZIP_SUFFIX, STANDARD_STREAM

GZIP_LEVEL = 6


@contextmanager
def open_output(
    path: str | Path | None, *, keep_partial: Callable[[], bool] = lambda: False
) -> Iterator[BinaryIO]:
    """Standard output for None or "-". A file replaces `path` when the block succeeds; .gz compresses it.

    If `keep_partial()`, what was written before a failure is left beside `path` instead of being deleted.
    """
    if path is None or str(path) == STANDARD_STREAM:
        sys.stdout.flush()
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    with _replacing(Path(path), keep_partial) as file:
        if str(path).lower().endswith(GZIP_SUFFIX):
            with gzip.GzipFile("", "wb", GZIP_LEVEL, file, mtime=0) as compressed:
                yield cast(BinaryIO, compressed)
        else:
            yield file


@contextmanager
def _replacing(path: Path, keep_partial: Callable[[], bool]) -> Iterator[BinaryIO]:
    if path.exists() and not path.is_file():
        # A device or a named pipe must be written to, never replaced; a folder fails here, before any work.
        with path.open("wb") as file:
            yield file
        return
    target = Path(os.path.realpath(path))
    partial = target.with_name(f"{target.name[:50]}.{secrets.token_hex(4)}.partial")
    try:
        file = partial.open("xb")
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    try:
        with file:
            if target.exists():
                shutil.copymode(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except BaseException:
        if keep_partial() and partial.exists():
            warn(f"The rows written so far are in {partial}.")
        else:
            partial.unlink(missing_ok=True)
        raise
