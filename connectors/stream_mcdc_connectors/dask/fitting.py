"""The default method over a table in pieces. Workers send back tables and sampled rows, never a piece."""

from collections.abc import Callable, Collection, Hashable
from functools import partial, reduce
from typing import Any

import numpy as np

from stream_mcdc.batch.config import Config
from stream_mcdc.batch.fitting import fit_guarded
from stream_mcdc.batch.mcdc import MGCPL, set_batch_model
from stream_mcdc.batch.model import BatchModel
from stream_mcdc.batch.passes import PassResult, Plan, combine, in_blocks, one_of_each, visit_block
from stream_mcdc.checks import generator
from stream_mcdc.core.tables import Rows
from stream_mcdc.errors import InputError
from stream_mcdc_connectors.dask.columns import learn_columns
from stream_mcdc_connectors.dask.shards import Encoder, Shards, check_unchanged, computed, total


def fit_shards(model: MGCPL, shards_without: Callable[[Collection[Hashable]], Shards]) -> None:
    """Fit `model` in place, on pieces without its ignored columns. `labels_` and `levels_` get no rows."""
    set_batch_model(model, fit_pieces(Config.of(model), shards_without))


def fit_pieces(config: Config, shards_without: Callable[[Collection[Hashable]], Shards]) -> BatchModel:
    rng = generator(config.random_state)
    _check_scalable(config)
    shards = shards_without(config.columns.ignore)
    book, totals, sizes = learn_columns(shards, config.columns)
    fitted = fit_guarded(_Scattered(shards, Encoder(shards.read, book), sizes), book, totals, config, rng)
    labels, levels = np.empty(0, np.int32), np.empty((0, len(fitted.levels)), np.int32)
    model = BatchModel(config, shards.names, fitted, labels, levels)
    model.warn_of_result()
    return model


def _check_scalable(config: Config) -> None:
    for is_asked, what in (
        (config.method == "paper", "The paper's method"),
        (config.aggregator is not None, "An aggregator"),
        (config.sample_size is None, "Learning the levels on all rows"),
    ):
        if is_asked:
            raise InputError(
                f"{what} needs all rows on one machine, so it cannot be used on Dask. Leave that setting "
                "out, or fit on a sample that fits in memory and label the rest with that model."
            )


class _Scattered:
    """The `Source` of rows that lie on workers. Each pass reads and encodes them afresh."""

    def __init__(self, shards: Shards, encode: Encoder, sizes: list[int]) -> None:
        self._shards, self._encode, self._sizes = shards, encode, sizes

    @property
    def n_rows(self) -> int:
        return sum(self._sizes)

    def sample(self, size: int, rng: np.random.Generator) -> Rows:
        """The very rows that one machine would draw, wherever the pieces begin and end."""
        rows = np.arange(self.n_rows) if self.n_rows <= size else rng.choice(self.n_rows, size, replace=False)
        rows.sort()
        tasks = self._shards.at_rows(self._encode, rows, self._sizes)
        return Rows(np.concatenate(computed(tasks)), np.ones(len(rows)))

    def combinations(self, columns: np.ndarray) -> Rows:
        visit = partial(_combinations, encode=self._encode, columns=columns)
        return total(self._shards.each(visit), partial(_add_combinations, columns=columns))

    def run_pass(self, plan: Plan) -> PassResult:
        visit = partial(_visit, encode=self._encode, plan=plan)
        return total(self._shards.each(visit, size=self._sizes), combine)


def _combinations(piece: Any, encode: Encoder, columns: np.ndarray) -> Rows:
    return one_of_each(Rows(encode(piece), np.ones(len(piece))), columns)


def _add_combinations(a: Rows, b: Rows, columns: np.ndarray) -> Rows:
    return one_of_each(Rows.joined([a, b]), columns)


def _visit(piece: Any, encode: Encoder, plan: Plan, size: int) -> PassResult:
    check_unchanged(len(piece) == size)
    rows = Rows(encode(piece), np.ones(size))
    # One thread: Dask already runs a piece on each core.
    blocks = in_blocks(
        lambda block: visit_block(rows.take(block), plan)[0], rows.codes.shape, 1, plan.scorer.table.size
    )
    return reduce(combine, blocks)
