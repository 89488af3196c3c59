"""Fitted values and residuals for subjects whose outcomes are known."""

import numpy as np

from skjoint._engine.nodes import hermite
from skjoint._engine.scores import expected_events
from skjoint._model.cohort import MarkerData
from skjoint._model.parameters import Parameters
from skjoint._model.structure import MarkerStructure
from skjoint._prediction.histories import Histories
from skjoint._threads import one_blas_thread
from skjoint._typing import Array

_ORDER = 31


@one_blas_thread()
def posterior_summaries(histories: Histories) -> tuple[Array, Array]:
    """Return the mean effects and expected cumulative hazards, in the cohort's own order."""
    parts = [
        (nodes.posterior.mean, expected_events(nodes.posterior).sum(axis=2))
        for _, nodes in histories.posteriors()
    ]
    effects, hazards = map(np.concatenate, zip(*parts, strict=True))
    return effects, hazards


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
    centre = family.mean(at)
    shift, square = np.zeros((2, len(centre)))
    for z, weight in zip(points.T, weights, strict=True):
        zeta = at.zeta + along * z[0] + across * z[-1]
        moved = at._replace(eta=at.eta + deviation * z[0], zeta=zeta)
        change = family.mean(moved) - centre
        shift += weight * change
        square += weight * (change**2 + family.variance(moved))
    return centre + shift, square - shift**2


def marker_columns(
    place: MarkerStructure, data: MarkerData, parameters: Parameters, effects: Array
) -> dict[str, Array]:
    """Return the columns of ``marker_residuals`` for one marker."""
    at = place.predictors(data, parameters.fixed, effects)
    levels = {
        "": (place.family.mean(at), place.family.variance(at)),
        "population_": population_moments(place, data, parameters),
    }
    columns = {"observed": data.y}
    for prefix, (mean, variance) in levels.items():
        columns[f"{prefix}fitted"], columns[f"{prefix}residual"] = mean, data.y - mean
        columns[f"{prefix}pearson"] = (data.y - mean) / np.sqrt(np.maximum(variance, 1e-300))
    return columns
