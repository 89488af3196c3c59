"""Signs that visits and outcomes are not on one fine clock that starts at entry."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from skjoint._data.interim import recurrence_rows
from skjoint._data.visits import Schema, Visits
from skjoint._messages import DataWarning, few, subjects, warn
from skjoint._typing import Array

_FEWEST = 10  # subjects or events, below which any pattern may be chance
_SAMPLE = 5000  # visits that are enough to recognise a function of time
MOST_TOGETHER = 0.05  # of those at risk, who may have an event at one time


class AtRisk(NamedTuple):
    """The stretches (start, stop] in which an event could happen."""

    start: Array
    stop: Array

    def size_at(self, times: Array) -> Array:
        begun, ended = (np.searchsorted(np.sort(bounds), times) for bounds in self)
        return np.asarray(begun - ended)


def describe_heavy_ties(
    ids: Array, event_times: Array, at_risk: AtRisk, most_together: float = MOST_TOGETHER
) -> str | None:
    """Describe ties so heavy that they bias a hazard's coefficients. Each event has an id."""
    times, counts = np.unique(event_times, return_counts=True)
    n_events = counts.sum()
    if n_events - len(times) < _FEWEST:
        return None
    # The bias grows with the share of those at risk who fail together with a typical event.
    together = np.average((counts - 1) / np.maximum(at_risk.size_at(times), counts), weights=counts)
    is_coarse = len(times) <= min(10, n_events / 5)
    # Where few are at risk, pairs and triples are a large share, and still no sign of rounding.
    is_crowded = together > most_together and np.average(counts, weights=counts) >= 4
    if not (is_crowded or is_coarse):
        return None
    busiest = times[counts.argmax()]
    return (
        f"{n_events} events fall on {len(times)} distinct times, {counts.max()} of them at "
        f"{busiest:g} ({subjects(ids[event_times == busiest])})"
    )


def warn_of_tied_events(ids: Array, event: Array, ends: Array, entry: Array | None) -> None:
    """Warn of heavy ties among the terminal events."""
    at_risk = AtRisk(np.full(len(ends), -np.inf) if entry is None else entry, ends)
    if ties := describe_heavy_ties(ids[event > 0], ends[event > 0], at_risk):
        warn(
            f"The event times in y are heavily tied: {ties}. Such ties shrink associations "
            "and hazard coefficients towards 0, and predicted risks and simulated events come out "
            "too low. Give more exact times if you have them. If events were only found at visits, "
            "give each one's interval with make_target(event, time, left=), and use a smooth "
            "baseline.",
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


def warn_of_different_units(ids: Array, last_visit: Array, ends: Array, time_col: str) -> bool:
    """Warn if visits fill a sliver of all follow-up, or many times its length, and say if so."""
    followed = (last_visit > 0) & (ends > 0)
    if followed.sum() < _FEWEST:
        return False
    last_visit, ends = last_visit[followed], ends[followed]
    filled = last_visit / ends
    # Visits may be planned for the start of follow-up alone, but do not then go on with it.
    is_short = np.mean(filled < 0.02) > 0.98 or (
        np.mean(filled < 0.3) > 0.98
        and min(np.ptp(last_visit), np.ptp(ends)) > 0
        and np.corrcoef(last_visit, ends)[0, 1] > 0.5
    )
    differ = bool(is_short or np.mean(filled > 3) > 0.5)
    if differ:
        warn(
            f"Column {time_col!r} and the times in y seem to be in different units: the last visit "
            f"is typically at {np.median(last_visit):.3g} and follow-up ends at "
            f"{np.median(ends):.3g} ({subjects(ids[followed])}). Convert them to one unit. If "
            "they are in one, the markers' course over most of follow-up is extrapolated.",
            DataWarning,
        )
    return differ


def _has_starts_from_zero(frame: pd.DataFrame, visits: Visits) -> bool:
    """Say whether the rows are (start, stop] intervals from 0, with their stops as the times."""
    starts = np.append(0, visits.time[:-1])
    starts[visits.first] = 0
    is_later = starts > 0
    if not is_later.any():
        return False
    for _, column in frame.select_dtypes(["integer", "floating"], "timedelta").items():
        agrees = np.isclose(column.to_numpy(float, na_value=np.nan)[visits.source], starts)
        if agrees[visits.first].mean() > 0.98 and agrees[is_later].mean() > 0.5:
            return True
    return False


def _seems_late(visits: Visits, ends: Array, recurrent: str | None) -> bool:
    """Say whether the first rows lie far from 0, for the length of follow-up."""
    first = visits.time[visits.first]
    # A row that records an event, or the end of follow-up, does not say when follow-up began.
    is_visit = (first < ends) & ~np.isin(visits.first, recurrence_rows(visits, recurrent))
    if is_visit.mean() < 0.5:  # then only a long wait for anything to happen is a sign
        return bool(first.min() > 0.5 * (ends.max() - first.min()))
    first, ends = first[is_visit], ends[is_visit]
    observed = ends - first
    # A first visit that all share is only a schedule, unless the wait for it outlasts the study.
    longest_wait = 0.5 * np.median(observed) if np.ptp(first) > 0 else observed.max()
    return bool(np.median(first) > longest_wait)


def warn_of_late_entry(frame: pd.DataFrame, visits: Visits, ends: Array, schema: Schema) -> None:
    """Warn if nobody is seen near time 0, as when the clock is age or the calendar."""
    first = visits.time[visits.first]
    if len(first) < _FEWEST or np.mean(first > 0) < 0.98:
        return
    if _seems_late(visits, ends, schema.recurrent) and not _has_starts_from_zero(frame, visits):
        start = np.median(first)
        warn(
            f"In column {schema.time_col!r} the first visits are far from 0, typically at "
            f"{start:.4g} ({subjects(visits.ids[first >= start])}), yet everyone counts as at risk "
            "from 0. If the clock is age or calendar time, name the column of entry times as "
            "entry_col=, or subtract each subject's entry time from its visit times and from its "
            "time in y.",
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
