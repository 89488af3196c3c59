"""The Brier score."""

from typing import Any

from numpy.typing import ArrayLike

from skjoint._concordance import undefined
from skjoint.metrics._causes import CauseNames, cause_code
from skjoint.metrics._window import NO_ONE_AT_RISK, Window


def brier_score(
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
    r"""Return the censoring-weighted mean squared error of predicted risks.

    .. math:: \frac{1}{n} \sum_i w_i \left(I(T_i \le u, D_i = c) - r_i\right)^2

    The sum is over the :math:`n` subjects at risk at the landmark, and :math:`u` is the horizon.
    With :math:`G` their Kaplan-Meier curve of censoring, :math:`w_i` is :math:`1/G(T_i-)` after
    any event in the window, :math:`1/G(u)` for those followed beyond it, and otherwise 0.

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
    >>> from skjoint.metrics import brier_score
    >>> y = make_target([1, 1, 0, 1, 0, 0, 0, 0], [2, 3, 4, 4.5, 6, 7, 8, 9])
    >>> risk = [0.9, 0.7, 0.5, 0.35, 0.4, 0.3, 0.2, 0.1]
    >>> round(brier_score(y, risk, landmark=1, horizon=5), 2)
    0.12
    """
    code = cause_code(cause, cause_names)
    window = Window.of(y, risk, landmark, horizon, code, entry, sample_weight, probability=True)
    if not len(window):
        return undefined("The Brier score", NO_ONE_AT_RISK)
    window.warn_if_unobserved()
    return float(window.weights @ (window.cases - window.risk) ** 2 / window.size.sum())
