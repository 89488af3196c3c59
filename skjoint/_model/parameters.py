"""The values of a model's parameters, in the engine's scaled units, and the hazard they give."""

from dataclasses import dataclass

import numpy as np

from skjoint._model.baselines import Baseline
from skjoint._model.cohort import HazardPoints
from skjoint._model.covariance import VARIANCE_FLOOR
from skjoint._model.linalg import product
from skjoint._model.nonlinear import BoundSignal, evaluate_functions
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

    def fixed_parts(self, structure: Structure) -> Array:
        """Return what each association term puts on each fixed column: (terms, columns)."""
        parts = structure.fixed_loadings @ self.fixed
        return parts + structure.nonlinear.term_loadings if structure.nonlinear else parts

    def signals(
        self, structure: Structure, points: HazardPoints, factor: Array | None = None
    ) -> list[BoundSignal]:
        """Return the signals of any nonlinear associations, in ``u`` where ``b = factor @ u``."""
        if structure.nonlinear is None:
            return []
        association = self.hazard[:, structure.n_covariates :]
        return structure.nonlinear.bind(association, self.fixed, points, factor)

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


def linear_log_hazard(
    structure: Structure, parameters: Parameters, points: HazardPoints, factor: Array | None = None
) -> tuple[Array, Array]:
    """Return the linear terms' offset (n or 1, processes, points or 1), and loadings of ``b``.

    Given a ``factor``, the loadings are those of ``u`` in ``b = factor @ u``.
    """
    fixed_loadings, random_loadings = parameters.loadings(structure)
    offset = product(parameters.hazard[:, : structure.n_covariates], points.covariates)
    if points.fixed.shape[1]:
        offset = offset + product(fixed_loadings @ parameters.fixed, points.fixed)
    if part := structure.nonlinear:
        association = parameters.hazard[:, structure.n_covariates :]
        offset = offset + (association @ part.term_loadings[:, part.constant])[:, None]
    if factor is not None:
        random_loadings = random_loadings @ factor
    return offset, by_process(random_loadings, points.random)


def nonlinear_log_hazard(
    structure: Structure, parameters: Parameters, points: HazardPoints, effects: Array
) -> Array:
    """Return the other terms at (n, effects, nodes) values of b: (n, processes, points, nodes)."""
    total = np.zeros((1, 1, 1, 1))
    for signal in parameters.signals(structure, points):
        values = signal.offset[:, :, None] + signal.loadings.swapaxes(1, 2) @ effects
        for k, f in enumerate(evaluate_functions(signal.functions, values, 0)[0]):
            total = total + signal.coefficients[:, :, k, :, None] * f[:, None]
    return total


def log_relative_hazard(
    structure: Structure, parameters: Parameters, points: HazardPoints, effects: Array
) -> Array:
    """Return all the terms at (n, effects) values of b, as (n, processes, points)."""
    offset, loadings = linear_log_hazard(structure, parameters, points)
    rest = nonlinear_log_hazard(structure, parameters, points, effects[:, :, None])[..., 0]
    return np.asarray(offset + np.einsum("...kct,...k->...ct", loadings, effects) + rest)
