import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from stream_mcdc.core import lanes
from stream_mcdc.core.lanes import plain, vector

SCORE = """
import numpy as np
{damage}
from stream_mcdc.core.scoring import Scorer
scores = np.arange(60, dtype=np.float32).reshape(3, 20)
print(Scorer.of([scores]).scores(np.array([[1, 2]], np.uint8))[0].tolist())
"""
MOVED_INTERNALS = {
    "on import": "import numba; numba.njit(lambda: 0)(); del numba.extending.register_model",
    "on compiling": "import numba.core, stream_mcdc.core.lanes.vector as v; v.cgutils = numba.core",
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("module", [plain, vector])
def test_both_kinds_of_lanes_compute_as_numpy_does(module, dtype):
    @numba.njit
    def compute(table):
        for start in range(0, table.shape[1], lanes.LANES):
            total = module.zeros(table)
            for row in range(1, 3):
                share = module.divide(module.load(table, row, start), module.load(table, 3, start))
                total = module.add(total, module.multiply(module.load(table, 4, start), share))
            module.store(table, 0, start, total)

    table = np.random.default_rng(0).random((5, 2 * lanes.LANES)).astype(dtype)
    expected = table.copy()
    expected[0] = table[4] * (table[1] / table[3]) + table[4] * (table[2] / table[3])
    compute(table)
    assert np.array_equal(table, expected)


def test_the_installed_numba_gets_the_vector_instructions():
    assert lanes.load is vector.load


@pytest.mark.parametrize("moment", MOVED_INTERNALS)
def test_a_numba_that_has_moved_its_internals_costs_only_speed(moment, tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", SCORE.format(damage=MOVED_INTERNALS[moment])],
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.stdout == f"{[60.0 + 3 * cluster for cluster in range(20)]}\n", done.stderr
    assert "clustering is slower" in done.stderr
