"""Calibration by risk group."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skjoint._concordance import undefined
from skjoint._data.frequencies import quantiles_of_copies
from skjoint._typing import Array
from skjoint.metrics._causes import CauseNames, cause_code
from skjoint.metrics._window import NO_ONE_AT_RISK, Window, product_before, risk_table


def _aalen_johansen(window: Window, group: Array) -> tuple[float, float]:
    """Return a group's cumulative incidence at the horizon, and its delta-method variance."""
    size = window.size[group]
    rank, at_risk = risk_table(window.time[group], size)
    failing, own, others = (
        np.bincount(rank, size * flags[group])
        for flags in (window.failed, window.cases, ~window.failed)
    )
    surviving = others + np.append(at_risk[1:], 0)
    alive = product_before(1 - failing / at_risk)[:-1]
    incidence = np.cumsum(alive * own / at_risk)
    remaining = incidence[-1] - incidence
    variance = remaining**2 * failing / (at_risk * np.where(surviving > 0, surviving, 1))
    variance += alive * own * (alive * (1 - own / at_risk) - 2 * remaining) / at_risk**2
    return incidence[-1], max(variance.sum(), 0)


def calibration(window: Window, n_groups: int) -> Array:
    """Return rows of mean predicted risk, observed incidence and its variance, by risk group."""
    risk, size, shares = window.risk, window.size, np.arange(1, n_groups) / n_groups
    group = np.searchsorted(quantiles_of_copies(risk, size / window.unit, shares, np.floor), risk)
    return np.array(
        [
            (np.average(risk[one], weights=size[one]), *_aalen_johansen(window, one))
            for one in (group == label for label in np.unique(group))
        ]
    )


def mape_score(
    y: Any,
    risk: ArrayLike,
    *,
    landmark: float,
    horizon: float,
    cause: int | str = 1,
    cause_names: CauseNames = None,
    entry: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> float:
    r"""Return the mean absolute prediction error over quartiles of risk (JMH paper, equation 25).

    .. math:: \frac{1}{4} \sum_{q=1}^4 \left| \hat F_c(u \mid s, Q_q) - \bar r_q \right|

    :math:`\hat F_c` is the Aalen-Johansen incidence from the landmark :math:`s` to the horizon
    :math:`u` in the quartile :math:`Q_q` of predicted risk, and :math:`\bar r_q` the mean
    prediction there. Equal risks stay in one group, and the mean is over the groups not empty.

    Parameters
    ----------
    y : structured array of shape (n_subjects,)
        Event, then time: one record for each subject. An interval-censored event is shared out
        over its interval.
    risk : array-like of shape (n_subjects,)
        The predicted probability of the cause within the window. It is ignored, and may be
        NaN, for a subject who is not at risk at the landmark.
    landmark, horizon : float
        The window is (landmark, horizon], for the subjects whose time is after the landmark.
    cause : int or str, default=1
        The cause, by code or by one of `cause_names`.
    cause_names : list of str or dict, optional
        Names for causes 1, 2, ..., as given to the estimator.
    entry : array-like of shape (n_subjects,), optional
        Times of delayed entry. Only those with ``entry <= landmark`` are scored.
    sample_weight : array-like of shape (n_subjects,), optional
        A subject of weight 2 counts as two, in the censoring curve too.

    Returns
    -------
    float
        Lower is better. NaN, with a warning, if no one is at risk.

    Examples
    --------
    >>> from skjoint import make_target
    >>> from skjoint.metrics import mape_score
    >>> y = make_target([1, 1, 0, 1, 0, 0, 0, 0], [2, 3, 4, 4.5, 6, 7, 8, 9])
    >>> risk = [0.9, 0.7, 0.5, 0.35, 0.4, 0.3, 0.2, 0.1]
    >>> round(mape_score(y, risk, landmark=1, horizon=5), 2)
    0.24
    """
    code = cause_code(cause, cause_names)
    window = Window.of(y, risk, landmark, horizon, code, entry, sample_weight, probability=True)
    if not len(window):
        return undefined("The MAPE", NO_ONE_AT_RISK)
    window.warn_if_unobserved()
    predicted, observed, _ = calibration(window, 4).T
    return float(np.abs(observed - predicted).mean())
