"""Cutting follow-up where the hazard's covariates change, and assigning strata."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from skjoint._data.columns import comparable, label_key
from skjoint._data.visits import Visits
from skjoint._formula.factors import UnseenLevel, match_levels
from skjoint._model.cohort import Intervals, offsets_of
from skjoint._typing import Array


def _opening_rows(visits: Visits, names: Collection[str], ends: Array, through_end: bool) -> Array:
    opens = np.zeros(len(visits.time), dtype=bool)
    opens[visits.first] = True
    if not names:
        return np.flatnonzero(opens)
    end = ends[visits.subject]
    counted = opens | (visits.time <= end if through_end else visits.time < end)
    follows = ~opens[1:] & counted[1:]
    for name in names:
        visits.require(name, counted)
        values = comparable(visits.columns[name])
        changes = follows & (values[1:] != values[:-1])
        clash = changes & (visits.time[1:] == visits.time[:-1])
        if clash.any():
            raise ValueError(
                f"Column {name!r} has two values at one time for "
                f"{visits.who(np.flatnonzero(clash))}, so the hazard cannot know which holds. "
                "Give those rows the same value."
            )
        opens[1:] |= changes
    return np.flatnonzero(opens)


def build_intervals(
    visits: Visits,
    names: Collection[str],
    ends: Array,
    strata: "Strata | None" = None,
    *,
    through_end: bool = False,
) -> tuple[Intervals, Array]:
    """Cut follow-up where these columns change; return also the visit that opens each interval.

    A value holds from just after its visit, so a visit at the very end matters only to what
    comes next: that is ``through_end``, for predictions.
    """
    rows = _opening_rows(visits, names, ends, through_end)
    offsets = offsets_of(visits.subject[rows], len(visits.ids))
    start = visits.time[rows]
    stop = np.roll(start, -1)
    start[offsets[:-1]], stop[offsets[1:] - 1] = -np.inf, ends
    stratum = strata.codes(visits, rows) if strata else np.zeros(len(rows), dtype=int)
    return Intervals(offsets, start, stop, stratum), rows


@dataclass(frozen=True)
class Strata:
    """The combinations of some columns' values that each have their own baseline."""

    columns: list[str]
    labels: list[str]
    follow_up: Array  # the last time at which anyone was at risk in each
    quotes: bool = False  # whether a value that holds the separator is quoted in the labels

    @staticmethod
    def _combine(
        columns: list[str], visits: Visits, rows: Array, quotes: bool
    ) -> tuple[list[str], Array]:
        def spell(value: object) -> str:
            key = label_key(value)
            return repr(key) if quotes and ("|" in key or key.startswith(("'", '"'))) else key

        values = np.column_stack([comparable(visits.columns[name][rows]) for name in columns])
        _, first, codes = np.unique(values, axis=0, return_index=True, return_inverse=True)
        parts = [map(spell, visits.columns[name][rows[first]]) for name in columns]
        return [" | ".join(part) for part in zip(*parts, strict=True)], codes.ravel()

    @classmethod
    def fit(cls, columns: list[str], visits: Visits, ends: Array) -> "Strata":
        if not columns:
            return cls([], [], ends.max(keepdims=True))
        intervals, rows = build_intervals(visits, columns, ends)
        quotes = len(columns) > 1
        labels, codes = cls._combine(columns, visits, rows, quotes)
        follow_up = np.zeros(len(labels))
        np.maximum.at(follow_up, codes, intervals.stop)
        return cls(columns, labels, follow_up, quotes)

    def codes(self, visits: Visits, rows: Array) -> Array:
        if not self.columns:
            return np.zeros(len(rows), dtype=int)
        labels, codes = self._combine(self.columns, visits, rows, self.quotes)
        try:
            name = f"the stratum column {' | '.join(self.columns)}"
            return match_levels(np.array(labels, dtype=object), self.labels, name)[codes]
        except UnseenLevel as error:
            raise ValueError(
                f"For {visits.who(rows[np.isin(codes, error.rows)])}, {error}"
            ) from None
