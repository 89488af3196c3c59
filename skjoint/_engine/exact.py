"""The deterministic fits: climb under one rule after another until the answer stops moving."""

from collections.abc import Sequence

import numpy as np

from skjoint._engine.ascent import Ascent, Breakdown, evaluate_on_fine_grid
from skjoint._engine.evaluation import Evaluation
from skjoint._engine.nodes import Rule, SobolRule
from skjoint._engine.progress import Ending, Run
from skjoint._typing import Array

# The error, in standard errors, that may remain under the last rule.
_SETTLED_QUADRATURE = 0.015
_SETTLED_SAMPLING = 0.04
_UNSETTLED = 0.3
# Sampling error is far above the usual tolerance, so iterating down to that would buy nothing.
_SAMPLING_TOLERANCE_FACTOR = 10
_ROUGH_TOLERANCE = 0.3


def _refine(ascent: Ascent, rule: Rule) -> Array:
    """Switch to a finer rule; return how far that moves the estimates and the likelihood."""
    gradient, log_likelihood = ascent.update.gradient, ascent.evaluation.log_likelihood
    ascent.switch(rule)
    variances = ascent.update.variances
    step = ascent.solve(ascent.update.gradient - gradient)[: len(variances)]
    move = np.abs(step / np.sqrt(variances)).max(initial=0)
    return np.array([move, abs(ascent.evaluation.log_likelihood - log_likelihood)])


def _remaining_errors(moves: Array, earlier: Array | None) -> Array:
    """Sum the moves still to come, if each shrinks as the last did, but not too hopefully."""
    ratio = 0.4 if earlier is None else np.clip(moves / (earlier + 1e-300), 0.2, 0.6)
    return moves * ratio / (1 - ratio)


def fit_by_rules(run: Run, rules: Sequence[Rule], tolerance: float) -> Evaluation:
    """Maximise the likelihood, using as many of the rules, coarse to fine, as it takes."""
    problem, sampled = run.problem, isinstance(rules[0], SobolRule)
    tolerance *= _SAMPLING_TOLERANCE_FACTOR if sampled else 1
    allowed_move = _SETTLED_SAMPLING if sampled else _SETTLED_QUADRATURE
    allowed_change = (0.2 if sampled else 0.05) * max(1, np.sqrt(len(problem.cohort) / 1000))
    parameters, near = run.starting_point()
    ascent = Ascent(problem, evaluate_on_fine_grid(problem, parameters, rules[0], near))
    del near
    errors, moves, climbing = np.zeros(2), None, True
    try:
        for rule in rules[1:]:
            climbing = run.climb(ascent, max(_ROUGH_TOLERANCE, tolerance), patience=15)
            # A coarse rule may have no root where a finer one has.
            if not climbing and run.ending is not Ending.STALLED:
                break
            earlier, moves = moves, _refine(ascent, rule)
            errors, climbing = _remaining_errors(moves, earlier), True
            if errors[0] < allowed_move and errors[1] < allowed_change:
                break
        if climbing and run.climb(ascent, tolerance):
            run.ending = Ending.CONVERGED if errors[0] < _UNSETTLED else Ending.UNSETTLED_INTEGRAL
    except Breakdown:
        run.ending = Ending.STALLED
    if run.ending is not Ending.DIVERGED:
        run.still_finite(run.watchdog.flat_direction(ascent.update))
    return ascent.evaluation
