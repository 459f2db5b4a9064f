"""Join coded columns into the bytes of delimited rows, without a Python object for each cell."""

from collections.abc import Sequence

import numpy as np

from stream_mcdc.core.jit import kernel


def join_rows(values: Sequence[list[str]], indices: Sequence[np.ndarray], delimiter: str) -> memoryview:
    """Row i has `values[j][indices[j][i]]` in column j.

    >>> bytes(join_rows([["a", "é"], ["1"]], [np.array([1, 0]), np.array([0, 0])], ";")).decode()
    'é;1\\na;1\\n'
    """
    texts, lengths, n_pieces = [], [np.zeros(1, np.uint64)], 0
    cells = np.empty((len(indices), len(indices[0])), np.uint32)
    for j, (pieces, index) in enumerate(zip(values, indices, strict=True)):
        np.add(index, n_pieces, out=cells[j], dtype=np.uint32, casting="unsafe")
        n_pieces += len(pieces)
        end = "\n" if j == len(values) - 1 else delimiter
        text = end.join(pieces) + end
        sizes = map(len, pieces if text.isascii() else map(_encoded, pieces))
        lengths.append(np.fromiter(sizes, np.uint64, len(pieces)) + np.uint64(len(_encoded(end))))
        texts.append(_encoded(text))
    return _gather(np.frombuffer(b"".join(texts), np.uint8), np.concatenate(lengths).cumsum(), cells).data


def _encoded(text: str) -> bytes:
    return text.encode("utf-8", "backslashreplace")


@kernel()
def _gather(text: np.ndarray, starts: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Piece p is `text[starts[p] : starts[p + 1]]`. Unsigned indices spare a test for negative ones."""
    size = position = np.uint64(0)
    for piece in cells.ravel():
        size += starts[piece + 1] - starts[piece]
    out = np.empty(size, np.uint8)
    for i in range(cells.shape[1]):
        for j in range(cells.shape[0]):
            at, stop = starts[cells[j, i]], starts[cells[j, i] + 1]
            while at < stop:
                out[position] = text[at]
                position += np.uint64(1)
                at += np.uint64(1)
    return out
