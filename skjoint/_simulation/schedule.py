"""When the subjects of a simulated study are seen, and what is measured then."""

from typing import NamedTuple

import numpy as np

from skjoint._data.columns import comparable
from skjoint._data.interim import recurrence_rows, state_codes
from skjoint._data.visits import Visits
from skjoint._design.specification import Specification
from skjoint._design.training import TrainingSet
from skjoint._model.cohort import ranges
from skjoint._prediction.marker_times import MarkerTimes
from skjoint._prediction.planned import nearest_rows, visits_like
from skjoint._typing import Array


def _event_rows(specification: Specification, visits: Visits) -> Array:
    """Flag the rows that record a move or a recurrence."""
    schema = specification.schema
    states = state_codes(visits, schema.state_col, specification.processes.states)
    flags = np.append(False, (np.diff(states) != 0) & (np.diff(visits.subject) == 0))
    flags[recurrence_rows(visits, schema.recurrent)] = True
    return flags


def _changes(specification: Specification, visits: Visits) -> Array:
    """Flag the rows at which a covariate of the hazard or of a marker takes a new value."""
    names = set(specification.hazard_columns)
    for marker in specification.markers:
        for part in (marker.mean, marker.dispersion):
            names |= {*part.fixed.variables, *part.random.variables}
    flags = np.zeros(len(visits.time), bool)
    for name in names.intersection(specification.schema.varying):
        rows = np.flatnonzero(visits.measured([name]))
        values = comparable(visits.columns[name])[rows]
        flags[rows[1:]] |= (values[1:] != values[:-1]) & (np.diff(visits.subject[rows]) == 0)
    return flags


def _on_seen_times(times: Array, rules: list[MarkerTimes]) -> Array:
    """Move times to the nearest that fit saw, if some marker has a value at no others."""
    found = [rule.seen for rule in rules if rule.seen is not None]
    if not found:
        return times
    seen = np.unique(np.concatenate(found))
    return np.asarray(seen[np.searchsorted((seen[1:] + seen[:-1]) / 2, times)])


class Schedule(NamedTuple):
    """Each subject's own visits, and past its real end those of its donor."""

    subject: Array
    time: Array
    source: Array  # the real visit that each one copies
    is_own: Array
    is_measured: Array  # (markers, visits)

    @classmethod
    def of(
        cls, specification: Specification, training: TrainingSet, donors: Array, shifts: Array
    ) -> "Schedule":
        real = training.visits
        seen = training.outcomes
        markers = specification.markers
        by_marker = [real.measured(one.response.expression.columns) for one in markers]
        is_measured = np.array(by_marker, dtype=bool).reshape(len(markers), len(real.time))
        is_visit = is_measured.any(axis=0) | ~_event_rows(specification, real)
        own = np.flatnonzero(
            is_visit if is_visit.all() else is_visit | _changes(specification, real)
        )

        counts = np.diff(real.offsets)[donors]
        subject = np.repeat(np.arange(len(donors)), counts)
        lent = ranges(real.first[donors], counts)
        time = real.time[lent] + shifts[subject]
        is_lent = is_visit[lent]
        can_measure = is_measured[:, lent]
        if shifts.any():
            rules = [MarkerTimes(one, specification.schema.time_col, True) for one in markers]
            time = _on_seen_times(time, rules)
            for flags, rule in zip(can_measure, rules, strict=True):
                flags &= rule.has_value(time)
            # Visits that were moved onto one time count once.
            is_new = (
                (np.diff(time) != 0) | (np.diff(subject) != 0) | (np.diff(real.time[lent]) == 0)
            )
            is_lent &= np.append(True, is_new)
        end = seen.time[subject]
        is_lent &= np.where((seen.earliest < seen.time)[subject], time >= end, time > end)
        is_lent &= time > real.time[real.last][subject]
        return cls(
            np.append(real.subject[own], subject[is_lent]),
            np.append(real.time[own], time[is_lent]),
            np.append(own, lent[is_lent]),
            np.arange(len(own) + is_lent.sum()) < len(own),
            np.hstack([is_measured[:, own], can_measure[:, is_lent]]),
        )

    def _take(self, chosen: Array) -> "Schedule":
        return Schedule(*(values[..., chosen] for values in self))

    def _up_to(self, real: Visits, start: Array, ends: Array, has_changes: bool) -> "Schedule":
        """Return the visits in order, with a row without markers where the covariates need one."""
        kept = self._take(self.time <= ends[self.subject])
        has_row = np.isin(real.first, kept.source[kept.is_own])
        if not has_changes:
            has_row[kept.subject] = True
        bare = np.flatnonzero(~has_row)
        rows = real.first[bare]
        # The time of a real event must not show in the new study.
        is_visit = np.isin(rows, self.source[self.is_own])
        time = np.where(is_visit, real.time[rows], np.minimum(start[bare], real.time[rows]))
        nothing = np.zeros((len(self.is_measured), len(bare)), bool)
        added = bare, time, rows, np.ones(len(bare), bool), nothing
        whole = Schedule(*(np.hstack(pair) for pair in zip(added, kept, strict=True)))
        return whole._take(np.lexsort((whole.time, whole.subject)))

    def visits(
        self, specification: Specification, real: Visits, start: Array, ends: Array
    ) -> tuple[Visits, Array]:
        """Return the visits up to each subject's end, and which markers each one measures."""
        schema = specification.schema
        kept = self._up_to(real, start, ends, bool(schema.varying))
        rows = np.where(kept.is_own, kept.source, real.last[kept.subject])
        visits = visits_like(real, rows, kept.time, schema.time_col)
        for marker, is_measured in zip(specification.markers, kept.is_measured, strict=True):
            response = marker.response
            if response.known is None:
                continue
            # Only a real measurement is sure to have usable trials, limits and offsets.
            was_measured = real.measured(response.expression.columns)
            usable = nearest_rows(real, was_measured, rows, kept.source)
            for name in set(response.known.columns) - {schema.time_col}:
                if name in specification.hazard_columns:  # the events were drawn with these values
                    continue
                visits.columns[name][is_measured] = real.columns[name][usable[is_measured]]
        return visits, kept.is_measured
