"""Slopes, and integrals from time 0, of a design's functions of time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skjoint._model.time.quadrature import TimeFunction, adaptive_mesh, integral
from skjoint._typing import Array

_DIFFERENCE = 1e-6  # of the follow-up to the last event


@dataclass(frozen=True)
class TimeCourse:
    """Functions of time, with the calculus that an association may ask of them."""

    at: TimeFunction
    follow_up: float  # up to the last event, which sets steps and meshes

    @cached_property
    def mesh(self) -> Array:
        return adaptive_mesh(self.at, self.follow_up)

    def integral(self, times: Array, rate: float = 0) -> Array:
        return integral(self.at, self.mesh, times, rate)

    def slope(self, times: Array, from_zero: bool = False) -> Array:
        """Differentiate from the left, so that at a kink or a step it is the slope just before.

        With ``from_zero`` nothing before time 0 is read, so the slope there is the one just after.
        """
        step = np.full(times.shape, _DIFFERENCE * self.follow_up)
        step = np.where(from_zero & (times <= 3 * step), -step, step)
        first, second, third = (self.at(times - k * step) for k in (1, 2, 3))
        near, far = (first - second) / step[..., None], (second - third) / step[..., None]
        smaller = np.where(np.abs(near) < np.abs(far), near, far)
        straddles_a_step = np.abs(near - far) > 100 * np.abs(smaller)
        return np.where(straddles_a_step, smaller, near + 1.5 * (near - far))
