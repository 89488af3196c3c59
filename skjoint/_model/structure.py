"""The shape of a model: where each block of parameters and each random effect sits."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from skjoint._model.cohort import MarkerData
from skjoint._model.covariance import CovariancePattern
from skjoint._model.families import Family, Predictors
from skjoint._model.nonlinear import NonlinearPart
from skjoint._typing import Array


def size_of(span: slice) -> int:
    return int(span.stop - span.start)


@dataclass(frozen=True)
class MarkerStructure:
    """Where one marker sits among the fixed effects and the random effects."""

    family: Family
    mean: slice
    dispersion: slice
    shape: slice
    mean_effects: slice
    dispersion_effects: slice
    dispersion_shifts: bool  # its dispersion's only random effect is an intercept

    @property
    def fixed(self) -> slice:
        return slice(self.mean.start, self.shape.stop)

    @property
    def effects(self) -> slice:
        return slice(self.mean_effects.start, self.dispersion_effects.stop)

    @property
    def has_random_dispersion(self) -> bool:
        return size_of(self.dispersion_effects) > 0

    @property
    def is_conjugate(self) -> bool:
        """Whether the log likelihood is quadratic in the random effects."""
        return self.family.is_normal and not self.has_random_dispersion

    @property
    def has_funnel(self) -> bool:
        """Whether the precision with which the mean effects are measured has effects of its own."""
        has_precision = self.has_random_dispersion and self.family.precision_power
        return bool(has_precision and size_of(self.mean_effects))

    @property
    def reduces_to_sums(self) -> bool:
        """Whether the log likelihood needs only each subject's sums of squares."""
        return self.is_conjugate or (self.family.is_normal and self.dispersion_shifts)

    def predictors(self, data: MarkerData, fixed: Array, effects: Array) -> Predictors:
        """Return each row's predictors, given (subjects, effects) or (subjects, effects, draws)."""
        subject = data.subject
        rows = (slice(None), *[None] * (effects.ndim - 2))
        given = {name: values[rows] for name, values in data.given.items()}
        eta = np.einsum("rk,rk...->r...", data.mean_random, effects[subject, self.mean_effects])
        zeta = np.einsum(
            "rk,rk...->r...", data.dispersion_random, effects[subject, self.dispersion_effects]
        )
        eta += (data.mean_fixed @ fixed[self.mean])[rows] + given.get("offset", 0)
        zeta += (data.dispersion_fixed @ fixed[self.dispersion])[rows]
        return Predictors(eta, zeta, fixed[self.shape], given)


def count_effects(markers: list[MarkerStructure]) -> tuple[int, int]:
    """Return the numbers of all the markers' fixed and random effects."""
    return (markers[-1].fixed.stop, markers[-1].effects.stop) if markers else (0, 0)


class Spans(NamedTuple):
    """Where each block sits in a flat vector of parameters."""

    fixed: slice  # each marker's mean, dispersion and shape in turn
    hazard: slice
    covariance: slice
    baseline: slice


@dataclass(frozen=True)
class Structure:
    """The shape of a model.

    With ``fixed`` and ``random`` the columns of ``HazardPoints``, association term ``a`` is
    ``fixed @ fixed_loadings[a] @ fixed_effects + random @ random_loadings[a] @ b``. A process's
    coefficients are those of the covariates, then those of the association terms. A term that
    is ``nonlinear`` has loadings of zero here.
    """

    markers: list[MarkerStructure]
    fixed_loadings: Array  # (associations, fixed columns, fixed effects)
    random_loadings: Array  # (associations, random columns, random effects)
    in_hazard: Array  # (processes, covariates + associations): which coefficients are free
    covariance: CovariancePattern
    varies_in_time: bool
    held: Array | float = 0.0  # (processes, associations): coefficients fixed at other than 0
    nonlinear: NonlinearPart | None = None

    @property
    def n_fixed(self) -> int:
        return int(self.fixed_loadings.shape[2])

    @property
    def n_effects(self) -> int:
        return len(self.covariance.is_free)

    @property
    def n_processes(self) -> int:
        return len(self.in_hazard)

    @property
    def n_covariates(self) -> int:
        return int(self.in_hazard.shape[1]) - len(self.random_loadings)

    @cached_property
    def spans(self) -> Spans:
        hazard_end = self.n_fixed + int(self.in_hazard.sum())
        end = hazard_end + len(self.covariance.weights)
        fixed, hazard = slice(0, self.n_fixed), slice(self.n_fixed, hazard_end)
        return Spans(fixed, hazard, slice(hazard_end, end), slice(end, None))

    @property
    def n_parameters(self) -> int:
        """The number of parameters, the baseline's aside."""
        return int(self.spans.covariance.stop)

    @cached_property
    def is_association(self) -> Array:
        """Flag the associations among the free hazard coefficients."""
        return np.asarray(np.nonzero(self.in_hazard)[1] >= self.n_covariates)

    @cached_property
    def is_of_frailty(self) -> Array:
        """Flag those of a term that another process holds fixed, which sets its scale."""
        is_scaled = np.any(
            np.broadcast_to(self.held, self.in_hazard[:, self.n_covariates :].shape), 0
        )
        terms = np.append(np.zeros(self.n_covariates, dtype=bool), is_scaled)
        return np.asarray(terms[np.nonzero(self.in_hazard)[1]])

    def hazard_positions(self, flags: Array) -> Array:
        """Return the places among all parameters of some of the hazard's coefficients."""
        return self.spans.hazard.start + np.flatnonzero(flags)

    def hazard_matrix(self, values: Array) -> Array:
        """Spread the free hazard coefficients over (processes, terms)."""
        matrix = np.zeros(self.in_hazard.shape)
        matrix[self.in_hazard] = values
        return matrix
