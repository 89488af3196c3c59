"""The times at which curves are asked for, and the step functions that carry them."""

from typing import Any

import numpy as np
from sksurv.functions import StepFunction

from skjoint._data.columns import check_not_dates
from skjoint._data.nested import object_column
from skjoint._data.ties import snap, time_scale
from skjoint._messages import check_number, subjects, warn
from skjoint._prediction.histories import Histories
from skjoint._typing import Array


def read_times(times: Any, argument: str = "times") -> Array:
    check_not_dates(argument, times)
    try:
        values = np.atleast_1d(np.asarray(times, dtype=float))
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise ValueError(f"{argument} must be one or more finite numbers; got {times!r}.")
    return values


def check_horizon(
    horizon: float, landmarks: Any, ids: Array | None = None, *, may_be_endless: bool = False
) -> None:
    """Refuse a horizon that is not after one landmark, or after those of the subjects with ids."""
    check_not_dates("horizon", horizon)
    check_number("horizon", horizon, -1e300, np.inf if may_be_endless else 1e300)
    if np.any(is_late := landmarks >= horizon):
        fault = f"must be after the landmark ({np.max(landmarks):g})"
        if ids is not None:
            fault = f"is not after the landmark of {subjects(ids[is_late])}"
        raise ValueError(
            f"The horizon ({horizon:g}) {fault}. Both are times on the study's clock: give a "
            "later horizon or an earlier landmark."
        )


def check_window(landmark: float, horizon: float) -> None:
    """Refuse a window that is not a span of time. It may have no end."""
    check_not_dates("landmark", landmark)
    check_number("landmark", landmark, -1e300, 1e300)
    check_horizon(horizon, landmark, may_be_endless=True)


def usual_span(histories: Histories) -> tuple[float, float]:
    """Return the times between which curves are shown, unless others are asked for.

    With late entry, as on an age scale, they start when the first of these subjects is seen.
    """
    specification, visits = histories.fit.specification, histories.visits
    start = 0.0
    end = specification.follow_up
    latest = float(histories.cohort.end.max())
    if entry_col := specification.schema.entry_col:
        seen = [visits.time, histories.landmarks, np.asarray(visits.columns[entry_col])]
        start = max(float(np.nanmin(np.concatenate(seen))), 0)
    if specification.smooth and latest >= end:
        end = latest + (end - specification.smooth.start) / 4
    return start if start < end else 0.0, end


def rank_among(times: Array, event_times: Array) -> Array:
    """Count the event times at or before each time, give or take noise."""
    return np.searchsorted(event_times, snap(times, event_times, time_scale(event_times)), "right")


def warn_if_beyond(times: Array, limits: Array) -> None:
    follow_up = limits.min()
    if times.max() > follow_up * (1 + 1e-6):
        warn(
            f"Time {times.max():g} is beyond the last follow-up of its baseline, {follow_up:g}. "
            "The hazard is unknown there, so the curves stay flat."
        )


class _Curve(StepFunction):
    """A step function that stays flat, with a warning, beyond the end of follow-up."""

    def __init__(self, x: Array, y: Array, follow_up: Array | None) -> None:
        # The parent's checks are skipped: they would take most of a large prediction's time.
        self.x, self.y, self.a, self.b = x, y, 1.0, 0.0
        self._domain = (float(x[0]), float(x[-1]))
        self._follow_up = follow_up

    def __call__(self, x: Any) -> Any:
        # The last point may be the end of follow-up, which must not set the scale.
        x = snap(read_times(x), self.x, time_scale(self.x[:-1]))
        if self._follow_up is not None:
            warn_if_beyond(x, self._follow_up)
            x = np.minimum(x, self.x[-1])
        return super().__call__(x)


def step_functions(axis: Array, values: Array, follow_up: Array | None) -> Array:
    """Wrap the last axis of values as step functions that share one time axis."""
    curves = [
        _Curve(axis, row, None if follow_up is None else follow_up[subject])
        for subject, rows in enumerate(values)
        for row in np.atleast_2d(rows)
    ]
    return object_column(curves).reshape(values.shape[:-1])
