"""The area under a marker's mean so far."""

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
