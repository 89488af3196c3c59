"""A baseline that is constant between knots."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from skjoint._model.baselines.knots import choose_basis
from skjoint._model.baselines.smooth import Basis, CurveEvents, SmoothForm
from skjoint._typing import Array


@dataclass(frozen=True)
class PiecewiseBasis(Basis):
    knots: Array

    @property
    def names(self) -> list[str]:
        return [f"log hazard ({a:.6g}, {b:.6g}]" for a, b in pairwise([0, *self.knots, np.inf])]

    @property
    def constant(self) -> Array:
        return np.ones(len(self.knots) + 1)

    def columns(self, times: Array) -> Array:
        return np.eye(len(self.knots) + 1)[np.searchsorted(self.knots, times)]

    @property
    def jumps(self) -> Array:
        return self.knots


class PiecewiseBaseline(SmoothForm):
    """A hazard that is constant on (0, k1], (k1, k2], ...: ``baseline="piecewise"``.

    Parameters
    ----------
    knots : list of float or int, optional
        The times k1, k2, ..., or how many to place at the quantiles of the event times of each
        cause and stratum. By default there is one for every ten events, and six at most.
        Under interval censoring they are no finer than the examinations.

    Examples
    --------
    >>> PiecewiseBaseline(knots=[2, 4, 7])
    PiecewiseBaseline(knots=[2, 4, 7])
    """

    _name = "piecewise"

    def __init__(self, knots: int | Sequence[float] | None = None) -> None:
        self.knots = knots

    def _basis(self, events: CurveEvents) -> Basis:
        return choose_basis(self.knots, events, min(events.n_events // 10, 6), PiecewiseBasis)
