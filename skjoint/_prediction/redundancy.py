"""Finding the columns of a table that add nothing to those before them."""

import numpy as np

from skjoint._typing import Array

_REDUNDANT = 1e-7  # the share of a column's size that those before it leave unexplained
_ROUNDING = 1e-14  # the share of its size by which a constant may seem to vary


def centred(values: Array) -> Array:
    """Subtract each column's mean, leaving exact zeros where it varies by rounding alone."""
    varies = np.ptp(values, axis=0) > _ROUNDING * np.abs(values).max(axis=0)
    return np.asarray((values - values.mean(axis=0)) * varies)


def independent_columns(values: Array) -> Array:
    """Flag the columns that are not linear combinations of those before them, in any units."""
    basis = np.zeros((len(values), 0))
    flags = np.zeros(values.shape[1], dtype=bool)
    for position, column in enumerate(values.T):
        column = column / (np.abs(column).max() or 1)
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)  # once more, for what rounding left
        if (size := np.linalg.norm(rest)) > _REDUNDANT * np.linalg.norm(column):
            basis = np.column_stack([basis, rest / size])
            flags[position] = True
    return flags
