"""Cutting follow-up where the hazard's covariates change, and assigning strata."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from skjoint._data.columns import comparable, label_key
from skjoint._data.visits import Visits
from skjoint._formula.factors import UnseenLevel, match_levels
from skjoint._model.cohort import Intervals, offsets_of
from skjoint._typing import Array


def interval_rows(
    visits: Visits, names: Collection[str], ends: Array, *, through_end: bool
) -> Array:
    """Return the visits whose values open an interval.

    A value holds from just after its visit, so a visit at the very end matters only to what
    comes next: that is ``through_end``, for predictions.
    """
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


def make_intervals(visits: Visits, rows: Array, ends: Array, stratum: Array) -> Intervals:
    offsets = offsets_of(visits.subject[rows], len(visits.ids))
    start = visits.time[rows]
    stop = np.roll(start, -1)
    start[offsets[:-1]], stop[offsets[1:] - 1] = -np.inf, ends
    return Intervals(offsets, start, stop, stratum)


def cut_intervals(intervals: Intervals, subject: Array, times: Array) -> tuple[Intervals, Array]:
    """Cut these subjects' follow-up at these times, and give each piece's interval of origin."""
    inside = (times > -np.inf) & (times < intervals.stop[intervals.last][subject])
    if not inside.any():
        return intervals, np.arange(len(intervals.start))
    owner = np.append(intervals.subject, subject[inside])
    start = np.append(intervals.start, times[inside])
    order = np.lexsort((start, owner))  # stable, so an interval comes before a cut at its start
    is_original = order < len(intervals.start)
    owner, start, origin = owner[order], start[order], np.cumsum(is_original) - 1
    kept = is_original | (start != np.roll(start, 1))
    owner, start, origin = owner[kept], start[kept], origin[kept]
    offsets, stop = offsets_of(owner, len(intervals.last)), np.roll(start, -1)
    stop[offsets[1:] - 1] = intervals.stop[intervals.last]
    return Intervals(offsets, start, stop, intervals.stratum[origin]), origin


def after_entry(intervals: Intervals, entry: Array | None) -> Intervals:
    """Cut off what lies before entry. An interval that is left empty keeps its place."""
    if entry is None:
        return intervals
    own = entry[intervals.subject]
    start, stop = np.maximum(intervals.start, own), np.maximum(intervals.stop, own)
    return replace(intervals, start=start, stop=stop)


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
        rows, quotes = interval_rows(visits, columns, ends, through_end=False), len(columns) > 1
        labels, codes = cls._combine(columns, visits, rows, quotes)
        follow_up = np.zeros(len(labels))
        np.maximum.at(follow_up, codes, make_intervals(visits, rows, ends, codes).stop)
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
