"""Slopes, and integrals from time 0, of a design's functions of time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skjoint._typing import Array

# Takes times of any shape and adds a last axis of columns.
TimeFunction = Callable[[Array], Array]

# Lobatto points come close to both ends, where Gauss points would overlook a step.
_POINTS = np.concatenate([[-1], np.polynomial.Legendre.basis(6).deriv().roots(), [1]])
_WEIGHTS = 1 / (42 * np.polynomial.Legendre.basis(6)(_POINTS) ** 2)
_SHARES = np.clip((_POINTS + 1) / 2, 1e-12, 1 - 1e-12)
_DIFFERENCE = 1e-6  # of the follow-up to the last event


def _over(function: TimeFunction, low: Array, high: Array) -> Array:
    width = (high - low)[..., None]
    values = function(low[..., None] + width * _SHARES)
    return np.where(width == 0, 0, np.einsum("...pk,p->...k", values, _WEIGHTS) * width)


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


def integral(function: TimeFunction, mesh: Array, times: Array) -> Array:
    """Integrate from 0 to each time."""
    # The mesh grows by doubling, so that the integral to one time does not depend on the others.
    while mesh[-1] < times.max(initial=0):
        mesh = np.append(mesh, adaptive_mesh(function, 2 * mesh[-1], mesh[-1])[1:])
    pieces = _over(function, mesh[:-1], mesh[1:])
    up_to_cut = np.concatenate([np.zeros_like(pieces[:1]), np.cumsum(pieces, axis=0)])
    cut = np.maximum(np.searchsorted(mesh, times, side="right") - 1, 0)
    return up_to_cut[cut] + _over(function, mesh[cut], times)


@dataclass(frozen=True)
class TimeCourse:
    """Functions of time, with the calculus that an association may ask of them."""

    at: TimeFunction
    follow_up: float  # up to the last event, which sets steps and meshes

    @cached_property
    def mesh(self) -> Array:
        return adaptive_mesh(self.at, self.follow_up)

    def integral(self, times: Array) -> Array:
        return integral(self.at, self.mesh, times)

    def slope(self, times: Array) -> Array:
        """Differentiate from the left, so that at a kink or a step it is the slope just before."""
        step = _DIFFERENCE * self.follow_up
        first, second, third = (self.at(times - k * step) for k in (1, 2, 3))
        near, far = (first - second) / step, (second - third) / step
        smaller = np.where(np.abs(near) < np.abs(far), near, far)
        straddles_a_step = np.abs(near - far) > 100 * np.abs(smaller)
        return np.where(straddles_a_step, smaller, near + 1.5 * (near - far))
