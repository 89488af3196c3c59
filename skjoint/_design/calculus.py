"""Slopes, and integrals from time 0, of a design's functions of time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from skjoint._typing import Array

# Takes times of any shape and adds a last axis of columns.
TimeFunction = Callable[[Array], Array]

# Lobatto points come close to both ends, where Gauss points would overlook a step.
_POINTS = np.concatenate([[-1], np.polynomial.Legendre.basis(6).deriv().roots(), [1]])
_WEIGHTS = 1 / (42 * np.polynomial.Legendre.basis(6)(_POINTS) ** 2)
_SHARES = np.clip((_POINTS + 1) / 2, 1e-12, 1 - 1e-12)
_DIFFERENCE = 1e-6  # of the follow-up to the last event
_FORGOTTEN = 36  # a weight below exp(-36) is lost in rounding


def _over(function: TimeFunction, low: Array, high: Array) -> Array:
    width = (high - low)[..., None]
    values = function(low[..., None] + width * _SHARES)
    return np.where(width == 0, 0, np.einsum("...pk,p->...k", values, _WEIGHTS) * width)


def _faded_over(function: TimeFunction, low: Array, high: Array, rate: float) -> Array:
    """Integrate with weights exp(-rate (high - s)), in steps over which they change little."""
    if not rate:
        return _over(function, low, high)
    width = np.minimum(high - low, _FORGOTTEN / rate)
    count = max(int(np.ceil(rate * width.max(initial=0) / 2)), 1)

    def faded(times: Array) -> Array:
        return function(times) * np.exp(rate * (times - high[..., None]))[..., None]

    ends = [high - width * step / count for step in range(count + 1)]
    return np.asarray(sum(_over(faded, start, stop) for stop, start in pairwise(ends)))


def adaptive_mesh(function: TimeFunction, end: float, start: float = 0) -> Array:
    """Return cuts of [start, end] between which one quadrature rule is exact to about 1e-9."""
    mesh = np.linspace(start, end, 9)
    allowed = 1e-9 * np.abs(_over(function, mesh[:-1], mesh[1:])).sum(axis=0)
    for _ in range(32):
        low, high = mesh[:-1], mesh[1:]
        middle = (low + high) / 2
        halves = _over(function, low, middle) + _over(function, middle, high)
        rough = (np.abs(halves - _over(function, low, high)) > allowed).any(axis=1)
        if not rough.any() or len(mesh) > 10_000:
            break
        mesh = np.union1d(mesh, middle[rough])
    return mesh


def integral(function: TimeFunction, mesh: Array, times: Array, rate: float = 0) -> Array:
    """Integrate over s from 0 to each time t, with weights exp(-rate (t - s))."""
    # The mesh grows by doubling, so that the integral to one time does not depend on the others.
    while mesh[-1] < times.max(initial=0):
        mesh = np.append(mesh, adaptive_mesh(function, 2 * mesh[-1], mesh[-1])[1:])
    pieces = _faded_over(function, mesh[:-1], mesh[1:], rate)
    up_to_cut = np.zeros((len(mesh), pieces.shape[1]))
    for at, fading in enumerate(np.exp(-rate * np.diff(mesh))):
        up_to_cut[at + 1] = up_to_cut[at] * fading + pieces[at]
    cut = np.maximum(np.searchsorted(mesh, times, side="right") - 1, 0)
    earlier = up_to_cut[cut] * np.exp(-rate * (times - mesh[cut]))[..., None]
    return np.asarray(earlier + _faded_over(function, mesh[cut], times, rate))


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
