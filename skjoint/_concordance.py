"""Weighted counts of concordant pairs, in n log n time."""

import numpy as np
from sklearn.exceptions import UndefinedMetricWarning

from skjoint._messages import warn
from skjoint._typing import Array

TIE_MARGIN = 1e-11  # scores that differ by less than this share are ties


def undefined(metric: str, reason: str) -> float:
    """Warn that a metric has no value here, so that a search can go on."""
    warn(f"{metric} is NaN: {reason}. Use larger folds or another window.", UndefinedMetricWarning)
    return float("nan")


def _weight_below(ranks: Array, weights: Array, lengths: Array, bounds: Array) -> Array:
    """For each query, sum the weights of the first ``length`` items with a rank under ``bound``.

    The items are split by one binary digit of their rank at a time (a wavelet matrix).
    """
    low, high, total = np.zeros_like(lengths), lengths, np.zeros(len(lengths))
    for digit in reversed(range(int(max(ranks.max(), bounds.max())).bit_length())):
        is_zero = (ranks >> digit) & 1 == 0
        zeros = np.concatenate([[0], np.cumsum(is_zero)])
        zero_weight = np.concatenate([[0], np.cumsum(weights * is_zero)])
        is_one = (bounds >> digit) & 1 == 1
        total += is_one * (zero_weight[high] - zero_weight[low])
        low, high = (np.where(is_one, zeros[-1] + at - zeros[at], zeros[at]) for at in (low, high))
        order = np.argsort(~is_zero, kind="stable")
        ranks, weights = ranks[order], weights[order]
    return total


def count_pairs(
    case_risk: Array, n_compared: Array, control_risk: Array, control_weights: Array
) -> tuple[Array, Array]:
    """Compare each case with the first ``n_compared`` controls.

    Return, by case, the weight of the controls it outranks (a tie counts half) and of them all.
    """
    if not len(case_risk) or not len(control_risk):
        return np.zeros(len(case_risk)), np.zeros(len(case_risk))
    values, ranks = np.unique(control_risk, return_inverse=True)
    margin = TIE_MARGIN * np.abs(case_risk)
    bounds = (
        np.searchsorted(values, case_risk - margin),
        np.searchsorted(values, case_risk + margin, "right"),
    )
    below = _weight_below(ranks, control_weights, np.tile(n_compared, 2), np.concatenate(bounds))
    totals = np.concatenate([[0], np.cumsum(control_weights)])
    return below.reshape(2, -1).mean(axis=0), totals[n_compared]


def outlasting(
    is_case: Array, time: Array, cases: Array, earliest: Array | None = None
) -> tuple[Array, Array]:
    """Order subjects from the last to leave, and count those who outlast each of the ``cases``.

    Someone censored at a case's own time outlasts it. An event in (earliest, time] is known to
    come later only than those that are over by ``earliest``.
    """
    earliest = time if earliest is None else earliest
    first, last = 2 * np.unique([earliest, time], return_inverse=True)[1].reshape(2, -1)
    leaves = first + (~is_case | (first < last))
    order = np.argsort(-leaves, kind="stable")
    return order, np.searchsorted(-leaves[order], -last[cases])


def harrell_concordance(
    event: Array, time: Array, risk: Array, weights: Array, earliest: Array
) -> float:
    """Return the share of comparable pairs in which the earlier event has the higher risk."""
    if not len(time):
        return undefined("The concordance", "no one is at risk at the landmark")
    order, n_compared = outlasting(event, time, event, earliest)
    concordant, comparable = count_pairs(risk[event], n_compared, risk[order], weights[order])
    if not comparable.sum():
        return undefined("The concordance", "there is no comparable pair after the landmark")
    return float(weights[event] @ concordant / (weights[event] @ comparable))
