"""The log relative hazard, which is affine in the random effects."""

from skjoint._model.cohort import HazardPoints
from skjoint._model.linalg import product
from skjoint._model.parameters import Parameters, Structure
from skjoint._typing import Array


def by_cause(loadings: Array, design: Array) -> Array:
    """Apply (causes, columns, k) loadings to a design, giving (n or 1, k, causes, points)."""
    causes, columns, k = loadings.shape
    flat = product(loadings.transpose(2, 0, 1).reshape(k * causes, columns), design)
    return flat.reshape(len(design), k, causes, design.shape[2])


def log_relative_hazard(
    structure: Structure, parameters: Parameters, points: HazardPoints
) -> tuple[Array, Array]:
    """Return the offset (n or 1, causes, points) and the loadings of ``b`` at these points."""
    fixed_loadings, random_loadings = parameters.loadings(structure)
    offset = product(parameters.hazard[:, : structure.n_covariates], points.covariates)
    if points.fixed.shape[1]:
        offset = offset + product(fixed_loadings @ parameters.fixed, points.fixed)
    return offset, by_cause(random_loadings, points.random)
