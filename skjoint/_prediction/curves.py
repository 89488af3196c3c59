"""Survival, cumulative incidence and cumulative hazard from the landmark on."""

import numpy as np

from skjoint._engine.likelihood.posterior import Posterior
from skjoint._engine.likelihood.standard_form import StandardForm, quadrature_dimensions
from skjoint._fitting.result import Fit
from skjoint._model.cohort import Cohort
from skjoint._model.linalg import row_forms
from skjoint._model.parameters import linear_log_hazard, nonlinear_log_hazard
from skjoint._parallel import one_blas_thread
from skjoint._prediction.histories import Histories
from skjoint._prediction.rescue import is_rescue
from skjoint._prediction.rules import prediction_rules, reserve_rules, widest_spread
from skjoint._prediction.states import Paths, TerminalCurves
from skjoint._prediction.steps import EXACT_UP_TO
from skjoint._prediction.survival import FEW_STEPS, MANY_STEPS, Survival
from skjoint._prediction.times import rank_among
from skjoint._typing import Array

_NO_RISK = -50.0  # the score in a state from which the cause was never seen
# For each rule but the finest, the most posterior deviation of a log hazard that it can follow.
# Markers that are not plainly Gaussian give heavier tails, and so lower limits.
_MOST_SPREAD, _MOST_SPREAD_WITH_TAILS = (1.2, 1.55), (0.82, 1.0)
_MOST_STEIN, _HEAVY_TAILS = 3e-4, 5e-3
_DRAWS_OF_PATHS = 2048  # each needs a transition matrix at every step


def is_small(fit: Fit, form: StandardForm) -> bool:
    """Say whether a study is small enough to be predicted without any short cut."""
    n_events = fit.events.counts.sum() / fit.weights[0]
    return bool(n_events <= EXACT_UP_TO and len(form.grid.slots.times) <= 2 * EXACT_UP_TO)


def time_ranks(form: StandardForm, times: Array) -> Array:
    slots = form.grid.slots  # a smooth baseline's are quadrature nodes, which no time ties with
    return slots.rank(times) if form.baseline.is_smooth else rank_among(times, slots.times)


def terminal_curves(
    histories: Histories, form: StandardForm, times: Array, by_cause: bool, as_hazards: bool = False
) -> Survival | TerminalCurves:
    """Return what computes survival and the incidences, given the random effects."""
    processes, cohort = histories.fit.specification.processes, histories.cohort
    wanted = time_ranks(form, times)
    if processes.states or not processes.n_causes:
        return TerminalCurves(form, cohort, processes, histories.states, wanted, None, as_hazards)
    n_steps = MANY_STEPS if as_hazards or len(wanted) > MANY_STEPS else FEW_STEPS
    steps = None if is_small(histories.fit, form) else n_steps
    return Survival(form, cohort, wanted, by_cause, as_hazards, steps, processes.n_causes)


def _hazard_spread(cohort: Cohort, posterior: Posterior, horizon: float) -> Array:
    """Return the largest posterior deviation of a log hazard between landmark and horizon."""
    form, subjects = posterior.placed.form, posterior.placed.block.subjects
    landmarks = cohort.end[subjects, None]
    shares = np.linspace(0, 1, 3 if form.structure.varies_in_time else 1)
    times = landmarks + shares * np.maximum(horizon - landmarks, 0)
    points = cohort.hazard_design(cohort.intervals.last[subjects, None], times)
    loadings = linear_log_hazard(form.structure, form.parameters, points)[1]
    loadings = loadings.reshape(*loadings.shape[:2], -1)
    loadings = np.broadcast_to(loadings, (len(landmarks), *loadings.shape[1:]))
    return np.sqrt(np.abs(row_forms(loadings, posterior.covariance, loadings)).max(axis=1))


def _coarse_rule_suffices(
    level: int, cohort: Cohort, posterior: Posterior, horizon: float
) -> Array:
    """Say for whom a rule gives about four decimals. The limits were found by trial."""
    spread = _hazard_spread(cohort, posterior, horizon)
    stein = np.abs(posterior.stein_errors).max(axis=(1, 2)) * np.maximum(spread, 0.6) ** 4
    limits = _MOST_SPREAD_WITH_TAILS if posterior.placed.markers else _MOST_SPREAD
    return np.asarray((stein < _MOST_STEIN) & (spread < limits[level]))


def _fine_rule_suffices(level: int, histories: Histories, posterior: Posterior) -> Array:
    """Judge it over all of the study's follow-up, so that the times asked for change nothing."""
    spread = _hazard_spread(histories.cohort, posterior, histories.fit.baseline.slots.times[-1])
    stein = np.abs(posterior.stein_errors).max(axis=(1, 2))
    is_gentle = spread < widest_spread(posterior.stein_errors.shape[1], level)
    return np.asarray(is_gentle & ((level > 0) | (stein < _HEAVY_TAILS)))


def _posterior_means(
    histories: Histories, curves: Survival | Paths, times: Array, rows: int | slice
) -> Array:
    """Average some rows of curves over each subject's posterior, by the first rule that will do."""
    form = histories.form
    rules = prediction_rules(quadrature_dimensions(form.structure))
    has_many_steps = isinstance(curves, Survival) and curves.n_steps != FEW_STEPS
    # The limits of the coarse rules hold for a log hazard that is linear in the effects.
    if is_small(histories.fit, form) or has_many_steps or form.structure.nonlinear:
        rules = rules[-1:]
    n_coarse, dimensions = len(rules) - 1, rules[0].n_dimensions
    is_costly = isinstance(curves, Paths)
    rules += reserve_rules(dimensions, _DRAWS_OF_PATHS) if is_costly else reserve_rules(dimensions)
    horizon = min(times.max(), form.grid.slots.times[-1])
    pending = np.arange(len(histories.order))
    result = np.zeros(0)
    for level, rule in enumerate(rules):
        some, is_done = histories.take(pending) if level else histories, np.ones(len(pending), bool)
        for block, nodes in some.posteriors(len(times) // rule.n_nodes, rule):
            is_final = level == len(rules) - 1 or is_rescue(nodes)
            if not is_final and level < n_coarse:
                is_done[block.subjects] = _coarse_rule_suffices(
                    level, some.cohort, nodes.posterior, horizon
                )
            elif not is_final:
                is_done[block.subjects] = _fine_rule_suffices(
                    level - n_coarse, some, nodes.posterior
                )
            if not (done := is_done[block.subjects]).any():
                continue
            subjects = pending[block.subjects][done]
            values = curves(subjects, nodes.effects()[done], nodes.weights[done])[:, rows, :, 0]
            result = result if len(result) else np.empty((len(histories.order), *values.shape[1:]))
            result[histories.order[subjects]] = values
        pending = pending[~is_done]
        if not len(pending):
            break
    return result


@one_blas_thread()
def predict_curves(
    histories: Histories, times: Array, outcomes: int | slice, hazard: bool = False
) -> Array:
    """Return chosen rows of the (subjects, 1 + causes, times) curves; row 0 is for any cause."""
    histories = histories.reaching(times)
    curves = terminal_curves(histories, histories.form, times, outcomes != 0, hazard)
    return _posterior_means(histories, curves, times, outcomes)


@one_blas_thread()
def predict_paths(histories: Histories, times: Array, rows: int | slice) -> Array:
    """Return chosen rows of the chances of each state and cause, and then the expected count."""
    histories = histories.reaching(times)
    form, processes = histories.form, histories.fit.specification.processes
    paths = Paths(form, histories.cohort, processes, histories.states, time_ranks(form, times))
    return _posterior_means(histories, paths, times, rows)


@one_blas_thread()
def predict_next_event(histories: Histories, times: Array) -> Array:
    """Return the (subjects, times) chances of a move or a recurrence after the landmark."""
    histories = histories.reaching(times)
    form, processes = histories.form, histories.fit.specification.processes.up_to_the_first()
    paths = Paths(form, histories.cohort, processes, histories.states, time_ranks(form, times))
    return _posterior_means(histories, paths, times, paths.n_states)


def _log_levels(fit: Fit, times: Array) -> Array:
    """Return the (times, processes) terms that turn centred log relative hazards into scores.

    A cause has another baseline in each state, so its size over follow-up is part of the score.
    """
    if not fit.specification.processes.states:
        parameters = fit.parameters
        return fit.specification.reference_log_hazard(parameters.fixed, parameters.hazard, times)
    slots, smooth = fit.baseline.slots, fit.specification.smooth
    # A smooth baseline also has mass before the first entry, where the data say nothing of it.
    masses = fit.form.masses if smooth is None else fit.form.masses * (slots.time > smooth.start)
    return np.log(np.bincount(slots.process, masses))[None]


@one_blas_thread()
def process_scores(histories: Histories) -> Array:
    """Return (subjects, processes) expected log relative hazards at the landmarks, as centred."""
    fit, cohort = histories.fit, histories.cohort
    parts = []
    for block, nodes in histories.posteriors():
        last = cohort.intervals.last[block.subjects, None]
        points = cohort.hazard_design(last, histories.landmarks[block.subjects, None])
        model = fit.form.structure, fit.parameters, points
        offset, loadings = linear_log_hazard(*model)
        score = offset[..., 0] + (loadings[..., 0] * nodes.posterior.mean[:, :, None]).sum(1)
        if fit.form.structure.nonlinear:
            at_nodes = nonlinear_log_hazard(*model, nodes.effects())[:, :, 0]
            score += (at_nodes * nodes.weights[:, None]).sum(axis=2)
        parts.append(score)
    return histories.assemble(parts)


def predict_risk(histories: Histories, cause: int) -> Array:
    """Return the score of the process by which each subject can have the cause with this code."""
    processes, restore = histories.fit.specification.processes, np.argsort(histories.order)
    is_own = processes.possible_in(histories.states[restore]) & processes.ending_in(cause)
    scores = process_scores(histories) + _log_levels(histories.fit, histories.landmarks[restore])
    return np.where(is_own.any(axis=1), np.where(is_own, scores, 0).sum(axis=1), _NO_RISK)


def next_event_risk(histories: Histories) -> Array:
    """Return the log of the sum of the scores' exponentials, over what can happen next."""
    processes, restore = histories.fit.specification.processes, np.argsort(histories.order)
    scores = process_scores(histories) + _log_levels(histories.fit, histories.landmarks[restore])
    is_possible = processes.possible_in(histories.states[restore])
    return np.asarray(np.logaddexp.reduce(np.where(is_possible, scores, _NO_RISK), axis=1))


@one_blas_thread()
def predict_effects(histories: Histories) -> tuple[Array, Array]:
    """Return the posterior means and standard deviations of the random effects."""
    scaling = histories.fit.specification.effect_scaling
    parts = [
        np.stack(nodes.posterior.moments_of(scaling), 1) for _, nodes in histories.posteriors()
    ]
    both = histories.assemble(parts)
    return both[:, 0], np.sqrt(both[:, 1])
