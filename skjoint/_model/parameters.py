"""The values of a model's parameters, in the engine's scaled units, and the hazard they give."""

from dataclasses import dataclass

import numpy as np

from skjoint._model.baselines import Baseline
from skjoint._model.cohort import HazardPoints
from skjoint._model.covariance import VARIANCE_FLOOR
from skjoint._model.linalg import product
from skjoint._model.structure import Structure
from skjoint._typing import Array


@dataclass(frozen=True)
class Parameters:
    """One field for each block of ``Spans``."""

    fixed: Array
    hazard: Array  # (processes, covariates + associations)
    root: Array  # symmetric square root of the random effects' covariance
    baseline: Array

    @property
    def covariance(self) -> Array:
        return self.root @ self.root + VARIANCE_FLOOR * np.eye(len(self.root))

    def to_vector(self, structure: Structure) -> Array:
        """Flatten all but the baseline, giving the covariance itself and not its root."""
        covariance = self.covariance[structure.covariance.free]
        return np.concatenate([self.fixed, self.hazard[structure.in_hazard], covariance])

    def reported(self, structure: Structure, baseline: Baseline) -> Array:
        """Return ``to_vector``, and then the parameters of a smooth baseline."""
        return np.append(self.to_vector(structure), self.baseline[: baseline.n_reported])

    @classmethod
    def from_vector(cls, structure: Structure, vector: Array, baseline: Array) -> "Parameters":
        """Undo ``to_vector``, taking the nearest valid covariance."""
        spans, pattern = structure.spans, structure.covariance
        root = pattern.root_of(pattern.matrix(vector[spans.covariance]))
        return cls(
            vector[spans.fixed], structure.hazard_matrix(vector[spans.hazard]), root, baseline
        )

    def coordinates(self, structure: Structure) -> Array:
        """Return the optimiser's vector, in which the covariance moves by its root."""
        root = structure.covariance.flatten(self.root)
        return np.concatenate([self.fixed, self.hazard[structure.in_hazard], root, self.baseline])

    def moved(self, structure: Structure, step: Array) -> "Parameters":
        """Take a step in the ``coordinates``."""
        spans = structure.spans
        return Parameters(
            self.fixed + step[spans.fixed],
            self.hazard + structure.hazard_matrix(step[spans.hazard]),
            structure.covariance.moved(self.root, step[spans.covariance]),
            self.baseline + step[spans.baseline],
        )

    def loadings(self, structure: Structure) -> tuple[Array, Array]:
        """Return how fixed and random effects reach each process: (processes, columns, effects)."""
        association = self.hazard[:, structure.n_covariates :] + structure.held
        return (
            np.einsum("ca,amk->cmk", association, structure.fixed_loadings),
            np.einsum("ca,amk->cmk", association, structure.random_loadings),
        )


def carry_covariance(jacobian: Array, covariance: Array) -> Array:
    """Apply the delta method, spreading NaN only to what depends on an unknown variance."""
    unknown = (jacobian != 0) @ np.isnan(np.diag(covariance))
    result = jacobian @ np.nan_to_num(covariance) @ jacobian.T
    result[unknown] = result[:, unknown] = np.nan
    return result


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
