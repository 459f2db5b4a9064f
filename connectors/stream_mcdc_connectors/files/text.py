"""The text of an input, in pieces or in whole lines, without waiting for more than is needed."""

import io
from collections.abc import Callable, Iterator

from stream_mcdc.limits import MAX_RECORD_CHARS
from stream_mcdc_connectors.files.decoding import Decoder, count_lines
from stream_mcdc_connectors.files.source import Source

BYTE_ORDER_MARK = "\ufeff"
TOO_LONG = "The record is longer than {:,} characters."
SAMPLE_CHARS = 1 << 16
MAX_SAMPLE_LINES = 50_000
# Each block costs a little for each column, so a wide table is read in larger ones.
BLOCK_LINES = 128
MAX_BLOCK_CHARS = 3 << 18
# A pipe that is silent for this long is live: decide from what has come.
IDLE_SECONDS = 0.1


def split_lines(text: str) -> list[str]:
    """Lines with their ends. Unlike `str.splitlines`, only LF, CR and CRLF end a line."""
    return io.StringIO(text, newline="").readlines()


class Text:
    """Decoded text, whose start can be looked at before it is read."""

    def __init__(self, source: Source, encoding: str | None, likely_encoding: str | None = None) -> None:
        self._source = source
        self._decoder = Decoder(source.start(), encoding, source.problems, likely_encoding)
        self._source_ended = False
        self._ahead = self._decode().lstrip(BYTE_ORDER_MARK)

    @property
    def has_mark(self) -> bool:
        """Whether the input began with a byte-order mark."""
        return self._decoder.has_mark

    @property
    def is_pipe(self) -> bool:
        return self._source.is_pipe

    def is_idle(self) -> bool:
        """Whether this is a pipe on which nothing more has come after a short wait."""
        return not self._ahead and not self._source.ready(IDLE_SECONDS)

    def sample(self, suffices: Callable[[list[str]], bool], *, whole_lines: bool = True) -> list[str]:
        """The first lines. On a live pipe it returns as soon as the lines so far suffice."""
        while not self._source_ended and len(self._ahead) <= MAX_RECORD_CHARS:
            if len(self._ahead) >= SAMPLE_CHARS or not self._source.ready(IDLE_SECONDS):
                lines = split_lines(self._ahead)
                if lines and not lines[-1].endswith(("\n", "\r")) and (whole_lines or len(lines[-1]) < 2):
                    lines.pop()
                if len(lines) > MAX_SAMPLE_LINES or suffices(lines):
                    return lines
            seen, self._ahead = self._ahead, ""
            self._ahead = seen + self.read(len(seen))
        return split_lines(self._ahead)

    def read(self, wanted: int = 0) -> str:
        """The next piece; empty at the end. It grows to `wanted` characters while more keeps coming."""
        pieces = [self._ahead or self._decode()]
        self._ahead, size = "", len(pieces[0])
        # A pipe gives little at a time. Without a wait, a huge record is scanned again after each read.
        timeout = IDLE_SECONDS if wanted > MAX_BLOCK_CHARS else 0.0
        while size < wanted and self._source.ready(timeout) and (piece := self._decode()):
            pieces.append(piece)
            size += len(piece)
        return "".join(pieces)

    def line_blocks(self) -> Iterator[list[str]]:
        """All the whole lines that have arrived, again and again, in small lists."""
        return (split_lines(block) for block, _ in self.blocks(BLOCK_LINES))

    def blocks(self, wanted_lines: int = MAX_BLOCK_CHARS) -> Iterator[tuple[str, int]]:
        """All the whole lines that have arrived, again and again, each time as one text with their number."""
        unfinished = ""
        n_before = wanted = 0
        after_return = False
        while piece := self.read(max(wanted, len(unfinished))):
            text = unfinished + (piece.removeprefix("\n") if after_return else piece)
            # A last CR may be half of a CRLF. On an idle pipe the line goes out, and its LF is dropped later.
            after_return = piece.endswith("\r") and not self._source.ready()
            end = text.rfind("\n") + 1
            end = max(end, text.rfind("\r", end, None if after_return else -1) + 1)
            block, unfinished = text[:end], text[end:]
            if block:
                n_lines = count_lines(block)
                n_before += n_lines
                wanted = min(len(piece) * wanted_lines // n_lines, MAX_BLOCK_CHARS)
                yield block, n_lines
            if len(unfinished) > MAX_RECORD_CHARS:
                raise self._source.problems.error(TOO_LONG.format(MAX_RECORD_CHARS), n_before + 1)
        if unfinished:
            yield unfinished, 1

    def _decode(self) -> str:
        while not self._source_ended:
            chunk = self._source.read()
            self._source_ended = not chunk
            if text := self._decoder.decode(chunk):
                return text
        return ""
