"""What a fit to some of the subjects lends to a large fit: a start, and the information."""

import numpy as np

from skjoint._engine.information.observed import Observed
from skjoint._engine.likelihood.evaluation import Evaluation, Problem
from skjoint._model.time.grid import TimeGrid
from skjoint._model.time.slots import runs
from skjoint._typing import Array

PILOT_STEP = 16  # a pilot has one subject in so many
_FEWEST_EVENTS, _FEWEST_ROWS = 50, 200  # of each kind, for a start to be of any use
_WELL_INFORMED = 4  # the least curvature: a standard error of a half, in scaled parameters


def pilot_problem(problem: Problem) -> Problem | None:
    """Return the same model for some of the subjects, if they hold enough to fit it."""
    subject = np.unique(problem.cohort.owner, return_inverse=True)[1]  # a pilot's have gaps
    cohort = problem.cohort.take(np.flatnonzero(subject % PILOT_STEP == 0))
    events, structure = cohort.events, problem.structure
    is_counted = cohort.prior_weights[events.subject] > 0
    if np.bincount(events.process, is_counted, structure.n_processes).min() < _FEWEST_EVENTS:
        return None
    if any(len(marker.y) < _FEWEST_ROWS for marker in cohort.markers):
        return None
    baseline = problem.baseline.for_cohort(cohort)
    grid = TimeGrid.coarse(baseline.slots, structure.varies_in_time)
    penalty = problem.penalty and problem.penalty.settled(1 / PILOT_STEP)
    return Problem(cohort, structure, baseline, grid, problem.pool, problem.single, penalty)


def _at_more_jumps(follow: Array, pilot: Problem, whole: Problem) -> Array:
    """Give each jump of a Cox baseline the row of the pilot's next jump on the same curve."""
    few, many = pilot.baseline.slots, whole.baseline.slots
    n_curves = few.n_processes * few.n_strata
    result = np.zeros((len(many), follow.shape[1]))
    for known, wanted in zip(runs(few.curve, n_curves), runs(many.curve, n_curves), strict=True):
        if len(times := few.time[known]):
            result[wanted] = follow[known][np.searchsorted(times[:-1], many.time[wanted])]
    return result


def lent_information(
    found: Observed, pilot: Problem, whole: Problem, at: Evaluation
) -> Observed | None:
    """Scale a pilot's information up to the whole cohort, if it is fit to take steps by."""
    if not found.least_curvature > _WELL_INFORMED:
        return None  # a rare covariate, for one, may be missing from the pilot
    scale, baseline = len(whole.cohort) / len(pilot.cohort), whole.baseline
    follow = found.follow if baseline.is_smooth else _at_more_jumps(found.follow, pilot, whole)
    return Observed(scale * found.profile, follow, baseline.solver(at.expected, at.counts))
