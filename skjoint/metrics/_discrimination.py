"""How well risks order the subjects: the ROC curve, its area, and the concordance."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.metrics import roc_curve as binary_roc_curve

from skjoint._concordance import TIE_MARGIN, count_pairs, outlasting, undefined
from skjoint._data.causes import CauseNames, cause_code
from skjoint._typing import Array
from skjoint.metrics._window import NO_ONE_AT_RISK, Window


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
    y, landmark, horizon, cause, cause_names, entry, sample_weight
        As in :func:`brier_score`.
    risk : array-like of shape (n_subjects,)
        Any score that is higher for a higher risk of the cause. It is ignored, and may be
        NaN, for a subject who is not at risk at the landmark.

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


def _merge_ties(risk: Array) -> Array:
    """Give scores that differ only by rounding the least of them, since the AUC ties them."""
    values, ranks = np.unique(risk, return_inverse=True)
    is_new = np.append(True, np.diff(values) > TIE_MARGIN * np.abs(values[1:]))
    return values[is_new][is_new.cumsum() - 1][ranks]


def roc_curve(
    y: Any,
    risk: ArrayLike,
    *,
    landmark: float,
    horizon: float,
    cause: int | str = 1,
    cause_names: CauseNames = None,
    entry: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> tuple[Array, Array, Array]:
    r"""Return the time-dependent ROC curve, whose area is :func:`auc_score`.

    .. math:: \mathrm{TPR}(c) = \frac{\sum_{i \in A} w_i I(r_i \ge c)}{\sum_{i \in A} w_i}, \quad
              \mathrm{FPR}(c) = \frac{\sum_{j \in B} w_j I(r_j \ge c)}{\sum_{j \in B} w_j}

    The cases :math:`A`, controls :math:`B` and weights are those of :func:`auc_score`. A window
    without a case or without a control has no curve, and is refused.

    Parameters
    ----------
    y, risk, landmark, horizon, cause, cause_names, entry, sample_weight
        As in :func:`auc_score`.

    Returns
    -------
    false_positive_rate, true_positive_rate : ndarray
        One less the specificity, and the sensitivity, each rising from 0 to 1.
    thresholds : ndarray
        Infinity, and then the distinct risks of the cases and controls from the highest down.

    Examples
    --------
    >>> from skjoint import make_target
    >>> from skjoint.metrics import roc_curve
    >>> y = make_target([1, 1, 0, 1, 0, 0, 0, 0], [2, 3, 4, 4.5, 6, 7, 8, 9])
    >>> risk = [0.9, 0.7, 0.5, 0.35, 0.4, 0.3, 0.2, 0.1]
    >>> false_positive, sensitivity, thresholds = roc_curve(y, risk, landmark=1, horizon=5)
    >>> sensitivity.round(2).tolist()
    [0.0, 0.31, 0.62, 0.62, 1.0, 1.0, 1.0, 1.0]
    """
    code = cause_code(cause, cause_names)
    window = Window.of(y, risk, landmark, horizon, code, entry, sample_weight, probability=False)
    if window.why_no_pair:
        raise ValueError(f"There is no ROC curve: {window.why_no_pair}. Use another window.")
    window.warn_if_unobserved()
    seen = window.cases | window.controls
    return binary_roc_curve(
        window.cases[seen],
        _merge_ties(window.risk[seen]),
        sample_weight=window.weights[seen],
        drop_intermediate=False,
    )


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
    y, landmark, horizon, cause, cause_names, entry, sample_weight
        As in :func:`brier_score`.
    risk : array-like of shape (n_subjects,)
        Any score that is higher for a higher risk of the cause. It is ignored, and may be
        NaN, for a subject who is not at risk at the landmark.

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
