"""Survival, cumulative incidence and cumulative hazard from the landmark on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skjoint._engine.likelihood.posterior import Posterior
from skjoint._engine.likelihood.rules import heavy_tail_rules, prediction_rules
from skjoint._engine.likelihood.standard_form import StandardForm, quadrature_dimensions
from skjoint._fitting.result import Fit
from skjoint._model.cohort import Cohort
from skjoint._model.hazard import log_relative_hazard
from skjoint._model.linalg import row_forms
from skjoint._prediction.histories import Histories
from skjoint._prediction.states import Paths, TerminalCurves
from skjoint._prediction.steps import EXACT_UP_TO, PIECE, Steps, even_cuts, on_finer_grid
from skjoint._prediction.times import rank_among
from skjoint._prediction.walk import walk
from skjoint._threads import one_blas_thread
from skjoint._typing import Array

_FEW_STEPS, _MANY_STEPS = 8, 512  # over all of follow-up
_NO_RISK = -50.0  # the score in a state from which the cause was never seen
_TOLERANCE = 8e-5  # in a probability
_GRID_TOLERANCE = 1e-3  # that estimate is the last term kept, far above the first one left out
# For each rule but the finest, the most posterior deviation of a log hazard that it can follow.
# Markers that are not plainly Gaussian give heavier tails, and so lower limits.
_MOST_SPREAD, _MOST_SPREAD_WITH_TAILS = (1.2, 1.55), (0.82, 1.0)
_MOST_STEIN, _HEAVY_TAILS = 3e-4, 5e-3


def is_small(fit: Fit, form: StandardForm) -> bool:
    """Say whether a study is small enough to be predicted without any short cut."""
    n_events = fit.events.counts.sum() / fit.weights[0]
    return bool(n_events <= EXACT_UP_TO and len(form.grid.slots.times) <= 2 * EXACT_UP_TO)


@dataclass(frozen=True)
class Curves:
    """Curves at some times, under one value of the parameters.

    Subjects for whom the steps or the grid prove too coarse are walked again with finer ones.
    """

    form: StandardForm
    cohort: Cohort
    wanted: Array  # the ranks of the times among the baseline's
    by_cause: bool
    as_hazards: bool
    n_steps: int | None  # None for every time
    n_causes: int

    @property
    def _interpolates(self) -> bool:
        return self.n_steps is not None and len(self.wanted) > self.n_steps >= _MANY_STEPS

    @property
    def _splits(self) -> bool:
        return self._interpolates or (self.by_cause and self.n_causes > 1)

    @cached_property
    def _steps(self) -> Steps:
        slots = self.form.grid.slots
        first = int(slots.rank(self.cohort.end.min()))
        last, cuts = max(first, int(self.wanted.max())), self.wanted
        if self.n_steps is None:
            adds_up = not self._splits and not self.form.structure.varies_in_time
            return Steps(self.form, first, last, cuts if adds_up else None, self.n_causes)
        if self._splits:
            even = even_cuts(slots, self.n_steps)
            cuts = even if self._interpolates else np.append(even, cuts)
        return Steps(self.form, first, last, cuts, self.n_causes)

    @cached_property
    def _with_finer_grid(self) -> "Curves":
        return replace(self, form=on_finer_grid(self.form))

    @cached_property
    def _with_more_steps(self) -> "Curves":
        n_steps = 3 * (self.n_steps or 0)
        return replace(self, n_steps=n_steps if n_steps < len(self.form.grid.slots.times) else None)

    def __call__(self, subjects: Array, effects: Array, weights: Array | None) -> Array:
        """Return (subjects, 1 + causes, times, nodes) curves; row 0 is for any cause.

        With ``weights`` the nodes are averaged, and the last axis has length one. The rows of the
        causes mean nothing unless they were asked for.
        """
        (n, _, n_nodes), steps = effects.shape, self._steps
        # Single precision is far faster, and costs less accuracy than long steps do.
        precision = float if self.n_steps is None or self.as_hazards else np.float32
        rows = self.n_causes * (min(len(steps) + 1, 16) if self._splits else 6)
        size = max(1, min(PIECE // (n_nodes * rows), 8 * PIECE // len(self.wanted)))
        n_rows = 1 + (self.n_causes if self.by_cause else 0)
        result = np.empty((n, n_rows, len(self.wanted), n_nodes if weights is None else 1))
        is_rough, is_long = np.zeros((2, n), bool)
        for start in range(0, n, size):
            own = slice(start, start + size)
            chances = None if weights is None else weights[own]
            values = effects[own].astype(precision)
            walked = walk(
                steps, self.cohort, subjects[own], values, chances, self._splits, self._interpolates
            )
            is_rough[own] = walked.grid_error > _GRID_TOLERANCE
            is_long[own] = walked.split_error + walked.inner_error > _TOLERANCE
            if not (is_rough[own] | is_long[own]).all():
                result[own] = self._read(walked.rises, subjects[own])[:, :n_rows]
        for again, is_grid in ((is_rough, True), (is_long & ~is_rough, False)):
            if again.any():
                finer = self._with_finer_grid if is_grid else self._with_more_steps
                chances = None if weights is None else weights[again]
                result[again] = finer(subjects[again], effects[again], chances)
        return result

    @cached_property
    def _cuts(self) -> tuple[Array, Array]:
        """The ranks at which the curves are computed, and where the wanted ones are among them."""
        cuts = self._steps.cuts
        wanted = np.clip(self.wanted, cuts[0], cuts[-1])
        is_cut = np.zeros(cuts[-1] + 1, bool)
        is_cut[cuts] = is_cut[wanted] = True
        return np.flatnonzero(is_cut), np.cumsum(is_cut)[wanted] - 1

    def _spread(self, rises: Array, subjects: Array) -> Array:
        """Spread each step's rises over its parts, in proportion to the baseline's masses."""
        slots, intervals, cuts = self.form.grid.slots, self.cohort.intervals, self._cuts[0]
        stratum = intervals.stratum[intervals.last[subjects]]
        start = slots.rank(self.cohort.end[subjects])
        firsts = np.searchsorted(cuts, self._steps.cuts)
        result = np.empty((*rises.shape[:2], len(cuts) - 1, rises.shape[3]))
        for code in np.unique(stratum):
            own, rows = slots.stratum == code, np.flatnonzero(stratum == code)
            masses = np.zeros((slots.n_processes, len(slots.times)))
            masses[slots.process[own], slots.time_index[own]] = self.form.masses[own]
            ahead = np.arange(cuts[-1]) >= start[rows, None, None]
            parts = np.add.reduceat(masses[: self.n_causes, : cuts[-1]] * ahead, cuts[:-1], axis=2)
            totals = np.add.reduceat(parts, firsts[:-1], axis=2)
            rates = rises[rows] / np.where(totals > 0, totals, np.inf)[..., None]
            result[rows] = np.repeat(rates, np.diff(firsts), axis=2) * parts[..., None]
        return result

    def _read(self, rises: Array, subjects: Array) -> Array:
        """Turn the rises over the steps into curves at the wanted times."""
        rises, (cuts, wanted) = rises.transpose(2, 0, 1, 3), self._cuts
        total = rises.sum(axis=1, keepdims=True)
        if not self.as_hazards:  # the causes' rises become their incidences'
            reached = np.cumsum(total, axis=2)
            rises = rises / (total + 1e-300) * np.exp(total - reached) * -np.expm1(-total)
        if len(cuts) > len(self._steps.cuts):
            rises = self._spread(rises, subjects)
        curves = np.zeros((len(rises), 1 + rises.shape[1], len(cuts), rises.shape[3]))
        np.cumsum(rises, axis=2, out=curves[:, 1:, 1:])
        if self.as_hazards:
            curves[:, 0] = curves[:, 1:].sum(axis=1)
        else:  # summed from the end, so that a small survival keeps its digits
            curves[:, 0, :-1], curves[:, 0, -1] = rises.sum(axis=1), np.exp(-total.sum(axis=(1, 2)))
            alive = np.cumsum(curves[:, 0, ::-1], axis=1)[:, ::-1]
            curves[:, 0] = alive / alive[:, :1]
        curves = curves.take(wanted, axis=2)
        return curves if self.as_hazards else np.minimum(curves, 1, out=curves)


def _ranks(form: StandardForm, times: Array) -> Array:
    slots = form.grid.slots  # a smooth baseline's are quadrature nodes, which no time ties with
    return slots.rank(times) if form.baseline.n_reported else rank_among(times, slots.times)


def terminal_curves(
    histories: Histories, form: StandardForm, times: Array, by_cause: bool, as_hazards: bool = False
) -> Curves | TerminalCurves:
    """Return what computes survival and the incidences, given the random effects."""
    processes, cohort = histories.fit.specification.processes, histories.cohort
    wanted = _ranks(form, times)
    if processes.states:
        return TerminalCurves(form, cohort, processes, histories.states, wanted, as_hazards)
    n_steps = _MANY_STEPS if as_hazards or len(wanted) > _MANY_STEPS else _FEW_STEPS
    steps = None if is_small(histories.fit, form) else n_steps
    return Curves(form, cohort, wanted, by_cause, as_hazards, steps, processes.n_causes)


def _hazard_spread(cohort: Cohort, posterior: Posterior, horizon: float) -> Array:
    """Return the largest posterior deviation of a log hazard between landmark and horizon."""
    form, subjects = posterior.placed.form, posterior.placed.block.subjects
    landmarks = cohort.end[subjects, None]
    shares = np.linspace(0, 1, 3 if form.structure.varies_in_time else 1)
    times = landmarks + shares * np.maximum(horizon - landmarks, 0)
    points = cohort.hazard_design(cohort.intervals.last[subjects, None], times)
    loadings = log_relative_hazard(form.structure, form.parameters, points)[1]
    loadings = loadings.reshape(*loadings.shape[:2], -1)
    loadings = np.broadcast_to(loadings, (len(landmarks), *loadings.shape[1:]))
    return np.sqrt(np.abs(row_forms(loadings, posterior.covariance, loadings)).max(axis=1))


def _rule_suffices(
    level: int | None, cohort: Cohort, posterior: Posterior, horizon: float
) -> Array:
    """Say for whom a rule gives about four decimals. The limits were found by trial.

    ``level`` is the place of a coarse rule, or None for the usual fine one.
    """
    if level is None:
        return np.asarray(np.abs(posterior.errors).max(axis=(1, 2)) < _HEAVY_TAILS)
    spread = _hazard_spread(cohort, posterior, horizon)
    stein = np.abs(posterior.errors).max(axis=(1, 2)) * np.maximum(spread, 0.6) ** 4
    limits = _MOST_SPREAD_WITH_TAILS if posterior.placed.markers else _MOST_SPREAD
    return np.asarray((stein < _MOST_STEIN) & (spread < limits[level]))


def _posterior_means(
    histories: Histories, curves: Curves | Paths, times: Array, rows: int | slice
) -> Array:
    """Average some rows of curves over each subject's posterior, by the first rule that will do."""
    form = histories.form
    rules = prediction_rules(quadrature_dimensions(form.structure))
    if is_small(histories.fit, form) or (
        isinstance(curves, Curves) and curves.n_steps != _FEW_STEPS
    ):
        rules = rules[-1:]
    n_coarse, rules = len(rules) - 1, rules + heavy_tail_rules(rules[0].n_dimensions)
    horizon = min(times.max(), form.grid.slots.times[-1])
    pending, result = np.arange(len(histories.order)), np.zeros(0)
    for level, rule in enumerate(rules):
        some, is_done = histories.take(pending) if level else histories, np.ones(len(pending), bool)
        for block, nodes in some.posteriors(len(times) // rule.n_nodes, rule):
            if level < len(rules) - 1:
                is_done[block.subjects] = _rule_suffices(
                    level if level < n_coarse else None, some.cohort, nodes.posterior, horizon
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
    paths = Paths(form, histories.cohort, processes, histories.states, _ranks(form, times))
    return _posterior_means(histories, paths, times, rows)


def _log_levels(fit: Fit, times: Array) -> Array:
    """Return the (times, processes) terms that turn centred log relative hazards into scores.

    A cause has another baseline in each state, so its whole size is then part of the score.
    """
    if not fit.specification.processes.states:
        parameters = fit.parameters
        return fit.specification.reference_log_hazard(parameters.fixed, parameters.hazard, times)
    return np.log(np.bincount(fit.baseline.slots.process, fit.form.masses))[None]


@one_blas_thread()
def predict_risk(histories: Histories, cause: int) -> Array:
    """Return the expected log relative hazard of a cause, counted from zero, at the landmarks."""
    fit, cohort, processes = histories.fit, histories.cohort, histories.fit.specification.processes
    is_own = processes.possible_in(histories.states) & processes.ending_in(cause + 1)
    parts = []
    for block, nodes in histories.posteriors():
        times = histories.landmarks[block.subjects]
        points = cohort.hazard_design(cohort.intervals.last[block.subjects, None], times[:, None])
        offset, loadings = log_relative_hazard(fit.form.structure, fit.parameters, points)
        random = (loadings[..., 0] * nodes.posterior.mean[:, :, None]).sum(axis=1)
        scores, own = offset[..., 0] + _log_levels(fit, times) + random, is_own[block.subjects]
        parts.append(np.where(own.any(axis=1), np.where(own, scores, 0).sum(axis=1), _NO_RISK))
    return histories.assemble(parts)


@one_blas_thread()
def predict_effects(histories: Histories) -> tuple[Array, Array]:
    """Return the posterior means and standard deviations of the random effects."""
    scaling = histories.fit.specification.effect_scaling
    parts = [
        np.stack(nodes.posterior.moments_of(scaling), 1) for _, nodes in histories.posteriors()
    ]
    both = histories.assemble(parts)
    return both[:, 0], np.sqrt(both[:, 1])
