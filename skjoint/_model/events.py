"""The event times at which the baseline hazards jump."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skjoint._model.cohort import Cohort
from skjoint._typing import Array


@dataclass(frozen=True)
class EventTable:
    """One slot for each stratum and time with an event, sorted by stratum and then time."""

    times: Array  # distinct event times of all strata together
    stratum: Array  # (slots,)
    time_index: Array  # (slots,)
    counts: Array  # (slots, causes)

    @classmethod
    def of(cls, cohort: Cohort, n_causes: int) -> "EventTable":
        failed = cohort.event > 0
        times, rank = np.unique(cohort.time[failed], return_inverse=True)
        stratum = cohort.segments.stratum[cohort.segments.last[failed]]
        keys, slot = np.unique(stratum * len(times) + rank, return_inverse=True)
        counts = np.zeros((len(keys), n_causes))
        np.add.at(counts, (slot, cohort.event[failed] - 1), 1)
        return cls(times, keys // len(times), keys % len(times), counts)

    @cached_property
    def _keys(self) -> Array:
        return self.stratum * len(self.times) + self.time_index

    @property
    def slot_times(self) -> Array:
        return self.times[self.time_index]

    def rank(self, times: Array) -> Array:
        """Count the distinct event times at or before each time."""
        return np.searchsorted(self.times, times, side="right")

    def position(self, stratum: Array, rank: Array) -> Array:
        """Return the first slot of a stratum that is not among the first ``rank`` times."""
        return np.searchsorted(self._keys, stratum * len(self.times) + rank)

    def cumulate(self, values: Array) -> Array:
        """Sum values over the slots up to each one, within strata."""
        starts = np.flatnonzero(np.diff(self.stratum)) + 1
        return np.concatenate([np.cumsum(part, axis=0) for part in np.split(values, starts)])
