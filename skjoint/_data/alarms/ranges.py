"""What training makes plausible for each column, and new values far outside it."""

from dataclasses import dataclass

import numpy as np

from skjoint._data.visits import Schema, Visits
from skjoint._messages import DataWarning, warn
from skjoint._typing import Array

_SAMPLE = 10_000  # values that are enough for a median
_BATCH = 30  # subjects whose median says something of their units
_FEW_COUNTS = 3  # by which a small whole number may always exceed those seen


@dataclass(frozen=True)
class PlausibleRange:
    """Limits for one value and for a batch's median, widened and rounded to hide the data."""

    column: str
    low: float
    high: float
    median_low: float = -np.inf
    median_high: float = np.inf


def _thinned(values: Array) -> Array:
    return values[:: 1 + len(values) // _SAMPLE]


def _reach(distances: Array) -> float:
    """Return how far new data may reach, from the positive ones among these distances."""
    distances = distances[distances > 0]
    if not len(distances):
        return 0.0
    # The longer a tail is already, the further it goes in another sample.
    return float(distances.max() * np.sqrt(distances.max() / np.median(_thinned(distances))))


def _plausible_range(
    name: str, values: Array, typical: list[float], is_marker: bool
) -> PlausibleRange:
    """``typical`` holds medians that a batch may well have, besides that of all the values."""
    least, most = values.min(), values.max()
    width = most - least
    sample = np.sort(_thinned(values))
    lower, median, upper = sample[(len(sample) * np.array([0.05, 0.5, 0.95])).astype(int)]
    is_whole = (sample == np.round(sample)).all()
    # A covariate with two values is a code, which has no third. A marker may be a rare count.
    if not is_marker and ((values == least) | (values == most)).all():
        low, high = least - width / 2, most + width / 2
    else:
        margin = max(width, _FEW_COUNTS) if is_whole else width
        low = min(least - margin, median - _reach(median - values))
        high = max(most + margin, median + _reach(values - median))
        if least >= 0:
            high = max(high, _reach(values))
    step = 10 ** np.floor(np.log10(width / 20))
    limits = [np.floor(low / step) * step, np.ceil(high / step) * step]
    # Values that keep clear of 0 are also judged by ratio, but a count or a score may reach it.
    may_reach_zero = is_whole and (least <= _FEW_COUNTS or median - least > 2 * (most - median))
    if least > median / 4 > 0 and not may_reach_zero:
        limits[0] = max(limits[0], float(f"{least / 3:.2g}"))
    if least >= 0 and lower > 0:
        lower = min(lower, median / 5, min(typical) / 2)
        upper = max(upper, median * 5, max(typical) * 2)
        limits += [float(f"{x:.2g}") for x in (lower, upper)]
    return PlausibleRange(name, *map(float, limits))


def _counted(name: str, visits: Visits, schema: Schema) -> Array:
    """Flag the visits that stand for a column: one a subject, if it is a baseline covariate."""
    counted = np.full(len(visits.time), name not in schema.baseline)
    counted[visits.first] = True
    return counted


def plausible_ranges(visits: Visits, ends: Array, schema: Schema) -> list[PlausibleRange]:
    """Return the limits of each numeric column of a training set."""
    latest = 3 * max(ends.max(), visits.time.max())
    ranges = [PlausibleRange(schema.time_col, -np.inf, float(f"{latest:.2g}"))]
    for name, column in visits.columns.items():
        if name == schema.time_col or not isinstance(column, np.ndarray):
            continue
        rows = np.flatnonzero(np.isfinite(column) & _counted(name, visits, schema))
        values = column[rows]
        if len(values) and values.min() < values.max():
            # An early landmark sees only the first values, and a late batch may hold only the last.
            changes = np.diff(visits.subject[rows]) != 0
            edges = np.append(True, changes), np.append(changes, True)
            typical = [float(np.median(values[edge])) for edge in edges]
            ranges.append(_plausible_range(name, values, typical, name in schema.markers))
    return ranges


def warn_of_implausible_values(
    visits: Visits, landmarks: Array, ranges: list[PlausibleRange], schema: Schema
) -> None:
    """Warn of values, known by the landmarks, that are far outside those of training."""
    known = visits.time <= landmarks[visits.subject]
    # No coefficient multiplies these, so nothing is extrapolated.
    bookkeeping = [schema.entry_col, *schema.event_columns, *schema.companions]
    for limits in ranges:
        name = limits.column
        if name in bookkeeping:
            continue
        values = np.asarray(visits.columns[name])
        # A first visit after the landmark still gives the covariates.
        used = np.isfinite(values) & (known | (name in schema.covariates))
        far = used & ((values < limits.low) | (values > limits.high))
        if not far.any() and used.any() and np.ptp(visits.subject[used]) + 1 >= _BATCH:
            counted = used & _counted(name, visits, schema)
            median = np.median(_thinned(values[counted if counted.any() else used]))
            if not limits.median_low <= median <= limits.median_high:
                far = used & ((values < limits.median_low) | (values > limits.median_high))
                far &= len(np.unique(visits.subject[far])) >= _BATCH / 2
        if far.any():
            warn(
                f"Column {name!r} has values far outside the range of the training data, such as "
                f"{values[far][0]:.6g}, for {visits.who(far)}. Their predictions are "
                "extrapolations. Check that the units and codes are those given to fit.",
                DataWarning,
            )
