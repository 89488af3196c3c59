"""Fitting interval-censored events with few copies, and checking the result against many.

The times at which a subject is copied must suit any hazard, so they are many. For given parameters
a few will do. Laplace's approximation serves to choose them, since its error hardly changes from
one time to the next.
"""

from dataclasses import replace

import numpy as np

from skjoint._engine.likelihood.evaluation import Evaluation, Problem
from skjoint._engine.likelihood.rules import ModeRule
from skjoint._engine.optimise.ladder import Move
from skjoint._engine.optimise.update import Update
from skjoint._model.copies import with_fewer_times
from skjoint._model.parameters import Parameters

# Three copies moved fits of 300 subjects by 0.002 standard errors, and a fourth by a tenth of that.
_FEW, _MANY_SUBJECTS = 3, 2000
# The first is the whole length of the move, which is a few times that of any one estimate.
_ALLOWED = Move(0.03, 0.05)
# Of all the copies. A second try that keeps more saves too little to risk its failing.
_WORTH_RETRYING = 0.4
_MODE_TOLERANCE = 1e-4  # in posterior deviations, which leaves less than that in a log likelihood


def thinning_orders(whole: Problem) -> list[int]:
    """Return the numbers of copies in each stretch of time that are worth trying, in turn.

    A tolerance that rules out single precision rules this out too.
    """
    if not whole.single or whole.cohort.copies is None:
        return []
    few = _FEW + (whole.cohort.n_subjects > _MANY_SUBJECTS)
    sizes = np.bincount(whole.cohort.copies.stretch)
    limits = {few: 1, 2 * few: _WORTH_RETRYING}
    return [
        order for order, share in limits.items() if sizes.clip(0, order).sum() < share * sizes.sum()
    ]


def _laplace(problem: Problem, parameters: Parameters) -> Evaluation:
    return problem.evaluate(parameters, ModeRule(problem.n_dimensions, 3), None, _MODE_TOLERANCE)


def thinned(whole: Problem, parameters: Parameters, order: int) -> Problem | None:
    """Return the problem with so many copies in each stretch of time, unless they overflow."""
    found = _laplace(whole, parameters)
    if not np.isfinite(found.log_likelihood):
        return None
    cohort, terms = with_fewer_times(whole.cohort, found.by_subject("log_likelihood"), order)
    assert cohort.copies is not None
    baseline = whole.baseline.for_cohort(cohort)
    problem = replace(
        whole, cohort=cohort, baseline=baseline, grid=whole.grid.moved_to(baseline.slots)
    )
    log_weight = terms - _laplace(problem, parameters).by_subject("log_likelihood")
    is_alone = np.bincount(cohort.copies.mixture)[cohort.copies.mixture] == 1
    copies = cohort.copies._replace(log_weight=np.where(is_alone, 0, log_weight))
    return replace(problem, cohort=replace(cohort, copies=copies))


def thinning_error(whole: Problem, thin: Problem, at: Evaluation) -> Move:
    """Say how far all the copies would move a fit that was made with a few."""
    whole.use_grid(thin.grid.moved_to(whole.baseline.slots))
    many, few = (_laplace(problem, at.parameters) for problem in (whole, thin))
    change = many.gradient - few.gradient
    distance = np.sqrt(abs(change @ Update(at).solve(change)))
    return Move(distance, abs(many.log_likelihood - few.log_likelihood))


def is_negligible(error: Move, stands_for: float) -> bool:
    """Say so of an error in a cohort each of whose subjects stands for so many."""
    return bool(
        error.estimates * np.sqrt(stands_for) < _ALLOWED.estimates
        and error.log_likelihood * stands_for < _ALLOWED.log_likelihood
    )
