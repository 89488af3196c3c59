"""Linear algebra over a batch of subjects.

Designs have shape (subjects, columns, rows). A first axis of length one is shared by all
subjects, which turns many small products into one large one.
"""

import numpy as np

from skjoint._typing import Array


def transpose(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def multiply(left: Array, right: Array) -> Array:
    """Multiply (n, a, b) by (n or 1, b, c)."""
    if len(right) > 1:
        return left @ right
    n, a, b = left.shape
    return (left.reshape(n * a, b) @ right[0]).reshape(n, a, right.shape[2])


def combine(design: Array, coefficients: Array) -> Array:
    """Weight the columns by (columns,) or (n, columns) coefficients, giving (n, rows)."""
    if coefficients.ndim == 1:
        return np.einsum("nkr,k->nr", design, coefficients)
    if len(design) == 1:
        return coefficients @ design[0]
    return np.einsum("nkr,nk->nr", design, coefficients)


def project(design: Array, values: Array) -> Array:
    """Sum the columns against (n, rows) values, giving (n, columns)."""
    if len(design) == 1:
        return values @ design[0].T
    return np.einsum("nkr,nr->nk", design, values)


def gram(left: Array, weights: Array, right: Array) -> Array:
    """Return each subject's weighted cross-products, (n, left columns, right columns)."""
    (n, rows), a, b = weights.shape, left.shape[1], right.shape[1]
    if len(left) == len(right) == 1 and n > a:
        products = (left[0, :, None] * right[0, None]).reshape(a * b, rows)
        return (weights @ products.T).reshape(n, a, b)
    if min(a, b) == 1:
        narrow, wide = (left, right) if a == 1 else (right, left)
        return project(wide, narrow[:, 0] * weights).reshape(n, a, b)
    return (left * weights[:, None]) @ transpose(right)


def total_gram(design: Array, weights: Array) -> Array:
    """Return the weighted cross-products of a design, summed over subjects."""
    shape = (len(weights), design.shape[1], weights.shape[1])
    flat = np.broadcast_to(design, shape).transpose(1, 0, 2).reshape(shape[1], weights.size)
    return (flat * weights.ravel()) @ flat.T


def congruence(matrices: Array, factor: Array) -> Array:
    """Return ``factor.T @ matrix @ factor`` for each symmetric matrix."""
    return multiply(transpose(multiply(matrices, factor[None])), factor[None])


def outer(left: Array, right: Array) -> Array:
    return left[:, :, None] * right[:, None, :]


def matvec(matrices: Array, vectors: Array) -> Array:
    return np.einsum("nij,nj->ni", matrices, vectors)


def inverse_root(precisions: Array) -> Array:
    """Return upper triangular ``R`` with ``R @ R.T`` the inverse of each precision.

    The precisions are an identity plus curvature, so a small pivot can only come from rounding
    or overflow in a far-off trial; it is raised, where LAPACK would fail the whole batch.
    """
    size = precisions.shape[1]
    lower = precisions.transpose(1, 2, 0).copy()  # subjects last, so each step is a long vector
    inverse = np.zeros_like(lower)
    for j in range(size):
        if j:
            lower[j:, j] -= np.einsum("ikn,kn->in", lower[j:, :j], lower[j, :j])
        reciprocal = 1 / np.sqrt(np.fmax(lower[j, j], 0.01))
        lower[j:, j] *= reciprocal
        if j:
            inverse[j, :j] = np.einsum("kn,kin->in", lower[j, :j], inverse[:j, :j]) * -reciprocal
        inverse[j, j] = reciprocal
    return np.ascontiguousarray(inverse.transpose(2, 1, 0))
