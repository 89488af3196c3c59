"""Rough starting values, from which the separate mixed and Cox fits begin."""

from dataclasses import replace

import numpy as np

from skjoint._engine.evaluation import Problem
from skjoint._model.cohort import MarkerData
from skjoint._model.events import EventTable
from skjoint._model.families import Binomial, Gaussian, GeneralizedPoisson
from skjoint._model.parameters import MarkerStructure, Parameters
from skjoint._typing import Array


def _least_squares(design: Array, response: Array) -> Array:
    return np.linalg.lstsq(design.T @ design, design.T @ response, rcond=None)[0]


def _spread_over(design: Array, variance: float) -> Array:
    """Return a covariance under which the design's effects add up to this variance."""
    size = design.shape[1]
    return variance / max(size, 1) * np.linalg.pinv(design.T @ design / len(design))


def _start_marker(marker: MarkerStructure, data: MarkerData, fixed: Array, prior: Array) -> None:
    family = marker.family
    working = family.working_response(data.y)
    if not isinstance(family, Gaussian):  # the log of one tiny value could swamp the rest
        working = np.maximum(working, np.quantile(working, 0.02))
    fixed[marker.mean] = _least_squares(data.mean_fixed, working)
    residual = working - data.mean_fixed @ fixed[marker.mean]
    total = within = float(np.mean(residual**2)) or 1.0
    if data.mean_random.shape[1]:
        # Half the squared change between visits is mostly measurement noise.
        changes = np.diff(residual)[np.diff(data.subject) == 0]
        within = float(np.mean(changes**2)) / 2 if len(changes) else total / 2
        within = float(np.clip(within, 1e-4 * total, 0.8 * total))
    between = 1.5 if isinstance(family, Binomial) else total - within
    prior[marker.mean_effects, marker.mean_effects] = _spread_over(data.mean_random, between)
    level = family.starting_dispersion(data.y, within)
    fixed[marker.dispersion] = _least_squares(data.dispersion_fixed, np.full(len(data.y), level))
    variance = 0.02 * (1 + level) ** 2 if isinstance(family, GeneralizedPoisson) else 0.3
    effects = marker.dispersion_effects
    prior[effects, effects] = _spread_over(data.dispersion_random, variance)


def _nelson_aalen(problem: Problem) -> Array:
    events, segments = problem.events, problem.cohort.segments
    size = len(events.counts) + 1
    enter, leave = (
        np.bincount(events.position(segments.stratum, events.rank(times)), minlength=size)
        for times in (segments.start, segments.stop)
    )
    return events.counts / np.cumsum(enter - leave)[:-1, None]


def rough_parameters(problem: Problem) -> Parameters:
    """Return moment estimates for the markers and a hazard without covariates."""
    structure = problem.structure
    fixed, prior = np.zeros(structure.n_fixed), np.zeros(structure.in_covariance.shape)
    for marker, data in zip(structure.markers, problem.cohort.markers, strict=True):
        _start_marker(marker, data, fixed, prior)
    root = structure.pattern.root_of(prior)
    return Parameters(fixed, np.zeros(structure.in_hazard.shape), root, _nelson_aalen(problem))


def carry_over(problem: Problem, parameters: Parameters, events: EventTable) -> Parameters:
    """Move parameters fitted with other event times to this problem's.

    The Nelson-Aalen jumps are rescaled to follow the earlier baseline over a few stretches of
    time, so that they are positive where this problem has events.
    """
    jumps = _nelson_aalen(problem)
    new_times, old_times = problem.events.slot_times, events.slot_times
    n_stretches = int(np.clip(problem.events.counts.sum(axis=0).min() // 20, 1, 32))
    edges = np.quantile(new_times, np.arange(1, n_stretches) / n_stretches)
    new, old = np.searchsorted(edges, new_times), np.searchsorted(edges, old_times)
    for cause in range(jumps.shape[1]):
        target = np.bincount(old, parameters.jumps[:, cause], n_stretches)
        current = np.bincount(new, jumps[:, cause], n_stretches)
        usable = (target > 0) & (current > 0)
        jumps[:, cause] *= np.divide(target, current, np.ones(n_stretches), where=usable)[new]
    return replace(parameters, jumps=jumps)


def faithful_grid(problem: Problem) -> None:
    """Halve panels until they reproduce the hazard's design at every event time.

    This finds the knots of splines and any other kink, whatever the formula.
    """
    cohort, times = problem.cohort, problem.events.times
    n_segments = len(cohort.segments.start)
    n_probes = int(np.clip(200_000 // len(times), 2, 32))
    probes = np.linspace(0, n_segments - 1, n_probes).astype(int)[:, None]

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
