"""A baseline whose log is a cubic spline."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from skjoint._messages import DataWarning, warn
from skjoint._model.baselines.knots import choose_basis
from skjoint._model.baselines.smooth import Basis, CurveEvents, SmoothForm
from skjoint._typing import Array

_FEWEST_TIMES = 4  # one for each coefficient of a cubic


@dataclass(frozen=True)
class SplineBasis(Basis):
    """B-splines, constant outside the first and last of the knots."""

    knots: Array
    degree: int = 3

    @property
    def names(self) -> list[str]:
        return [f"spline[{at + 1}]" for at in range(len(self.constant))]

    @property
    def constant(self) -> Array:
        return np.ones(len(self.knots) + self.degree - 1)

    def columns(self, times: Array) -> Array:
        padded = np.pad(self.knots, self.degree, mode="edge")
        splines = BSpline(padded, np.eye(len(self.constant)), self.degree)
        return np.asarray(splines(np.clip(times, self.knots[0], self.knots[-1])))

    @property
    def cuts(self) -> Array:
        return self.knots


class SplineBaseline(SmoothForm):
    """A hazard whose log is an unpenalised cubic B-spline: ``baseline="spline"``.

    It is constant after the last follow-up, and before the first entry.

    Parameters
    ----------
    knots : list of float or int, optional
        The interior knots, or how many to place at the quantiles of the event times of each cause
        and stratum. By default there is one for every 30 distinct event times, and three at most.
        Under interval censoring they are no finer than the examinations, and if even a cubic
        is, the degree is lowered. A curve with under four event times is a constant, with a
        warning.

    Examples
    --------
    >>> SplineBaseline(knots=2)
    SplineBaseline(knots=2)
    """

    _name = "spline"
    _is_flexible = True

    def __init__(self, knots: int | Sequence[float] | None = None) -> None:
        self.knots = knots

    def _basis(self, events: CurveEvents) -> Basis:
        def basis_of(inner: Array, degree: int = 3) -> Basis:
            return SplineBasis(np.array([events.start, *inner, events.end]), degree)

        n_times = len(np.unique(events.times))
        if n_times < _FEWEST_TIMES:
            too_few = f"{events.name} has only {n_times} event times, too few for a spline"
            remedy = "Use baseline='weibull' or 'piecewise', or merge strata or causes."
            if self.knots is not None:
                raise ValueError(f"{too_few}. {remedy}")
            warn(f"{too_few}, so it is taken to be constant. {remedy}", DataWarning)
            return basis_of(np.zeros(0), degree=0)

        simpler = [basis_of(np.zeros(0), degree) for degree in (2, 1)]
        return choose_basis(self.knots, events, min(n_times // 30, 3), basis_of, simpler)
