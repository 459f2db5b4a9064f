"""What each part of the default method earns: `MCDC.fit` itself, with one part at a time switched off."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from sklearn.metrics import adjusted_rand_score

from benchmarks.data import PLANTED, planted, read_labelled
from benchmarks.paper.page import markdown
from stream_mcdc import MCDC
from stream_mcdc.batch import fitting, guarded, latent_classes
from stream_mcdc.core import discovery
from stream_mcdc.core.competition import Contest
from stream_mcdc.core.mixture import harden, refine
from stream_mcdc.core.seeding import spread_seeds
from stream_mcdc.core.tables import Prior, Rows

PLANTED_ROWS = 5000
RARE_ROWS, N_RARE, RARE_SIZE = 100_000, 4, 25
FOUND_SHARE = 0.8  # of a rare group is in one cluster, and of that cluster is the group

Tables = list[tuple[np.ndarray, np.ndarray]]  # rows and their classes


def _plain_pass(rows: Rows, n_seeds: int, prior: Prior, rng: np.random.Generator, *_: Any) -> np.ndarray:
    return Contest(rows, spread_seeds(rows, n_seeds, rng), prior.feature_of).tables


def _unguarded(rows: Rows, n_seeds: int, prior: Prior, rng: np.random.Generator, *_: Any) -> np.ndarray:
    contest = Contest(rows, spread_seeds(rows, n_seeds, rng), prior.feature_of)
    for _pass in range(discovery.MAX_PASSES):
        contest.compete()
    return contest.tables


def _only_refined(rows: Rows, tables: np.ndarray, prior: Prior) -> np.ndarray:
    return harden(rows, refine(rows, tables, prior, discovery.EM_STEPS), prior)


def _unchanged(rows: Rows, tables: np.ndarray, *_: Any) -> np.ndarray:
    return tables


def _no_newcomers(rows: Rows, *_: Any) -> np.ndarray:
    return np.full(len(rows.codes), -1)


def _no_start(levels: np.ndarray, *_: Any) -> tuple[np.ndarray, None]:
    """A start with all rows in one cluster is never chosen."""
    return np.zeros(len(levels), np.int32), None


# part: (module, name, stand-in) for each thing that is replaced
KNOCKOUTS: dict[str, list[tuple[Any, str, Any]]] = {
    "nothing": [],
    "competition": [(guarded, "compete", _plain_pass), (discovery, "compete", _plain_pass)],
    "the evidence test": [(guarded, "compete", _unguarded), (guarded, "settle", _only_refined)],
    "EM": [(module, "refine", _unchanged) for module in (guarded, discovery, latent_classes)],
    "the search among misfits": [
        (guarded, "newcomers", _no_newcomers),
        (fitting, "newcomers", _no_newcomers),
    ],
    "CAME": [(guarded, "aggregate", _no_start)],
    "the extra starts": [(guarded, "STARTS", 1), (guarded, "SOFT_STARTS", 0)],
    "feature damping": [(guarded, "adapted", lambda tables, prior: prior)],
}


@contextmanager
def without(part: str) -> Iterator[None]:
    """Fails if none of the stand-ins was used, since the part would then seem to earn nothing."""
    used = []

    def watched(stand_in: Any) -> Any:
        def call(*arguments: Any) -> Any:
            used.append(True)
            return stand_in(*arguments)

        return call if callable(stand_in) else stand_in

    with ExitStack() as patches:
        for module, name, stand_in in KNOCKOUTS[part]:
            patches.enter_context(mock.patch.object(module, name, watched(stand_in)))
        yield
    if not used and any(callable(stand_in) for *_, stand_in in KNOCKOUTS[part]):
        raise RuntimeError(f"The fits never called the stand-ins for {part}.")


def _mean_ari(tables: Tables, seed: int, k_given: bool) -> float:
    scores = []
    for rows, classes in tables:
        order = np.random.default_rng(seed).permutation(len(rows))
        model = MCDC(len(set(classes)) if k_given else None, random_state=seed)
        scores.append(adjusted_rand_score(classes[order], model.fit_predict(rows[order])))
    return float(np.mean(scores))


def _rare_share(n_rows: int, seed: int) -> float:
    """The share found of groups with about RARE_SIZE rows, beside three large ones."""
    rows, groups = planted(n_rows, [n_rows / 3] * 3 + [RARE_SIZE] * N_RARE, 20, 0.1, seed)
    labels = MCDC(random_state=seed).fit_predict(rows)
    sizes = np.bincount(labels)
    shared = (np.bincount(labels[groups == group], minlength=len(sizes)) for group in range(3, 3 + N_RARE))
    return float(np.mean([(each > FOUND_SHARE * np.maximum(sizes, each.sum())).any() for each in shared]))


def _run(labelled: Tables, generated: Tables, scale: float, seed: int) -> list[float]:
    scores = [
        _mean_ari(tables, seed, k_given) for tables in (labelled, generated) for k_given in (True, False)
    ]
    return [*scores, _rare_share(round(RARE_ROWS * scale), seed)]


def knockouts(data: Path, n_runs: int, scale: float) -> dict[str, str]:
    labelled = [read_labelled(path) for path in sorted((data / "labelled").glob("*.csv"))]
    if not labelled:
        raise SystemExit(f"There are no tables in {data / 'labelled'}; see docs/paper.md.")
    generated = [planted(round(PLANTED_ROWS * scale), *recipe) for recipe in PLANTED.values()]
    lines = []
    for part in KNOCKOUTS:
        with without(part):
            runs = np.array([_run(labelled, generated, scale, seed) for seed in range(n_runs)])
        cells = (f"{mean:.3f} ± {spread:.3f}" for mean, spread in zip(runs.mean(0), runs.std(0), strict=True))
        lines.append([part, *cells])
    header = [
        "Without",
        "Labelled, k given",
        "Labelled, no k",
        "Planted, k given",
        "Planted, no k",
        "Rare groups found",
    ]
    return {"knockouts": markdown(header, lines)}
