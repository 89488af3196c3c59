"""The steps by which a curve is walked forward from the landmark.

Each event time is a step. In a large study that would make a few horizons cost as much as whole
curves, so neighbouring event times are merged, with corrections that leave an error near 1e-5.
"""

from typing import ClassVar, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from skjoint._engine.standard_form import StandardForm
from skjoint._typing import Array

EXACT_UP_TO = 1000  # event times
_MERGED_STEPS = 48  # by each of count, time and cumulative hazard


def boundaries(form: StandardForm, wanted: Array, lowest: int, splits: bool) -> tuple[Array, bool]:
    """Return the ranks among the event times at which steps end, and whether they are exact."""
    events, structure = form.grid.events, form.structure
    n_times = len(events.times)
    if not structure.varies_in_time and not splits:
        cuts = None  # the hazard adds up exactly over any stretch
    elif n_times <= EXACT_UP_TO:
        cuts = np.arange(n_times)
    else:
        shares = np.linspace(0, 1, _MERGED_STEPS + 1)
        mass = np.cumsum(np.bincount(events.time_index, form.parameters.jumps.sum(axis=1)))
        by_time = events.rank(events.times[0] + shares * np.ptp(events.times))
        by_mass = np.searchsorted(mass, shares * mass[-1])
        cuts = np.concatenate([(shares * n_times).astype(int), by_time, by_mass, form.grid.edges])
    limits = lowest, max(lowest, wanted.max(initial=0))
    ends = np.unique(
        np.clip(np.concatenate([[lowest], wanted, wanted if cuts is None else cuts]), *limits)
    )
    return ends, cuts is None or n_times <= EXACT_UP_TO or len(wanted) >= n_times


class Steps(NamedTuple):
    """Arrays over (subjects or 1, causes, steps)."""

    mass: Array  # of the baseline hazard
    times: Array  # the mean time of that mass; one row serves all causes if nothing is merged
    lead: Array | None  # (subjects or 1, causes, causes, steps): chance of coming first, less 1/2


class Baseline:
    """Running sums of the baseline jumps, from which any step is two look-ups."""

    _known: ClassVar["WeakKeyDictionary[StandardForm, Baseline]"] = WeakKeyDictionary()

    def __init__(self, form: StandardForm) -> None:
        self._events, self._jumps = form.grid.events, form.parameters.jumps
        self._sums: dict[str, Array] = {}

    @classmethod
    def of(cls, form: StandardForm) -> "Baseline":
        """Keep the sums, which would otherwise be most of the cost of predicting one subject."""
        return cls._known.setdefault(form, cls(form))

    def _running(self, name: str) -> Array:
        if name not in self._sums:
            # Extra precision, because short steps are differences of long sums.
            values = self._jumps.astype(np.longdouble)
            if name == "moment":
                values = values * self._events.slot_times[:, None]
            elif name == "order":
                values = (self._running("mass")[1:] - values / 2)[:, :, None] * values[:, None]
            self._sums[name] = np.concatenate([np.zeros_like(values[:1]), values.cumsum(axis=0)])
        return self._sums[name]

    def steps(self, cuts: Array, stratum: Array, landmarks: Array, splits: bool) -> Steps:
        """Return the steps between cuts, less whatever lies before each subject's landmark."""
        events, start = self._events, self._events.rank(landmarks)
        if np.ptp(stratum) == 0 and np.ptp(start) == 0:
            stratum, start = stratum[:1], start[:1]
        slots = events.position(stratum[:, None], np.maximum(cuts, start[:, None]))
        last_times = events.times[cuts[1:] - 1]
        if (np.diff(cuts) == 1).all():
            jumps = self._jumps[np.minimum(slots[:, :-1], len(self._jumps) - 1)]
            mass = jumps * np.diff(slots)[:, :, None]
            return Steps(mass.swapaxes(1, 2), last_times[None, None], None)
        before = self._running("mass")[slots]
        mass = np.diff(before, axis=1)
        divisor = np.where(mass > 0, mass, np.inf)
        times = np.diff(self._running("moment")[slots], axis=1) / divisor
        times = np.clip(times.astype(float), events.times[cuts[:-1], None], last_times[:, None])
        lead = None
        if splits:
            first = np.diff(self._running("order")[slots], axis=1) / divisor[:, :, None]
            first = (first - before[:, :-1, :, None]) / divisor[..., None]
            both = (mass[..., None] > 0) & (mass[:, :, None] > 0)
            lead = np.moveaxis(np.where(both, np.clip(first, 0, 1) - 0.5, 0).astype(float), 1, -1)
        return Steps(mass.astype(float).swapaxes(1, 2), times.swapaxes(1, 2), lead)
