"""The times at which baseline hazards have their mass."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from skjoint._model.cohort import Cohort
from skjoint._typing import Array

NO_SLOT = -1  # indexes the spare last row of the arrays over slots


@dataclass(frozen=True)
class Slots:
    """Distinct triples of a process, a stratum and a time, sorted in that order.

    Each pair of a process and a stratum is one *curve*. A stratum is at risk of the processes for
    which it has slots.
    """

    times: Array  # the distinct times of all curves together
    process: Array  # (slots,), as are the next two
    stratum: Array
    time_index: Array
    n_processes: int
    n_strata: int

    @classmethod
    def of(
        cls, process: Array, stratum: Array, time: Array, n_processes: int, n_strata: int
    ) -> tuple["Slots", Array]:
        """Return the slots of some triples, and the slot of each."""
        times, rank = np.unique(time, return_inverse=True)
        keys = (process * n_strata + stratum) * len(times) + rank
        keys, slot = np.unique(keys, return_inverse=True)
        curve, time_index = np.divmod(keys, len(times))
        process, stratum = np.divmod(curve, n_strata)
        return cls(times, process, stratum, time_index, n_processes, n_strata), slot

    def __len__(self) -> int:
        return len(self.process)

    @cached_property
    def curve(self) -> Array:
        return self.process * self.n_strata + self.stratum

    @cached_property
    def _keys(self) -> Array:
        return self.curve * len(self.times) + self.time_index

    @property
    def time(self) -> Array:
        return self.times[self.time_index]

    def rank(self, times: Array) -> Array:
        """Count the distinct times at or before each time."""
        return np.searchsorted(self.times, times, side="right")

    def position(self, stratum: Array, rank: Array) -> Array:
        """Return a stratum's first slot past the first ``rank`` times, with processes first."""
        keys = stratum * len(self.times) + rank
        firsts = np.arange(self.n_processes) * self.n_strata * len(self.times)
        return np.searchsorted(self._keys, np.add.outer(firsts, keys))

    def find(self, process: Array, stratum: Array, time: Array) -> Array:
        """Return the slot of each triple, or ``NO_SLOT``."""
        curve = process * self.n_strata + stratum
        slot = np.searchsorted(self._keys, curve * len(self.times) + self.rank(time) - 1)
        slot = np.minimum(slot, len(self) - 1)
        is_same = (self.curve[slot] == curve) & (self.times[self.time_index[slot]] == time)
        return np.where(is_same, slot, NO_SLOT)

    def cumulate(self, values: Array, times: Array) -> Array:
        """Sum values over each curve's slots up to some times: (processes, strata, times)."""
        parts = np.split(values, np.flatnonzero(np.diff(self.curve)) + 1)
        totals = np.concatenate([np.cumsum(part) for part in parts])
        strata = np.arange(self.n_strata)[:, None]
        reached = self.position(strata, self.rank(times))
        return np.where(reached > self.position(strata, np.zeros(1, int)), totals[reached - 1], 0)

    def number_at_risk(self, cohort: Cohort) -> Array:
        """Return the total weight of those at risk in each slot."""
        intervals = cohort.intervals
        weights = (
            cohort.prior_weights[intervals.subject] * intervals.risks(self.n_processes)
        ).ravel()
        enter, leave = (
            np.bincount(
                self.position(intervals.stratum, self.rank(t)).ravel(), weights, len(self) + 1
            )
            for t in (intervals.start, intervals.stop)
        )
        return np.cumsum(enter - leave)[:-1]


@dataclass(frozen=True)
class EventCounts:
    """A slot for each time with an event, and the total weight of its events."""

    slots: Slots
    counts: Array

    @classmethod
    def of(cls, cohort: Cohort, n_processes: int, n_strata: int) -> "EventCounts":
        events, weights = cohort.events, cohort.weights[cohort.events.subject]
        triples = events.process, cohort.intervals.stratum[events.interval], events.time
        process, stratum, time = (values[weights > 0] for values in triples)
        slots, slot = Slots.of(process, stratum, time, n_processes, n_strata)
        return cls(slots, np.bincount(slot, weights[weights > 0]))

    @property
    def by_process(self) -> Array:
        return np.bincount(self.slots.process, self.counts, self.slots.n_processes)


def runs(labels: Array, n_labels: int) -> list[slice]:
    """Return where each label stands among sorted ones."""
    return [slice(a, b) for a, b in pairwise(np.searchsorted(labels, np.arange(n_labels + 1)))]


def even_cuts(times: Array, n_steps: int) -> Array:
    """Return ranks that cut sorted times into steps, none long in either time or count."""
    clock = np.linspace(0, 1, len(times)) + (times - times[0]) / (times[-1] - times[0] or 1)
    return np.searchsorted(clock, np.linspace(0, 2, n_steps, endpoint=False))
