"""The baseline of a Cox model: a jump at each event time."""

from dataclasses import dataclass

import numpy as np

from skjoint._model.baselines.base import Baseline, Solver
from skjoint._model.cohort import Cohort
from skjoint._model.time.slots import EventCounts, Slots
from skjoint._typing import Array


@dataclass(frozen=True)
class Breslow(Baseline):
    """Each slot has a parameter of its own, the log of its jump."""

    slots: Slots
    counts: Array
    is_smooth = False

    @classmethod
    def of(cls, events: EventCounts) -> "Breslow":
        return cls(events.slots, events.counts)

    @property
    def widths(self) -> Array:
        return np.broadcast_to(1.0, len(self.slots))

    @property
    def process(self) -> Array:
        return self.slots.process

    @property
    def stratum(self) -> Array:
        return self.slots.stratum

    def for_cohort(self, cohort: Cohort) -> "Breslow":
        return Breslow.of(EventCounts.of(cohort, self.slots.n_processes, self.slots.n_strata))

    def spread(self, values: Array) -> Array:
        return values

    def gather(self, values: Array) -> Array:
        return values

    def solver(self, expected: Array, counts: Array) -> Solver:
        """Divide by the logarithmic mean of the two, so that a step is Breslow's own update."""
        information = expected
        if counts is not expected:
            ratio = np.log(expected / counts)
            ratio = np.where(np.abs(ratio) < 1e-12, 1e-12, ratio)
            information = counts * np.expm1(ratio) / ratio
        return lambda values: (values.T / information).T

    def best_fit(self, counts: Array, at_risk: Array) -> Array:
        return np.log(counts / at_risk)

    def smooth_directions(self, count: int) -> Array:
        """Return cosines in the share of each curve's event times that have passed."""
        curve = self.slots.curve
        passed = np.arange(len(curve)) - np.searchsorted(curve, curve) + 0.5
        return np.cos(np.pi * np.outer(passed / np.bincount(curve)[curve], np.arange(count)))

    def perturbed(self, values: Array, rng: np.random.Generator, worth: float) -> Array:
        """Add the noise of the event counts."""
        counts = self.counts * worth
        return values + np.log(np.maximum(rng.gamma(counts) / counts, 1e-300))
