"""The approximate EM algorithm of Murray and Philipson (2023).

Plain EM moves slowly and its rule stops it early, so the start and the length of each step are
part of the estimator. Neither may be improved without changing the published numbers.
"""

from dataclasses import dataclass, replace

import numpy as np

from skjoint._engine.likelihood.evaluation import AskedRule, Curvatures, Evaluation, Problem
from skjoint._engine.likelihood.rules import ModeRule
from skjoint._engine.optimise.ascent import Ascent, Breakdown, evaluate_on_fine_grid
from skjoint._engine.optimise.mcem import changes_are_small, take_em_step
from skjoint._engine.optimise.progress import Ending, Run
from skjoint._engine.optimise.start import rough_parameters
from skjoint._engine.optimise.update import Curvature, Update
from skjoint._model.covariance import CovariancePattern
from skjoint._model.parameters import Parameters
from skjoint._typing import Array

_FEWEST_ITERATIONS = 4
_START_TOLERANCE = 0.05  # standard errors
_SEPARATE_FIT_STEPS = 100
_HAZARD_STEPS = 3
_MAX_HALVINGS = 6


@dataclass(frozen=True)
class Recipe:
    """The settings of ``Laplace``."""

    rule: ModeRule
    absolute_tol: float
    relative_tol: float
    scores_at_mode: bool  # for the families whose ``published_score`` is taken there


class _SeparateModels(Problem):
    """The markers as unrelated mixed models, with the score of the Laplace likelihood."""

    def __init__(self, joint: Problem) -> None:
        is_free = joint.structure.covariance.is_free
        within_markers = np.zeros_like(is_free)
        for marker in joint.structure.markers:
            within_markers[marker.effects, marker.effects] = True
        structure = replace(joint.structure, covariance=CovariancePattern(is_free & within_markers))
        super().__init__(joint.cohort, structure, joint.baseline, joint.grid, joint.pool)
        self.penalty = joint.penalty

    def evaluate(
        self,
        parameters: Parameters,
        rule: AskedRule,
        near: Evaluation | None = None,
        tolerance: float | None = None,
        borrowed: Curvatures | None = None,
    ) -> Evaluation:
        """Add what EM leaves out: the curvature at the mode changes as the mode moves."""
        evaluation = super().evaluate(parameters, rule, near, tolerance)  # the skew must be fresh
        totals, skew = evaluation.totals, evaluation.curvatures.information.skew
        excess = totals.excess + skew + skew.T
        return replace(evaluation, totals=totals._replace(excess=excess))


def _advance(problem: Problem, here: Evaluation, target: Parameters) -> Evaluation:
    """Evaluate at the target, or as far towards it as the likelihood can be computed."""
    structure = problem.structure
    step = target.coordinates(structure) - here.parameters.coordinates(structure)
    for _ in range(_MAX_HALVINGS):
        try:
            return evaluate_on_fine_grid(problem, target, here.rule, here)
        except Breakdown:
            step /= 2
            target = here.parameters.moved(structure, step)
    raise Breakdown


def _separate_fits(run: Run, rule: ModeRule) -> Evaluation:
    """Fit each marker's mixed model, and the hazard without association."""
    separate = _SeparateModels(run.problem)
    first = evaluate_on_fine_grid(separate, rough_parameters(separate), rule, None)
    ascent = Ascent(separate, first, held=separate.structure.is_association)
    for _ in range(_SEPARATE_FIT_STEPS):
        diverging = run.watchdog.out_of_bounds(ascent.update) is not None
        if diverging or ascent.distance < _START_TOLERANCE or not ascent.step():
            break
    return ascent.evaluation


def _starting_point(run: Run, rule: ModeRule) -> Evaluation:
    """Join the separate fits through their predicted effects, then fit the hazard to those.

    Between two markers, D is the covariance over subjects of the posterior modes of b.
    """
    problem, structure = run.problem, run.problem.structure
    near = _separate_fits(run, rule)
    modes = near.by_subject("mode")
    moments = np.atleast_2d(np.cov(modes.T, aweights=problem.cohort.weights, bias=True))
    between = structure.covariance.is_free & ~near.form.structure.covariance.is_free
    covariance = np.where(between, moments, near.parameters.covariance)
    root = structure.covariance.root_of(covariance)
    near = evaluate_on_fine_grid(problem, replace(near.parameters, root=root), rule, near)
    fixed, _, in_root, _ = structure.spans
    for _ in range(_HAZARD_STEPS):
        update = Update(near)
        step = update.solve(update.gradient)
        step[fixed] = step[in_root] = 0
        near = _advance(problem, near, near.parameters.moved(structure, step))
    return near


def _fixed_effects_step(problem: Problem, update: Update, scores_at_mode: bool) -> Array:
    """Return Newton's step for the complete data: (sum_i h_i)^-1 sum_i E[s_i]."""
    evaluation, structure = update.evaluation, problem.structure
    totals, modes = evaluation.totals, evaluation.by_subject("mode")
    scores = totals.fixed_scores.copy()
    information = evaluation.curvatures.information.complete.copy()
    for marker, data in zip(structure.markers, problem.cohort.markers, strict=True):
        weights = problem.cohort.weights[data.subject]
        if marker.family.is_normal:
            design = data.dispersion_fixed
            information[marker.dispersion, marker.dispersion] = 0.5 * (design.T * weights) @ design
        # Plain scores drift, so markers that the paper does not cover keep the corrected ones.
        if marker.family.published_score is None or marker.has_random_dispersion:
            continue
        scores[marker.fixed] += evaluation.curvatures.information.score_correction[marker.fixed]
        if scores_at_mode and marker.family.published_score == "mode":
            at = marker.predictors(data, evaluation.parameters.fixed, modes)
            scores[marker.mean] = (
                weights * marker.family.evaluate(data.y, at)[1][0]
            ) @ data.mean_fixed
    scores += update.gradient[structure.spans.fixed] - totals.fixed_scores  # through the hazard
    return Curvature(information, scores, 1.5).solve(scores)


def fit_by_approximate_em(run: Run, recipe: Recipe) -> Evaluation:
    """Iterate at least four times, and then until the changes are small.

    A warm start is not used: the fit would stop near it, and a bootstrap would show too little
    spread.
    """
    problem, structure = run.problem, run.problem.structure
    near = _starting_point(run, recipe.rule)
    try:
        for iteration in range(1, run.max_iter + 1):
            update = Update(near, spread_share=1)
            step = update.solve(update.gradient)
            step[structure.spans.fixed] = _fixed_effects_step(
                problem, update, recipe.scores_at_mode
            )
            target = take_em_step(update, step)
            old, new = near.parameters.to_vector(structure), target.to_vector(structure)
            near = _advance(problem, near, target)
            arrived = Update(near)
            if not run.record(arrived, arrived.distance):
                break
            is_met = changes_are_small(old, new, recipe.absolute_tol, recipe.relative_tol)
            if is_met and iteration >= _FEWEST_ITERATIONS:
                run.ending = Ending.CONVERGED
                break
    except Breakdown:
        run.ending = Ending.STALLED
    if run.ending is not Ending.DIVERGED:
        run.still_finite(run.watchdog.flat_direction(Update(near)))
    return near
