"""Noticing windows in which the training data had no event to learn from."""

import numpy as np

from skjoint._messages import DataWarning, subjects, warn
from skjoint._prediction.histories import Histories
from skjoint._typing import Array

# A fine grid always starts with a few times before the next event. Windows shorter than this share
# of follow-up pass in silence, unless the whole curve is flat.
_SHORT_WINDOW = 0.05


def warn_if_no_events(histories: Histories, times: Array, outcome: int) -> None:
    """Warn of bands that have no width, because the baseline has no mass after the landmark."""
    specification, slots = histories.fit.specification, histories.fit.events.slots
    intervals, landmarks = histories.cohort.intervals, histories.cohort.end[:, None]
    stratum, start, end = intervals.stratum[intervals.last, None], landmarks, times
    if specification.smooth:  # it has mass at all times, or in a stratum without events at none
        start, end = np.full_like(start, -np.inf), np.full_like(end, np.inf)
    at_start, at_end = (slots.position(stratum, slots.rank(t)) for t in (start, end))
    has_none = at_end == at_start
    has_none = has_none[specification.processes.ending_in(outcome)]
    is_long = times - landmarks > _SHORT_WINDOW * specification.follow_up
    empty = (times > landmarks) & has_none.all(axis=0) & (is_long | (times == times.max()))
    if empty.any():
        what = f"event of {specification.cause_names[outcome - 1]!r}" if outcome else "event"
        warn(
            f"The training data had no {what} between the landmark and time "
            f"{times[empty.any(axis=0)].max():g} in the baseline of "
            f"{subjects(histories.visits.ids[empty.any(axis=1)])}. The risk there is estimated as "
            "0 and its band has no width, though the true risk is not 0. Use an earlier landmark "
            "or a later time, or merge strata.",
            DataWarning,
        )
