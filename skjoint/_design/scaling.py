"""Scaling designs so that units do not matter, and refusing those of deficient rank."""

import numpy as np

from skjoint._messages import few
from skjoint._typing import Array

_COLLINEAR = 1e-6


def root_mean_squares(matrix: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->j", matrix, matrix) / len(matrix))


def whitening(matrix: Array, names: list[str], where: str, sizes: Array | None = None) -> Array:
    """Return the upper triangular map that makes the columns orthonormal on average.

    ``sizes`` are those of the columns before any centring, against which a remainder is judged.
    """
    n_rows, n_columns = matrix.shape
    scales = root_mean_squares(matrix)
    constant = scales <= 1e-12 * (scales if sizes is None else sizes)
    if constant.any():
        raise ValueError(
            f"In {where}, {few(np.array(names)[constant])} is constant or changes with time "
            "alone, so its effect cannot be estimated. Remove it."
        )
    triangle = np.zeros((n_columns, n_columns))
    for start in range(0, n_rows, 2**15):  # in pieces, which is faster and needs no copy
        piece = matrix[start : start + 2**15] / (scales * np.sqrt(n_rows))
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, piece]), mode="r"))
    triangle *= np.where(np.diag(triangle) < 0, -1, 1)[:, None]
    dependent = np.flatnonzero(np.diag(triangle) < _COLLINEAR)
    if len(dependent):
        j = dependent[0]
        shares = np.linalg.solve(triangle[:j, :j], triangle[:j, j])
        others = [names[k] for k in np.flatnonzero(np.abs(shares) > 1e-4)]
        problem = "is constant" if others == ["Intercept"] else f"is collinear with {few(others)}"
        raise ValueError(
            f"In {where}, {names[j]!r} {problem}, so its effect cannot be estimated. Remove it, or "
            "center() it if it only varies little for its size."
        )
    return np.linalg.inv(triangle) / scales[:, None]
