"""The log relative hazard, which is affine in the random effects."""

from skjoint._model.cohort import HazardPoints
from skjoint._model.linalg import product
from skjoint._model.parameters import Parameters
from skjoint._model.structure import Structure
from skjoint._typing import Array


def by_process(loadings: Array, design: Array) -> Array:
    """Apply (processes, columns, k) loadings to a design, giving (n or 1, k, processes, points)."""
    processes, columns, k = loadings.shape
    flat = product(loadings.transpose(2, 0, 1).reshape(k * processes, columns), design)
    return flat.reshape(len(design), k, processes, design.shape[2])


def log_relative_hazard(
    structure: Structure, parameters: Parameters, points: HazardPoints, factor: Array | None = None
) -> tuple[Array, Array]:
    """Return the offset (n or 1, processes, points or 1), and the loadings of ``b``.

    Given a ``factor``, the loadings are those of ``u`` in ``b = factor @ u``.
    """
    fixed_loadings, random_loadings = parameters.loadings(structure)
    offset = product(parameters.hazard[:, : structure.n_covariates], points.covariates)
    if points.fixed.shape[1]:
        offset = offset + product(fixed_loadings @ parameters.fixed, points.fixed)
    if factor is not None:
        random_loadings = random_loadings @ factor
    return offset, by_process(random_loadings, points.random)
