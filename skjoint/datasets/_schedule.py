"""The visits and covariates of a simulated cohort, before any marker or event."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skjoint._messages import check_choice, check_number
from skjoint._typing import Array

Sampler = Callable[[np.random.Generator, int], Any]

_DISTRIBUTIONS: dict[str, Sampler] = {
    "normal": lambda rng, size: rng.standard_normal(size),
    "binary": lambda rng, size: rng.integers(2, size=size),
    "uniform": lambda rng, size: rng.uniform(-1, 1, size),
}


def _draw(distribution: str | Sampler, rng: np.random.Generator, size: int) -> Array:
    if callable(distribution):
        return np.asarray(distribution(rng, size))
    check_choice("distribution", distribution, _DISTRIBUTIONS)
    return np.asarray(_DISTRIBUTIONS[distribution](rng, size))


@dataclass(frozen=True)
class VisitPlan:
    times: Array
    irregular: bool
    covariates: Mapping[str, str | Sampler]
    visit_covariates: Mapping[str, str | Sampler]
    censoring: float | Sampler
    follow_up: float
    entry: Sampler | None = None
    interval_censored: bool = False

    def __post_init__(self) -> None:
        check_number("follow_up", self.follow_up, 1e-300, 1e300)
        if not callable(self.censoring):
            check_number("censoring", self.censoring, 0)
        if self.entry is not None and not callable(self.entry):
            raise ValueError("entry must be a function of a generator and a size giving times.")
        if self.entry is not None and "entry" in {*self.covariates, *self.visit_covariates}:
            raise ValueError("The column 'entry' holds the times of entry. Rename that covariate.")
        if (
            self.times.ndim != 1
            or not len(self.times)
            or self.times[0] > 0
            or (np.diff(self.times) <= 0).any()
        ):
            raise ValueError("visits must be increasing times, the first at 0 or before.")

    def frame(self, rng: np.random.Generator, ids: Array) -> pd.DataFrame:
        """Return every planned visit of these subjects."""
        times = np.tile(self.times, (len(ids), 1))
        if self.irregular and len(self.times) > 1:
            times[:, 1:] = np.sort(rng.uniform(self.times[0], self.times[-1], times[:, 1:].shape))
        columns = {"id": np.repeat(ids, len(self.times)), "time": times.ravel()}
        for name, distribution in self.covariates.items():
            columns[name] = np.repeat(_draw(distribution, rng, len(ids)), len(self.times))
        for name, distribution in self.visit_covariates.items():
            columns[name] = _draw(distribution, rng, times.size)
        return pd.DataFrame(columns)

    def ends(self, rng: np.random.Generator, size: int) -> Array:
        """Return the censoring times."""
        if callable(self.censoring):
            return np.minimum(_draw(self.censoring, rng, size), self.follow_up)
        waits = rng.exponential(size=size) / max(self.censoring, 1e-200)
        return np.minimum(waits, self.follow_up)

    def entries(self, rng: np.random.Generator, size: int) -> Array:
        """Return the times at which subjects enter, if they are still event-free by then."""
        if self.entry is None:
            return np.full(size, -np.inf)
        times = _draw(self.entry, rng, size).astype(float)
        if times.shape != (size,) or not (times >= 0).all():
            raise ValueError("entry must give as many times as its size asks for, each 0 or more.")
        return times
