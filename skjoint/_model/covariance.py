"""The random effects' covariance D, held as its symmetric root R: D = R R + floor.

A variance of zero is then an ordinary point to reach. Some entries of D may be fixed at zero.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from skjoint._typing import Array

VARIANCE_FLOOR = 1e-8
_SMALLEST_ROOT = 1e-7
_MANY_COORDINATES = 150
_MAX_STEPS = 200

Entries = tuple[Array, Array]  # rows and columns in the lower triangle


def _weights(entries: Entries) -> Array:
    """With these weights a vector's length is its matrix's, whichever way the axes point."""
    return np.where(entries[0] == entries[1], 1, np.sqrt(2))


def _trace_form(left: Array, right: Array, first: Entries, second: Entries) -> Array:
    """Return the matrix of ``(X, Y) -> trace(left X right Y)`` over symmetric X and Y."""
    i, j = (part[:, None] for part in first)
    k, m = second
    total = left[i, k] * right[j, m] + left[i, m] * right[j, k]
    total += left[j, k] * right[i, m] + left[j, m] * right[i, k]
    return total * np.outer(_weights(first), _weights(second)) / 4


def _square_root(covariance: Array) -> Array:
    values, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(np.maximum(values - VARIANCE_FLOOR, 1e-12))) @ axes.T


@dataclass(frozen=True)
class CovariancePattern:
    """Which entries of D are free. The same entries of R are the optimiser's coordinates.

    Between independent groups of effects R is zero too. Any other zero of D *ties* its entry of R
    to the free ones.
    """

    is_free: Array  # (effects, effects)

    @cached_property
    def free(self) -> Entries:
        """The free entries of the lower triangle, row by row."""
        rows, columns = np.nonzero(np.tril(self.is_free))
        return rows, columns

    @cached_property
    def _is_linked(self) -> Array:
        if self.is_free.all():
            return self.is_free
        group = connected_components(self.is_free)[1]
        return np.asarray(group[:, None] == group)

    @cached_property
    def _tied(self) -> Entries:
        rows, columns = np.nonzero(np.tril(self._is_linked & ~self.is_free))
        return rows, columns

    @cached_property
    def weights(self) -> Array:
        return _weights(self.free)

    def flatten(self, matrices: Array) -> Array:
        """Return the coordinates of symmetric matrices."""
        return matrices[..., self.free[0], self.free[1]] * self.weights

    def matrix(self, values: Array) -> Array:
        """Spread the free entries over a symmetric matrix."""
        matrix = np.zeros(self.is_free.shape)
        matrix[self.free] = matrix[self.free[::-1]] = values
        return matrix

    def root_of(self, covariance: Array) -> Array:
        """Return the root of the nearest covariance that has this pattern."""
        root = _square_root(covariance * self.is_free) * self._is_linked
        if np.abs((root @ root)[self._tied]).max(initial=0) < 1e-12:
            return root
        # The zeros made it indefinite. Weakening every correlation keeps them.
        scales = np.sqrt(np.maximum(np.diag(covariance), VARIANCE_FLOOR))
        correlations = covariance * self.is_free / np.outer(scales, scales)
        np.fill_diagonal(correlations, 1)
        ridge = 1e-6 - min(np.linalg.eigvalsh(correlations)[0], 0)
        correlations = (correlations + ridge * np.eye(len(scales))) / (1 + ridge)
        return _square_root(correlations * np.outer(scales, scales)) * self._is_linked

    def _with_ties(self, root: Array) -> Array:
        """Solve (R R)[tied] = 0 for the tied entries, by Newton's method."""
        if not len(self._tied[0]):
            return root
        tied, root, identity = self._tied, root.copy(), np.eye(len(root))
        for _ in range(_MAX_STEPS):
            errors = (root @ root)[tied]
            if np.abs(errors).max(initial=0) <= 1e-15 * (1 + np.abs(root).max(initial=0) ** 2):
                return root
            slopes = 2 * _trace_form(root, identity, tied, tied)
            root[tied] = root[tied[::-1]] = root[tied] - np.linalg.lstsq(slopes, errors)[0]
        return self.root_of(root @ root)

    def moved(self, root: Array, step: Array) -> Array:
        """Take a step in the coordinates, letting no axis of R shrink more than tenfold."""
        moved = self._with_ties(root + self.matrix(step / self.weights))
        roots, axes = np.linalg.eigh(moved)
        old_roots, old_axes = np.linalg.eigh(root)
        old = 1 / ((old_axes.T @ axes).T ** 2 @ (1 / np.maximum(np.abs(old_roots), _SMALLEST_ROOT)))
        floor = np.maximum(0.1 * old, _SMALLEST_ROOT)
        if (roots >= floor).all():
            return moved
        return self._with_ties((axes * np.maximum(roots, floor)) @ axes.T * self._is_linked)

    def directions(self, root: Array) -> Array:
        """Return how R moves with each coordinate, as (coordinates, effects, effects)."""
        free = self.free
        tied = self._tied
        identity = np.eye(len(root))
        moves = np.zeros((len(self.weights), *root.shape))
        own = np.arange(len(moves))
        moves[own, free[0], free[1]] = moves[own, free[1], free[0]] = 1 / self.weights
        if len(tied[0]):
            slopes, pushes = (_trace_form(root, identity, tied, other) for other in (tied, free))
            follow = -np.linalg.lstsq(slopes, pushes)[0].T / np.sqrt(2)
            moves[:, tied[0], tied[1]] = moves[:, tied[1], tied[0]] = follow
        return moves

    def jacobian(self, root: Array) -> Array:
        """Return how the flattened D moves with the coordinates: symmetric, dD = R dR + dR R."""
        half = self.directions(root) @ root
        return self.flatten(half + half.swapaxes(1, 2)).T

    def curvature_of_square(self, root: Array, gradient: Array) -> Array:
        """Return 2 trace(G dR dR') for each pair of coordinates: what D = R R adds to a Hessian."""
        moves = self.directions(root)
        size = len(moves), root.size
        flat = moves.reshape(size)
        if len(moves) > _MANY_COORDINATES:  # each moves only a few entries
            flat = sparse.csr_array(flat)
        return 2 * (flat @ (moves @ gradient).reshape(size).T)

    def curvature_of_ties(self, root: Array, gradient: Array) -> Array:
        """Return the information that ties add, as they make R curve with the coordinates."""
        tied = self._tied
        multipliers = np.zeros(root.shape)
        if not len(tied[0]):
            return np.zeros((len(self.weights),) * 2)
        slopes = 2 * _trace_form(root, np.eye(len(root)), tied, tied)
        pushes = (gradient @ root + root @ gradient)[tied]
        multipliers[tied] = multipliers[tied[::-1]] = np.linalg.lstsq(slopes, pushes)[0]
        return self.curvature_of_square(root, multipliers)

    def fisher_information(self, products: Array) -> Array:
        """Return the sum of trace(P X P Y) / 2 over marginal precisions P, for flattened X and Y.

        ``products`` holds the sums of products of the entries of P's lower triangle.
        """
        lower = np.tril_indices(len(self.is_free))
        index = np.zeros(self.is_free.shape, dtype=int)
        index[lower] = index[lower[::-1]] = np.arange(len(lower[0]))
        (i, j), (k, m) = (part[:, None] for part in self.free), self.free
        total = products[index[i, k], index[j, m]] + products[index[i, m], index[j, k]]
        return total * np.outer(self.weights, self.weights) / 4

    def fitted_to(self, moments: Array) -> Array:
        """Return the D of this pattern under which effects with these moments are likeliest."""
        if not len(self._tied[0]):
            return moments * self.is_free
        root = self.root_of(moments)
        for _ in range(_MAX_STEPS):  # Fisher scoring
            old = root @ root + VARIANCE_FLOOR * np.eye(len(root))
            precision = np.linalg.inv(old)
            slopes = _trace_form(precision, precision, self.free, self.free)
            values = np.linalg.lstsq(slopes, self.flatten(precision @ moments @ precision))[0]
            new = self.matrix(values / self.weights)
            root = self.root_of(new)
            if np.abs(new - old).max() < 1e-8 * np.abs(old).max():
                break
        return root @ root + VARIANCE_FLOOR * np.eye(len(root))
