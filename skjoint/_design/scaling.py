"""Scaling designs so that units do not matter, and refusing those of deficient rank."""

import numpy as np

from skjoint._messages import few
from skjoint._typing import Array

_COLLINEAR = 1e-6
_WELL_CONDITIONED = 1e-5  # the least eigenvalue at which cross-products lose no digit that matters

# The least eigenvalue of columns' cosines below which the climb crawls or seems to diverge. A
# column reaches it beside an intercept when its mean is seven times its standard deviation.
_NEARLY_COLLINEAR = 0.01


def root_mean_squares(matrix: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->j", matrix, matrix) / len(matrix))


def _triangle(matrix: Array, scales: Array) -> Array:
    """Return R, with a positive diagonal, of the QR decomposition of the unit-length columns."""
    n_rows, n_columns = matrix.shape
    if ((scales > 1e-100) & (scales < 1e100)).all():  # so that no product overflows
        products = matrix.T @ matrix / (n_rows * np.outer(scales, scales))
        if np.linalg.eigvalsh(products).min(initial=1) > _WELL_CONDITIONED:
            return np.asarray(np.linalg.cholesky(products).T)
    triangle = np.zeros((n_columns, n_columns))
    for start in range(0, n_rows, 2**15):  # in pieces, which is faster and needs no copy
        piece = matrix[start : start + 2**15] / (scales * np.sqrt(n_rows))
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, piece]), mode="r"))
    return triangle * np.where(np.diag(triangle) < 0, -1, 1)[:, None]


def whitening(matrix: Array, names: list[str], where: str, sizes: Array | None = None) -> Array:
    """Return the upper triangular map that makes the columns orthonormal on average.

    ``sizes`` are those of the columns before any centring, against which a remainder is judged.
    """
    scales = root_mean_squares(matrix)
    constant = scales <= 1e-12 * (scales if sizes is None else sizes)
    if constant.any():
        raise ValueError(
            f"In {where}, {few(np.array(names)[constant])} is constant or changes with time "
            "alone, so its effect cannot be estimated. Remove it."
        )
    triangle = _triangle(matrix, scales)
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


def untangling(matrix: Array, may_repeat: bool = False) -> Array | None:
    """Return the triangular map that makes columns orthonormal, if they are nearly collinear.

    An intercept and a calendar year are such a pair. With the year's square beside them, their
    cross-products would lose the difference to rounding, so this works from the columns.

    With ``may_repeat`` a column may be a sum of earlier ones, as the square is of the other two if
    events fall in only two years. It then becomes a column of zeros.
    """
    scales = root_mean_squares(matrix)
    triangle = _triangle(matrix, scales)
    repeats = np.diag(triangle) < _COLLINEAR
    least = np.linalg.svd(triangle[:, ~repeats], compute_uv=False).min(initial=1) ** 2
    if least >= _NEARLY_COLLINEAR or (repeats.any() and not may_repeat):
        return None
    triangle[repeats, repeats] = _COLLINEAR
    return np.asarray(np.linalg.inv(triangle) / scales[:, None])
