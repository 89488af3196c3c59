"""The time-dependent ROC curve."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.metrics import roc_curve as binary_roc_curve

from skjoint._concordance import TIE_MARGIN
from skjoint._typing import Array
from skjoint.metrics._causes import CauseNames, cause_code
from skjoint.metrics._window import Window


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
