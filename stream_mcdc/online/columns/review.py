"""The review of a stream's fields, which looks again only at what has changed since the last."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np

from stream_mcdc.encoding.schema import FEW_VALUES, Kind
from stream_mcdc.encoding.values import listed, short
from stream_mcdc.online.columns import evidence, kinds, numbers, vocabulary
from stream_mcdc.online.columns.kinds import ENOUGH_ROWS, Types
from stream_mcdc.online.state.model import StreamState, is_hashed
from stream_mcdc.online.state.views import Cells, cells_by_feature

_ID_VALUES = 256  # that an id-like field keeps, in case they prove to repeat; then only hashes
_ROWS_EVERY = 16_384  # records between looks at whole rows, at most
_NEW_TOKENS = 8  # of a text may be enough names to show where they stand
_WARN_AFTER = 1024  # records; among fewer, a field with many values looks like an id
_PLAIN_KINDS = (Kind.CATEGORY, Kind.ORDERED, Kind.NUMBER)  # a change among them leaves the evidence as it is


@dataclass
class ColumnReview:
    looked_at: dict[Hashable, int] = field(default_factory=dict)  # how many values or numbers a field had
    cells_at: dict[Hashable, int] = field(default_factory=dict)  # and cells, at the last look at whole rows
    next_rows: int = ENOUGH_ROWS  # when whole rows are next looked at
    next_weights: int = 4 * ENOUGH_ROWS  # and when the fields are next weighed
    warned: set[Hashable] = field(default_factory=set)

    def run(self, state: StreamState, thorough: bool = False) -> bool:
        """True if what counts as evidence has changed. A `thorough` review looks at everything again."""
        book, is_due = state.book, thorough or state.now >= self.next_rows
        if thorough:
            self.looked_at.clear()
        totals = state.arrays.counts.sum(axis=0)[: len(book.values)] * state.now / state.run["weight_seen"]
        # 1. Each field by itself.
        sizes = np.bincount(book.feature_of[1:], minlength=len(book.features)).tolist()
        grown = [
            name for name, n in zip(book.features, sizes, strict=True) if self._has_grown(state, name, n)
        ]
        types, errors = kinds.from_counts(state, grown, totals, sizes)
        state.notices.extend(error for name, error in errors.items() if name not in self.warned)
        self.warned |= errors.keys()
        sampled = cells_by_feature(state)
        edges = numbers.new_edges(state, sampled, types, self.looked_at)
        hashed = {
            name
            for name, feature in book.features.items()
            if types.get(name, feature.type).kind is Kind.ID
            and (feature.type.kind.has_items or (feature.edges is None and sizes[feature.index] > _ID_VALUES))
        }
        # 2. Whole rows. Those that came with a batch fit lack its ids and its numbers.
        rows = np.flatnonzero(state.sample.rows["seen_at"][: len(state.owners)] >= 0)
        can_judge = not book.is_from_old_format and len(rows) >= max(len(state.owners) / 2, ENOUGH_ROWS)
        absences = had_absences = {name for name, feature in book.features.items() if feature.absent}
        if can_judge and (is_due or self._has_new_field(state, sampled)):
            absences = self._judge_rows(state, sampled, rows, types, hashed)
        # 3. Change the codebook.
        changed = [(each.kind, book.features[name].type.kind) for name, each in types.items()]
        has_changed = absences != had_absences or any(
            new is not old and not (new in _PLAIN_KINDS and old in _PLAIN_KINDS) for new, old in changed
        )
        keep, kept_features = vocabulary.worth_keeping(state, totals)
        is_same_codes = keep.all() and kept_features.all() and not (has_changed or edges or hashed)
        if is_same_codes and types:
            vocabulary.retype(state, types)
        elif not is_same_codes:
            vocabulary.recode(state, types, edges, hashed, absences, keep, kept_features)
            sampled, features = cells_by_feature(state), state.book.features
            self.looked_at = {name: n for name, n in self.looked_at.items() if name in features}
            self.warned &= features.keys()
        # 4. Weigh the evidence.
        for (name, feature), cells in zip(state.book.features.items(), sampled, strict=True):
            if feature.type.kind is Kind.TEXT and (name in grown or name in types):
                has_changed |= evidence.mute_names(state, feature, cells)
        if is_due:
            self.next_rows = state.now + min(state.now, _ROWS_EVERY)
        if thorough or state.now >= self.next_weights:
            self.next_weights = state.now + min(3 * state.now, _ROWS_EVERY)
            has_changed |= can_judge and evidence.weigh_fields(state, sampled, rows)
            state.describe_features()
        if thorough or state.now >= _WARN_AFTER:
            self._warn(state)
        return has_changed

    def _has_grown(self, state: StreamState, name: Hashable, n_values: int) -> bool:
        """Whether a field has enough new values to be looked at again. If so, their number is noted."""
        feature, before = state.book.features[name], self.looked_at.get(name, 0)
        if feature.edges is not None:
            return False
        if feature.type.kind is Kind.TEXT:
            has_grown = n_values >= before + _NEW_TOKENS or n_values < before
        else:
            has_grown = n_values != before if n_values <= 2 * FEW_VALUES else n_values > 2 * before
        if has_grown or n_values == 1 or feature.type.kind is Kind.ID:
            self.looked_at[name] = n_values * (state.now >= ENOUGH_ROWS)
            return True
        return False

    def _has_new_field(self, state: StreamState, sampled: list[Cells]) -> bool:
        """Whether a field that only some records have has doubled its cells."""
        return any(
            max(ENOUGH_ROWS / 2, 2 * self.cells_at.get(name, 0)) <= len(cells.rows) < len(state.owners)
            for name, cells in zip(state.book.features, sampled, strict=True)
        )

    def _judge_rows(
        self, state: StreamState, sampled: list[Cells], rows: np.ndarray, types: Types, hashed: set[Hashable]
    ) -> set[Hashable]:
        """Add the entities to `types` and `hashed`, and give the fields whose absence counts."""
        features, review = state.book.features, kinds.from_rows(state, sampled, types, rows)
        self.cells_at = {name: len(cells.rows) for name, cells in zip(features, sampled, strict=True)}
        for name, type_ in review.types.items():
            feature = features[name]
            is_new = type_ != types.get(name, feature.type)
            if is_new and type_.kind in (Kind.ID, Kind.PRESENCE) and not is_hashed(feature):
                hashed.add(name)
            if type_.kind is not feature.type.kind or name in types:
                types[name] = type_
        return {*review.blank_is_value, *state.config.columns.keep_apart}

    def _warn(self, state: StreamState) -> None:
        """One warning for all the fields that are left out, and another only when they have doubled."""
        features = state.book.features
        new = [name for name in features if features[name].type.kind is Kind.ID and name not in self.warned]
        if new and len(new) >= len(self.warned):
            self.warned.update(new)
            others = f" So are {listed(new[1:])}." if len(new) > 1 else ""
            state.notices.append(
                f"Field {short(new[0])} is left out as id-like: {features[new[0]].type.reason}.{others} "
                "Ignore such a field to silence this, or declare it categorical, numeric or text to use it."
            )
