"""Measurements of a finished fit that do not rest on how the climb judged itself."""

import numpy as np

from skjoint._engine.information.subject_scores import within_mixtures
from skjoint._engine.likelihood.blocks import Partition
from skjoint._engine.likelihood.evaluation import Evaluation, Problem
from skjoint._engine.likelihood.standard_form import StandardForm
from skjoint._engine.likelihood.terms.nonlinear_hazard import hazard_term
from skjoint._engine.optimise.divergence import FLAT
from skjoint._model.baselines.smooth import SmoothBaseline
from skjoint._model.cohort import Cohort
from skjoint._typing import Array

_SAMPLE = 1000  # subjects, spread over the cohort, and as many again with the highest hazards


def cumulative_hazards(cohort: Cohort, form: StandardForm, effects: Array) -> Array:
    """Return the cumulative hazards of all processes, at (subjects, effects, nodes) values of b."""
    partition = Partition(cohort, form.structure, form.grid)
    u = form.inverse_factor[form.n_closed :] @ effects
    parts = []
    for span in partition.spans():
        term = hazard_term(form, partition.hazard(span))
        parts.append([term.increments(node).sum(axis=1) for node in np.moveaxis(u[span], 2, 0)])
    return np.concatenate(parts, axis=1).T


def _audited(evaluation: Evaluation) -> tuple[Array, Array]:
    """Choose subjects to check, and return how many subjects each stands for."""
    highest = np.concatenate([k.relative_hazard.max(axis=(1, 2)) for k in evaluation.subjects])
    step = 1 + len(highest) // (2 * _SAMPLE)
    stands_for = np.zeros(len(highest))
    stands_for[::step] = step
    stands_for[np.argsort(highest)[-_SAMPLE:]] = 1
    chosen = np.flatnonzero(stands_for)
    return chosen, stands_for[chosen]


def grid_error(problem: Problem, evaluation: Evaluation) -> float:
    """Return how far the log likelihood moves on a finer grid, or infinity if it is impossible.

    Only the cumulative hazards depend on the grid, so they are compared at the posterior modes.
    Interpolation can turn a steep one negative, which would reward the fit for making it steeper.
    """
    form = evaluation.form
    if form.grid.is_exact.all() and not form.baseline.is_smooth:
        return 0.0
    chosen, stands_for = _audited(evaluation)
    cohort = problem.cohort if len(chosen) == len(problem.cohort) else problem.cohort.take(chosen)
    modes = evaluation.by_subject("mode")[chosen]
    weights = evaluation.by_subject("weight")[chosen] * stands_for
    baseline = form.baseline.refined(cohort)
    grid = form.grid.moved_to(baseline.slots)
    finer = StandardForm(form.structure, form.parameters, baseline, grid.halved(~grid.is_exact))
    used, truer = (cumulative_hazards(cohort, one, modes[..., None])[:, 0] for one in (form, finer))
    # An error of a hundredth of an event is within the grid's tolerance, whatever its sign.
    if (used * np.abs(weights)).min() < -0.01 or not np.isfinite(truer).all():
        return np.inf
    return float(abs(weights @ (truer - used)))


def open_in_baseline(problem: Problem, evaluation: Evaluation) -> Array:
    """Flag the parameters of a smooth baseline that the data do not determine.

    Either no event bears on one, which then runs to minus infinity, or it takes part in a change
    of the log hazard at the events' times that has next to no information. That happens to pieces
    between which interval-censored events cannot choose.
    """
    baseline, size = problem.baseline, problem.structure.n_parameters
    if not isinstance(baseline, SmoothBaseline):
        return np.zeros(0, dtype=bool)
    unseen = within_mixtures(problem, evaluation)[size:, size:] if problem.cohort.copies else None
    is_open = np.zeros(baseline.n_reported, dtype=bool)
    for rows, own, columns in baseline.parts:
        information = (columns.T * evaluation.expected[rows]) @ columns
        if unseen is not None:
            information -= unseen[own, own]
        at_events = columns[(baseline.widths[rows] == 0) | (evaluation.counts[rows] > 0)]
        values, axes = np.linalg.eigh(information)
        reach = np.abs(at_events @ axes).max(axis=0, initial=0).clip(max=1)  # log t is unbounded
        flat = axes[:, values < reach**2 / FLAT]
        only_harms = (columns >= 0).all(axis=0) & ~at_events.any(axis=0)
        is_open[own] = ((flat**2).sum(axis=1) > 0.01) | only_harms
    return is_open
