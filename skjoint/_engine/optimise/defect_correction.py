"""Climbing to a fine rule's maximum mostly by the passes of a cheap one.

The difference between the two rules' scores changes slowly with the parameters. So the cheap score
plus that difference, held fixed, has nearly the fine score's root. One fine pass at the root renews
the difference. Numerical analysis calls this defect correction.
"""

from collections.abc import Sequence

import numpy as np

from skjoint._engine.likelihood.evaluation import Evaluation, Problem, UsedRule
from skjoint._engine.optimise.ascent import Ascent, Breakdown
from skjoint._engine.optimise.progress import Ending, Run

# Ratios of the cost of a fine pass to that of a cheap one.
_WORTHWHILE = 2.5  # below which the extra passes outweigh the saving
_AMPLE = 8  # at which a finer cheap rule costs little more, and is the better guide
# Of the score, in one run of cheap passes. The difference between the rules moves it about as much.
_REDUCTION = 0.03


def _pass_cost(problem: Problem, rule: UsedRule) -> float:
    """Guess a pass's time, in units of one hazard at one node."""
    structure, n = problem.structure, len(problem.cohort)
    points = len(problem.partition.cells.panel) * problem.grid.n_points * structure.n_processes
    points *= 2 * len(structure.nonlinear.fixed_predictors) if structure.nonlinear else 1
    pairs = zip(structure.markers, problem.cohort.markers, strict=True)
    rows = sum(
        0 if m.is_conjugate else 4 * (n if m.reduces_to_sums else len(d.y)) for m, d in pairs
    )
    return 2e6 + 1000 * n + (points + rows + 4 * n) * (rule.n_nodes + 30)


def _cheap_rules(problem: Problem, fine: UsedRule, guides: Sequence[UsedRule]) -> list[UsedRule]:
    """Return the guides that are worth trying, in the order in which to try them."""
    ratios = [_pass_cost(problem, fine) / _pass_cost(problem, one) for one in guides]
    first = max(sum(ratio > _AMPLE for ratio in ratios) - 1, 0)
    return list(guides[first : sum(ratio > _WORTHWHILE for ratio in ratios)])


def _has_strayed(ascent: Ascent, before: Evaluation, distance: float) -> bool:
    """Return to the rule of ``before``, and say whether the cheap one has led the wrong way."""
    try:
        ascent.switch(ascent.renewed(before.rule), fresh=True)
    except Breakdown:
        return True
    gain = ascent.evaluation.log_likelihood - before.log_likelihood
    return gain < -ascent.slack or (gain < 0 and ascent.distance > distance)


def climb_cheaply(
    run: Run, ascent: Ascent, guides: list[UsedRule], tolerance: float, is_final: bool
) -> bool:
    """Reach the root of the present rule's score, by way of a coarser guide if that saves time.

    A guide that fails is taken off the list, with any that are coarser still.
    """
    cheap = _cheap_rules(run.problem, ascent.evaluation.rule, guides)
    while cheap and (distance := ascent.distance) > tolerance:
        before = ascent.evaluation
        n_iterations = len(run.history)
        ascent.correct_defect_of(cheap[0])
        arrived = run.climb(ascent, max(0.5 * tolerance, _REDUCTION * distance), is_final=False)
        has_ended = not arrived and run.ending is not Ending.STALLED
        is_lost = not (arrived or has_ended) and ascent.distance > distance  # by its own account
        is_worse = is_lost or _has_strayed(ascent, before, np.inf if has_ended else distance)
        if is_worse:
            run.forget(n_iterations)
            ascent.go_back(before)
        elif has_ended:
            return False
        else:
            run.amend(ascent.update, ascent.distance, n_iterations)
        if is_worse or ascent.distance > 0.5 * distance:  # the cheap rule is no guide here
            failed = cheap.pop(0)
            guides[:] = [one for one in guides if one.n_nodes > failed.n_nodes]
            run.take_newton_steps_by(guides[0] if guides else before.rule)
    return run.climb(ascent, tolerance, is_final)
