"""Markers and covariates whose values or roles distort a fit."""

import re

import numpy as np

from skjoint._data.alarms.piles import gap_codes, piled_inside
from skjoint._data.visits import Visits
from skjoint._design.markers import Response, measured_rows
from skjoint._design.specification import Specification
from skjoint._formula.factors import Factor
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
            counts = max((np.unique(column, return_counts=True)[1] for column in raw), key=len)
            is_mostly_one_code = counts.max() > len(hidden) / 2 and len(hidden) < 0.95 * len(rows)
            if len(counts) > len(np.unique(given[side])) + 10 and not is_mostly_one_code:
                warn(
                    f"{len(hidden) / len(rows):.0%} of the values of {marker.name} are at or past "
                    f"its {side} limit, as for {visits.who(hidden)}, and count as censored though "
                    "they differ. Check that the limit is on the right side, and on the scale of "
                    "the left of ~.",
                    DataWarning,
                )


def warn_of_values_inside_limits(
    visits: Visits, limits: Array, specification: Specification
) -> None:
    """Warn of values that seem censored, but that stop short of their limit."""
    for marker in specification.markers:
        response = marker.response
        if not response.known or response.known.option != "limits":
            continue
        rows = measured_rows(response.expression, visits, limits)
        values, given = response.values(visits, rows), response.given(visits, rows)
        for side, sign in (("lower", 1), ("upper", -1)):
            if side not in given:
                continue
            piled = piled_inside(sign * values, sign * given[side])
            if piled.any():
                warn(
                    f"{piled.sum()} values of {marker.name} are piled up inside its {side} limit, "
                    f"as at {values[piled][0]:.7g} beside a limit of {given[side][piled][0]:.7g}, "
                    f"for {visits.who(rows[piled])}. They count as exact and not as censored, "
                    "which biases the fit. If they stand for the limit, give it as it is stored "
                    "in the data, with the same rounding and on the scale of the left of ~.",
                    DataWarning,
                )


def _numeric_factors(specification: Specification) -> list[Factor]:
    """Return all that the model reads as numbers, apart from markers and their limits."""
    modifiers = [term.modifier for term in specification.associations.terms if term.modifier]
    designs = [curves.design for curves in specification.covariates + modifiers]
    factors = []
    for marker in specification.markers:
        for predictor in marker.mean, marker.dispersion:
            designs += [predictor.fixed, predictor.random]
        sources = marker.response.known.sources if marker.response.known else []
        factors += [one for name, one in sources if name in ("offset", "trials")]
    factors += [factor for design in designs for factor in design.factors]
    return [one for one in factors if isinstance(one, Factor) and one.levels is None]


def _uncensored_rows(response: Response, visits: Visits, limits: Array) -> Array:
    rows = measured_rows(response.expression, visits, limits)
    if not response.known or response.known.option != "limits":
        return rows
    values, given = response.values(visits, rows), response.given(visits, rows)
    return rows[(values > given.get("lower", -np.inf)) & (values < given.get("upper", np.inf))]


def warn_of_codes(visits: Visits, limits: Array, specification: Specification) -> list[str]:
    """Warn of codes for a gap, such as 999, in the columns as given, and return those columns."""
    schema = specification.schema
    responses = [marker.response for marker in specification.markers]
    expressions = [factor.expression for factor in _numeric_factors(specification)]
    expressions += [response.expression for response in responses]
    read_at = {
        name: np.arange(len(visits.time)) if name in schema.varying else visits.first
        for expression in expressions
        for name in expression.columns
    }
    for response in responses:
        rows = _uncensored_rows(response, visits, limits)
        read_at |= dict.fromkeys(response.expression.columns, rows)
    coded = []
    for name, rows in read_at.items():
        if name == schema.time_col or schema.kinds[name] != "numbers":
            continue
        column = np.asarray(visits.columns[name])
        rows = rows[np.isfinite(column[rows])]
        # A formula that names the code, as in I(x == 999), has dealt with it.
        texts = " ".join(one.text for one in expressions if name in one.columns)
        named = [float(number) for number in re.findall(r"[=<>]=? *(-?\d+\.?\d*)", texts)]
        codes = np.setdiff1d(gap_codes(column[rows], visits.subject[rows]), named)
        if len(codes):
            is_code = np.isin(column[rows], codes)
            rest = column[rows[~is_code]]
            warn(
                f"Column {name!r} is {few(float(f'{code:.7g}') for code in codes)} for "
                f"{visits.who(rows[is_code])}, in {is_code.sum()} of its {len(rows)} values, while "
                f"the others lie from {rest.min():.4g} to {rest.max():.4g}. That looks like a code "
                "for a gap, but it is fitted as a number, and such outliers can drive the fit. If "
                "it is a code, replace it by NaN.",
                DataWarning,
            )
            coded.append(name)
    return coded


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
    found = top[: gaps[-1] + 1]
    squares = (distance / outer[0]) ** 2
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


def warn_of_outliers(
    visits: Visits, limits: Array, specification: Specification, coded: list[str]
) -> None:
    """Warn of gross outliers in the markers as modelled, and in untransformed covariates.

    The ``coded`` columns have had their warning.
    """
    schema = specification.schema
    designs = [curves.design for curves in specification.covariates]
    for marker in specification.markers:
        designs += [marker.mean.fixed, marker.mean.random, marker.dispersion.fixed]
        response = marker.response
        if set(response.expression.columns) & set(coded):
            continue
        if not (response.distribution.is_bounded or response.distribution.expects_outliers):
            rows = measured_rows(response.expression, visits, limits)
            gap = _GAP if response.distribution.in_marker_units else _GAP_IF_SKEWED
            values = response.values(visits, rows)
            _warn_if_outlying(f"The marker {marker.name}", values, rows, visits, gap)
    terms = [factor.expression for design in designs for factor in design.factors]
    for name in dict.fromkeys(term.columns[0] for term in terms if term.is_name):
        if name not in (schema.time_col, *coded) and schema.kinds[name] == "numbers":
            column = np.asarray(visits.columns[name])
            rows = np.arange(len(column)) if name in schema.varying else visits.first
            rows = rows[np.isfinite(column[rows])]
            _warn_if_outlying(f"Column {name!r}", column[rows], rows, visits, _GAP)
