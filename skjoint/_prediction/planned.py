"""Visits that have not happened: their covariates, trials, limits and offsets."""

from dataclasses import replace

import numpy as np

from skjoint._data.columns import is_missing
from skjoint._data.visits import Visits
from skjoint._design.known import LIMITS, NEUTRAL, check_given, evaluate_source, is_usable
from skjoint._design.markers import Marker, Response
from skjoint._formula.factors import Factor
from skjoint._messages import warn
from skjoint._model.cohort import MarkerData, rows_before
from skjoint._typing import Array


def latest_rows(visits: Visits, subject: Array, times: Array) -> Array:
    """Return each subject's last visit up to a time, or else its first."""
    latest = rows_before(visits.subject, visits.time, subject, times, ties=True) - 1
    return np.asarray(np.maximum(latest, visits.first[subject]))


def nearest_rows(visits: Visits, flags: Array, rows: Array, otherwise: Array | int) -> Array:
    """Return the subject's last flagged visit up to each row, or else its first one after it."""
    everyone = np.arange(len(flags))
    subject = visits.subject[rows]
    before = np.maximum.accumulate(np.where(flags, everyone, -1))[rows]
    after = np.minimum.accumulate(np.where(flags, everyone, len(flags))[::-1])[::-1][rows]
    after = np.where(after <= visits.last[subject], after, otherwise)
    return np.where(before >= visits.first[subject], before, after)


def visits_like(visits: Visits, rows: Array, times: Array, time_col: str) -> Visits:
    """Return copies of some visits at other times, with their gaps filled from the nearest."""
    columns = {
        name: column[nearest_rows(visits, ~is_missing(column), rows, rows)]
        for name, column in visits.columns.items()
    }
    columns[time_col] = times
    return Visits(visits.ids, visits.subject[rows], times, columns, visits.source[rows])


def _usable(response: Response, name: str, source: Factor, visits: Visits, time_col: str) -> Array:
    """Flag the visits from which trials, a limit or an offset may be carried to other times."""
    if name in LIMITS:  # beside a measurement, a gap says that there is no limit
        measured = visits.measured(response.expression.columns)
        return np.asarray(measured | visits.measured(source.expression.columns))
    if time_col in source.expression.columns:  # its value there says nothing of other times
        return visits.measured(source.expression.columns)
    return is_usable(name, source, visits)


def planned_given(
    response: Response, visits: Visits, planned: Visits, time_col: str, with_limits: bool
) -> dict[str, Array]:
    """Return the trials, limits and offsets of planned visits, from the nearest usable real one."""
    given: dict[str, Array] = {}
    if response.known is None:
        return given
    latest = latest_rows(visits, planned.subject, planned.time)
    for name, source in response.known.sources:
        if name in LIMITS and not with_limits:
            continue
        values = np.full(len(latest), NEUTRAL[name] if isinstance(source, Factor) else source)
        if isinstance(source, Factor):
            usable = _usable(response, name, source, visits, time_col)
            rows = nearest_rows(visits, usable, latest, -1)
            found = rows >= 0
            carried = visits.keep(rows[found]).at_times(planned.time[found], time_col)
            values[found] = evaluate_source(name, source, carried, np.arange(found.sum()))
        given[name] = given.get(name, 0) + values
    check_given(response.expression.text, given, planned, np.arange(len(latest)))
    return given


def planned_data(
    marker: Marker, planned: Visits, given: dict[str, Array], with_dispersion: bool
) -> MarkerData:
    """Return a marker's designs at planned visits, with these trials, limits and offsets."""
    bare = replace(marker, response=replace(marker.response, known=None))
    data = bare.planned(planned, np.arange(len(planned.time)), with_dispersion)
    return replace(data, given=given)


def warn_if_never_usable(response: Response, visits: Visits, time_col: str) -> None:
    """Warn of subjects who have no trials or exposure for a forecast to take."""
    for name, source in response.known.sources if response.known else []:
        if isinstance(source, Factor) and name not in LIMITS:
            usable = _usable(response, name, source, visits, time_col)
            never = ~np.logical_or.reduceat(usable, visits.first)
            if never.any():
                unit = (
                    "one trial" if name == "trials" else "an offset of 0, or one unit of exposure"
                )
                warn(
                    f"{source.expression.text} has no usable value for "
                    f"{visits.who(visits.first[never])}, so the course of {response.name} is "
                    f"given for {unit}. To choose another, add a row that has it and no "
                    "measurement."
                )
