"""Signs that visits and outcomes are not on one fine clock that starts at entry."""

import numpy as np

from skjoint._data.visits import Schema, Visits
from skjoint._messages import DataWarning, few, subjects, warn
from skjoint._typing import Array

_FEWEST = 10  # subjects or events, below which any pattern may be chance
_SAMPLE = 5000  # visits that are enough to recognise a function of time


def warn_of_tied_events(ids: Array, event: Array, ends: Array) -> None:
    """Warn of ties so heavy that Breslow's baseline shrinks the hazard's coefficients."""
    times, counts = np.unique(ends[event > 0], return_counts=True)
    n_events = counts.sum()
    if n_events - len(times) < _FEWEST:
        return
    # The bias grows with the share of those at risk who fail together with a typical event.
    at_risk = len(ends) - np.searchsorted(np.sort(ends), times)
    together = np.average((counts - 1) / at_risk, weights=counts)
    is_coarse = len(times) <= min(10, n_events / 5)
    if together > 0.05 or is_coarse:
        busiest = times[counts.argmax()]
        warn(
            f"The event times in y are heavily tied: {n_events} events fall on {len(times)} "
            f"distinct times, {counts.max()} of them at {busiest:g} "
            f"({subjects(ids[(event > 0) & (ends == busiest)])}). Such ties shrink associations "
            "and hazard coefficients towards 0. Give more exact times if you have them. If events "
            "were only found at visits, give each one's interval with make_target(event, time, "
            "left=), and use a smooth baseline.",
            DataWarning,
        )


def warn_of_constant_time(visits: Visits, time_col: str) -> bool:
    """Warn if repeated visits never differ in time, and say whether that is so."""
    repeated = visits.last > visits.first
    if repeated.sum() < 2 or (visits.time[visits.last] > visits.time[visits.first]).any():
        return False
    warn(
        f"Column {time_col!r} is the same on all the rows of each subject, as for "
        f"{subjects(visits.ids[repeated])}, so it may hold the event time. Pass the column of "
        "visit times as time_col=.",
        DataWarning,
    )
    return True


def warn_of_different_units(ids: Array, last_visit: Array, ends: Array, time_col: str) -> None:
    """Warn if the visits fill a sliver of everyone's follow-up, or many times its length."""
    followed = (last_visit > 0) & (ends > 0)
    if followed.sum() < _FEWEST:
        return
    last_visit, ends = last_visit[followed], ends[followed]
    filled = last_visit / ends
    # Visits may be planned for the start of follow-up alone, but do not then go on with it.
    is_short = np.mean(filled < 0.02) > 0.98 or (
        np.mean(filled < 0.3) > 0.98
        and min(np.ptp(last_visit), np.ptp(ends)) > 0
        and np.corrcoef(last_visit, ends)[0, 1] > 0.5
    )
    if is_short or np.mean(filled > 3) > 0.5:
        warn(
            f"Column {time_col!r} and the times in y seem to be in different units: the last visit "
            f"is typically at {np.median(last_visit):.3g} and follow-up ends at "
            f"{np.median(ends):.3g} ({subjects(ids[followed])}). Convert them to one unit.",
            DataWarning,
        )


def warn_of_late_entry(visits: Visits, ends: Array, time_col: str) -> None:
    """Warn if nobody is seen near time 0, as when the clock is age or the calendar."""
    first = visits.time[visits.first]
    if len(first) < _FEWEST or np.mean(first > 0) < 0.98:
        return
    start, observed = np.median(first), ends - first
    # A first visit that all share is only a schedule, unless the wait for it outlasts the study.
    if start > (0.5 * np.median(observed) if np.ptp(first) > 0 else observed.max()):
        warn(
            f"In column {time_col!r} the first visits are far from 0, typically at {start:.4g} "
            f"({subjects(visits.ids[first >= start])}), yet everyone counts as at risk from 0. If "
            "the clock is age or calendar time, name the column of entry times as entry_col=, or "
            "subtract each subject's entry time from its visit times and from its time in y.",
            DataWarning,
        )


def _is_one_curve(time: Array, values: Array) -> bool:
    """Say whether the values, in order of time, trace a curve with few turns."""
    travelled = np.abs(np.diff(values[np.argsort(time, kind="stable")])).sum()
    return bool(travelled <= 4 * np.ptp(values))


def _is_a_line_per_subject(subject: Array, time: Array, values: Array) -> bool:
    """Say whether each subject's values lie on a line in time, as its current age does."""
    enough = np.bincount(subject)[subject] >= 3
    if enough.sum() < 3 * _FEWEST:
        return False
    _, subject, counts = np.unique(subject[enough], return_inverse=True, return_counts=True)
    t, x = (v - (np.bincount(subject, v) / counts)[subject] for v in (time[enough], values[enough]))
    spread = np.bincount(subject, t * t)
    explained = np.sum(np.bincount(subject, t * x)[spread > 0] ** 2 / spread[spread > 0])
    return bool(explained > 0.98 * np.sum(x * x))


def warn_of_functions_of_time(visits: Visits, schema: Schema, markers: list[str]) -> None:
    """Warn of covariates computed from time, which are known only at the visits."""
    # A training set ends with the subjects that have the most visits.
    subject, time = visits.subject[-_SAMPLE:], visits.time[-_SAMPLE:]
    found = []
    for name in schema.varying:
        if schema.kinds[name] != "numbers" or name in markers:
            continue
        values = np.asarray(visits.columns[name])[-_SAMPLE:]
        known = np.isfinite(values)
        values = values[known]
        # A switch between a few values really is a step.
        if len(values) < 3 * _FEWEST or len(np.unique(values)) <= 3:
            continue
        if _is_one_curve(time[known], values) or _is_a_line_per_subject(
            subject[known], time[known], values
        ):
            found.append(name)
    if found:
        warn(
            f"Column {few(found)} is a function of {schema.time_col!r}, as for "
            f"{subjects(visits.ids[visits.varies(found[0])])}. A covariate keeps its value from "
            "one visit to the next, so the hazard and forecasts see a staircase. Write the "
            f"function in the formula, as in I({schema.time_col}**2), or pass the right time_col=.",
            DataWarning,
        )
