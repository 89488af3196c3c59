"""Linear algebra over a batch of subjects.

Every array's first axis runs over subjects, or has length one if they all share it. In memory
that axis runs fastest. The matrices are tiny, so a product is then a few long vector operations;
calling BLAS once per subject is several times slower, and its lock stops threads from scaling.
Designs have shape (subjects, columns, rows).
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from skjoint._typing import Array

_WORTH_BLAS = 2000  # multiplications per subject
LONG_ENOUGH = 24  # subjects, for a vector operation along them
# Far enough out to carry no weight, near enough that products of exponentials stay finite.
EXPONENT_LIMIT = 150.0


def safe_exp(values: Array, out: Array | None = None, least: float = -np.inf) -> Array:
    """Exponentiate values of at least ``least`` without overflow, in single precision too."""
    limit = EXPONENT_LIMIT if values.itemsize == 8 else EXPONENT_LIMIT / 4
    clipped = np.asarray(values.clip(least, limit, out=out))  # three times as fast as np.minimum
    return np.exp(clipped, out=clipped)


def _as_stored(array: Array) -> Array:
    return array.transpose(*range(1, array.ndim), 0)


def _as_batch(array: Array) -> Array:
    return array.transpose(-1, *range(array.ndim - 1))


def zeros(n: int, *shape: int, dtype: DTypeLike = float) -> Array:
    return _as_batch(np.zeros((*shape, n), dtype))


def is_packed(array: Array) -> bool:
    """Say whether several subjects run fastest in memory."""
    return len(array) > 1 and array.strides[0] == array.itemsize


def pack(array: Array, dtype: DTypeLike | None = None) -> Array:
    """Return the array with its subjects running fastest, copying only if need be."""
    return _as_batch(np.ascontiguousarray(_as_stored(array), dtype))


def take(array: Array, subjects: slice | Array) -> Array:
    """Return some subjects of an array, or all of it if they share it."""
    if len(array) == 1 or isinstance(subjects, slice):
        return array if len(array) == 1 else array[subjects]
    return _as_batch(_as_stored(array).take(subjects, axis=-1))


def copy(array: Array) -> Array:
    return _as_batch(_as_stored(array).copy())


def join(arrays: Sequence[Array], axis: int, dtype: DTypeLike | None = None) -> Array:
    """Concatenate along an axis; 0 is that of the subjects."""
    return _as_batch(np.concatenate(list(map(_as_stored, arrays)), axis=axis - 1, dtype=dtype))


def transpose(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def product(left: Array, right: Array) -> Array:
    """Multiply (n or 1, a, k) by (n or 1, k, b). A plain matrix is shared too."""
    left, right = left[None] if left.ndim == 2 else left, right[None] if right.ndim == 2 else right
    _, a, k = left.shape
    b = right.shape[2]
    n = max(len(left), len(right))
    if n < LONG_ENOUGH:
        return left @ right
    if len(right) == 1:
        return _as_batch(right[0].T @ _as_stored(left))
    if len(left) == 1:
        return _as_batch((left[0] @ _as_stored(right).reshape(k, b * n)).reshape(a, b, n))
    if a * k * b > _WORTH_BLAS and min(a, b) > 2:
        return pack(np.ascontiguousarray(left) @ np.ascontiguousarray(right))
    result = _as_batch(np.empty((a, b, n), np.promote_types(left.dtype, right.dtype)))
    return np.einsum("nak,nkb->nab", left, right, out=result)


def product_by_subject(left: Array, right: Array) -> Array:
    """Return ``left @ right``, for arrays whose last axis runs fastest.

    Over a single term, NumPy's own takes several times as long as multiplying.
    """
    return np.multiply(left, right, order="C") if left.shape[-1] == 1 else left @ right


def matvec(matrices: Array, vectors: Array) -> Array:
    """Multiply (n or 1, a, k) matrices, or one plain matrix, by (n, k) vectors."""
    if matrices.ndim == 2 or len(matrices) == 1:
        return (matrices.reshape(matrices.shape[-2:]) @ vectors.T).T
    return np.einsum("nak,nk->na", matrices, vectors, order="F")


def combine(design: Array, coefficients: Array) -> Array:
    """Weight the columns by (columns,) or (n, columns) coefficients, giving (n, rows)."""
    if coefficients.ndim == 1:
        return np.einsum("nkr,k->nr", design, coefficients, order="F")
    return matvec(transpose(design), coefficients)


def dot(left: Array, right: Array) -> Array:
    return np.einsum("nk,nk->n", left, right)


def outer(left: Array, right: Array) -> Array:
    return _as_batch(left.T[:, None] * right.T)


def gram(left: Array, weights: Array, right: Array) -> Array:
    """Return each subject's weighted cross-products, (n, left columns, right columns)."""
    (n, rows), a, b = weights.shape, left.shape[1], right.shape[1]
    if len(left) == len(right) == 1 and n > a:
        products = (left[0, :, None] * right[0, None]).reshape(a * b, rows)
        return matvec(products, weights).reshape(n, a, b)
    if a < b:
        return product(left * weights[:, None], transpose(right))
    return product(left, transpose(right * weights[:, None]))


def total_product(left: Array, right: Array) -> Array:
    """Return the sum over subjects of ``left @ right.T``."""
    size = len(left) * left.shape[2]
    order = (1, 2, 0) if is_packed(left) else (1, 0, 2)  # as it lies in memory
    flat = left.transpose(order).reshape(left.shape[1], size)
    other = flat if right is left else right.transpose(order).reshape(right.shape[1], size)
    return np.dot(flat, other.T)  # unlike @, it frees the interpreter lock for a small result


def row_forms(left: Array, matrices: Array, right: Array) -> Array:
    """Return ``left' matrix right`` for each row of two designs."""
    return np.einsum("nkr,nkr->nr", left, product(matrices, right), order="F")


def log_determinant(triangles: Array) -> Array:
    return np.asarray(np.log(np.einsum("nkk->nk", triangles)).sum(axis=1))


def eigenvalues(matrices: Array) -> Array:
    """Return those of symmetric matrices, in closed form up to two rows."""
    if matrices.shape[1] != 2:
        return matrices[:, 0] if matrices.shape[1] == 1 else pack(np.linalg.eigvalsh(matrices))
    first, second = matrices[:, 0, :1], matrices[:, 1, 1:]
    middle, gap = (first + second) / 2, np.hypot((first - second) / 2, matrices[:, 0, 1:])
    return join([middle - gap, middle + gap], 1)


def eigen(matrices: Array) -> tuple[Array, Array]:
    """Return the rising eigenvalues of symmetric matrices, and the eigenvectors as columns."""
    if matrices.shape[1] == 1:
        return matrices[:, 0], np.ones_like(matrices)
    if matrices.shape[1] > 2:
        values, vectors = np.linalg.eigh(matrices)
        return pack(values), pack(vectors)
    angle = np.arctan2(2 * matrices[:, 0, 1], matrices[:, 0, 0] - matrices[:, 1, 1]) / 2
    sine, cosine = np.sin(angle), np.cos(angle)
    return eigenvalues(matrices), _as_batch(np.array([[-sine, cosine], [cosine, sine]]))


def low_rank_eigen(matrices: Array, rank: int) -> tuple[Array, Array]:
    """Return the last ``rank`` of ``eigen``, for matrices whose other eigenvalues are zero."""
    if rank > 1 or matrices.shape[1] < 3:
        values, vectors = eigen(matrices)
        return values[:, -rank:], vectors[:, :, -rank:]
    diagonal = np.einsum("nkk->nk", matrices)  # every column lies along the one axis
    column = np.take_along_axis(matrices, diagonal.argmax(axis=1)[:, None, None], 2)
    length = np.linalg.norm(column, axis=1, keepdims=True)
    return diagonal.sum(axis=1, keepdims=True), pack(column / np.maximum(length, 1e-150))


def congruence(matrices: Array, factor: Array) -> Array:
    """Return ``factor.T @ matrix @ factor`` for each matrix."""
    return product(factor.T, product(matrices, factor))


def inverse_root(precisions: Array) -> Array:
    """Return upper triangular ``R`` with ``R @ R.T`` the inverse of each precision.

    The precisions are an identity plus curvature, so a small pivot can only come from rounding
    or overflow in a far-off trial; it is raised, where LAPACK would fail the whole batch.
    """
    lower = _as_stored(precisions).copy()
    root = np.zeros_like(lower)
    for j in range(len(lower)):
        if j:
            lower[j:, j] -= np.einsum("ikn,kn->in", lower[j:, :j], lower[j, :j])
        reciprocal = 1 / np.sqrt(np.fmax(lower[j, j], 0.01))
        lower[j:, j] *= reciprocal
        if j:
            root[:j, j] = np.einsum("ikn,kn->in", root[:j, :j], lower[j, :j]) * -reciprocal
        root[j, j] = reciprocal
    return _as_batch(root)
