"""A new cohort from a fitted model, with the covariates, visits and censoring of a real one."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from skjoint._data.targets import Outcomes
from skjoint._design.training import TrainingSet
from skjoint._fitting.result import Fit
from skjoint._simulation.columns import as_column
from skjoint._simulation.draws import draw_marker, found_at_visits
from skjoint._simulation.event_rows import with_event_rows
from skjoint._simulation.outcomes import draw_donors, draw_outcomes, starts
from skjoint._simulation.schedule import Schedule
from skjoint._typing import Array


def _as_examined(
    exact: Outcomes,
    real: Outcomes,
    visits: tuple[Array, Array],
    donated: tuple[Array, Array, Array],
    rng: np.random.Generator,
) -> Outcomes:
    """Widen events to the examinations around them, as often as the real ones of their cause.

    The examinations are the ``visits`` (subjects and times), and the ends of the subject's real
    interval and of its donor's. ``donated`` holds the donors, their shifts and the censoring times.
    """
    donors, shifts, ends = donated
    n = len(exact.time)
    bounds = np.column_stack([real.earliest, real.time])
    bounds[real.earliest == real.time] = -np.inf  # an exact event is no examination
    later = bounds[donors] + shifts[:, None]
    bounds = np.hstack([bounds, np.where(later > real.time[:, None], later, -np.inf)])
    subject, times = np.append(visits[0], np.repeat(np.arange(n), 4)), np.append(visits[1], bounds)
    entry = np.zeros(n) if real.entry is None else real.entry
    found = found_at_visits(exact, subject, times, entry, ends)
    size = max(exact.event.max(), real.event.max()) + 1
    counts = np.bincount(real.event, minlength=size)
    shares = np.bincount(real.event, real.earliest < real.time, size) / np.maximum(counts, 1)
    is_wide = rng.random(n) < shares[exact.event]
    time, left = (np.where(is_wide, end, exact.time) for end in (found.time, found.earliest))
    return Outcomes(exact.event, time, left)


class Measurements(NamedTuple):
    """One marker's values, on the scale of its formula."""

    subject: Array
    time: Array
    values: Array


class Replica(NamedTuple):
    """A simulated study, as a user would hold it and then by the training set's subjects."""

    frame: pd.DataFrame  # in order of the subjects' first appearance
    row_outcomes: Outcomes
    outcomes: Outcomes
    measurements: list[Measurements]


def draw_replica(fit: Fit, training: TrainingSet, rng: np.random.Generator) -> Replica:
    """Draw new random effects, outcomes and measurements for the same subjects."""
    specification = fit.specification
    real = training.visits
    n = len(training.order)
    schema, root = specification.schema, fit.parameters.root
    seen = training.outcomes
    effects = rng.standard_normal((n, len(root))) @ root
    donors, shifts = draw_donors(seen, rng)
    ends = np.clip(seen.time[donors] + shifts, seen.time, seen.time.max())
    outcomes, interim, effects = draw_outcomes(fit, training, effects, ends, rng)

    start, first_state = starts(fit, training)
    schedule = Schedule.of(specification, training, donors, shifts)
    last_measured = outcomes.time
    if seen.has_intervals:
        planned = schedule.subject, schedule.time
        outcomes = _as_examined(outcomes, seen, planned, (donors, shifts, ends), rng)
        # Some studies also measure the markers at the visit that finds the event.
        if (real.time[real.last] >= seen.time)[seen.earliest < seen.time].mean() > 0.5:
            last_measured = outcomes.time
    visits, is_measured = schedule.visits(specification, real, start, last_measured)

    columns = {schema.id_col: real.ids[visits.subject], schema.time_col: visits.time}
    frame = pd.DataFrame(columns | visits.data(schema.covariates, slice(None)))
    if seen.entry is not None:
        frame[schema.entry_col] = seen.entry[visits.subject]
    measurements = []
    for index, marker in enumerate(specification.markers):
        rows = np.flatnonzero(is_measured[index])
        values = np.full(len(frame), np.nan)
        values[rows] = draw_marker(
            specification, index, fit.parameters.fixed, effects, visits, rows, rng
        )
        measurements.append(Measurements(visits.subject[rows], visits.time[rows], values[rows]))
        name, column = as_column(marker.response, real, values)
        if name in frame:  # it is a covariate too, or another marker's
            name, column = marker.response.expression.text, values
        frame[name] = column
    owner = visits.subject
    if schema.event_columns:
        frame, owner = with_event_rows(specification, frame, visits, interim, start, first_state)
    order = np.argsort(training.order[owner], kind="stable")
    frame = frame.iloc[order].reset_index(drop=True)
    return Replica(frame, outcomes.take(owner[order]), outcomes, measurements)
