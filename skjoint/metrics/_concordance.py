"""The censoring-weighted concordance."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skjoint._concordance import count_pairs, outlasting, undefined
from skjoint.metrics._causes import CauseNames, cause_code
from skjoint.metrics._window import NO_ONE_AT_RISK, Window


def concordance_score(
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
    r"""Return the chance that, of two subjects, the first to have the cause has the higher risk.

    .. math:: \frac{\sum_{i \in A} \sum_j v_{ij} \left(I(r_i > r_j) + I(r_i = r_j)/2\right)}
              {\sum_{i \in A} \sum_j v_{ij}}

    Cases :math:`A` have the cause in the window. With the weights of :func:`brier_score`,
    :math:`v_{ij}` is :math:`w_i^2` if :math:`j` outlasts :math:`i`, :math:`w_i w_j` if :math:`j`
    had a competing event earlier, and otherwise 0. With one cause this is Uno's concordance.

    Parameters
    ----------
    y : structured array of shape (n_subjects,)
        Event, then time: one record for each subject. An interval-censored event is shared out
        over its interval.
    risk : array-like of shape (n_subjects,)
        Any score that is higher for a higher risk of the cause. It is ignored, and may be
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
        Higher is better. NaN, with a warning, if there is no comparable pair.

    Examples
    --------
    >>> from skjoint import make_target
    >>> from skjoint.metrics import concordance_score
    >>> y = make_target([1, 1, 0, 1, 0, 0, 0, 0], [2, 3, 4, 4.5, 6, 7, 8, 9])
    >>> risk = [0.9, 0.7, 0.5, 0.35, 0.4, 0.3, 0.2, 0.1]
    >>> round(concordance_score(y, risk, landmark=1, horizon=5), 2)
    0.92
    """
    code = cause_code(cause, cause_names)
    window = Window.of(y, risk, landmark, horizon, code, entry, sample_weight, probability=False)
    if not len(window):
        return undefined("The concordance", NO_ONE_AT_RISK)
    cases, time, values, weights = window.cases, window.time, window.risk, window.weights
    order, n_later = outlasting(cases, time, cases)
    later = count_pairs(values[cases], n_later, values[order], window.size[order])
    rivals = np.flatnonzero(window.failed & ~cases)
    rivals = rivals[np.argsort(time[rivals])]
    n_earlier = np.searchsorted(time[rivals], time[cases])
    earlier = count_pairs(values[cases], n_earlier, values[rivals], weights[rivals])
    own, seen = weights[cases], window.censoring_weights[cases]
    concordant, comparable = (own @ (seen * a + b) for a, b in zip(later, earlier, strict=True))
    if not comparable:
        return undefined("The concordance", f"the window has no comparable pair for cause {cause}")
    return float(concordant / comparable)
