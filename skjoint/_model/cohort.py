"""A cohort as checked, scaled arrays: all that the engine knows of the data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skjoint._typing import Array


@dataclass(frozen=True)
class MarkerData:
    """One marker's measurements. Subject ``i`` owns rows ``offsets[i]:offsets[i + 1]``."""

    offsets: Array
    y: Array
    mean_fixed: Array
    mean_random: Array
    dispersion_fixed: Array
    dispersion_random: Array

    @property
    def subject(self) -> Array:
        """The subject of each row."""
        return owners(self.offsets)


@dataclass(frozen=True)
class Segments:
    """Spans (start, stop] of follow-up over which covariates and stratum stay the same.

    Subject ``i`` owns segments ``offsets[i]:offsets[i + 1]``, at least one, in time order.
    """

    offsets: Array
    start: Array
    stop: Array
    stratum: Array

    @property
    def last(self) -> Array:
        """Each subject's last segment."""
        return self.offsets[1:] - 1


class HazardPoints(NamedTuple):
    """The hazard's design, each array broadcasting to (subjects, columns, points)."""

    covariates: Array
    fixed: Array
    random: Array


# Takes segments and times, both broadcasting to (subjects, points).
HazardDesign = Callable[[Array, Array], HazardPoints]


@dataclass(frozen=True)
class Cohort:
    """Subjects in canonical order, followed to ``time``, with ``event`` 0 for none."""

    markers: list[MarkerData]
    segments: Segments
    event: Array
    time: Array
    hazard_design: HazardDesign

    def __len__(self) -> int:
        return len(self.time)


def owners(offsets: Array) -> Array:
    """Return the group of each row, given where the groups start."""
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def offsets_of(groups: Array, n_groups: int) -> Array:
    """Return where each group starts among rows that are sorted by group."""
    return np.concatenate([[0], np.cumsum(np.bincount(groups, minlength=n_groups))])


def ranges(starts: Array, lengths: Array) -> Array:
    """Concatenate the runs of consecutive integers with these starts and lengths."""
    before = np.cumsum(lengths) - lengths
    return np.repeat(starts - before, lengths) + np.arange(lengths.sum())
