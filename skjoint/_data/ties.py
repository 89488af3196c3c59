"""The one rule by which times that differ only by rounding noise become the same time.

Two times are the same if they are no further apart than the larger of their ``noise``. That
depends on the time itself and on the scale of the event times, so never on the unit, on follow-up
after the last event, or on who else is in a batch.
"""

import numpy as np

from skjoint._typing import Array

_OF_SCALE = 1e-9  # what is left of a difference between two dates, however small the result
_OF_DOUBLE = 1e-12
_OF_SINGLE = 4 * float(np.finfo(np.float32).eps)
_WIDEST_RUN = 4  # in units of noise


def time_scale(event_times: Array) -> float:
    """Return the spread of sorted, distinct times, which no offset or outlier moves."""
    if not len(event_times):
        return 0.0
    middle = float(event_times[len(event_times) // 2])
    spread = middle - float(event_times[0])
    if spread > 1e-6 * abs(middle):
        return spread
    return float(event_times[-1])  # most of them are one time, give or take noise


def noise(times: Array | float, scale: float) -> Array:
    """Return how far rounding may have moved each time."""
    size = np.abs(np.asarray(times, dtype=float))
    # Single precision shows in the value, even after conversion: it fills more than half of 24
    # binary digits and none beyond. Round numbers, such as 730 or 2.5, are taken as exact.
    digits = np.frexp(size)[0] * 2.0**12
    is_single = _is_whole(digits * 2.0**12) & ~_is_whole(digits) & ~_is_whole(size)
    double = _OF_SCALE * scale + _OF_DOUBLE * np.where(np.isfinite(size), size, 0)
    return np.where(is_single, _OF_SINGLE * np.maximum(size, scale), double)


def _is_whole(values: Array) -> Array:
    return np.asarray(values == np.floor(values))


def same_time(first: Array | float, second: Array | float, scale: float) -> Array:
    """Flag the pairs of times that differ by noise at most."""
    allowed = np.maximum(noise(first, scale), noise(second, scale))
    return np.asarray(np.abs(first - second) <= allowed)


def last_same_time(time: float, scale: float) -> float:
    """Return a bound on the times that are the same as this one."""
    return time + _OF_SINGLE * max(abs(time), scale)


def snap(times: Array, anchors: Array, scale: float) -> Array:
    """Move each time onto the nearest of some sorted anchors, if that is the same time."""
    after = np.searchsorted(anchors, times)
    below, above = anchors[np.maximum(after - 1, 0)], anchors[np.minimum(after, len(anchors) - 1)]
    nearest = np.where(times - below < above - times, below, above)
    return np.where(same_time(times, nearest, scale), nearest, times)


def merge_runs(times: Array, scale: float, group: Array | None = None) -> Array:
    """Give each run of same times its first value. The times are sorted within each group."""
    allowed = noise(times, scale)
    linked = np.diff(times) <= np.maximum(allowed[1:], allowed[:-1])
    if group is not None:
        linked &= group[1:] == group[:-1]
    if not linked.any():
        return times
    first = np.flatnonzero(np.append(True, ~linked))
    counts = np.diff(first, append=len(times))
    # A long chain of near neighbours is a dense sample of continuous times, and not one time.
    width = times[first + counts - 1] - times[first]
    is_one = width <= _WIDEST_RUN * np.maximum.reduceat(allowed, first)
    return np.where(np.repeat(is_one, counts), np.repeat(times[first], counts), times)


def merge_times(times: Array, scale: float, anchors: Array | None = None) -> Array:
    """Merge finite times in any order: with each other, with 0 and with any sorted anchors."""
    distinct = np.unique(times)
    merged = snap(merge_runs(distinct, scale), np.zeros(1), scale)
    if anchors is not None:
        merged = snap(merged, anchors, scale)
    return times if np.array_equal(merged, distinct) else merged[np.searchsorted(distinct, times)]
