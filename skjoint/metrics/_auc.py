"""The area under the time-dependent ROC curve."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from skjoint._concordance import count_pairs, undefined
from skjoint.metrics._causes import CauseNames, cause_code
from skjoint.metrics._window import Window


def auc_score(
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
    r"""Return the chance that a subject with the cause in the window outranks one without.

    .. math:: \frac{\sum_{i \in A} \sum_{j \in B} w_i w_j
              \left(I(r_i > r_j) + I(r_i = r_j)/2\right)}{\sum_{i \in A} \sum_{j \in B} w_i w_j}

    Cases :math:`A` have the cause in the window. Controls :math:`B` are followed beyond it or have
    a competing event in it. The weights are those of :func:`brier_score`.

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
        Higher is better. NaN, with a warning, if there is no case or no control.

    Examples
    --------
    >>> from skjoint import make_target
    >>> from skjoint.metrics import auc_score
    >>> y = make_target([1, 1, 0, 1, 0, 0, 0, 0], [2, 3, 4, 4.5, 6, 7, 8, 9])
    >>> risk = [0.9, 0.7, 0.5, 0.35, 0.4, 0.3, 0.2, 0.1]
    >>> round(auc_score(y, risk, landmark=1, horizon=5), 2)
    0.91
    """
    code = cause_code(cause, cause_names)
    window = Window.of(y, risk, landmark, horizon, code, entry, sample_weight, probability=False)
    if window.why_no_pair:
        return undefined("The AUC", window.why_no_pair)
    cases, controls, weights = window.cases, window.controls, window.weights
    window.warn_if_unobserved()
    everyone = np.full(cases.sum(), controls.sum())
    below, total = count_pairs(
        window.risk[cases], everyone, window.risk[controls], weights[controls]
    )
    return float(weights[cases] @ below / (weights[cases] @ total))
