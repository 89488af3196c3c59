"""Reading visits with their outcomes, to fit or to score."""

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from skjoint._data.alarms.clocks import warn_of_different_units
from skjoint._data.alarms.rows import warn_of_outcomes_without_visits
from skjoint._data.columns import category_orders, comparable
from skjoint._data.follow_up import read_weights, with_entry
from skjoint._data.frequencies import copies_of
from skjoint._data.interim import check_none_after_end
from skjoint._data.targets import Outcomes, match_outcomes
from skjoint._data.ties import merge_times
from skjoint._data.visits import Rows, Schema, Visits, read_visits
from skjoint._design.known import varying_columns
from skjoint._design.specification import Specification
from skjoint._model.cohort import Cohort
from skjoint._typing import Array

# A visit on the day of the event may be a hair later once both times have been rounded.
_SAME_TIME = 1 + 1e-6


@dataclass(frozen=True)
class TrainingSet:
    """Subjects with outcomes, in an order that depends on their data alone."""

    visits: Visits
    outcomes: Outcomes
    limits: Array  # the last time at which each subject's measurements count
    order: Array  # each subject's position by first appearance in X

    def cohort(self, specification: Specification) -> Cohort:
        """Return the subjects as they were seen, with each event at the end of its interval."""
        return specification.cohort(self.visits, self.limits, self.outcomes)

    def copies_at(self, rows: Array | slice) -> Array | None:
        """Return how many subjects each of some visits stands for, unless that is one for all."""
        copies = copies_of(self.outcomes.weights)
        return None if copies is None else copies[self.visits.subject[rows]]

    def counted(self) -> "TrainingSet":
        """Return those whose weight is not 0, as though the others had never been given."""
        if self.outcomes.weights.all():
            return self
        kept = self.take(np.flatnonzero(self.outcomes.weights))
        return kept.take(_canonical_order(kept.visits, kept.outcomes))

    def restore(self, values: Array) -> Array:
        """Put values by subject back in order of first appearance."""
        return values[np.argsort(self.order)]

    def take(self, chosen: Array) -> "TrainingSet":
        visits = self.visits.of_subjects(chosen)
        return TrainingSet(
            visits, self.outcomes.take(chosen), self.limits[chosen], self.order[chosen]
        )


def _canonical_order(visits: Visits, outcomes: Outcomes) -> Array:
    """Sort subjects by size, so that blocks need little padding, and break ties by their data."""
    counts = np.diff(visits.offsets)
    fingerprint = np.zeros(len(visits.time))
    for position, name in enumerate(sorted(visits.columns)):
        values = np.asarray(comparable(visits.columns[name]), dtype=float)
        if not np.isfinite(values).all():
            values = np.where(np.isfinite(values), values, 0)
        fingerprint += values * (np.sqrt(2 + position) / (max(values.max(), -values.min()) or 1))
    fingerprint *= 2 + visits.time / (np.abs(visits.time).max() or 1)
    totals = np.add.reduceat(fingerprint, visits.first)
    return np.lexsort((totals, outcomes.event, outcomes.time.clip(max=outcomes.last_event), counts))


def _check_not_after_event(
    visits: Visits, limits: Array, schema: Schema, markers_must_vary: bool
) -> None:
    """Refuse late measurements.

    A model without formulas lists its covariates among the markers. With ``markers_must_vary``, a
    column that is constant within every subject is taken for a covariate.
    """
    late = visits.time > limits[visits.subject]
    if late.any() and schema.markers:
        names = [one for one in schema.markers if not markers_must_vary or visits.varies(one).any()]
        late &= np.any([visits.measured([name]) for name in names], axis=0)
    if late.any():
        raise ValueError(
            f"Column {schema.time_col!r} has measurements after the event or censoring time for "
            f"{visits.who(late)}. The usual causes are different time units in X and y, or y in "
            "another order than X. If they are real, pass after_event='drop' or after_event='keep'."
        )


def _on_one_clock(visits: Visits, outcomes: Outcomes, time_col: str) -> Visits:
    """Merge the visits' times with each other and with the outcomes'."""
    time = merge_times(visits.time, outcomes.scale, np.unique(outcomes.time))
    return visits.at_times(time, time_col)


def _read_outcomes(y: Any, weights: Any, visits: Visits, rows: Rows, schema: Schema) -> Outcomes:
    outcomes = with_entry(match_outcomes(y, rows), visits, schema.entry_col)
    return outcomes._replace(weight=read_weights(weights, rows))


class Reading(Protocol):
    """How a fitted model reads its data, as a ``Specification`` says."""

    @property
    def schema(self) -> Schema: ...

    @property
    def after_event(self) -> str: ...


def read_test_set(
    X: Any,
    y: Any,
    specification: Reading,
    sample_weight: Any = None,
    *,
    markers_must_vary: bool = False,
) -> tuple[Visits, Rows, Outcomes]:
    """Read visits and outcomes to score, in order of first appearance."""
    visits, rows = read_visits(X, specification.schema)
    outcomes = _read_outcomes(y, sample_weight, visits, rows, specification.schema)
    visits = _on_one_clock(visits, outcomes, specification.schema.time_col)
    if specification.after_event == "raise" and not rows.has_moved_cells:
        limits = outcomes.time * _SAME_TIME
        _check_not_after_event(visits, limits, specification.schema, markers_must_vary)
    warn_of_outcomes_without_visits(y, rows.index, rows.ids, rows.id_col)
    time_col = specification.schema.time_col
    warn_of_different_units(rows.ids, visits.time[visits.last], outcomes.time, time_col)
    return visits, rows, outcomes


def read_training_set(
    X: Any,
    y: Any,
    schema: Schema,
    after_event: str,
    sample_weight: Any = None,
    *,
    markers_must_vary: bool = False,
) -> tuple[TrainingSet, Schema]:
    """Read visits and outcomes, settling what the schema has left open."""
    visits, rows = read_visits(X, schema)
    outcomes = _read_outcomes(y, sample_weight, visits, rows, schema)
    visits = _on_one_clock(visits, outcomes, schema.time_col)
    limits = np.full(len(rows.ids), np.inf) if after_event == "keep" else outcomes.time * _SAME_TIME
    if after_event == "raise":
        _check_not_after_event(visits, limits, schema, markers_must_vary)
    if after_event != "drop":
        check_none_after_end(visits, schema, outcomes.time * _SAME_TIME)
    if not set(schema.kinds.values()) <= {"numbers", "labels"}:
        kinds = {
            name: "labels" if isinstance(column, pd.Categorical) else "numbers"
            for name, column in visits.columns.items()
        }
        varying = varying_columns(visits, schema)
        schema = replace(
            schema, kinds=kinds, varying=varying, orders=category_orders(visits.columns)
        )
    visits = visits.filled(schema.baseline).up_to(limits)
    everyone = TrainingSet(visits, outcomes, limits, np.arange(len(limits)))
    return everyone.take(_canonical_order(visits, outcomes)), schema
