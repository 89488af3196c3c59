"""The associations that integrate a marker's past."""

from dataclasses import dataclass

import numpy as np

from skjoint._design.associations.base import Association, ByInterval
from skjoint._design.calculus import TimeCourse
from skjoint._model.cohort import Intervals, owners
from skjoint._typing import Array


class Area(Association):
    """The integral of x(s)'β + z(s)'b over s from 0 to t."""

    name = quantity = "area"
    time_power = 1
    looks_back = True
    integrates = True

    def apply(self, course: TimeCourse, times: Array) -> Array:
        return course.integral(times)

    def carry(self, within: ByInterval, intervals: Intervals) -> ByInterval:
        """Add what keeps the area continuous where the covariates change."""
        later = np.arange(1, len(intervals.start))[:, None]
        either_side = within(later - [1, 0], np.maximum(intervals.start[later], 0))
        gaps = np.cumsum(either_side[:, 0] - either_side[:, 1], axis=0, dtype=np.longdouble)
        totals = np.vstack([np.zeros_like(gaps[:1]), gaps])
        carried = np.asarray(totals - totals[intervals.offsets[owners(intervals.offsets)]], float)
        return lambda interval, times: within(interval, times) + carried[interval]


# The time grid also looks before an interval starts, where the past's share would grow unbounded.
_LARGEST_SHARE = 3.0


@dataclass(frozen=True)
class Average(Association):
    """The mean of x(s)'β + z(s)'b over s in (0, t), with weights 2^(-(t - s) / half_life)."""

    name = quantity = "average"
    looks_back = True
    integrates = True

    half_life: float = np.inf

    def __post_init__(self) -> None:
        if self.half_life <= 0:
            raise ValueError(f"half_life is {self.half_life:g}, but must be above 0")

    @property
    def _rate(self) -> float:
        return float(np.log(2) / self.half_life)

    def _total_weight(self, times: Array) -> Array:
        times = np.maximum(times, 0)
        return -np.expm1(-self._rate * times) / self._rate if self._rate else times

    def apply(self, course: TimeCourse, times: Array) -> Array:
        total = self._total_weight(times)[..., None]
        averages = course.integral(np.maximum(times, 0), self._rate) / np.where(total > 0, total, 1)
        return averages if total.all() else np.where(total > 0, averages, course.at(0 * times))

    def _share_before(self, start: Array, times: Array) -> Array:
        """Return the share of the weight at ``times`` that lies before ``start``."""
        before, total = self._total_weight(start), self._total_weight(times)
        faded = before * np.exp(np.minimum(self._rate * (start - times), _LARGEST_SHARE))
        return np.asarray(faded / np.maximum(total, faded / _LARGEST_SHARE).clip(min=1e-300))

    def carry(self, within: ByInterval, intervals: Intervals) -> ByInterval:
        """Add what keeps the average continuous where the covariates change, and let it fade."""
        start, every = np.maximum(intervals.start, 0), np.arange(len(intervals.start))
        place = every - intervals.offsets[intervals.subject]
        either_side = within(np.column_stack([every - (place > 0), every]), start[:, None])
        gaps = np.where(start[:, None] > 0, either_side[:, 0] - either_side[:, 1], 0)
        gaps[place == 0] = 0
        for step in range(2, place.max() + 1):
            own = np.flatnonzero(place == step)
            gaps[own] += gaps[own - 1] * self._share_before(start[own - 1], start[own])[:, None]

        def averaged(interval: Array, times: Array) -> Array:
            share = self._share_before(start[interval], times)[..., None]
            return np.asarray(within(interval, times) + gaps[interval] * share)

        return averaged
