"""The expected event-free time in a window: the area under a survival curve."""

from itertools import pairwise

import numpy as np

from skjoint._model.time.quadrature import areas_from
from skjoint._prediction.curves import predict_curves
from skjoint._prediction.histories import Histories
from skjoint._typing import Array

_MOST_VALUES = 2**22  # of curves held at once
_MOST_SMOOTH, _MOST_STARTS = 2000, 32  # subjects, and their distinct starts, that share pieces
_FIRST_PIECES = 16


def _area_under_steps(histories: Histories, horizon: float) -> Array:
    """Add up rectangles, each from the subject's own start at the earliest."""
    starts, jumps = histories.cohort.end, histories.fit.unique_times
    times = np.append(starts.min(), jumps[(jumps > starts.min()) & (jumps < horizon)])
    widths = np.diff(np.maximum(np.append(times, horizon), starts[:, None]))
    return np.asarray((predict_curves(histories, times, 0) * widths).sum(axis=1))


def _area_under_smooth(histories: Histories, horizon: float, jumps: Array) -> Array:
    """Integrate over pieces in which no curve has a corner."""
    starts = histories.cohort.end
    edges = np.concatenate([np.linspace(starts.min(), horizon, _FIRST_PIECES + 1), starts, jumps])
    edges = np.unique(edges.clip(starts.min(), horizon))
    return areas_from(lambda times: predict_curves(histories, times, 0), starts, edges)


def restricted_mean(histories: Histories, horizon: float) -> Array:
    """Return the integral of survival from each landmark to the horizon."""
    smooth, starts = histories.fit.specification.smooth, histories.cohort.end
    area = np.minimum(starts, horizon) - histories.landmarks  # there is no hazard before entry
    at_risk = np.flatnonzero(starts < horizon)
    at_risk = at_risk[np.argsort(starts[at_risk], kind="stable")]
    size = _MOST_SMOOTH if smooth else 1 + _MOST_VALUES // len(histories.fit.unique_times)
    firsts = np.arange(0, len(at_risk), size)
    if smooth:
        firsts = np.union1d(
            firsts, np.unique(starts[at_risk], return_index=True)[1][::_MOST_STARTS]
        )
    for first, stop in pairwise([*firsts, len(at_risk)]):
        chosen = np.sort(at_risk[first:stop])
        some = histories.take(chosen)
        area[chosen] += (
            _area_under_smooth(some, horizon, smooth.jumps)
            if smooth
            else _area_under_steps(some, horizon)
        )
    return histories.assemble([area])
