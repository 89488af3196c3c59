"""Ordering subjects by their predicted incidence, for the concordance."""

import numpy as np

from skjoint._data.frequencies import one_subject, quantiles_of_copies
from skjoint._prediction.curves import predict_curves, predict_next_event, predict_risk
from skjoint._prediction.histories import Histories
from skjoint._typing import Array

_RESOLUTION = 1e-6  # of the curves, which may be computed in single precision


def event_quantiles(times: Array, counts: Array, landmark: float, shares: Array) -> Array:
    """Return quantiles of the events after the landmark, or the landmark if there are none."""
    is_later = times > landmark
    if not counts[is_later].any():
        return np.full(len(shares), landmark, float)
    copies = counts[is_later] / one_subject(counts)
    return quantiles_of_copies(times[is_later], copies, shares, np.ceil)


def _ranks(values: Array, tolerance: float) -> Array:
    """Rank values, with those that differ only by rounding tied."""
    distinct, position = np.unique(values, return_inverse=True)
    return np.append(0, np.cumsum(np.diff(distinct) > tolerance))[position]


def rank_by_incidence(histories: Histories, cause: int, horizon: float | None) -> Array:
    """Rank subjects by the incidence of the cause with this code, at the horizon.

    The default horizon is the upper quartile of the cause's training events after the landmark:
    late, since the concordance compares all follow-up, but short of the sparse tail. A steep hazard
    makes many incidences 0 or 1 there. Such ties are broken by the mean incidence over the rest of
    follow-up, and then by the log relative hazard.
    """
    shares = np.append(0.75, np.linspace(0, 1, 11))
    events = histories.fit.events
    is_own = histories.fit.specification.processes.ending_in(cause)[events.slots.process]
    seen = events.slots.time[is_own], events.counts[is_own]
    times = event_quantiles(*seen, histories.cohort.end.max(), shares)
    if horizon is not None:
        times[0] = horizon
    incidence = predict_curves(histories, times, cause)
    incidence = np.clip(incidence, _RESOLUTION, 1 - _RESOLUTION)
    # In a large cohort, real differences between neighbours are small too.
    tolerance = min(_RESOLUTION, 0.01 / len(incidence))
    keys = [_ranks(incidence[:, 0], tolerance), _ranks(incidence[:, 1:].mean(axis=1), tolerance)]
    ranks = _ranks(keys[0] * len(incidence) + keys[1], 0)
    if ranks.max() + 1 < len(ranks):
        ranks = _ranks(ranks * len(ranks) + _ranks(predict_risk(histories, cause), 1e-10), 0)
    return ranks.astype(float)


def rank_by_next_event(histories: Histories, horizon: float | None) -> Array:
    """Rank subjects by the chance of a move or a recurrence, by default by the median one."""
    events = histories.fit.events
    seen = events.slots.time, events.counts, histories.cohort.end.max()
    times = event_quantiles(*seen, np.array([0.5])) if horizon is None else np.array([horizon])
    return _ranks(predict_next_event(histories, times)[:, 0], _RESOLUTION**2).astype(float)
