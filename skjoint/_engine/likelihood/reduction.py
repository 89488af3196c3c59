"""The one way in which anything is summed over subjects."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skjoint._engine.likelihood.blocks import HazardBlock
from skjoint._model.linalg import is_packed, total_product
from skjoint._model.time.grid import TimeGrid
from skjoint._typing import Array

# Slots, and what a block adds in each.
BySlot = tuple[Array, Array]


@dataclass(frozen=True)
class WeightedSum:
    """Sums over a block's subjects, each times its weight. A weight may be negative."""

    weights: Array

    @cached_property
    def _is_plain(self) -> bool:
        return bool((self.weights == 1).all())

    def _scaled(self, values: Array) -> Array:
        if self._is_plain:
            return values
        return values * self.weights.reshape(-1, *[1] * (values.ndim - 1)).astype(values.dtype)

    def of(self, values: Array) -> Array:
        """Return sum_i w_i values_i."""
        return np.asarray(self._scaled(values).sum(axis=0))

    def outer(self, left: Array, right: Array) -> Array:
        """Return sum_i w_i left_i right_i', with each subject's values flattened."""
        flat = left.reshape(len(left), left[0].size)
        other = flat if right is left else right.reshape(len(right), right[0].size)
        return np.dot(self._scaled(flat).T, other)

    def products(self, left: Array, right: Array) -> Array:
        """Return sum_i w_i left_i @ right_i'."""
        return total_product(self._scaled(left), right)

    def stacked(self, left: Array, right: Array) -> Array:
        """Return sum_i w_i left_i' @ right_i."""
        if is_packed(left):
            by_row = left.transpose(1, 2, 0) @ self._scaled(right).transpose(1, 0, 2)
            return np.asarray(by_row.sum(axis=0))
        size = len(left) * left.shape[1]
        flat = left.reshape(size, left.shape[2])
        return np.dot(flat.T, self._scaled(right).reshape(size, right.shape[2]))

    def gram(self, left: Array, row_weights: Array, right: Array) -> Array:
        """Return sum_i w_i left_i @ diag(row_weights_i) @ right_i'."""
        weighted = left * self._scaled(row_weights)[:, None]
        if len(right) < len(weighted) or right.shape[2] < weighted.shape[2]:
            right = np.broadcast_to(right, (len(weighted), right.shape[1], weighted.shape[2]))
        return total_product(weighted, right)

    def at_risk(self, hazard: HazardBlock, values: Array) -> BySlot:
        """Return what (subjects, processes, k, points) values add to ``risk_set_sums``."""
        return hazard.risk_set_changes(self._scaled(values))

    def events(self, hazard: HazardBlock) -> BySlot:
        """Return the slot and the weight of each event."""
        return hazard.event_slots.ravel(), np.repeat(self.weights, hazard.event_slots.shape[1])


class RiskSetSums:
    """Collects the blocks' parts of sum_i w_i Y_i(t) value_i(t), for the time t of each slot."""

    def __init__(self, grid: TimeGrid, width: int) -> None:
        self._grid = grid
        self._changes = np.zeros((len(grid.slots) + 1, width, grid.n_points))

    def add(self, part: BySlot) -> None:
        self._changes[part[0]] += part[1]

    def finish(self) -> Array:
        """Return the (slots, width) sums, using up what was collected."""
        return self._grid.risk_set_sums(self._changes)


def event_counts(parts: Iterable[BySlot], n_slots: int) -> Array:
    slots, weights = map(np.concatenate, zip(*parts, strict=True))
    return np.bincount(slots + 1, weights, n_slots + 1)[1:]  # padding is at slot -1
