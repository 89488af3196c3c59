"""How the arrays of Louis's identity lie in memory, which changes its speed and nothing else."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from skjoint._model.linalg import join, pack, product, product_by_subject, zeros
from skjoint._typing import Array


@dataclass(frozen=True)
class Layout:
    """Whether subjects run fastest in memory, as in ``linalg``, or the last axis does.

    The first suits few nodes and small matrices, and the second lets BLAS take each subject.
    """

    is_packed: bool

    def of(self, values: Array, dtype: DTypeLike | None = None) -> Array:
        """Return the values in this layout, copied only if need be."""
        return pack(values, dtype) if self.is_packed else np.ascontiguousarray(values, dtype)

    def zeros(self, n: int, *shape: int, dtype: DTypeLike = float) -> Array:
        return zeros(n, *shape, dtype=dtype) if self.is_packed else np.zeros((n, *shape), dtype)

    def reshaped(self, values: Array, *shape: int) -> Array:
        """Give each subject's values another shape."""
        return self.of(values).reshape(len(values), *shape)

    def joined(self, arrays: list[Array], dtype: DTypeLike = float) -> Array:
        """Concatenate along the second axis."""
        if self.is_packed:
            return join(arrays, 1, dtype)
        return np.concatenate(arrays, axis=1, dtype=dtype)

    def times(self, left: Array, right: Array) -> Array:
        """Multiply each subject's matrices. Either side may be one matrix that all share."""
        if self.is_packed:
            return product(left, right)
        if left.ndim == 2 or (right.ndim == 3 and len(right) > 1):
            return product_by_subject(left, right)
        (n, rows, size), width = left.shape, right.shape[-1]  # one call to BLAS serves them all
        return (left.reshape(n * rows, size) @ right.reshape(size, width)).reshape(n, rows, width)
