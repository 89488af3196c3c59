"""What the associations that can act after a delay have in common."""

from dataclasses import dataclass

import numpy as np

from skjoint._design.associations.base import Association, ByInterval
from skjoint._model.cohort import Intervals
from skjoint._typing import Array


def felt_from(changes: Array, lag: float) -> Array:
    """Return the times after which a lagged term reflects changes made at these times."""
    # The margin keeps an event at exactly change + lag before the jump, however the sum rounds.
    return np.where(changes > 0, (changes + lag) * (1 + 1e-12), -np.inf)


@dataclass(frozen=True)
class Lagged(Association):
    """An operation at max(t - lag, 0), with the covariates of that time."""

    lag: float = 0.0

    def __post_init__(self) -> None:
        if self.lag < 0:
            raise ValueError(f"lag is {self.lag:g}, but the hazard cannot depend on the future")

    @property
    def delay(self) -> float:
        return self.lag

    def earlier(self, times: Array) -> Array:
        return np.maximum(times - self.lag, 0) if self.lag else times

    def carry(self, within: ByInterval, intervals: Intervals) -> ByInterval:
        """Read the covariates of the interval that holds the earlier time."""
        if not self.lag:
            return within
        moments, rank = np.unique(felt_from(intervals.start, self.lag), return_inverse=True)
        # One sorted key for subject and time lets a single search serve all the subjects.
        first_key = intervals.subject * (len(moments) + 1)
        keys = first_key + rank
        opening = np.nextafter(intervals.start, np.inf)

        def lagged(interval: Array, times: Array) -> Array:
            # The time grid also looks outside an interval, and must find no jump there.
            inside = np.maximum(np.minimum(times, intervals.stop[interval]), opening[interval])
            key = first_key[interval] + np.searchsorted(moments, inside)
            return within(np.searchsorted(keys, key) - 1, times)

        return lagged
