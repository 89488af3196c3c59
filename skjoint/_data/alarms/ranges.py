"""What training makes plausible for each column, and new values far outside it."""

from dataclasses import dataclass

import numpy as np

from skjoint._data.visits import Schema, Visits
from skjoint._messages import DataWarning, warn
from skjoint._typing import Array

_SAMPLE = 10_000  # values that are enough for a median
_BATCH = 30  # subjects whose median says something of their units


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


def _plausible_range(name: str, values: Array) -> PlausibleRange:
    least, most = values.min(), values.max()
    width = most - least
    sample = np.sort(_thinned(values))
    lower, median, upper = sample[(len(sample) * np.array([0.05, 0.5, 0.95])).astype(int)]
    if ((values == least) | (values == most)).all():  # a code, which has no third value
        low, high = least - width / 2, most + width / 2
    else:
        low, high = least - width, most + width
        if least >= 0:  # a long right tail reaches further in new data
            positive = _thinned(values[values > 0])
            high = max(high, most * np.sqrt(most / np.median(positive)))
    step = 10 ** np.floor(np.log10(width / 20))
    limits = [np.floor(low / step) * step, np.ceil(high / step) * step]
    if least > median / 4 > 0:  # values that keep clear of 0 are also judged by ratio
        limits[0] = max(limits[0], float(f"{least / 3:.2g}"))
    if least >= 0 and lower > 0:
        limits += [float(f"{x:.2g}") for x in (min(lower, median / 5), max(upper, median * 5))]
    return PlausibleRange(name, *map(float, limits))


def plausible_ranges(visits: Visits, ends: Array, schema: Schema) -> list[PlausibleRange]:
    """Return the limits of each numeric column of a training set."""
    latest = 3 * max(ends.max(), visits.time.max())
    ranges = [PlausibleRange(schema.time_col, -np.inf, float(f"{latest:.2g}"))]
    for name, column in visits.columns.items():
        if name != schema.time_col and isinstance(column, np.ndarray):
            values = column[visits.first] if name in schema.baseline else column
            values = values[np.isfinite(values)]
            if len(values) and values.min() < values.max():
                ranges.append(_plausible_range(name, values))
    return ranges


def warn_of_implausible_values(
    visits: Visits, landmarks: Array, ranges: list[PlausibleRange], schema: Schema
) -> None:
    """Warn of values, known by the landmarks, that are far outside those of training."""
    known = visits.time <= landmarks[visits.subject]
    for limits in ranges:
        name = limits.column
        values = np.asarray(visits.columns[name])
        # A first visit after the landmark still gives the covariates.
        used = np.isfinite(values) & (known | (name in schema.covariates))
        far = used & ((values < limits.low) | (values > limits.high))
        if not far.any() and used.any() and np.ptp(visits.subject[used]) + 1 >= _BATCH:
            median = np.median(_thinned(values[used]))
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
