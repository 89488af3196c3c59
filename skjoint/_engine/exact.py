"""The deterministic fits: climb under one rule after another until the answer stops moving."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from skjoint._engine.ascent import Ascent, Breakdown, evaluate_on_fine_grid
from skjoint._engine.divergence import has_lost_frailty
from skjoint._engine.errors.observed import final_information
from skjoint._engine.evaluation import Evaluation, Problem
from skjoint._engine.nodes import GradedRule, HermiteRule, Rule, SobolRule
from skjoint._engine.progress import LARGE, Ending, Run
from skjoint._engine.start import carry_over
from skjoint._model.grid import TimeGrid
from skjoint._typing import Array

# The error, in standard errors, that may remain under the last rule.
_SETTLED_QUADRATURE = 0.015
_SETTLED_SAMPLING = 0.04
_UNSETTLED = 0.3
_LARGE_MOVE, _CAUTION = 0.15, 10  # in standard errors, and how much stricter to be after it
# The last changes in the estimates and the likelihood, were every subject to move as much.
_SETTLED_MOMENTS, _SETTLED_LIKELIHOOD = 0.02, 0.15
_CLOSE_ENOUGH = 0.1  # standard errors, for the information to serve the standard errors too
# Sampling error is far above the usual tolerance, so iterating down to that would buy nothing.
_SAMPLING_TOLERANCE_FACTOR = 10
_ROUGH_TOLERANCE = 0.3
_MISJUDGED = 10  # times the tolerance: borrowed curvatures made the score look smaller than it is
_WORTH_IMITATING = 2.5  # times the cost of a pass
_PILOT_STEP, _PILOT_ITERATIONS = 16, 60

# Takes the number of subjects, and gives rules from coarse to fine.
RulesFor = Callable[[int], Sequence[Rule]]


def _has_cliff(moves: list[Array]) -> bool:
    """Say whether the second refinement still moved the estimates far.

    The posteriors then have cliffs. Errors swing in sign, and two rules can agree by chance.
    """
    return len(moves) > 1 and bool(moves[1][0] > _LARGE_MOVE)


def _graded(before: Evaluation, after: Evaluation, finer: Rule, has_cliff: bool) -> Rule:
    """Give a finer rule only to the subjects whose results the last refinement still moved."""
    rule = after.rule
    if not isinstance(finer, HermiteRule) or not isinstance(rule, GradedRule | HermiteRule):
        return finer
    in_moments, in_likelihood = (
        np.abs(after.by_subject(name) - before.by_subject(name))
        for name in ("excess", "log_likelihood")
    )
    n, caution = len(in_likelihood), _CAUTION if has_cliff else 1
    is_moving = in_moments.max(axis=(1, 2)) > _SETTLED_MOMENTS / np.sqrt(n) / caution
    is_moving |= in_likelihood > _SETTLED_LIKELIHOOD / n / caution
    orders = rule.orders if isinstance(rule, GradedRule) else rule.order
    return GradedRule(finer.n_dimensions, np.where(is_moving, finer.order, orders))


def _refine(ascent: Ascent, rule: Rule) -> Array:
    """Switch to a finer rule; return how far that moves the estimates and the likelihood."""
    gradient, log_likelihood = ascent.update.gradient, ascent.evaluation.log_likelihood
    ascent.switch(rule)
    variances = ascent.update.variances
    step = ascent.solve(ascent.update.gradient - gradient)[: len(variances)]
    move = np.abs(step / np.sqrt(variances)).max(initial=0)
    return np.array([move, abs(ascent.evaluation.log_likelihood - log_likelihood)])


def _remaining_errors(moves: list[Array]) -> Array:
    """Sum the moves still to come, if each shrinks as the last did, but not too hopefully."""
    ratio = 0.4 if len(moves) == 1 else np.clip(moves[-1] / (moves[-2] + 1e-300), 0.2, 0.6)
    earlier = 0.2 * moves[-2] if _has_cliff(moves) else 0
    return np.maximum(moves[-1] * ratio / (1 - ratio), earlier)


def _pass_cost(problem: Problem, rule: Rule) -> float:
    """Guess a pass's time, in units of one hazard at one node."""
    structure, n = problem.structure, len(problem.cohort)
    points = len(problem.partition.cells.panel) * problem.grid.n_points * structure.n_processes
    pairs = zip(structure.markers, problem.cohort.markers, strict=True)
    rows = sum(
        0 if m.is_conjugate else 4 * (n if m.reduces_to_sums else len(d.y)) for m, d in pairs
    )
    return 2e6 + 1000 * n + (points + rows + 4 * n) * (rule.n_nodes + 30)


def _has_strayed(ascent: Ascent, before: Evaluation) -> bool:
    """Return to the rule of ``before``, and say whether a cheap one has led downhill."""
    try:
        ascent.switch(before.rule, fresh=True)
    except Breakdown:
        return True
    return ascent.evaluation.log_likelihood < before.log_likelihood - ascent.slack


def _climb(run: Run, ascent: Ascent, coarser: Sequence[Rule], tolerance: float) -> bool:
    """Reach the root of the present rule's score, by way of a cheap rule if that saves time."""
    rule, problem = ascent.evaluation.rule, run.problem
    cost = _pass_cost(problem, rule)
    cheap = [coarser[0], *(one for one in coarser if 12 * _pass_cost(problem, one) < cost)][-1]
    if cost > _WORTH_IMITATING * _pass_cost(problem, cheap):
        while (distance := ascent.distance) > tolerance:
            before, n_iterations = ascent.evaluation, len(run.history)
            ascent.imitate(cheap)
            arrived = run.climb(ascent, max(0.5 * tolerance, 0.003 * distance), is_final=False)
            has_ended = not arrived and run.ending is not Ending.STALLED
            if _has_strayed(ascent, before) or (not has_ended and ascent.distance > distance):
                run.forget(n_iterations)
                ascent.go_back(before)
                break
            if has_ended:
                return False
            run.amend(ascent.update, ascent.distance, n_iterations)
            if ascent.distance > 0.5 * distance:  # the cheap rule is no guide here
                break
    return run.climb(ascent, tolerance, is_final=tolerance < _ROUGH_TOLERANCE)


def _refresh(ascent: Ascent) -> None:
    """Find the curvatures where the climb stands, if they were borrowed from elsewhere."""
    if ascent.evaluation.curvatures.parameters is not ascent.evaluation.parameters:
        ascent.switch(ascent.evaluation.rule, fresh=True)


def _leave_saddle(run: Run, ascent: Ascent, finer: Sequence[Rule], tolerance: float) -> bool:
    """Climb again under a finer rule if the information shows that this is no maximum.

    Along a direction that the data barely determine, a rule's small error can move the root far.
    """
    if run.se not in ("observed", "robust") or run.information or not finer:
        return True
    run.information = final_information(run.problem, ascent.evaluation, run.se)
    if not run.information.is_indefinite:
        return True
    ascent.switch(finer[0], fresh=True)
    arrived = run.climb(ascent, tolerance)
    _refresh(ascent)
    run.information = final_information(run.problem, ascent.evaluation, run.se, finer[0])
    return arrived


def _pilot(run: Run, rules_for: RulesFor) -> int:
    """Start a large fit from a fit to some of its subjects, and return the rule to begin with."""
    problem = run.problem
    if run.start is not None or len(problem.cohort) < LARGE:
        return 0
    subject = np.unique(problem.cohort.owner, return_inverse=True)[1]  # a pilot's have gaps
    cohort = problem.cohort.take(np.flatnonzero(subject % _PILOT_STEP == 0))
    n_events = np.bincount(
        cohort.events.process,
        cohort.prior_weights[cohort.events.subject] > 0,
        problem.structure.n_processes,
    )
    if n_events.min() < 50 or min(len(marker.y) for marker in cohort.markers) < 200:
        return 0
    baseline = problem.baseline.for_cohort(cohort)
    grid = TimeGrid.coarse(baseline.slots, problem.structure.varies_in_time)
    small = Problem(cohort, problem.structure, baseline, grid, problem.pool, problem.single)
    pilot = Run(small, _PILOT_ITERATIONS)
    try:
        found = fit_by_rules(pilot, rules_for, _ROUGH_TOLERANCE)
    except Breakdown:
        return 0
    if pilot.ending is not Ending.CONVERGED:
        return 0
    run.start = carry_over(problem, found.parameters, baseline.slots, found.form.masses)
    return max(pilot.level - 1, 0)


def _without_frailty(run: Run, rules_for: RulesFor, tolerance: float) -> Evaluation:
    """Fit again from the start, with the frailty's associations held at zero.

    Its variance is then free to reach zero. Otherwise the associations grow as it shrinks, along a
    ridge on which the frailty is that of a single terminal event, which the data cannot show.
    """
    run.forget(0)
    run.held = run.problem.structure.is_of_frailty
    if run.start is not None:
        structure = run.problem.structure
        kept = structure.hazard_matrix(~run.held)
        run.start = replace(run.start, hazard=run.start.hazard * kept)
    return _up_the_ladder(run, rules_for, tolerance)


def fit_by_rules(run: Run, rules_for: RulesFor, tolerance: float) -> Evaluation:
    """Maximise the likelihood, using as many of the rules, coarse to fine, as it takes."""
    found = _up_the_ladder(run, rules_for, tolerance)
    if not has_lost_frailty(found):
        return found
    return _without_frailty(run, rules_for, tolerance)


def _up_the_ladder(run: Run, rules_for: RulesFor, tolerance: float) -> Evaluation:
    problem, rules = run.problem, rules_for(len(run.problem.cohort))
    sampled, cheap, first = isinstance(rules[0], SobolRule), rules, _pilot(run, rules_for)
    tolerance *= _SAMPLING_TOLERANCE_FACTOR if sampled else 1
    run.tolerance = tolerance
    run.asked = rules[0] if len(rules) == 1 else None
    allowed_move = _SETTLED_SAMPLING if sampled else _SETTLED_QUADRATURE
    allowed_change = (0.2 if sampled else 0.05) * max(1, np.sqrt(len(problem.cohort) / 1000))
    parameters, near = run.starting_point()
    start = evaluate_on_fine_grid(problem, parameters, rules[first], near)
    ascent = Ascent(problem, start, run.held)
    run.foot = ascent.evaluation.log_likelihood, parameters
    del near, start
    errors, moves, climbing = np.zeros(2), [], True
    try:
        finer = rules[min(first + 1, len(rules) - 1)]
        for level in range(first + 1, len(rules)):
            climbing = _climb(run, ascent, cheap, max(_ROUGH_TOLERANCE, tolerance))
            # A coarse rule may have no root where a finer one has.
            if not climbing and run.ending is not Ending.STALLED:
                break
            cheap, before, run.level = (
                cheap if climbing else rules[level:],
                ascent.evaluation,
                level,
            )
            moves.append(_refine(ascent, finer))
            errors, climbing = _remaining_errors(moves), True
            if errors[0] < allowed_move and errors[1] < allowed_change:
                break
            finer = rules[min(level + 1, len(rules) - 1)]
            finer = _graded(before, ascent.evaluation, finer, _has_cliff(moves))
        is_large = len(problem.cohort) >= LARGE
        if (
            climbing
            and is_large
            and run.se in ("observed", "robust")
            and _climb(run, ascent, cheap, _CLOSE_ENOUGH)
        ):
            run.information = final_information(problem, ascent.evaluation, run.se, run.asked)
            ascent.use_newton(run.information.newton())
        climbing = climbing and _climb(run, ascent, cheap, tolerance)
        _refresh(ascent)
        if climbing and ascent.distance > _MISJUDGED * tolerance:
            ascent.go_back(ascent.evaluation)
            climbing = _climb(run, ascent, cheap, tolerance)
            _refresh(ascent)
        climbing = climbing and _leave_saddle(run, ascent, rules[run.level + 1 :][1:2], tolerance)
        if climbing:
            run.ending = Ending.CONVERGED if errors[0] < _UNSETTLED else Ending.UNSETTLED_INTEGRAL
    except Breakdown:
        run.ending = Ending.STALLED
    if run.ending is not Ending.DIVERGED:
        run.still_finite(run.watchdog.flat_direction(ascent.update))
    return ascent.evaluation
