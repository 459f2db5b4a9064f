"""All that the stream's kernels read and write. Each micro-cluster has a slot in these arrays."""

from typing import NamedTuple

import numpy as np

from stream_mcdc.core.distinction import record_dtype

# A candidate has yet to prove distinct, and one that is ready has done so and waits for its id.
FREE, CANDIDATE, READY, LIVE, RETIRED = range(5)
BARRED = -1e4  # added to the score in a table that a record is kept apart from
NOBODY = -1e30  # the score of a free slot
SLOT_BLOCK = 16  # slots are scored in blocks of this many, with vector instructions
PRESENT, DISTINCT = range(2)  # the layers of `sums`
SCALE, ESCAPE = range(2)  # and of `factors`

MICRO = record_dtype(
    "role label serial "  # `serial` is its label at the finest level, if that is not the clusters' own
    "answers_as "  # the live slot whose labels it gives: its own, if it is live
    "own_label "  # the id that it gets back when it returns, or -1
    "rival votes "  # its commonest runner-up
    "n_sampled n_fits n_records first_seen last_seen "
    "split_tried_at",  # `n_records` at that time
    "size "  # its weight, which fades with the stream
    "recent "  # weight since the last review
    "idle "  # half-lives without a record
    "delta "  # MGCPL's cluster weight, before the sigmoid of Eq. 11
    "mean_fit fit_variance "  # of the log likelihood ratios of its last records, of which there were `n_fits`
    "first_time last_time",
)
SAMPLED = record_dtype("owner seen_at", "weight time")
RUN = record_dtype(
    "now version next_review last_birth n_codes n_features n_slots n_sampled seed warm_after is_migrated "
    "batch singly max_candidates most_records",  # these, and the last five floats, are from `Tuning`
    "unit weight_seen "  # `unit` is the weight that counts as one record
    "clock last_time review_clock faded_at half_life "  # in seconds
    "growth "  # what a record adds to a size, so that fading by time needs no step between reviews
    "price margin learning_rate chance misfit",
)


class Arrays(NamedTuple):
    """They may have more room than is in use.

    A value is `own[code, slot] / base * factors[SCALE, feature, slot] + factors[ESCAPE, feature, slot]`
    times likelier in a table than under the base; see `distinction`.
    """

    counts: np.ndarray  # [slot, code]
    own: np.ndarray  # float32 [code, slot]: discounted, smoothed counts; in row MASS, the log of the size
    sums: np.ndarray  # [layer, feature, slot]
    factors: np.ndarray  # float32 [layer, feature, slot]
    values: np.ndarray
    features: np.ndarray
    edges: np.ndarray  # of all numeric features' bins
    micro: np.ndarray
    run: np.ndarray  # one entry
    codes: np.ndarray  # work space: the record at hand
    scores: np.ndarray  # work space, float32 [2, slot]: row 0 has that record's scores


class Reservoir(NamedTuple):
    """A bounded sample of records. A row lists its cells from the left, in no fixed columns."""

    rows: np.ndarray
    codes: np.ndarray
    numbers: np.ndarray  # the number behind a bin's code, or the hash of an id
