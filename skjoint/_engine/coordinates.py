"""The optimiser's vector: fixed effects, hazard coefficients, the covariance's symmetric root
and the logs of the baseline jumps."""

import numpy as np

from skjoint._model.events import EventTable
from skjoint._model.parameters import Parameters, Structure
from skjoint._typing import Array

_SMALLEST_ROOT = 1e-7


class Coordinates:
    """Converts between parameters and the optimiser's vector."""

    def __init__(self, structure: Structure, events: EventTable) -> None:
        self.structure, self.jumped = structure, events.counts > 0
        self._jump_positions = np.flatnonzero(self.jumped)
        self.rows, self.columns = structure.triangle
        # With these weights a vector's length is its matrix's, whichever way the axes point.
        self.weights = np.where(self.rows == self.columns, 1, np.sqrt(2))

    def at_jumps(self, values: Array) -> Array:
        """Pick from (slots, causes) values those where the baseline jumps."""
        return values.take(self._jump_positions)

    def over_slots(self, values: Array) -> Array:
        """Undo ``at_jumps``, with zeros elsewhere."""
        spread = np.zeros(self.jumped.size)
        spread[self._jump_positions] = values
        return spread.reshape(self.jumped.shape)

    def flatten(self, matrix: Array) -> Array:
        return matrix[..., self.rows, self.columns] * self.weights

    def pack(self, parameters: Parameters) -> Array:
        return np.concatenate(
            [
                parameters.fixed,
                parameters.hazard[self.structure.in_hazard],
                self.flatten(parameters.root),
                np.log(self.at_jumps(parameters.jumps)),
            ]
        )

    def unpack(self, vector: Array) -> Parameters:
        structure = self.structure
        fixed, hazard, root = (vector[span] for span in structure.spans)
        jumps = self.over_slots(np.exp(np.clip(vector[structure.n_parameters :], -300, 300)))
        root = structure.symmetric_matrix(root / self.weights)
        return Parameters(fixed, structure.hazard_matrix(hazard), root, jumps)

    def move(self, parameters: Parameters, step: Array) -> Parameters:
        """Take a step, letting no axis of the covariance's root shrink more than tenfold."""
        moved = self.unpack(self.pack(parameters) + step)
        roots, axes = np.linalg.eigh(moved.root)
        old_roots, old_axes = np.linalg.eigh(parameters.root)
        old = 1 / ((old_axes.T @ axes).T ** 2 @ (1 / np.maximum(old_roots, _SMALLEST_ROOT)))
        floor = np.maximum(0.1 * old, _SMALLEST_ROOT)
        if (roots >= floor).all():
            return moved
        root = (axes * np.maximum(roots, floor)) @ axes.T * self.structure.in_covariance
        return Parameters(moved.fixed, moved.hazard, root, moved.jumps)

    def bilinear_form(self, products: Array, index: Array) -> Array:
        """Return the matrix of ``(X, Y) -> trace(A X B Y)`` over symmetric ``X`` and ``Y``.

        ``products[index[i, j], index[k, l]]`` is ``A[i, j] * B[k, l]``, or a sum of such.
        """
        i, j = self.rows[:, None], self.columns[:, None]
        k, m = self.rows, self.columns
        direct, crossed = (index[i, k], index[j, m]), (index[i, m], index[j, k])
        total = sum(products[a, b] + products[b, a] for a, b in (direct, crossed))
        return total * np.outer(self.weights, self.weights) / 4

    def product_form(self, matrix: Array) -> Array:
        """Return the matrix of ``X -> matrix @ X + X @ matrix`` over symmetric ``X``."""
        i, j = self.rows[:, None], self.columns[:, None]
        k, m = self.rows, self.columns
        total = matrix[i, k] * (j == m) + matrix[i, m] * (j == k)
        total += matrix[j, k] * (i == m) + matrix[j, m] * (i == k)
        return total * np.outer(self.weights, self.weights) / 2
