"""A marker's mean over a population and over the prior of the random effects."""

import numpy as np

from skjoint._design.markers import Marker
from skjoint._engine.likelihood.rules import hermite
from skjoint._fitting.result import Fit
from skjoint._model.cohort import MarkerData
from skjoint._model.families import Predictors
from skjoint._model.structure import MarkerStructure
from skjoint._prediction.mean_curves import mean_columns
from skjoint._prediction.planned import planned_data, planned_given, warn_if_never_usable
from skjoint._prediction.trajectories import visits_on_grid
from skjoint._typing import Array
from skjoint.effects._delta import changes_along, error_axes
from skjoint.effects._population import Population

_PIECE = 2**15  # rows at the nodes


def columns_of_means(fit: Fit) -> list[str]:
    names = []
    for marker in fit.specification.markers:
        names += mean_columns(marker) + marker.mean.random.variables
        if marker.response.distribution.mean_needs_dispersion:
            names += marker.dispersion.random.variables
    return names


def _rule(place: MarkerStructure, deviation: float) -> tuple[Array, Array]:
    """Return nodes for predictors whose standard deviation is at most this.

    The trapezoidal rule is good to 1e-6 for a logistic function if its steps are 1.4 in the
    predictor, and reaches far enough for an exponential, whose mass moves out by the deviation.
    """
    family = place.family
    if family.in_marker_units:  # the mean is linear
        return hermite(1, 1)
    step, reach = min(1, 1.4 / (deviation + 1e-9)), 5 + deviation * (not family.is_bounded)
    line = step * np.arange(-np.ceil(reach / step), np.ceil(reach / step) + 1)
    has_two = family.mean_needs_dispersion and place.has_random_dispersion
    points = np.reshape(np.meshgrid(*[line] * (1 + has_two)), (1 + has_two, -1))
    weights = np.exp(-0.5 * (points**2).sum(axis=0))
    return points, weights / weights.sum()


def _spreads(place: MarkerStructure, data: MarkerData, covariance: Array) -> list[Array]:
    """Return each row's triangular root of the covariance of its two predictors."""
    z, v = data.mean_random, data.dispersion_random
    mean, dispersion = place.mean_effects, place.dispersion_effects
    deviation = np.sqrt((z @ covariance[mean, mean] * z).sum(axis=1).clip(0))
    along = (z @ covariance[mean, dispersion] * v).sum(axis=1) / deviation.clip(1e-150)
    rest = (v @ covariance[dispersion, dispersion] * v).sum(axis=1) - along**2
    return [deviation, along, np.sqrt(rest.clip(0))]


def _parts_of_means(
    fit: Fit,
    place: MarkerStructure,
    data: MarkerData,
    shares: Array,
    rule: tuple[Array, Array],
    vector: Array,
) -> Array:
    """Return the (rows, forecasts, times) parts of the means, at a value of ``Fit.vector``."""
    structure, (points, weights) = fit.specification.structure, rule
    covariance = structure.covariance.matrix(vector[structure.spans.covariance])
    at = place.predictors(data, vector, np.zeros((len(shares), structure.n_effects)))
    columns = [at.eta, at.zeta, *_spreads(place, data, covariance)]
    parts, size = [], max(1, _PIECE // len(weights))
    for start in range(0, len(at.eta), size):
        eta, zeta, deviation, along, across = (one[start : start + size, None] for one in columns)
        given = {name: values[start : start + size, None] for name, values in at.given.items()}
        if place.family.mean_needs_dispersion:
            zeta = zeta + along * points[0] + across * points[-1]
        moved = Predictors(eta + deviation * points[0], zeta, at.shape, given)
        parts.append([values @ weights for values in place.family.forecast(moved, None)])
    means = np.concatenate(parts, axis=1)
    return np.asarray(shares[:, None] * means.reshape(len(means), len(shares), -1)).swapaxes(0, 1)


def _planned(fit: Fit, marker: Marker, people: Population, level: int, times: Array) -> MarkerData:
    time_col, visits = fit.specification.schema.time_col, people.at(level)
    planned = visits_on_grid(visits, times, time_col)
    given = planned_given(marker.response, visits, planned, time_col, with_limits=False)
    return planned_data(marker, planned, given, with_dispersion=False)


def marker_means(fit: Fit, index: int, people: Population, times: Array) -> tuple[Array, Array]:
    """Return (forecasts, times, levels) means, and their changes along each axis of error."""
    structure, marker = fit.specification.structure, fit.specification.markers[index]
    place = structure.markers[index]
    warn_if_never_usable(marker.response, people.visits, fit.specification.schema.time_col)
    is_own = np.isin(structure.covariance.free, np.r_[place.effects]).all(axis=0)
    is_own &= not place.family.in_marker_units
    axes = error_axes(
        fit, np.r_[place.fixed, structure.spans.covariance.start + np.flatnonzero(is_own)]
    )
    rules, parts = [], []
    for level in range(len(people.values)):
        data = _planned(fit, marker, people, level, times)
        rules.append(_rule(place, np.abs(_spreads(place, data, fit.parameters.covariance)).max()))
        parts.append(_parts_of_means(fit, place, data, people.shares, rules[-1], fit.vector))
    by_row = np.stack(parts, axis=-1)
    means = by_row.sum(axis=0)
    if axes is None:
        return means, np.full((1, *means.shape), np.nan)
    # A linear mean costs too little to thin, and its rows' sizes depend on its origin.
    some = people if place.family.in_marker_units else people.thinned(by_row)
    planned = [_planned(fit, marker, some, level, times) for level in range(len(rules))]

    def averaged(vector: Array) -> Array:
        pairs = zip(planned, rules, strict=True)
        own = [_parts_of_means(fit, place, data, some.shares, rule, vector) for data, rule in pairs]
        return np.stack([one.sum(axis=0) for one in own], axis=-1)

    return means, changes_along(averaged, fit.vector, axes)
