"""Compile, or load from numba's cache, the kernels that a worker calls.

A standby does this while it waits. `deploy/Containerfile` calls it to fill the cache.
"""

import random
import warnings
from typing import Any

from stream_mcdc import StreamMCDC, persistence
from stream_mcdc.encoding import frames
from stream_mcdc.errors import MCDCWarning

_N_RECORDS = 1000


def _record(rng: random.Random) -> dict[str, Any]:
    """Each kind has two variants that differ in only a few fields, so that its cluster has to split."""
    kind, variant = rng.choice("abcd"), rng.choice("pq")
    return {
        **{name: kind if rng.random() < 0.9 else rng.choice("abcd") for name in "stuvwxyz"},
        **{name: variant if rng.random() < 0.9 else rng.choice("pq") for name in "ijk"},
        "number": rng.gauss(ord(kind), 1),
        "items": [kind, variant],
        "message": f"step {kind} of job {rng.randrange(10**6)} has ended",
    }


def compile_kernels() -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MCDCWarning)
        _exercise()


def _exercise() -> None:
    """Take small models with every kind of column through all that a worker does with one."""
    rng = random.Random(0)
    records = [_record(rng) for _ in range(_N_RECORDS)]
    columns = frames.read({name: [record[name] for record in records] for name in records[0]}, ())
    # A model that may have fewer clusters than there are kinds has to merge some.
    for model in (StreamMCDC(), StreamMCDC(max_clusters=2), StreamMCDC(n_clusters=3)):
        for batch in (records, columns):
            model.label_and_learn(batch, scores=True)
        model.refit()
        loaded = persistence.loads(persistence.dumps(model))[0]
        for batch in (records, columns):
            loaded.label_and_learn(batch, scores=True, learn=False)
        loaded.describe()
