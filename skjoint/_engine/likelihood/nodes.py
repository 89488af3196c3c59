"""Weighted points, and the sums over them that every term of the likelihood needs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from skjoint._model.linalg import (
    LONG_ENOUGH,
    combine,
    is_packed,
    matvec,
    product,
    product_by_subject,
    transpose,
)
from skjoint._typing import Array


@dataclass(frozen=True)
class Nodes:
    """Points ``z`` under a leading row of ones, so that affine maps are matrix products.

    Arrays over the nodes take the precision of the points.
    """

    points: Array  # (subjects or 1, 1 + dimensions, nodes)
    log_weights: Array  # (subjects or 1, nodes), divided by the standard normal kernel

    @classmethod
    def of(cls, z: Array, log_weights: Array) -> "Nodes":
        ones = np.ones((len(z), 1, z.shape[2]), z.dtype)
        return cls(np.concatenate([ones, z], axis=1), log_weights)

    @property
    def n_dimensions(self) -> int:
        return int(self.points.shape[1]) - 1

    @cached_property
    def reach(self) -> float:
        return float(np.abs(self.points).max())

    @cached_property
    def single(self) -> "Nodes":
        """The same in single precision, whose exponentials are five times faster."""
        return self._converted(np.float32)

    @cached_property
    def double(self) -> "Nodes":
        return self._converted(np.float64)

    def selected(self, is_kept: Array) -> "Nodes":
        return Nodes(*(part.compress(is_kept, axis=-1) for part in (self.points, self.log_weights)))

    def _converted(self, dtype: type) -> "Nodes":
        return Nodes(*(part.astype(dtype, copy=False) for part in (self.points, self.log_weights)))

    @cached_property
    def _products(self) -> Array:
        shared = self.points[0]
        return (shared[:, None] * shared[None]).reshape(-1, shared.shape[1])

    def _is_packed(self, n: int) -> bool:
        """Say whether arrays over nodes have their subjects running fastest, or their nodes."""
        if len(self.points) > 1:
            return is_packed(self.points)
        return n >= max(LONG_ENOUGH, self.points.shape[2])

    def _laid_out(self, values: Array) -> Array:
        order: Literal["K", "C"] = "K" if self._is_packed(len(values)) else "C"
        return values.astype(self.points.dtype, order, copy=False)

    def affine(self, coefficients: Array) -> Array:
        """Evaluate (n, rows, 1 + dimensions) affine maps at the nodes."""
        maps, (n, rows, size) = self._laid_out(coefficients), coefficients.shape
        if self._is_packed(n):
            return product(maps, self.points)
        if len(self.points) > 1:
            return maps @ self.points
        return (maps.reshape(n * rows, size) @ self.points[0]).reshape(
            n, rows, self.points.shape[2]
        )

    def quadratic(self, forms: Array) -> Array:
        """Evaluate (n, 1 + dimensions, 1 + dimensions) quadratic forms at the nodes."""
        if len(self.points) > 1:
            return np.einsum("nkm,nkm->nm", self.affine(forms), self.points)
        flat = self._laid_out(forms.reshape(len(forms), -1))
        return (
            matvec(self._products.T, flat) if self._is_packed(len(flat)) else flat @ self._products
        )

    def total(self, values: Array, row_weights: Array) -> Array:
        """Sum (n, rows, nodes) values over the rows, with (n, rows) weights."""
        if self._is_packed(len(values)):
            return combine(values, self._laid_out(row_weights))
        return product_by_subject(self._laid_out(row_weights)[:, None], values)[:, 0]

    def second_moments(self, weights: Array) -> Array:
        """Return the weighted sums of the points' outer products."""
        weights = self._laid_out(weights)
        size = self.points.shape[1]
        if len(self.points) > 1:
            multiply = product if self._is_packed(len(weights)) else np.matmul
            return multiply(self.points * weights[:, None], transpose(self.points))
        if self._is_packed(len(weights)):
            return matvec(self._products, weights).reshape(len(weights), size, size)
        return (weights @ self._products.T).reshape(len(weights), size, size)

    def moments(self, values: Array, weights: Array) -> Array:
        """Return the weighted sums of (n, rows, nodes) values times the points.

        The values may be overwritten.
        """
        weights = self._laid_out(weights)
        n, rows, _ = values.shape
        if self._is_packed(n):
            values *= weights[:, None]
            return product(values, transpose(self.points))
        if rows > 2 * self.points.shape[1]:
            return values @ transpose(self.points * weights[:, None])
        values *= weights[:, None]
        return values @ transpose(self.points)
