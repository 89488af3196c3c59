"""The steps by which a curve is walked forward from the landmark.

Each slot of the baseline is a step. In a large study that would make a few horizons cost as much
as whole curves, so neighbouring slots are merged, with corrections that leave an error near 1e-5.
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
    slots, structure = form.grid.slots, form.structure
    n_times = len(slots.times)
    if not structure.varies_in_time and not splits:
        cuts = None  # the hazard adds up exactly over any stretch
    elif n_times <= EXACT_UP_TO:
        cuts = np.arange(n_times)
    else:
        shares = np.linspace(0, 1, _MERGED_STEPS + 1)
        mass = np.cumsum(np.bincount(slots.time_index, form.masses))
        by_time = slots.rank(slots.times[0] + shares * np.ptp(slots.times))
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


class RunningSums:
    """Running sums of the baseline's masses, from which any step is two look-ups."""

    _known: ClassVar["WeakKeyDictionary[StandardForm, RunningSums]"] = WeakKeyDictionary()

    def __init__(self, form: StandardForm) -> None:
        self._slots, self._masses = form.grid.slots, np.append(form.masses, 0)
        # Extra precision, because short steps are differences of long sums.
        masses = form.masses.astype(np.longdouble)
        self._mass, self._moment = (
            np.append(0, values.cumsum()) for values in (masses, masses * self._slots.time)
        )

    @classmethod
    def of(cls, form: StandardForm) -> "RunningSums":
        """Keep the sums, which would otherwise be most of the cost of predicting one subject."""
        return cls._known.get(form) or cls._known.setdefault(form, cls(form))

    def steps(self, cuts: Array, stratum: Array, landmarks: Array, splits: bool) -> Steps:
        """Return the steps between cuts, less whatever lies before each subject's landmark."""
        slots, start = self._slots, self._slots.rank(landmarks)
        if np.ptp(stratum) == 0 and np.ptp(start) == 0:
            stratum, start = stratum[:1], start[:1]
        at = slots.position(stratum[:, None], np.maximum(cuts, start[:, None])).swapaxes(0, 1)
        first_times, last_times = slots.times[cuts[:-1]], slots.times[cuts[1:] - 1]
        if (np.diff(cuts) == 1).all():
            return Steps(self._masses[at[:, :, :-1]] * np.diff(at), last_times[None, None], None)
        mass = np.diff(self._mass[at])
        times = np.diff(self._moment[at]) / np.where(mass > 0, mass, np.inf)
        times = np.clip(times.astype(float), first_times, last_times)
        lead = None
        if splits:
            # For masses that are about even, it is the gap between their means over the width.
            width = np.maximum(last_times - first_times, 1e-300)
            lead = np.clip((times[:, None] - times[:, :, None]) / width, -0.5, 0.5)
        return Steps(mass.astype(float), times, lead)
