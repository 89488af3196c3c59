"""The Monte Carlo EM algorithm of Hickey et al. (2018)."""

from dataclasses import dataclass, replace

import numpy as np

from skjoint._engine.information.subject_scores import profile_scores
from skjoint._engine.likelihood.evaluation import AskedRule, Evaluation, Problem
from skjoint._engine.likelihood.rules import ModeRule, RandomRule, Rule, SobolRule
from skjoint._engine.optimise.ascent import Ascent, Breakdown, evaluate_on_fine_grid
from skjoint._engine.optimise.progress import Ending, Run
from skjoint._engine.optimise.update import Curvature, Update
from skjoint._model.parameters import Parameters
from skjoint._typing import Array

_NEAR_ZERO = 0.1  # the mixed rule takes absolute changes for parameters smaller than this
_DENOMINATOR = 1e-3
_TIMES_RUNNING = 3
_GAUSS_NEWTON_STEP = 0.5
_CHECK_STEPS = 30
_HALF_AN_ERROR = 0.125  # the log likelihood lost half a standard error from the maximum


@dataclass(frozen=True)
class DrawSchedule:
    """The settings of ``MonteCarloEM``, with every default filled in."""

    draws: str
    n_draws: int
    max_draws: int
    burn_in: int
    growth: float
    stopping: str
    absolute_tol: float
    relative_tol: float
    update: str

    def rule(self, run: Run, n_draws: int, seed: int) -> Rule:
        size = run.problem.n_dimensions
        if size == 0:
            return ModeRule(0)
        if self.draws == "sobol":
            return SobolRule.seeded(len(run.problem.cohort), size, n_draws, seed)
        return RandomRule(size, n_draws, self.draws == "antithetic", seed)

    def is_met(self, old: Array, new: Array) -> bool:
        size = {"absolute": np.inf, "relative": 0.0, "mixed": _NEAR_ZERO}[self.stopping]
        return changes_are_small(old, new, self.absolute_tol, self.relative_tol, size)


def _relative_changes(old: Array, new: Array) -> Array:
    return np.abs(new - old) / (np.abs(old) + _DENOMINATOR)


def changes_are_small(
    old: Array, new: Array, absolute_tol: float, relative_tol: float, size: float = _NEAR_ZERO
) -> bool:
    """Judge parameters under ``size`` by |new - old|, and others by that / (|old| + 0.001)."""
    small = np.abs(new - old) < absolute_tol, _relative_changes(old, new) < relative_tol
    return bool(np.where(np.abs(old) < size, *small).all())


def _maximise(problem: Problem, update: Update, schedule: DrawSchedule) -> Parameters:
    """Return the parameters after one M-step: theta + (information)^-1 sum_i E[s_i].

    Under "gauss-newton" the hazard's information is sum_i E[s_i] E[s_i]', centred, and its step
    is halved.
    """
    evaluation, structure = update.evaluation, update.structure
    step = update.solve(update.gradient)
    hazard = structure.spans.hazard
    if schedule.update == "gauss-newton":
        scores = np.concatenate([part[:, hazard] for part in profile_scores(problem, evaluation)])
        score = update.profiled(update.gradient)
        scores -= scores.mean(axis=0)
        products = scores.T @ scores + evaluation.penalty_matrix
        step[hazard] = _GAUSS_NEWTON_STEP * Curvature(products, score, 2.0).solve(score)
        step[structure.spans.baseline] = update.baseline_step(update.gradient, step[hazard])
    return take_em_step(update, step)


def take_em_step(update: Update, step: Array) -> Parameters:
    """Move by ``step``, but fit D to sum_i w_i E[b b'] / sum_i w_i."""
    evaluation, structure = update.evaluation, update.structure
    step = step.copy()
    step[structure.spans.covariance] = 0
    factor, excess = evaluation.form.factor, evaluation.totals.excess
    moments = (excess + excess.T) / (2 * evaluation.totals.weight) + np.eye(len(factor))
    covariance = structure.covariance.fitted_to(factor @ moments @ factor.T)
    moved = evaluation.parameters.moved(structure, step)
    return replace(moved, root=structure.covariance.root_of(covariance))


def _variation(changes: list[float]) -> float:
    """Return the coefficient of variation, sd / mean, whose rise calls for more draws."""
    return float(np.std(changes, ddof=1) / (np.mean(changes) + 1e-300))


def _stopped_short(problem: Problem, evaluation: Evaluation) -> bool:
    """Check the stop by climbing on: where EM crawls, small changes do not mean a maximum."""
    ascent = Ascent(problem, evaluation)
    for _ in range(_CHECK_STEPS):
        if ascent.distance < 0.02 or not ascent.step():
            break
    return ascent.evaluation.log_likelihood - evaluation.log_likelihood > _HALF_AN_ERROR


def fit_by_sampling(
    run: Run, schedule: DrawSchedule, final_rule: AskedRule, seed: int
) -> Evaluation:
    """Iterate until the stopping rule holds three times running, after the burn-in.

    The likelihood and standard errors are then computed under ``final_rule``, free of noise.
    """
    problem = run.problem
    rng = np.random.default_rng(seed)
    near = run.first_pass(ModeRule(problem.n_dimensions))
    parameters = near.parameters
    n_draws, times_met = schedule.n_draws, 0
    changes: list[float] = []
    try:
        for iteration in range(schedule.burn_in + run.max_iter):
            rule = schedule.rule(run, n_draws, int(rng.integers(2**32)))
            near = evaluate_on_fine_grid(problem, parameters, rule, near)
            update = Update(near, spread_share=1)
            if not run.record(update, update.distance):
                break
            parameters = _maximise(problem, update, schedule)
            old = run.history[-1].values
            new = parameters.reported(problem.structure, problem.baseline)
            changes.append(float(_relative_changes(old, new).max(initial=0)))
            if iteration < schedule.burn_in:
                continue
            times_met = times_met + 1 if schedule.is_met(old, new) else 0
            if times_met == _TIMES_RUNNING:
                run.ending = Ending.CONVERGED
                break
            if len(changes) > 3 and _variation(changes[-3:]) > _variation(changes[-4:-1]):
                n_draws = min(n_draws + int(n_draws * schedule.growth), schedule.max_draws)
        near = evaluate_on_fine_grid(problem, parameters, final_rule, near)
        if run.ending is Ending.CONVERGED and _stopped_short(problem, near):
            run.ending = Ending.STOPPED_SHORT
    except Breakdown:
        run.ending = Ending.STALLED
    if run.ending is not Ending.DIVERGED:
        run.still_finite(run.watchdog.flat_direction(Update(near)))
    return near
