"""Markers and covariates whose values or roles distort a fit."""

import numpy as np

from skjoint._data.visits import Visits
from skjoint._design.markers import measured_rows
from skjoint._design.specification import Specification
from skjoint._messages import DataWarning, few, subjects, warn
from skjoint._typing import Array

_MOST_OUTLIERS = 5
_FEWEST_VALUES = 50
_MOSTLY = 2 / 3
# How many times further out than all the other values an outlier lies.
_GAP, _GAP_IF_SKEWED = 4, 20


def warn_of_markers_in_hazard(
    visits: Visits, specification: Specification, markers: list[str]
) -> None:
    """Warn of a marker's raw measurements among the hazard's own covariates."""
    modifiers = [term.modifier for term in specification.associations.terms if term.modifier]
    used = [name for curves in specification.covariates + modifiers for name in curves.covariates]
    for name in dict.fromkeys(used + specification.strata.columns):
        if name in markers and name in specification.schema.varying:
            warn(
                f"Column {name!r} is a marker, and is also in survival= or strata=, or multiplies "
                "an association. There its last measurement is carried forward, noise included, "
                f"as for {subjects(visits.ids[visits.varies(name)])}, and competes with the "
                "association. Link it through association= alone, or put its first value in a "
                "column of its own.",
                DataWarning,
            )


def warn_of_misplaced_limits(visits: Visits, limits: Array, specification: Specification) -> None:
    """Warn of a limit that hides most of a marker, although the values past it were measured."""
    for marker in specification.markers:
        response = marker.response
        if not response.known:
            continue
        rows = measured_rows(response.expression, visits, limits)
        values, given = response.values(visits, rows), response.given(visits, rows)
        for side in ("lower", "upper"):
            hidden = rows[values == given.get(side, np.nan)]
            if len(hidden) <= _MOSTLY * len(rows):
                continue
            # Values that an instrument censored take a few codes, one for each of its limits.
            raw = visits.data(response.expression.columns, hidden).values()
            if max(len(np.unique(column)) for column in raw) > len(np.unique(given[side])) + 10:
                warn(
                    f"{len(hidden) / len(rows):.0%} of the values of {marker.name} are at or past "
                    f"its {side} limit, as for {visits.who(hidden)}, and count as censored though "
                    "they differ. Check that the limit is on the right side, and on the scale of "
                    "the left of ~.",
                    DataWarning,
                )


def _gross_outliers(values: Array, gap: float) -> Array:
    """Return the positions of a few isolated values that make up much of the variance."""
    none = np.zeros(0, dtype=int)
    if len(values) < _FEWEST_VALUES:
        return none
    distance = np.abs(values - values.mean())
    if np.sum((distance / (distance.max() or 1)) ** 2) > 4 * _MOST_OUTLIERS:
        return none  # the usual case: the furthest value is a small part of the sum of squares
    distance = np.abs(values - np.median(values))
    top = np.argpartition(-distance, _MOST_OUTLIERS)[: _MOST_OUTLIERS + 1]
    top = top[np.argsort(-distance[top])]
    outer, inner = distance[top[:-1]], distance[top[1:]]
    gaps = np.flatnonzero((outer > gap * inner) & (inner > 0))
    if not len(gaps):
        return none
    found, squares = top[: gaps[-1] + 1], (distance / outer[0]) ** 2
    return found if squares[found].sum() > 0.25 * squares.sum() else none


def _warn_if_outlying(name: str, values: Array, rows: Array, visits: Visits, gap: float) -> None:
    found = _gross_outliers(values, gap)
    if len(found):
        rest = np.delete(values, found)
        warn(
            f"{name} is {few(float(f'{value:.6g}') for value in values[found])} for "
            f"{visits.who(rows[found])}, while all its other values lie from {rest.min():.4g} to "
            f"{rest.max():.4g}. Such an outlier can drive the fit. Correct it if it is a slip or a "
            "code for a gap; otherwise transform the column.",
            DataWarning,
        )


def warn_of_outliers(visits: Visits, limits: Array, specification: Specification) -> None:
    """Warn of gross outliers in the markers as modelled, and in untransformed covariates."""
    schema = specification.schema
    designs = [curves.design for curves in specification.covariates]
    for marker in specification.markers:
        designs += [marker.mean.fixed, marker.mean.random, marker.dispersion.fixed]
        response = marker.response
        if not (response.distribution.is_bounded or response.distribution.expects_outliers):
            rows = measured_rows(response.expression, visits, limits)
            gap = _GAP if response.distribution.in_marker_units else _GAP_IF_SKEWED
            values = response.values(visits, rows)
            _warn_if_outlying(f"The marker {marker.name}", values, rows, visits, gap)
    terms = [factor.expression for design in designs for factor in design.factors]
    for name in dict.fromkeys(term.columns[0] for term in terms if term.is_name):
        if name != schema.time_col and schema.kinds[name] == "numbers":
            column = np.asarray(visits.columns[name])
            rows = np.arange(len(column)) if name in schema.varying else visits.first
            rows = rows[np.isfinite(column[rows])]
            _warn_if_outlying(f"Column {name!r}", column[rows], rows, visits, _GAP)
