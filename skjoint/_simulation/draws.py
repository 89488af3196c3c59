"""Drawing measurements and events from a model, given the random effects."""

from typing import NamedTuple

import numpy as np

from skjoint._data.targets import Outcomes
from skjoint._data.visits import Visits
from skjoint._design.specification import Specification
from skjoint._engine.likelihood.blocks import BLOCK_SIZE
from skjoint._model.cohort import Cohort, Intervals, owners
from skjoint._model.linalg import safe_exp
from skjoint._model.parameters import Parameters, log_relative_hazard
from skjoint._typing import Array


def draw_marker(
    specification: Specification,
    marker: int,
    fixed: Array,
    effects: Array,
    visits: Visits,
    rows: Array,
    rng: np.random.Generator,
) -> Array:
    """Draw a marker's measurements at some visits."""
    place = specification.structure.markers[marker]
    data = specification.markers[marker].planned(visits, rows)
    return place.family.sample(rng, place.predictors(data, fixed, effects))


class Failures(NamedTuple):
    step: Array  # in which each subject fails
    cause: Array  # the process, from 1, or 0 for none
    share: Array  # of that step's hazard that had passed


def _intervals_at(intervals: Intervals, subjects: slice, times: Array) -> Array:
    offsets = intervals.offsets[subjects.start : subjects.stop + 1]
    if offsets[-1] - offsets[0] == len(offsets) - 1:
        return offsets[:-1, None]
    times = times[owners(offsets)] if len(times) > 1 else times
    start = intervals.start[offsets[0] : offsets[-1], None]
    begun = (start < times) | (start == intervals.start[offsets[owners(offsets)], None])
    return offsets[:-1, None] - 1 + np.add.reduceat(begun, offsets[:-1] - offsets[0], dtype=int)


def draw_failures(
    specification: Specification,
    parameters: Parameters,
    cohort: Cohort,
    effects: Array,
    times: Array,
    masses: Array,
    rng: np.random.Generator,
    opening: Array | None = None,
    allowed: Array | None = None,
) -> Failures:
    """Draw events from a baseline with masses at (subjects or 1, steps) times.

    The masses are (strata, steps, causes), or by subject in place of strata if the times are.
    A subject is at risk only after ``opening`` steps, which need not be a whole number, and
    only of the (subjects, processes) that are ``allowed``.
    """
    structure = specification.structure
    n = len(cohort)
    thresholds, uniforms = rng.exponential(size=n), rng.random(n)
    opening = np.zeros(n) if opening is None else opening
    size = max(1, BLOCK_SIZE // (4 * masses[0].size))
    parts = []
    for start in range(0, n, size):
        subjects = slice(start, min(start + size, n))
        own = times[subjects] if len(times) > 1 else times
        interval = _intervals_at(cohort.intervals, subjects, own)
        points = cohort.hazard_design(interval, own)
        relative = safe_exp(log_relative_hazard(structure, parameters, points, effects[subjects]))
        row = np.arange(n)[subjects, None] if len(times) > 1 else cohort.intervals.stratum[interval]
        hazards = relative.swapaxes(1, 2) * masses[row, np.arange(times.shape[1])]
        exposed = np.clip(np.arange(1, times.shape[1] + 1) - opening[subjects, None], 0, 1)
        hazards = (
            hazards * exposed[:, :, None] * (1 if allowed is None else allowed[subjects, None])
        )
        cumulative = hazards.sum(axis=2).cumsum(axis=1)
        threshold = thresholds[subjects]
        step = (cumulative[:, :-1] < threshold[:, None]).sum(axis=1)
        at = np.arange(len(step)), step
        by_cause = hazards[at].cumsum(axis=1)
        cause = 1 + (by_cause[:, :-1] < uniforms[subjects, None] * by_cause[:, -1:]).sum(axis=1)
        share = 1 - exposed[at] * (cumulative[at] - threshold) / np.maximum(by_cause[:, -1], 1e-200)
        parts.append((step, cause * (cumulative[at] >= threshold), np.clip(share, 0, 1)))
    return Failures(*map(np.concatenate, zip(*parts, strict=True)))


def found_at_visits(
    outcomes: Outcomes, subject: Array, times: Array, entry: Array, ends: Array
) -> Outcomes:
    """Widen each event to the examinations around it: these visits, entry and censoring."""
    left = np.maximum(entry, 0)
    right = ends.astype(float)
    is_before = times < outcomes.time[subject]
    np.maximum.at(left, subject[is_before], times[is_before])
    np.minimum.at(right, subject[~is_before], times[~is_before])
    return Outcomes(outcomes.event, right, np.where(outcomes.event > 0, left, right))
