"""How much each field and value counts: copies share a weight, codes lose their order, names are muted."""

import numpy as np

from stream_mcdc.core.tables import Rows
from stream_mcdc.encoding import text, wording
from stream_mcdc.encoding.codebook import Feature
from stream_mcdc.encoding.review.redundancy import review_columns
from stream_mcdc.encoding.schema import Kind
from stream_mcdc.online.columns.vocabulary import rank
from stream_mcdc.online.state.model import StreamState
from stream_mcdc.online.state.views import Cells, as_table, numeric_cells

_COMPARED_LISTS, _UNRELATED = 256, 1.1
_MOST_WORDINGS = 256  # in which names are looked for


def weigh_fields(state: StreamState, sampled: list[Cells], rows: np.ndarray) -> bool:
    """Judge these rows as a batch fit judges its sample. True if a weight has changed much."""
    for feature, cells in zip(state.book.features.values(), sampled, strict=True):
        rank(state.book, feature)
        is_open = feature.ranked and feature.type.unit == "number" and not feature.type.is_declared
        numbers = numeric_cells(state.book, feature, cells, "number").numbers if is_open else np.zeros(0)
        feature.may_be_codes = bool(is_open and (numbers == np.floor(numbers)).all())
    book, codes, _ = as_table(state, state.sample.codes[rows])
    if codes.any():
        sample = Rows(codes, state.sample.rows["weight"][rows] / state.run["unit"])
        review_columns(book, sample, state.config.columns.feature_weights)
    n_others = sum(not each.type.kind.has_items for each in book.features.values())
    for name, judged in book.features.items() if n_others > 1 else ():
        cells = sampled[state.book.features[name].index]
        is_free = judged.type.kind is Kind.SET and name not in state.config.columns.feature_weights
        if is_free and (length := _length_if_unrelated(cells)) > 1:
            judged.weight, judged.weight_reason = 1 / length, "its items do not go together"
    has_changed = any(
        abs(each.weight - state.book.features[name].weight) > 0.2 for name, each in book.features.items()
    )
    for name, judged in book.features.items():
        feature = state.book.features[name]
        feature.weight, feature.weight_reason = judged.weight, judged.weight_reason
        feature.type, feature.ranked = judged.type, feature.ranked if judged.ranked else []
    return has_changed


def _length_if_unrelated(cells: Cells) -> float:
    """The mean length of lists whose items are independent, and otherwise 0.

    Such a list is noise that would outweigh the other fields. It shows in that the number of items which
    two lists share varies no more than independent items would make it.
    """
    rows = np.unique(cells.rows, return_inverse=True)[1]
    rows, codes = rows[rows < _COMPARED_LISTS], cells.codes[rows < _COMPARED_LISTS]
    if (n := int(rows.max(initial=0)) + 1) < 2:
        return 0.0
    _, items, counts = np.unique(codes, return_inverse=True, return_counts=True)
    has, repeats = np.zeros((n, np.count_nonzero(counts > 1)), np.float32), counts[items] > 1
    has[rows[repeats], (np.cumsum(counts > 1) - 1)[items[repeats]]] = 1
    shared, both = (has @ has.T)[np.triu_indices(n, 1)], counts * (counts - 1) / (n * (n - 1))
    return len(codes) / n if shared.var() <= _UNRELATED * (both @ (1 - both)) else 0.0


def mute_names(state: StreamState, feature: Feature, cells: Cells) -> bool:
    """Make the tokens of a text that come from names count for nothing. True if any is new."""
    assert feature.type.kind is Kind.TEXT
    book, is_muted = state.book, state.arrays.values["is_muted"]
    starts = np.flatnonzero(np.diff(cells.rows, prepend=-1))
    stops, sums = np.r_[starts[1:], len(cells.rows)], np.bincount(cells.rows, np.sqrt(cells.codes))
    first = np.unique(sums[cells.rows[starts]].round(9), return_index=True)[1]
    first = first[:: -(-len(first) // _MOST_WORDINGS) or 1]
    messages = [
        text.message_of([book.values[code] for code in cells.codes[start:stop].tolist()])
        for start, stop in zip(starts[first].tolist(), stops[first].tolist(), strict=True)
    ]
    names = [book.code(feature, token) for token in wording.names_among(messages)]
    new = [code for code in names if code and not is_muted[code]]
    is_muted[new] = True
    return bool(new)
