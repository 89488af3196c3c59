"""Cox's partial likelihood with weights, and the climb to its maximum."""

from typing import NamedTuple

import numpy as np

from skjoint._data.frequencies import are_counts
from skjoint._typing import Array

_SMALLEST_RISK_SET = 1e-250  # relative to the highest hazard; below it, sums leave the floats
_MOST_TERMS = 1000  # for one tied time; beyond it, Efron's sum is taken by the midpoint rule
_SETTLED = 1e-7  # a step that moves no log hazard ratio by more than this ends the climb
_RUNNING = 1e-2  # and one that still moves them by this, for no gain, leads to infinity
_IDLE_STEPS = 4  # without gain; near a finite maximum, Newton's steps vanish within them


class Slopes(NamedTuple):
    value: float
    score: Array
    information: Array


def _sums_from(values: Array, starts: Array) -> Array:
    """Return the sum of the rows from each start to the last."""
    return np.asarray(np.cumsum(values[::-1], axis=0)[::-1][starts])


class PartialLikelihood:
    """The log likelihood sum(w e eta) - sum over terms of m log(R - f D), of subjects by time.

    At an event time, R is the sum of w exp(eta) over those at risk, and D that over the events.
    Breslow's rule has one term there, with f = 0 and m the events' weight d. Efron's has d terms
    with m = 1 and f = 0, 1/d, 2/d, ..., so under both a whole weight counts as that many copies.
    """

    def __init__(self, event: Array, time: Array, weights: Array, ties: str) -> None:
        self.event = event
        self.weights = weights
        self.times, self.slot = np.unique(time[event], return_inverse=True)
        self.starts = np.searchsorted(time, self.times)
        self.n_passed = np.searchsorted(self.times, time, "right")
        self.deaths = np.bincount(self.slot, weights[event])
        sizes = np.ones(len(self.times), dtype=int)
        if ties == "efron":
            counts = np.rint(self.deaths) if are_counts(self.deaths) else np.ceil(self.deaths)
            sizes = counts.clip(1, _MOST_TERMS).astype(int)
        self.term_slot = np.repeat(np.arange(len(sizes)), sizes)
        self.masses = (self.deaths / sizes)[self.term_slot]
        within = np.arange(sizes.sum()) - (np.cumsum(sizes) - sizes)[self.term_slot]
        midpoints = (within + 0.5) / sizes[self.term_slot] - 0.5 / self.deaths[self.term_slot]
        self.fractions = midpoints.clip(min=0) * (ties == "efron")

    def _by_time(self, terms: Array) -> Array:
        return np.bincount(self.term_slot, self.masses * terms)

    def jumps(self, eta: Array) -> Array:
        """Return Breslow's jumps in the cumulative hazard of the subject with the highest eta."""
        risk = self.weights * np.exp(eta - eta.max())
        return np.asarray(self.deaths / _sums_from(risk, self.starts).clip(_SMALLEST_RISK_SET))

    def at(self, design: Array, coefficients: Array) -> Slopes | None:
        """Return the value and its derivatives, or None if the hazards are too far apart."""
        eta = design @ coefficients
        eta -= eta.max()
        risk = self.weights * np.exp(eta)
        at_risk = _sums_from(risk, self.starts)
        if not at_risk.min() > _SMALLEST_RISK_SET:
            return None
        # Everything at an event time is taken as a share of its R.
        shares = risk[self.event] / at_risk[self.slot]
        means = _sums_from(risk[:, None] * design, self.starts) / at_risk[:, None]
        tied = np.zeros_like(means)
        np.add.at(tied, self.slot, shares[:, None] * design[self.event])
        left = 1 - self.fractions * np.bincount(self.slot, shares)[self.term_slot]
        value = (self.weights * eta)[self.event].sum()
        value -= self.deaths @ np.log(at_risk) + self.masses @ np.log(left)

        hazard = np.append(0, np.cumsum(self._by_time(1 / left) / at_risk))
        expected = risk * hazard[self.n_passed]
        expected[self.event] -= shares * self._by_time(self.fractions / left)[self.slot]
        plain, mixed, squared = (self._by_time(self.fractions**k / left**2) for k in range(3))
        cross = (means.T * mixed) @ tied
        information = (design.T * expected) @ design - (means.T * plain) @ means
        information += cross + cross.T - (tied.T * squared) @ tied
        return Slopes(value, (self.weights * self.event - expected) @ design, information)


class Summit(NamedTuple):
    coefficients: Array
    heading: Array | None  # the direction in which the likelihood rises for ever, if it does
    is_finished: bool


def maximise(
    likelihood: PartialLikelihood, design: Array, penalty: Array, n_iter: int, tol: float
) -> Summit:
    """Maximise the likelihood less b'Pb / 2, by Newton's method with step halving."""

    def penalised(point: Array) -> Slopes | None:
        slopes = likelihood.at(design, point)
        if slopes is None:
            return None
        in_penalty = penalty @ point
        return Slopes(
            slopes.value - point @ in_penalty / 2,
            slopes.score - in_penalty,
            slopes.information + penalty,
        )

    point = np.zeros(design.shape[1])
    current = penalised(point)
    n_events = likelihood.deaths.sum()
    n_idle = 0
    for _ in range(n_iter):
        assert current is not None
        step = np.linalg.lstsq(current.information, current.score, rcond=1e-15)[0]
        reach = np.ptp(design @ step)
        if reach < _SETTLED:
            return Summit(point + step, None, True)
        n_idle = n_idle + 1 if current.score @ step < max(tol, 1e-12) * n_events else 0
        floor = current.value - 1e-12 * (abs(current.value) + n_events)  # rounding is no descent
        trial = penalised(point + step)
        while (trial is None or trial.value < floor) and np.ptp(design @ step) > _SETTLED:
            step = step / 2
            trial = penalised(point + step)
        if n_idle == _IDLE_STEPS or trial is None or trial.value < floor:
            return Summit(point, step if reach > _RUNNING else None, True)
        point = point + step
        current = trial
    return Summit(point, None, False)
