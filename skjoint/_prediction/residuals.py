"""Fitted values and residuals for subjects whose outcomes are known."""

import numpy as np

from skjoint._engine.nodes import hermite
from skjoint._model.cohort import MarkerData
from skjoint._model.parameters import MarkerStructure, Parameters
from skjoint._prediction.histories import Histories
from skjoint._threads import one_blas_thread
from skjoint._typing import Array

_ORDER = 31


@one_blas_thread()
def posterior_summaries(histories: Histories) -> tuple[Array, Array]:
    """Return the mean effects and expected cumulative hazards, in the cohort's own order."""
    parts = [
        (posterior.mean, posterior.hazard.cumulative_hazards())
        for _, posterior in histories.posteriors()
    ]
    effects, hazards = map(np.concatenate, zip(*parts, strict=True))
    return effects, hazards


def population_moments(
    place: MarkerStructure, data: MarkerData, parameters: Parameters
) -> tuple[Array, Array]:
    """Return each measurement's mean and variance over the distribution of the random effects."""
    root, family = parameters.root, place.family
    eta, zeta = place.predictors(
        data, parameters.fixed, np.zeros((len(data.offsets) - 1, len(root)))
    )
    in_mean = data.mean_random @ root[place.mean_effects]
    in_dispersion = data.dispersion_random @ root[place.dispersion_effects]
    deviation = np.linalg.norm(in_mean, axis=1)
    along = (in_mean * in_dispersion).sum(axis=1) / np.maximum(deviation, 1e-300)
    across = np.sqrt(np.maximum((in_dispersion**2).sum(axis=1) - along**2, 0))
    points, weights = hermite(_ORDER, 1 + place.has_random_dispersion)
    centre = family.mean(eta)
    shift, square = np.zeros((2, len(eta)))
    for z, weight in zip(points.T, weights, strict=True):
        mean = family.mean(eta + deviation * z[0])
        shift += weight * (mean - centre)
        square += weight * (
            (mean - centre) ** 2 + family.variance(mean, zeta + along * z[0] + across * z[-1])
        )
    return centre + shift, square - shift**2


def marker_columns(
    place: MarkerStructure, data: MarkerData, parameters: Parameters, effects: Array
) -> dict[str, Array]:
    """Return the columns of ``marker_residuals`` for one marker."""
    eta, zeta = place.predictors(data, parameters.fixed, effects)
    fitted = place.family.mean(eta)
    levels = {
        "": (fitted, place.family.variance(fitted, zeta)),
        "population_": population_moments(place, data, parameters),
    }
    columns = {"observed": data.y}
    for prefix, (mean, variance) in levels.items():
        columns[f"{prefix}fitted"], columns[f"{prefix}residual"] = mean, data.y - mean
        columns[f"{prefix}pearson"] = (data.y - mean) / np.sqrt(np.maximum(variance, 1e-300))
    return columns
