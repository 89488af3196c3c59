"""Rough starting values, from which the separate mixed and Cox fits begin."""

from dataclasses import replace

import numpy as np

from skjoint._engine.likelihood.evaluation import Problem
from skjoint._engine.likelihood.reduction import event_counts
from skjoint._model.cohort import MarkerData
from skjoint._model.parameters import Parameters
from skjoint._model.structure import MarkerStructure, size_of
from skjoint._model.time.slots import Slots
from skjoint._typing import Array


def _least_squares(design: Array, response: Array) -> Array:
    return np.linalg.lstsq(design.T @ design, design.T @ response, rcond=None)[0]


def _spread_over(design: Array, variance: float) -> Array:
    """Return D = variance (Z'Z / rows)^-1 / columns, so that Z b has this mean variance."""
    size = design.shape[1]
    return variance / max(size, 1) * np.linalg.pinv(design.T @ design / len(design))


def _start_marker(marker: MarkerStructure, data: MarkerData, fixed: Array, prior: Array) -> None:
    """Fill in beta = (X'X)^-1 X'y for the working response y, and split its residual variance."""
    family = marker.family
    working = family.working_response(data.y, data.given) - data.given.get("offset", 0)
    fixed[marker.mean] = _least_squares(data.mean_fixed, working)
    residual = working - data.mean_fixed @ fixed[marker.mean]
    total = within = float(np.mean(residual**2)) or 1.0
    if data.mean_random.shape[1]:
        # Half the squared change between visits is mostly measurement noise.
        changes = np.diff(residual)[np.diff(data.subject) == 0]
        within = float(np.mean(changes**2)) / 2 if len(changes) else total / 2
        within = float(np.clip(within, 1e-4 * total, 0.8 * total))
    between = family.starting_spread(total - within)
    prior[marker.mean_effects, marker.mean_effects] = _spread_over(data.mean_random, between)
    level, variance = family.starting_dispersion(data.y, within)
    fixed[marker.dispersion] = _least_squares(data.dispersion_fixed, np.full(len(data.y), level))
    fixed[marker.shape] = family.starting_shape(data.y, size_of(marker.shape))
    effects = marker.dispersion_effects
    prior[effects, effects] = _spread_over(data.dispersion_random, variance)


def _seen(problem: Problem) -> tuple[Array, Array]:
    """Return each slot's weighted events, and the weight at risk, sum_i w_i Y_i(t)."""
    cohort, slots, events = problem.cohort, problem.baseline.slots, problem.cohort.events
    slot = slots.find(events.process, cohort.intervals.stratum[events.interval], events.time)
    counts = event_counts([(slot, cohort.prior_weights[events.subject])], len(slots))
    return counts, slots.number_at_risk(cohort)


def rough_parameters(problem: Problem) -> Parameters:
    """Return moment estimates for the markers and the likeliest baseline for r = 1."""
    structure = problem.structure
    # The markers overwrite their own variances, which leaves that of a frailty.
    fixed, prior = np.zeros(structure.n_fixed), 0.5 * np.eye(structure.n_effects)
    for marker, data in zip(structure.markers, problem.cohort.markers, strict=True):
        if len(data.y):  # the cohort of a recalibration may lack a marker
            _start_marker(marker, data, fixed, prior)
    root = structure.covariance.root_of(prior)
    baseline = problem.baseline.best_fit(*_seen(problem))
    return Parameters(fixed, np.zeros(structure.in_hazard.shape), root, baseline)


def carry_over(problem: Problem, parameters: Parameters, old: Slots, masses: Array) -> Parameters:
    """Move parameters whose baseline had these masses in other slots to this problem's.

    The baseline without covariates is rescaled to follow the earlier one over a few stretches of
    time, so that it is positive where this problem has events.
    """
    baseline, new, (counts, at_risk) = problem.baseline, problem.baseline.slots, _seen(problem)
    n_stretches = int(np.clip(np.bincount(new.process, counts).min() // 20, 1, 32))
    edges = np.quantile(new.time[counts > 0], np.arange(1, n_stretches) / n_stretches)
    here, there = (
        one.process * n_stretches + np.searchsorted(edges, one.time) for one in (new, old)
    )
    size = new.n_processes * n_stretches
    current = np.bincount(here, baseline.masses(baseline.best_fit(counts, at_risk)), size)
    target = np.bincount(there, masses, size)
    ratios = np.divide(target, current, np.ones(size), where=(target > 0) & (current > 0))
    return replace(parameters, baseline=baseline.best_fit(counts, at_risk / ratios[here]))


def faithful_grid(problem: Problem) -> None:
    """Halve panels until they reproduce the hazard's design at every event time.

    This finds the knots of splines and any other kink, whatever the formula.
    """
    cohort, times = problem.cohort, problem.baseline.slots.times
    n_intervals = len(cohort.intervals.start)
    n_probes = int(np.clip(200_000 // len(times), 2, 32))
    probes = np.linspace(0, n_intervals - 1, n_probes).astype(int)[:, None]

    def design(at: Array) -> Array:
        parts = cohort.hazard_design(probes, at[None])
        return np.concatenate([part.reshape(-1, len(at)) for part in parts if part.shape[2] > 1])

    grid = problem.grid
    if grid.is_exact.all():
        return
    exact = design(times)
    allowed = 2e-4 * np.ptp(exact, axis=1, keepdims=True) + 1e-8 * np.abs(exact[:, :1]) + 1e-300
    while True:
        at_points = design(grid.points.ravel()).reshape(len(exact), *grid.points.shape)
        rough = np.zeros(len(grid.points), dtype=bool)
        for panel in np.flatnonzero(~grid.is_exact):
            inside = slice(grid.edges[panel], grid.edges[panel + 1])
            errors = at_points[:, panel] @ grid.time_basis[inside].T - exact[:, inside]
            rough[panel] = (np.abs(errors) > allowed).any()
        if not rough.any():
            break
        grid = grid.halved(rough)
    if grid is not problem.grid:
        problem.use_grid(grid)
