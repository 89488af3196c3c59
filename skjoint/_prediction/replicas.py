"""A new cohort from a fitted model, with the covariates, visits and censoring of a real one."""

import copy

import numpy as np
import pandas as pd

from skjoint._data.targets import Outcomes
from skjoint._data.visits import Visits
from skjoint._design.markers import Response
from skjoint._design.training import TrainingSet
from skjoint._fitting.result import Fit
from skjoint._model.cohort import ranges
from skjoint._prediction.simulation import draw_failures, draw_marker
from skjoint._prediction.steps import EXACT_UP_TO
from skjoint._prediction.trajectories import visits_at
from skjoint._typing import Array


def _donors(outcomes: Outcomes, rng: np.random.Generator) -> Array:
    """Give each subject with an event a later one's censoring, by its Kaplan-Meier curve."""
    order = np.lexsort((outcomes.event == 0, outcomes.time))
    censored, n = outcomes.event[order] == 0, len(order)
    uncensored = np.cumprod(1 - censored / np.arange(n, 0, -1))
    drawn = np.minimum(np.searchsorted(-uncensored, -uncensored * rng.random(n)), n - 1)
    return order[np.where(censored, np.arange(n), np.maximum(drawn, np.arange(n)))][
        np.argsort(order)
    ]


def _draw_outcomes(
    fit: Fit, training: TrainingSet, effects: Array, ends: Array, rng: np.random.Generator
) -> Outcomes:
    slots, specification = fit.baseline.slots, fit.specification
    # In a large study neighbouring event times share a step, which keeps the cost linear.
    cuts = np.unique(np.linspace(0, len(slots.times), EXACT_UP_TO + 1).astype(int))
    masses = np.zeros((slots.n_strata, len(cuts) - 1, slots.n_processes))
    step = np.searchsorted(cuts, slots.time_index, "right") - 1
    np.add.at(masses, (slots.stratum, step, slots.process), fit.form.masses)
    times = slots.times[None, (cuts[:-1] + cuts[1:] - 1) // 2]
    cohort = training.cohort(specification)
    step, cause, share = draw_failures(
        specification, fit.parameters, cohort, effects, times, masses, rng
    )
    time = slots.times[
        np.minimum(cuts[step] + (share * np.diff(cuts)[step]).astype(int), cuts[step + 1] - 1)
    ]
    cause[time > ends] = 0
    return Outcomes(cause, np.where(cause > 0, time, ends))


def _invert(response: Response, observed: Array, values: Array) -> Array | None:
    """Undo a monotone function of one column by bisection, if every value is within its range."""

    def function(raw: Array) -> Array:
        data = {response.expression.columns[0]: raw}
        return np.asarray(response.expression.evaluate(data, copy.deepcopy(response.state)), float)

    ends = function(np.array([np.nanmin(observed), np.nanmax(observed)]))
    for lowest in (0.0, -700.0):  # positive values first, as for an even power
        low, high = np.full(len(values), lowest), np.full(len(values), 700.0)
        for _ in range(100):
            middle = (low + high) / 2
            too_high = (function(np.sinh(middle)) - values) * np.sign(ends[1] - ends[0]) > 0
            low, high = np.where(too_high, low, middle), np.where(too_high, middle, high)
        raw = np.where(np.isnan(values), np.nan, np.sinh(high))
        if np.allclose(function(raw), values, 1e-9, 1e-9 * np.ptp(ends), equal_nan=True):
            return raw
    return None


def _as_column(response: Response, real: Visits, values: Array) -> tuple[str, object]:
    """Put simulated values back in the marker's own column, where its formula can be undone."""
    expression = response.expression
    if response.levels:
        codes = np.nan_to_num(values, nan=-1).astype(int)
        return expression.text, pd.Categorical.from_codes(codes, response.levels)
    observed = real.columns[expression.columns[0]]
    is_plain = expression.is_name or not response.distribution.is_continuous
    if not is_plain and len(expression.columns) == 1 and isinstance(observed, np.ndarray):
        raw = _invert(response, observed, values)
        if raw is not None:
            return expression.columns[0], raw
    return expression.text, values


def replicate(
    fit: Fit, training: TrainingSet, rng: np.random.Generator
) -> tuple[pd.DataFrame, Outcomes]:
    """Return new visits, with the outcome on each, in order of the subjects' first appearance."""
    specification, real, n = fit.specification, training.visits, len(training.order)
    schema, root = specification.schema, fit.parameters.root
    effects, donors = rng.standard_normal((n, len(root))) @ root, _donors(training.outcomes, rng)
    outcomes = _draw_outcomes(fit, training, effects, training.outcomes.time[donors], rng)

    # Each subject keeps its own visits, and past its real end takes those of its donor.
    counts = np.diff(real.offsets)[donors]
    subject = np.concatenate([real.subject, np.repeat(np.arange(n), counts)])
    source = np.concatenate([np.arange(len(real.time)), ranges(real.first[donors], counts)])
    is_own, time = np.arange(len(source)) < len(real.time), real.time[source]
    in_time = time <= outcomes.time[subject]
    kept = in_time & (
        is_own | (time > np.maximum(training.outcomes.time, real.time[real.last])[subject])
    )
    kept[real.first] = True
    kept = np.flatnonzero(kept)[np.lexsort((time[kept], subject[kept]))]
    visits = visits_at(real, subject[kept], time[kept], schema.time_col)

    columns = {schema.id_col: real.ids[visits.subject], schema.time_col: visits.time}
    frame = pd.DataFrame(columns | visits.data(schema.covariates, slice(None)))
    for index, marker in enumerate(specification.markers):
        rows = np.flatnonzero(
            (real.measured(marker.response.expression.columns)[source] & in_time)[kept]
        )
        values = np.full(len(frame), np.nan)
        values[rows] = draw_marker(
            specification, index, fit.parameters.fixed, effects, visits, rows, rng
        )
        name, column = _as_column(marker.response, real, values)
        if name in frame:  # it is a covariate too, or another marker's
            name, column = marker.response.expression.text, values
        frame[name] = column
    order = np.argsort(training.order[visits.subject], kind="stable")
    return frame.iloc[order].reset_index(drop=True), outcomes.take(visits.subject[order])
