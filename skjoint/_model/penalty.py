"""A ridge penalty on the hazard's coefficients."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skjoint._typing import Array


@dataclass(frozen=True)
class Penalty:
    """The sum over blocks of strength x a' form a / 2, with a the free hazard coefficients."""

    forms: Array  # (blocks, coefficients, coefficients)
    strengths: Array  # against a log likelihood whose weights average one
    is_open: Array  # flags the strengths that the fit is to choose
    worth: float  # how many subjects' information one of mean weight has

    @cached_property
    def matrix(self) -> Array:
        return np.tensordot(self.strengths, self.forms, 1)

    def settled(self, scale: float = 1) -> "Penalty":
        """Return the present strengths, times a scale, with none left to choose."""
        return replace(self, strengths=scale * self.strengths, is_open=self.is_open & False)
