"""The part of a log hazard that is not linear in the random effects.

A *signal* s(t) = x(t)'β + z(t)'b is a marker's value, slope, area or average. It adds

    sum over k of p_k m_k(t) f_k(s(t))

to the log hazard, with coefficients p, known multipliers m and functions f. The x, z and m are
columns of ``HazardPoints``, after those of the linear terms.
"""

from dataclasses import dataclass
from functools import cached_property
from math import perm
from typing import NamedTuple

import numpy as np

from skjoint._model.cohort import HazardPoints
from skjoint._model.families.special import logistic
from skjoint._model.linalg import product, safe_exp
from skjoint._typing import Array


@dataclass(frozen=True)
class Function:
    """A whole power, ``exp``, ``expit``, or the basis of a natural cubic spline, ``ns``."""

    name: str
    power: int = 1
    knots: tuple[float, ...] = ()  # rising, with the two boundary knots

    @property
    def width(self) -> int:
        """How many functions it stands for."""
        return len(self.knots) - 1 if self.knots else 1

    @property
    def outgrows_a_line(self) -> bool:
        return self.name == "exp" or self.power > 1

    def __call__(self, s: Array, order: int) -> list[list[Array]]:
        """Return each function's values, and then its derivatives up to an order of 2."""
        if self.knots:
            return self._spline(s, order)
        if self.name == "exp":
            return [[safe_exp(s)]] * (order + 1)
        if self.name == "expit":
            value = logistic(s)
            slope = value * (1 - value)
            return [[value], [slope], [slope * (1 - 2 * value)] if order > 1 else []][: order + 1]
        return [[perm(self.power, k) * _power(s, self.power - k)] for k in range(order + 1)]

    def _spline(self, s: Array, order: int) -> list[list[Array]]:
        """Use the truncated powers of Hastie, Tibshirani and Friedman (2009), section 5.2.1."""
        low, width = self.knots[0], self.knots[-1] - self.knots[0]
        t, knots = (s - low) / width, (np.array(self.knots) - low) / width
        beyond = [np.maximum(t - knot, 0) for knot in knots]
        result = []
        for k in range(order + 1):
            *inner, last = (_power(part, 3 - k) for part in beyond)
            scales = perm(3, k) / width**k / (1 - knots[:-1])
            *others, final = ((one - last) * by for one, by in zip(inner, scales, strict=True))
            line = t if k == 0 else np.broadcast_to((k == 1) / width, t.shape)
            result.append([line, *(one - final for one in others)])
        return result


def _power(values: Array, exponent: int) -> Array:
    """Multiply out, which is many times faster than ``**``. An exponent under 1 gives ones."""
    result = values if exponent > 0 else np.broadcast_to(1.0, values.shape)
    for _ in range(exponent - 1):
        result = result * values
    return result


def evaluate_functions(functions: list[Function], s: Array, order: int) -> list[list[Array]]:
    """Return what ``Function.__call__`` does, for several side by side."""
    found = {function: function(s, order) for function in set(functions)}
    return [[part for one in functions for part in found[one][k]] for k in range(order + 1)]


class SignalColumns(NamedTuple):
    """A signal's functions, and where its x and m are among the fixed columns, and its z."""

    functions: list[Function]
    fixed: slice
    multipliers: slice
    random: slice


class BoundSignal(NamedTuple):
    """A signal at some points, offset + loadings' u. Any first axis may have length one."""

    functions: list[Function]
    offset: Array  # (subjects, points)
    loadings: Array  # (subjects, dimensions, points)
    coefficients: Array  # (subjects, processes, functions, points): p m


@dataclass(frozen=True)
class NonlinearPart:
    """All the signals, with loadings over all of the hazard's columns."""

    signals: list[SignalColumns]
    constant: int  # the last linear one among the fixed columns, which centres the terms
    fixed_loadings: Array  # (fixed columns, fixed effects): the signals' coefficients of x
    random_loadings: Array  # (random columns, random effects): those of z
    term_loadings: Array  # (associations, fixed columns): from the associations to the p

    @cached_property
    def fixed_predictors(self) -> list[slice]:
        """The fixed columns of each linear predictor: the linear part, each s, then each p m."""
        own = [range(one.multipliers.start, one.multipliers.stop) for one in self.signals]
        singly = [slice(at, at + 1) for columns in own for at in columns]
        return [slice(0, self.constant + 1), *(one.fixed for one in self.signals), *singly]

    @cached_property
    def random_predictors(self) -> list[slice]:
        """The random columns of the first of those, which have any."""
        return [slice(0, self.signals[0].random.start), *(one.random for one in self.signals)]

    def bind(
        self, association: Array, fixed: Array, points: HazardPoints, factor: Array | None
    ) -> list[BoundSignal]:
        """Return the signals, given (processes, associations) coefficients and b = factor @ u."""
        of_x, p = self.fixed_loadings @ fixed, association @ self.term_loadings
        of_z = self.random_loadings if factor is None else self.random_loadings @ factor
        return [
            BoundSignal(
                one.functions,
                product(of_x[None, one.fixed], points.fixed[:, one.fixed])[:, 0],
                product(of_z[one.random].T, points.random[:, one.random]),
                p[:, one.multipliers, None] * points.fixed[:, None, one.multipliers],
            )
            for one in self.signals
        ]
