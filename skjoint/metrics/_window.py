"""Those at risk at a landmark, their fate by the horizon, and their censoring weights."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skjoint._data.frequencies import are_counts, one_subject
from skjoint._data.targets import MAX_CAUSES, Outcomes
from skjoint._data.ties import same_time
from skjoint._messages import DataWarning, check_number, few, warn
from skjoint._prediction.times import check_window
from skjoint._typing import Array
from skjoint.metrics._inputs import aligned, read_follow_up
from skjoint.metrics._intervals import share_out
from skjoint.metrics._product_limit import product_before, risk_table

NO_ONE_AT_RISK = "no one is at risk at the landmark"


@dataclass(frozen=True)
class Window:
    """Subjects with ``entry <= landmark < time``. The window is (landmark, horizon].

    A row is a subject, or a piece of one whose event is interval-censored. All are under
    observation from the landmark on, so later risk sets need no further allowance for entry.
    """

    subject: Array  # each row's position in y
    event: Array
    time: Array
    risk: Array
    size: Array  # how many subjects a row counts for, always more than 0
    unit: float  # the size of a single subject
    horizon: float
    cause: int

    @classmethod
    def of(
        cls,
        y: Any,
        risk: ArrayLike,
        landmark: float,
        horizon: float,
        cause: int,
        entry: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
        *,
        probability: bool,
        name: str = "risk",
    ) -> "Window":
        check_window(landmark, horizon)
        check_number("cause", cause, 1, MAX_CAUSES, whole=True)
        outcomes = read_follow_up(y, entry, sample_weight)
        values = np.asarray(aligned(name, risk, y), dtype=float)
        size = outcomes.weights
        event, time = outcomes.event, outcomes.time
        time = np.where(same_time(time, horizon, outcomes.scale), horizon, time)
        if values.shape not in (time.shape, (len(time), 1)):
            raise ValueError(
                f"{name} has shape {values.shape}, but y has {len(time)} records. Give one risk "
                "and one record for each subject, whether or not it is at risk at the landmark."
            )
        at_risk = outcomes.at_risk(landmark) & (size > 0)
        values = values.ravel()
        valid = (values >= -1e-9) & (values <= 1 + 1e-9) if probability else np.isfinite(values)
        if (at_risk & ~valid).any():
            bad = np.flatnonzero(at_risk & ~valid)
            raise ValueError(
                f"{name} must be {'a probability, from 0 to 1' if probability else 'finite'}, but "
                f"is {few(values[bad])} at positions {few(bad)}."
            )
        # A ranking metric is NaN in this case, and says why itself.
        if probability and at_risk.any() and cause not in event[size > 0]:
            warn(
                f"Cause {cause} never occurs in y, whose codes are {few(np.unique(event))}, so "
                "the risks are compared with no events at all. Check cause=, or use larger folds.",
                DataWarning,
            )
        if not are_counts(size):  # sampling weights, whose effective number sets the variances
            size = size * size.sum() / (size @ size)
        subject, share = np.flatnonzero(at_risk), np.ones(at_risk.sum())
        time = time[subject]
        if outcomes.take(subject).has_intervals:
            owner, time, share = share_out(outcomes.take(subject), landmark, horizon)
            time = np.where(same_time(time, horizon, outcomes.scale), horizon, time)
            kept = time > landmark
            subject, time, share = subject[owner[kept]], time[kept], share[kept]
        rows = subject, event[subject], time, values[subject], size[subject] * share
        return cls(*rows, one_subject(size), horizon, cause)

    def __len__(self) -> int:
        return len(self.time)

    def warn_if_unobserved(self) -> None:
        last = self.time.max()
        if self.horizon > last and (self.event[self.time == last] == 0).any():
            warn(
                f"The horizon, {self.horizon:g}, is beyond the last follow-up in y, or in this "
                f"fold of it, of those at risk at the landmark: {last:g}. Those censored then are "
                "counted as free of events up to the horizon."
            )

    @cached_property
    def failed(self) -> Array:
        """Who had any event in the window."""
        return (self.event > 0) & (self.time <= self.horizon)

    @cached_property
    def cases(self) -> Array:
        return self.failed & (self.event == self.cause)

    @cached_property
    def controls(self) -> Array:
        """Who was followed beyond the window, or had a competing event in it."""
        return ~self.cases & (self.weights > 0)

    @property
    def why_no_pair(self) -> str:
        """Why no case can be compared with a control, or nothing if one can."""
        if not len(self):
            return NO_ONE_AT_RISK
        if self.cases.any() and self.controls.any():
            return ""
        missing = "control" if self.cases.any() else f"event of cause {self.cause}"
        return f"the window has no {missing}, so no comparable pair"

    @cached_property
    def weights(self) -> Array:
        """What each row counts for, with its share of those censored before it."""
        return self.size * self.censoring_weights

    @cached_property
    def _censoring_table(self) -> tuple[Array, Array, Array]:
        """Each row's rank in time; by rank, those exposed to censoring and those who stay on."""
        rank, at_risk = risk_table(self.time, self.size)
        staying = np.append(at_risk[1:], 0)
        return rank, np.bincount(rank, self.size * (self.event == 0)) + staying, staying

    @cached_property
    def _censoring_steps(self) -> Array:
        """How many steps of the censoring curve each row's weight holds, or -1 if it has none."""
        rank = self._censoring_table[0]
        beyond = self.time > self.horizon
        if not beyond.any():  # those censored on the last day stand for everyone event-free
            beyond = (rank == rank.max()) & ~self.failed
        steps = np.where(self.failed, rank, -1)
        steps[beyond] = rank[beyond].min(initial=rank.max())
        return steps

    @cached_property
    def censoring_weights(self) -> Array:
        """Inverse probabilities of being seen up to one's event or past the horizon, else zero.

        They come from the Kaplan-Meier curve of censoring, in which a tied event comes first.
        """
        _, exposed, staying = self._censoring_table
        uncensored = product_before(staying[:-1] / exposed[:-1])
        return np.where(self._censoring_steps >= 0, 1 / uncensored[self._censoring_steps], 0)

    def standard_errors(self, influences: Array, copies: Array) -> Array:
        """Return the errors of statistics with these (statistics, rows) derivatives in ``size``.

        Each subject of y stands for ``copies``.
        """
        subjects, owner = np.unique(self.subject, return_inverse=True)
        influence = np.array([np.bincount(owner, self.size * own) for own in influences])
        n = copies[subjects].sum()
        return np.sqrt(influence**2 @ (1 / copies[subjects]) * n / (n - 1))

    def influence(self, slopes: Array) -> Array:
        """Turn a statistic's derivatives in ``weights`` into its derivatives in ``size``.

        A row acts through its own weight, and through the censoring curve on those of the others.
        Step j of that curve adds log(exposed_j) - log(staying_j) to each log weight that holds it.
        """
        (rank, exposed, staying), steps = self._censoring_table, self._censoring_steps
        by_steps = np.bincount(steps.clip(0), slopes * self.weights, len(exposed))
        later = by_steps[::-1].cumsum()[::-1][1:]  # no weight holds the last step
        if_censored = np.append(later / exposed[:-1], 0)
        if_staying = np.append(0, np.cumsum(if_censored[:-1] - later / staying[:-1]))
        through_curve = if_staying[rank] + (self.event == 0) * if_censored[rank]
        return slopes * self.censoring_weights + through_curve


def copies_for_errors(outcomes: Outcomes, window: Window) -> Array:
    """Return how many subjects each stands for in a standard error, and warn of intervals."""
    if outcomes.take(window.subject).has_intervals:
        warn(
            "y has interval-censored events, and the standard errors take their shares before, in "
            "and after the window as known. They may be too small if the intervals are wide beside "
            "the window; resample the subjects to check."
        )
    return outcomes.weights if are_counts(outcomes.weights) else np.ones(len(outcomes.time))
