"""What every baseline hazard provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from skjoint._model.cohort import Cohort
from skjoint._model.time.slots import Slots
from skjoint._typing import Array

Solver = Callable[[Array], Array]
LARGEST_LOG_RATE = 300  # so that a mass times a relative hazard cannot overflow


class Baseline(ABC):
    """Baseline hazards as masses in slots: mass = width x exp(B phi).

    A subject's cumulative hazard is the sum of mass times relative hazard over its slots, and an
    event adds B phi at its own. B is linear, and each parameter belongs to one curve. Arrays
    over slots or parameters may have further axes.
    """

    slots: Slots
    is_smooth: ClassVar[bool]  # whether its slots are quadrature nodes, and not jumps

    @property
    @abstractmethod
    def widths(self) -> Array:
        """Each slot's weight in an integral over time."""

    @property
    @abstractmethod
    def process(self) -> Array:
        """The process of each parameter, sorted."""

    @property
    @abstractmethod
    def stratum(self) -> Array:
        """The stratum of each parameter."""

    @abstractmethod
    def for_cohort(self, cohort: Cohort) -> "Baseline":
        """Return the same kind of baseline, with slots for another cohort."""

    @abstractmethod
    def spread(self, values: Array) -> Array:
        """Return B times values by parameter."""

    @abstractmethod
    def gather(self, values: Array) -> Array:
        """Return B' times values by slot."""

    @abstractmethod
    def solver(self, expected: Array, counts: Array) -> Solver:
        """Return division by the information in phi, given each slot's expected and seen events."""

    @abstractmethod
    def best_fit(self, counts: Array, at_risk: Array) -> Array:
        """Return the likeliest phi for these events and sums of relative hazards."""

    @abstractmethod
    def smooth_directions(self, count: int) -> Array:
        """Return (parameters, about ``count``) changes in each curve's phi, the smoothest first."""

    @property
    def n_reported(self) -> int:
        """How many of its parameters are in the summary and its covariance: all or none."""
        return 0

    def is_proper(self, values: Array) -> bool:
        """Say whether these parameters describe a distribution."""
        return True

    def covering(self, times: Array) -> "Baseline":
        """Return the same parameters' baseline, with slots that are exact between these times."""
        return self

    def refined(self, cohort: Cohort) -> "Baseline":
        """Return the same parameters' baseline, with finer slots for this cohort if it has any."""
        return self

    def perturbed(self, values: Array, rng: np.random.Generator, worth: float) -> Array:
        """Add the noise that the covariance leaves out, if a weight of 1 is ``worth`` people."""
        return values

    def moved(self, values: Array, deviation: Array) -> Array:
        """Add a draw of the reported parameters' errors, without leaving the proper values."""
        return values

    def masses(self, values: Array) -> Array:
        return self.widths * np.exp(np.minimum(self.spread(values), LARGEST_LOG_RATE))
