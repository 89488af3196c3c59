"""Fitted values and residuals for subjects whose outcomes are known."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from skjoint._design.training import TrainingSet
from skjoint._engine.likelihood.posterior import Posterior, WeightedNodes
from skjoint._engine.likelihood.rules import hermite
from skjoint._engine.likelihood.scores import expected_events
from skjoint._fitting.result import Fit
from skjoint._model.cohort import Cohort, MarkerData
from skjoint._model.linalg import matvec
from skjoint._model.parameters import Parameters
from skjoint._model.structure import MarkerStructure
from skjoint._parallel import one_blas_thread
from skjoint._prediction.histories import Histories
from skjoint._typing import Array

_ORDER = 31
_LEAST_TAIL = 2.0**-53  # the least that can be told from a probability of one


def _cut_at(cohort: Cohort, entry: Array) -> Cohort:
    """Let no interval straddle entry. Each event is then in the last piece of its interval."""
    intervals, origin = cohort.intervals.cut(np.arange(len(cohort)), entry)
    holding = np.searchsorted(origin, cohort.events.interval, "right") - 1
    return replace(
        cohort,
        intervals=intervals,
        events=replace(cohort.events, interval=holding),
        hazard_design=lambda interval, times: cohort.hazard_design(origin[interval], times),
    )


def _after_entry(cohort: Cohort, entry: Array | None, posterior: Posterior) -> Array | int:
    """Flag a block's (subjects, 1, points) that follow entry, in a cohort from ``_cut_at``."""
    if entry is None:
        return 1
    block, grid = posterior.placed.block, posterior.placed.form.grid
    intervals = cohort.take(np.arange(block.subjects.start, block.subjects.stop)).intervals
    cells = grid.cells(intervals)
    flags = np.arange(block.hazard.panel.shape[1]) < np.diff(cells.offsets)[:, None]
    is_after = intervals.stop > entry[block.subjects][intervals.subject]
    flags[flags.copy()] = is_after[cells.interval]
    return flags.repeat(grid.n_points, axis=1)[:, None]


def posteriors_of(fit: Fit, training: TrainingSet, cohort: Cohort) -> Iterator[WeightedNodes]:
    visits = training.visits.of_subjects(cohort.owner)
    histories = Histories(fit, visits, cohort, np.arange(len(cohort)))
    return (nodes for _, nodes in histories.posteriors())


def with_unseen_times(fit: Fit, training: TrainingSet) -> Cohort:
    specification = fit.specification
    return specification.with_unseen_times(training.cohort(specification), training.outcomes)


def _split_at_entry(fit: Fit, training: TrainingSet) -> tuple[Cohort, Array | None]:
    """Return the cohort, and its entries if ``_after_entry`` must mask the time before them."""
    cohort, entry = with_unseen_times(fit, training), training.outcomes.entry
    # In a truncated population the hazard before entry informs the posterior, but is not counted.
    if entry is None or fit.specification.truncation != "population":
        return cohort, None
    return _cut_at(cohort, entry[cohort.owner]), entry[cohort.owner]


def _draw_unseen_times(cohort: Cohort, log_likelihood: Array, rng: np.random.Generator) -> Array:
    """Return the position of one copy of each subject, drawn by its posterior probability."""
    if not cohort.copies:
        return np.arange(len(cohort))
    # The copy with the largest log weight plus Gumbel noise is a draw of the unseen event time.
    keys = log_likelihood + cohort.copies.log_weight + rng.gumbel(size=len(cohort))
    order = np.lexsort((-keys, cohort.owner))
    return np.asarray(order[np.diff(cohort.owner[order], prepend=-1) > 0])


@one_blas_thread()
def posterior_summaries(fit: Fit, training: TrainingSet) -> tuple[Array, Array]:
    """Return the mean effects and expected hazards since entry, in the training set's order.

    Both are averaged over the unseen time of an interval-censored event.
    """
    cohort, entry = _split_at_entry(fit, training)
    parts = []
    for nodes in posteriors_of(fit, training, cohort):
        posterior = nodes.posterior
        expected = expected_events(posterior) * _after_entry(cohort, entry, posterior)
        parts.append((posterior.mean, expected.sum(axis=2), posterior.log_likelihood))
    effects, hazards, log_likelihood = map(np.concatenate, zip(*parts, strict=True))
    if cohort.copies:
        average = cohort.copies.averaging(log_likelihood)
        return average @ effects, average @ hazards
    return effects, hazards


@one_blas_thread()
def draw_effects(fit: Fit, training: TrainingSet, rng: np.random.Generator) -> Array:
    """Draw each subject's effects once from its posterior, in the training set's order."""
    cohort = with_unseen_times(fit, training)
    parts = [
        (nodes.draw_independently(rng), nodes.posterior.log_likelihood)
        for nodes in posteriors_of(fit, training, cohort)
    ]
    effects, log_likelihood = map(np.concatenate, zip(*parts, strict=True))
    return np.asarray(effects[_draw_unseen_times(cohort, log_likelihood, rng)])


@one_blas_thread()
def draw_hazards(fit: Fit, training: TrainingSet, rng: np.random.Generator) -> Array:
    """Return (subjects, processes) hazards since entry, at one draw of all that is unseen.

    Under a true model these are censored unit exponentials, which their posterior means are not.
    """
    cohort, entry = _split_at_entry(fit, training)
    parts = []
    for nodes in posteriors_of(fit, training, cohort):
        posterior = nodes.posterior
        form = posterior.placed.form
        u = matvec(form.inverse_factor[form.n_closed :], nodes.draw_independently(rng))
        increments = posterior.placed.hazard.term.increments(u)
        increments = increments.reshape(len(u), form.structure.n_processes, -1)
        increments = increments * _after_entry(cohort, entry, posterior)
        parts.append((increments.sum(axis=2), posterior.log_likelihood))
    hazards, log_likelihood = map(np.concatenate, zip(*parts, strict=True))
    return np.asarray(hazards[_draw_unseen_times(cohort, log_likelihood, rng)])


def normal_scores(
    place: MarkerStructure, data: MarkerData, fixed: Array, effects: Array, rng: np.random.Generator
) -> Array:
    """Return the normal quantile of a uniform draw between P(Y < y) and P(Y <= y)."""
    lower, upper = place.family.probability_range(data.y, place.predictors(data, fixed, effects))
    share = lower + rng.random(len(data.y)) * (upper - lower)
    return np.asarray(special.ndtri(np.clip(share, _LEAST_TAIL, 1 - _LEAST_TAIL)))


def population_moments(
    place: MarkerStructure, data: MarkerData, parameters: Parameters
) -> tuple[Array, Array]:
    """Return each measurement's mean and variance over the distribution of the random effects."""
    root, family = parameters.root, place.family
    at = place.predictors(data, parameters.fixed, np.zeros((len(data.offsets) - 1, len(root))))
    in_mean = data.mean_random @ root[place.mean_effects]
    in_dispersion = data.dispersion_random @ root[place.dispersion_effects]
    deviation = np.linalg.norm(in_mean, axis=1)
    along = (in_mean * in_dispersion).sum(axis=1) / np.maximum(deviation, 1e-300)
    across = np.sqrt(np.maximum((in_dispersion**2).sum(axis=1) - along**2, 0))
    points, weights = hermite(_ORDER, 1 + place.has_random_dispersion)
    centre = family.recorded_moments(at)[0]
    shift, square = np.zeros((2, len(centre)))
    for z, weight in zip(points.T, weights, strict=True):
        zeta = at.zeta + along * z[0] + across * z[-1]
        moved = at._replace(eta=at.eta + deviation * z[0], zeta=zeta)
        mean, variance = family.recorded_moments(moved)
        change = mean - centre
        shift += weight * change
        square += weight * (change**2 + variance)
    return centre + shift, square - shift**2


def marker_columns(
    place: MarkerStructure,
    data: MarkerData,
    parameters: Parameters,
    effects: Array,
    labels: list[str] | None,
) -> dict[str, Array]:
    """Return the columns of ``marker_residuals`` for one marker."""
    y, family = place.family.as_reported(data.y, labels)
    place, data = replace(place, family=family), replace(data, y=y)
    at = place.predictors(data, parameters.fixed, effects)
    levels = {
        "": place.family.recorded_moments(at),
        "population_": population_moments(place, data, parameters),
    }
    columns = {"observed": data.y}
    for prefix, (mean, variance) in levels.items():
        columns[f"{prefix}fitted"], columns[f"{prefix}residual"] = mean, data.y - mean
        columns[f"{prefix}pearson"] = (data.y - mean) / np.sqrt(np.maximum(variance, 1e-300))
    return columns
