"""Values that recur because they stand for something else: a gap, or a detection limit."""

import numpy as np

from skjoint._typing import Array

_NINES = [10**digits - 1 for digits in range(2, 8)]
# Questionnaires tell kinds of gap apart, as in 997, 998 and 999, or 777, 888 and 999.
_LONG_CODES = [
    code
    for nines in _NINES
    for code in (nines, nines - 1, nines - 2, nines // 9 * 8, nines // 9 * 7, nines + 0.9)
] + [99.99, 999.99, 9999.99]
_CODES = np.array([-1, -9, 9, *_LONG_CODES, *np.negative(_LONG_CODES)], dtype=np.float32)
_FEWEST_VALUES = 20
_NEIGHBOURS = 3  # distinct values, on a side, against which a pile is judged


def _towers(count: int, neighbours: Array) -> bool:
    """Say whether a value is far more frequent than chance and its neighbours' counts allow."""
    return bool(len(neighbours) and count >= 3 * neighbours.max() + 5)


def _stands_apart(code: float, n_subjects: int, rest: Array) -> bool:
    """Say whether a code-like value lies too far from the other distinct values to be one."""
    gap = max(rest[0] - code, code - rest[-1])
    width, steps = rest[-1] - rest[0], np.diff(rest)
    if gap <= 2 * np.median(steps):  # the next point of a scale
        return False
    if code < 0 <= rest[0] and (code < -1 or n_subjects >= 3):
        return True
    if abs(code) <= 9:  # only beside a short scale without holes, as 0, 1, 2, 9
        return bool(n_subjects >= 3 and gap >= width and (steps == 1).all())
    # The more subjects share the very same extreme, the less of a gap it needs.
    return bool(gap > width * (0.2 if n_subjects >= 5 else 1 if n_subjects > 1 else 2))


def gap_codes(values: Array, subject: Array) -> Array:
    """Return the values that look like codes for a gap, such as 999 or -99."""
    distinct, counts = np.unique(values, return_counts=True)
    is_like = np.isin(distinct.clip(-1e30, 1e30).astype(np.float32), _CODES)
    rest = distinct[~is_like]
    if len(values) < _FEWEST_VALUES or len(rest) < 2:
        return np.zeros(0)
    found = []
    for at in np.flatnonzero(is_like):
        code = distinct[at]
        n_subjects = len(np.unique(subject[values == code]))
        near = np.searchsorted(rest, code)
        neighbours = counts[~is_like][max(near - 3 * _NEIGHBOURS, 0) : near + 3 * _NEIGHBOURS]
        is_spike = abs(code) > 900 and _towers(n_subjects, 2 * neighbours)
        if is_spike or _stands_apart(code, n_subjects, rest):
            found.append(code)
    # Any other number but 0 may be a code too, if it recurs far beyond a whole scale of values.
    for end, others in (0, distinct[1:]), (-1, distinct[:-1]):
        gap = np.abs(others - distinct[end]).min()
        if distinct[end] and counts[end] > 5 and len(others) >= 10 and gap > 3 * np.ptp(others):
            found.append(distinct[end])
    return np.unique(found)


def _is_piled_at_least(values: Array, limit: float) -> bool:
    """Say whether the least of the values above one lower limit seems to stand for that limit."""
    distinct, counts = np.unique(values[values > limit], return_counts=True)
    if len(distinct) < 2:
        return False
    towers = _towers(counts[0], counts[1 : 1 + _NEIGHBOURS])
    if (values > limit).all():
        return towers or bool(counts[0] >= max(10, 0.05 * len(values), counts[1] / 2))
    # On a coarse scale, the first step above the limit may well be the most frequent.
    is_near = distinct[0] - limit < max(0.6 * (distinct[1] - distinct[0]), 0.05 * values.std())
    return towers and bool(is_near)


def piled_inside(values: Array, limits: Array) -> Array:
    """Flag the values that are piled just above their lower limits."""
    piled = np.zeros(len(values), dtype=bool)
    is_judged = ~np.isfinite(limits)
    distinct, counts = np.unique(limits[~is_judged], return_counts=True)
    for limit in distinct[counts >= max(_FEWEST_VALUES, 0.02 * len(values))]:
        own = limits == limit
        is_judged |= own
        if _is_piled_at_least(values[own], limit):
            piled |= own & (values == values[own & (values > limit)].min())
    # Where few rows share a limit, the pile shows in the distances from it.
    rows = np.flatnonzero(~is_judged & (values > limits))
    if len(rows) >= _FEWEST_VALUES:
        gaps = values[rows] - limits[rows]
        for width in np.quantile(gaps, 0.75) * np.array([0.005, 0.02, 0.05]):
            bands = np.histogram(gaps, width * np.arange(2 + _NEIGHBOURS))[0]
            if _towers(bands[0], bands[1:]):
                piled[rows[gaps < width]] = True
                break
    return piled
