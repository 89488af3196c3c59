"""A cohort as checked, scaled arrays: all that the engine knows of the data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skjoint._typing import Array


@dataclass(frozen=True)
class _Table:
    """Rows sorted by subject. Subject ``i`` owns rows ``offsets[i]:offsets[i + 1]``."""

    offsets: Array

    @cached_property
    def subject(self) -> Array:
        return owners(self.offsets)

    def rows_of(self, subjects: Array) -> tuple[Array, Array]:
        """Return the offsets and the rows of a table of these subjects."""
        counts = np.diff(self.offsets)[subjects]
        return np.append(0, np.cumsum(counts)), ranges(self.offsets[subjects], counts)


@dataclass(frozen=True)
class MarkerData(_Table):
    """One marker's measurements."""

    y: Array
    mean_fixed: Array
    mean_random: Array
    dispersion_fixed: Array
    dispersion_random: Array
    given: Mapping[str, Array] = field(default_factory=dict)  # as in ``Predictors``

    def sharing_designs(self) -> "MarkerData":
        """Keep one copy of a design that the mean and the dispersion have in common."""
        pairs = (self.mean_fixed, self.dispersion_fixed), (self.mean_random, self.dispersion_random)
        fixed, random = (mean if np.array_equal(mean, own) else own for mean, own in pairs)
        return replace(self, dispersion_fixed=fixed, dispersion_random=random)

    def take(self, offsets: Array, rows: Array) -> "MarkerData":
        designs = self.mean_fixed, self.mean_random, self.dispersion_fixed, self.dispersion_random
        y, x, z, w, v = (values[rows] for values in (self.y, *designs))
        given = {name: values[rows] for name, values in self.given.items()}
        return MarkerData(offsets, y, x, z, w, v, given)


@dataclass(frozen=True)
class Intervals(_Table):
    """Spans (start, stop] at risk, over which covariates and stratum stay the same.

    Each subject has at least one, in time order. It is at risk of its stratum's processes, or
    of those among them that ``at_risk`` flags.
    """

    start: Array
    stop: Array
    stratum: Array
    at_risk: Array | None = None  # (intervals, processes)

    def take(self, offsets: Array, rows: Array) -> "Intervals":
        at_risk = None if self.at_risk is None else self.at_risk[rows]
        return Intervals(offsets, self.start[rows], self.stop[rows], self.stratum[rows], at_risk)

    def clipped(self, entry: Array | None = None, ends: Array | None = None) -> "Intervals":
        """Keep what lies between each subject's entry and end. Empty intervals stay in place."""
        if entry is None and ends is None:
            return self
        low = -np.inf if entry is None else entry[self.subject]
        high = np.inf if ends is None else ends[self.subject]
        return replace(self, start=self.start.clip(low, high), stop=self.stop.clip(low, high))

    def cut(self, subject: Array, times: Array) -> tuple["Intervals", Array]:
        """Cut these subjects' follow-up at these times, and say whence each piece came."""
        ends = self.stop[self.last]
        inside = (times > self.start[self.offsets[subject]]) & (times < ends[subject])
        if not inside.any():
            return self, np.arange(len(self.start))
        owner = np.append(self.subject, subject[inside])
        start = np.append(self.start, times[inside])
        order = np.lexsort((start, owner))  # stable: an interval comes before a cut at its start
        is_original = order < len(self.start)
        kept = is_original | (start[order] != np.roll(start[order], 1))
        origin = (np.cumsum(is_original) - 1)[kept]
        offsets, start = offsets_of(owner[order[kept]], len(ends)), start[order[kept]]
        stop = np.roll(start, -1)
        stop[offsets[1:] - 1] = ends
        return replace(self.take(offsets, origin), start=start, stop=stop), origin

    def risks(self, n_processes: int) -> Array:
        """Flag the (processes, intervals) that are at risk."""
        flags = True if self.at_risk is None else self.at_risk.T
        return np.broadcast_to(flags, (n_processes, len(self.start)))

    @property
    def last(self) -> Array:
        """Each subject's last interval."""
        return self.offsets[1:] - 1


@dataclass(frozen=True)
class Events(_Table):
    """The events that were seen, any number for a subject, each within one of its intervals."""

    interval: Array
    time: Array
    process: Array


class HazardPoints(NamedTuple):
    """The hazard's design, each array broadcasting to (subjects, columns, points)."""

    covariates: Array
    fixed: Array
    random: Array


# Takes intervals and times, both broadcasting to (subjects, points).
HazardDesign = Callable[[Array, Array], HazardPoints]


class Copies(NamedTuple):
    """How a cohort's rows are copies of the real subjects; see ``copies.py``."""

    owner: Array
    mixture: Array  # sorted labels, a subject's own its number; likelihoods of one label add up
    log_weight: Array  # in that sum
    stretch: Array  # sorted labels, shared by copies between whose times the likelihood is smooth

    def shares(self, log_likelihood: Array) -> tuple[Array, Array]:
        """Return each copy's share of its mixture, and the log likelihood of that mixture."""
        first = np.flatnonzero(np.diff(self.mixture, prepend=-1))
        sizes = np.diff(first, append=len(self.mixture))
        values = log_likelihood + self.log_weight
        total = np.repeat(np.logaddexp.reduceat(values, first), sizes)
        return np.exp(values - total), total

    def averaging(self, log_likelihood: Array) -> sparse.csr_array:
        """Return the matrix that averages values over each real subject's own mixture."""
        shares = self.shares(log_likelihood)[0] * (self.mixture == self.owner)
        return sparse.csr_array((shares, (self.owner, np.arange(len(shares)))))

    def take(self, rows: Array | slice) -> "Copies":
        return Copies(*(values[rows] for values in self))


@dataclass(frozen=True)
class Cohort:
    """Subjects in canonical order. A weight multiplies a subject's log likelihood."""

    markers: list[MarkerData]
    intervals: Intervals
    events: Events
    weights: Array
    hazard_design: HazardDesign
    copies: Copies | None = None

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def end(self) -> Array:
        """The time at which each subject is last at risk."""
        return self.intervals.stop[self.intervals.last]

    @property
    def owner(self) -> Array:
        """The real subject of each row."""
        return self.copies.owner if self.copies else np.arange(len(self))

    @cached_property
    def n_subjects(self) -> int:
        """How many real ones there are."""
        return len(np.unique(self.owner)) if self.copies else len(self)

    @cached_property
    def prior_weights(self) -> Array:
        """The weights, shared among a mixture's copies as if they were all as likely."""
        return (
            self.weights * self.copies.shares(np.zeros(len(self)))[0]
            if self.copies
            else self.weights
        )

    def take(self, subjects: Array) -> "Cohort":
        """Return these subjects, in this order; one chosen twice becomes two."""
        old, events = self.intervals, self.events
        offsets, kept = old.rows_of(subjects)
        intervals = old.take(offsets, kept)
        event_offsets, rows = events.rows_of(subjects)
        shift = (offsets[:-1] - old.offsets[subjects])[owners(event_offsets)]
        interval = events.interval[rows] + shift
        return replace(
            self,
            markers=[marker.take(*marker.rows_of(subjects)) for marker in self.markers],
            intervals=intervals,
            events=Events(event_offsets, interval, events.time[rows], events.process[rows]),
            weights=self.weights[subjects],
            copies=self.copies.take(subjects) if self.copies else None,
            hazard_design=lambda interval, times: self.hazard_design(kept[interval], times),
        )


def owners(offsets: Array) -> Array:
    """Return the group of each row, given where the groups start."""
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def rows_before(subject: Array, time: Array, asking: Array, asked: Array, ties: bool) -> Array:
    """Count the (subject, time) rows before each asked pair, and with ``ties`` those at it too."""
    times, subjects = (np.append(*pair) for pair in ((time, asked), (subject, asking)))
    is_row = np.arange(len(times)) < len(time)
    order = np.lexsort((is_row != ties, times, subjects))
    counts = np.empty(len(order), dtype=int)
    counts[order] = np.cumsum(is_row[order])
    return counts[len(time) :]


def offsets_of(groups: Array, n_groups: int) -> Array:
    """Return where each group starts among rows that are sorted by group."""
    return np.concatenate([[0], np.cumsum(np.bincount(groups, minlength=n_groups))])


def ranges(starts: Array, lengths: Array) -> Array:
    """Concatenate the runs of consecutive integers with these starts and lengths."""
    before = np.cumsum(lengths) - lengths
    return np.repeat(starts - before, lengths) + np.arange(lengths.sum())
