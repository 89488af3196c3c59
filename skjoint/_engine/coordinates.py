"""The optimiser's vector: fixed effects, hazard coefficients, the covariance's symmetric root
and the logs of the baseline jumps."""

import numpy as np

from skjoint._model.events import EventTable
from skjoint._model.parameters import Parameters, Structure
from skjoint._typing import Array


class Coordinates:
    """Converts between parameters and the optimiser's vector."""

    def __init__(self, structure: Structure, events: EventTable) -> None:
        self.structure, self.jumped = structure, events.counts > 0
        self._jump_positions = np.flatnonzero(self.jumped)
        self.rows, self.columns = structure.triangle
        self.weights = structure.pattern.weights

    def at_jumps(self, values: Array) -> Array:
        """Pick from (slots, causes) values those where the baseline jumps."""
        return values.take(self._jump_positions)

    def over_slots(self, values: Array) -> Array:
        """Undo ``at_jumps``, with zeros elsewhere."""
        spread = np.zeros(self.jumped.size)
        spread[self._jump_positions] = values
        return spread.reshape(self.jumped.shape)

    def pack(self, parameters: Parameters) -> Array:
        return np.concatenate(
            [
                parameters.fixed,
                parameters.hazard[self.structure.in_hazard],
                self.structure.pattern.flatten(parameters.root),
                np.log(self.at_jumps(parameters.jumps)),
            ]
        )

    def move(self, parameters: Parameters, step: Array) -> Parameters:
        structure, vector = self.structure, self.pack(parameters) + step
        fixed, hazard, root = structure.spans
        return Parameters(
            vector[fixed],
            structure.hazard_matrix(vector[hazard]),
            structure.pattern.moved(parameters.root, step[root]),
            self.over_slots(np.exp(np.clip(vector[root.stop :], -300, 300))),
        )

    def bilinear_form(self, products: Array, index: Array) -> Array:
        """Return the matrix of ``(X, Y) -> trace(A X B Y)`` over symmetric ``X`` and ``Y``.

        ``products[index[i, j], index[k, l]]`` is ``A[i, j] * B[k, l]``, or a sum of such.
        """
        i, j = self.rows[:, None], self.columns[:, None]
        k, m = self.rows, self.columns
        direct, crossed = (index[i, k], index[j, m]), (index[i, m], index[j, k])
        total = sum(products[a, b] + products[b, a] for a, b in (direct, crossed))
        return total * np.outer(self.weights, self.weights) / 4
