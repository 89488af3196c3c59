"""The shape of a model and the values of its parameters, in the engine's scaled units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skjoint._model.cohort import MarkerData
from skjoint._model.covariance import VARIANCE_FLOOR, CovariancePattern
from skjoint._model.families import Family, Gaussian
from skjoint._typing import Array


@dataclass(frozen=True)
class MarkerStructure:
    """Where one marker sits among the fixed effects and the random effects."""

    family: Family
    mean: slice
    dispersion: slice
    mean_effects: slice
    dispersion_effects: slice
    dispersion_shifts: bool  # its dispersion's only random effect is an intercept

    @property
    def fixed(self) -> slice:
        return slice(self.mean.start, self.dispersion.stop)

    @property
    def effects(self) -> slice:
        return slice(self.mean_effects.start, self.dispersion_effects.stop)

    @property
    def has_random_dispersion(self) -> bool:
        return bool(self.dispersion_effects.stop > self.dispersion_effects.start)

    @property
    def is_conjugate(self) -> bool:
        """Whether the log likelihood is quadratic in the random effects."""
        return isinstance(self.family, Gaussian) and not self.has_random_dispersion

    def predictors(self, data: MarkerData, fixed: Array, effects: Array) -> tuple[Array, Array]:
        """Return each row's mean and dispersion predictors, given each subject's effects."""
        own = effects[data.subject]
        eta = np.einsum("rk,rk->r", data.mean_random, own[:, self.mean_effects])
        zeta = np.einsum("rk,rk->r", data.dispersion_random, own[:, self.dispersion_effects])
        return eta + data.mean_fixed @ fixed[self.mean], zeta + data.dispersion_fixed @ fixed[
            self.dispersion
        ]

    @property
    def reduces_to_sums(self) -> bool:
        """Whether the log likelihood needs only each subject's sums of squares."""
        return self.is_conjugate or (isinstance(self.family, Gaussian) and self.dispersion_shifts)


@dataclass(frozen=True)
class Structure:
    """The shape of a model.

    With ``fixed`` and ``random`` the columns of ``HazardPoints``, association term ``a`` is
    ``fixed @ fixed_loadings[a] @ fixed_effects + random @ random_loadings[a] @ b``. A cause's
    coefficients are those of the covariates, then those of the association terms.
    """

    markers: list[MarkerStructure]
    fixed_loadings: Array  # (associations, fixed columns, fixed effects)
    random_loadings: Array  # (associations, random columns, random effects)
    in_hazard: Array  # (causes, covariates + associations): which coefficients are free
    in_covariance: Array  # (random effects, random effects): which entries are free
    varies_in_time: bool

    @property
    def n_fixed(self) -> int:
        return int(self.fixed_loadings.shape[2])

    @property
    def n_effects(self) -> int:
        return len(self.in_covariance)

    @property
    def n_causes(self) -> int:
        return len(self.in_hazard)

    @property
    def n_covariates(self) -> int:
        return int(self.in_hazard.shape[1]) - len(self.random_loadings)

    @cached_property
    def pattern(self) -> CovariancePattern:
        return CovariancePattern(self.in_covariance)

    @property
    def triangle(self) -> tuple[Array, Array]:
        """Rows and columns of the covariance's free entries: the lower triangle, row by row."""
        return self.pattern.free

    @cached_property
    def spans(self) -> tuple[slice, slice, slice]:
        """Where the fixed effects, hazard coefficients and covariance sit in a flat vector."""
        hazard_end = self.n_fixed + int(self.in_hazard.sum())
        end = hazard_end + len(self.triangle[0])
        return slice(0, self.n_fixed), slice(self.n_fixed, hazard_end), slice(hazard_end, end)

    @property
    def n_parameters(self) -> int:
        return int(self.spans[2].stop)

    def hazard_matrix(self, values: Array) -> Array:
        """Spread the free hazard coefficients over (causes, terms)."""
        matrix = np.zeros(self.in_hazard.shape)
        matrix[self.in_hazard] = values
        return matrix


@dataclass(frozen=True)
class Parameters:
    """Values of all the parameters."""

    fixed: Array
    hazard: Array  # (causes, covariates + associations)
    root: Array  # symmetric square root of the random effects' covariance
    jumps: Array  # (event slots, causes) of the cumulative baseline hazards

    @property
    def covariance(self) -> Array:
        return self.root @ self.root + VARIANCE_FLOOR * np.eye(len(self.root))

    def to_vector(self, structure: Structure) -> Array:
        """Flatten all but the jumps, giving the covariance itself and not its root."""
        return np.concatenate(
            [self.fixed, self.hazard[structure.in_hazard], self.covariance[structure.triangle]]
        )

    @classmethod
    def from_vector(cls, structure: Structure, vector: Array, jumps: Array) -> "Parameters":
        """Undo ``to_vector``, taking the nearest valid covariance."""
        fixed, hazard, covariance = (vector[span] for span in structure.spans)
        root = structure.pattern.root_of(structure.pattern.matrix(covariance))
        return cls(fixed, structure.hazard_matrix(hazard), root, jumps)

    def loadings(self, structure: Structure) -> tuple[Array, Array]:
        """Return how fixed and random effects reach each cause: (causes, columns, effects)."""
        association = self.hazard[:, structure.n_covariates :]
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
