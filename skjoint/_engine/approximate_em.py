"""The approximate EM algorithm of Murray and Philipson (2023).

Plain EM moves slowly and its rule stops it early, so the start and the length of each step are
part of the estimator. Neither may be improved without changing the published numbers.
"""

from dataclasses import dataclass, replace

import numpy as np

from skjoint._engine.ascent import Ascent, Breakdown, evaluate_on_fine_grid
from skjoint._engine.coordinates import Coordinates
from skjoint._engine.evaluation import Evaluation, Problem
from skjoint._engine.mcem import changes_are_small, take_em_step
from skjoint._engine.nodes import ModeRule, Rule
from skjoint._engine.progress import Ending, Run
from skjoint._engine.start import rough_parameters
from skjoint._engine.update import Curvature, Update
from skjoint._model.families import Binomial, Gaussian, Poisson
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
    scores_at_mode: bool  # for Poisson markers


class _SeparateModels(Problem):
    """The markers as unrelated mixed models, with the score of the Laplace likelihood."""

    def __init__(self, joint: Problem) -> None:
        within_markers = np.zeros_like(joint.structure.in_covariance)
        for marker in joint.structure.markers:
            within_markers[marker.effects, marker.effects] = True
        in_covariance = joint.structure.in_covariance & within_markers
        structure = replace(joint.structure, in_covariance=in_covariance)
        super().__init__(joint.cohort, structure, joint.grid, joint._pool)

    def evaluate(
        self,
        parameters: Parameters,
        rule: Rule,
        near: Evaluation | None = None,
        tolerance: float | None = None,
    ) -> Evaluation:
        """Add what EM leaves out: the curvature at the mode changes as the mode moves."""
        evaluation = super().evaluate(parameters, rule, near, tolerance)
        totals = evaluation.totals
        excess = totals.excess + totals.skew + totals.skew.T
        return replace(evaluation, totals=totals._replace(excess=excess))


def _advance(problem: Problem, here: Evaluation, target: Parameters) -> Evaluation:
    """Evaluate at the target, or as far towards it as the likelihood can be computed."""
    coordinates = Coordinates(problem.structure, problem.events)
    step = coordinates.pack(target) - coordinates.pack(here.parameters)
    for _ in range(_MAX_HALVINGS):
        try:
            return evaluate_on_fine_grid(problem, target, here.rule, here)
        except Breakdown:
            step /= 2
            target = coordinates.move(here.parameters, step)
    raise Breakdown


def _separate_fits(run: Run, rule: ModeRule) -> Evaluation:
    """Fit each marker's mixed model, and the hazard without association."""
    separate = _SeparateModels(run.problem)
    first = evaluate_on_fine_grid(separate, rough_parameters(separate), rule, None)
    ascent = Ascent(separate, first, hold_association=True)
    for _ in range(_SEPARATE_FIT_STEPS):
        diverging = run.watchdog.out_of_bounds(ascent.update) is not None
        if diverging or ascent.distance < _START_TOLERANCE or not ascent.step():
            break
    return ascent.evaluation


def _starting_point(run: Run, rule: ModeRule, coordinates: Coordinates) -> Evaluation:
    """Join the separate fits through their predicted effects, then fit the hazard to those."""
    problem, structure = run.problem, run.problem.structure
    near = _separate_fits(run, rule)
    modes = near.by_subject("mode")
    modes = modes - modes.mean(axis=0)
    between = structure.in_covariance & ~near.form.structure.in_covariance
    covariance = np.where(between, modes.T @ modes / len(modes), near.parameters.covariance)
    root = structure.pattern.root_of(covariance)
    near = evaluate_on_fine_grid(problem, replace(near.parameters, root=root), rule, near)
    fixed, _, in_root = structure.spans
    for _ in range(_HAZARD_STEPS):
        update = Update(near, coordinates)
        step = update.solve(update.gradient)
        step[fixed] = step[in_root] = 0
        near = _advance(problem, near, coordinates.move(near.parameters, step))
    return near


def _fixed_effects_step(problem: Problem, update: Update, scores_at_mode: bool) -> Array:
    """Return Newton's step on the expected log likelihood of the complete data."""
    evaluation, structure = update.evaluation, problem.structure
    totals, modes = evaluation.totals, evaluation.by_subject("mode")
    scores, information = totals.fixed_scores.copy(), totals.complete_information.copy()
    for marker, data in zip(structure.markers, problem.cohort.markers, strict=True):
        if isinstance(marker.family, Gaussian):
            design = data.dispersion_fixed
            information[marker.dispersion, marker.dispersion] = 0.5 * design.T @ design
        # Plain scores drift, so markers that the paper does not cover keep the corrected ones.
        if not (marker.is_conjugate or isinstance(marker.family, (Binomial, Poisson))):
            continue
        scores[marker.fixed] += totals.score_correction[marker.fixed]
        if scores_at_mode and isinstance(marker.family, Poisson):
            eta, zeta = marker.predictors(data, evaluation.parameters.fixed, modes)
            scores[marker.mean] = marker.family.evaluate(data.y, eta, zeta)[1] @ data.mean_fixed
    scores += update.gradient[structure.spans[0]] - totals.fixed_scores  # through the hazard
    return Curvature(information, scores, 1.5).solve(scores)


def fit_by_approximate_em(run: Run, recipe: Recipe) -> None:
    """Iterate at least four times, and then until the changes are small.

    A warm start is not used: the fit would stop near it, and a bootstrap would show too little
    spread.
    """
    problem, structure = run.problem, run.problem.structure
    coordinates = Coordinates(structure, problem.events)
    near = _starting_point(run, recipe.rule, coordinates)
    try:
        for iteration in range(1, run.max_iter + 1):
            update = Update(near, coordinates, spread_share=1)
            step = update.solve(update.gradient)
            step[structure.spans[0]] = _fixed_effects_step(problem, update, recipe.scores_at_mode)
            target = take_em_step(update, step)
            old, new = near.parameters.to_vector(structure), target.to_vector(structure)
            near = _advance(problem, near, target)
            arrived = Update(near, coordinates)
            if not run.record(arrived, arrived.distance):
                break
            is_met = changes_are_small(old, new, recipe.absolute_tol, recipe.relative_tol)
            if is_met and iteration >= _FEWEST_ITERATIONS:
                run.ending = Ending.CONVERGED
                break
    except Breakdown:
        run.ending = Ending.STALLED
    run.evaluation = near
    if run.ending is not Ending.DIVERGED:
        run.still_finite(run.watchdog.flat_direction(Update(near, coordinates)))
