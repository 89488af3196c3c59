"""The kinds of event that a model has a hazard for."""

from dataclasses import dataclass, replace

import numpy as np

from skjoint._typing import Array

NO_STATE = -1


@dataclass(frozen=True)
class Processes:
    """Each has its own baselines and coefficients: the causes, any moves, then a recurrent event.

    In a multi-state model there is one for each cause from each state.
    """

    names: list[str]
    states: list[str]  # empty unless the model is multi-state
    cause: Array  # from 1, or 0 if follow-up goes on
    origin: Array  # the one state in which it can happen, or ``NO_STATE``
    target: Array  # the state that a move leads to, or ``NO_STATE``

    def __len__(self) -> int:
        return len(self.names)

    @property
    def n_causes(self) -> int:
        return int(self.cause.max())

    @property
    def is_recurrent(self) -> Array:
        return (self.cause == 0) & (self.target == NO_STATE)

    @property
    def has_frailty(self) -> bool:
        return bool(self.is_recurrent.any())

    @property
    def is_plain(self) -> bool:
        """Whether the processes are just the causes."""
        return not self.states and not self.has_frailty

    def up_to_the_first(self) -> "Processes":
        """Return the same hazards, with each of them ending follow-up as one cause."""
        return replace(self, cause=np.ones_like(self.cause), target=np.full(len(self), NO_STATE))

    def ending_in(self, outcome: int) -> Array:
        """Flag the processes of one cause, or of any cause if ``outcome`` is 0."""
        return self.cause == outcome if outcome else self.cause > 0

    def possible_in(self, state: Array) -> Array:
        """Flag the (states, processes) that can happen."""
        return (self.origin == NO_STATE) | (self.origin == state[:, None])

    def find(self, origin: Array, cause: Array, target: Array) -> Array:
        """Return the process of each event, or -1 if the model has none for it."""
        fits = self.possible_in(origin)
        fits &= (self.cause == cause[:, None]) & (self.target == target[:, None])
        return np.where(fits.any(axis=1), fits.argmax(axis=1), -1)
