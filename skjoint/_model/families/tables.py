"""Costly functions of one variable, tabulated for the nodes in single precision."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline

from skjoint._typing import Array

# In arcsinh(u). The range reaches 80,000, and the density leaves a tail's log good to six digits.
_RANGE, _DENSITY = 12, 32


class Table:
    """Cubic splines through some functions of u, with knots that spread out as u grows."""

    def __init__(self, functions: Callable[[Array], list[Array]]) -> None:
        knots = np.arange(-_RANGE * _DENSITY, _RANGE * _DENSITY + 2.0)
        values = np.nan_to_num(np.column_stack(functions(np.sinh(knots / _DENSITY))))
        powers = CubicSpline(knots, values).c  # (4, pieces, functions), the highest first
        self._powers = np.ascontiguousarray(powers.swapaxes(1, 2), np.float32)

    def __call__(self, u: Array) -> list[Array]:
        position = np.arcsinh(u).clip(-_RANGE, _RANGE) * _DENSITY
        knot = np.floor(position)
        piece, within = knot.astype(np.intp) + _RANGE * _DENSITY, position - knot
        values, *lower = self._powers.take(piece, axis=2, mode="clip")
        for coefficients in lower:
            values *= within
            values += coefficients
        return list(values)
