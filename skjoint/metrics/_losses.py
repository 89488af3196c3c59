"""The censoring-weighted losses: the Brier score, its mean over horizons, and the log loss."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.integrate import trapezoid

from skjoint._concordance import undefined
from skjoint._data.causes import CauseNames, cause_code
from skjoint._data.columns import check_not_dates
from skjoint._messages import few
from skjoint._prediction.times import check_window
from skjoint._typing import Array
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
        over its interval, which understates accuracy if intervals are wide beside the window.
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


def _read_times(times: ArrayLike, landmark: float) -> Array:
    check_not_dates("times", times)
    grid = np.asarray(times, dtype=float)
    if grid.ndim != 1 or len(grid) < 2 or not np.isfinite(grid).all() or (np.diff(grid) <= 0).any():
        raise ValueError(
            f"times must be two or more finite, increasing times; got {few(grid.ravel())}. For a "
            "single horizon, use brier_score."
        )
    check_window(landmark, grid[-1])
    if grid[0] < landmark:
        raise ValueError(
            f"times starts at {grid[0]:g}, before the landmark ({landmark:g}). Give times on the "
            "study's clock, from the landmark on."
        )
    return grid


def integrated_brier_score(
    y: Any,
    risk: ArrayLike,
    *,
    landmark: float,
    times: ArrayLike,
    cause: int | str = 1,
    cause_names: CauseNames = None,
    entry: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> float:
    r"""Return the mean of :func:`brier_score` over horizons, by the trapezoidal rule.

    .. math:: \frac{1}{u_K - u_1} \int_{u_1}^{u_K} \mathrm{BS}(u) \, du

    Parameters
    ----------
    y, landmark, cause, cause_names, entry, sample_weight
        As in :func:`brier_score`.
    risk : array-like of shape (n_subjects, n_times)
        The predicted probability of the cause between the landmark and each time. Unlike
        scikit-survival's function, this takes risks and not survival probabilities.
    times : array-like of shape (n_times,)
        Two or more increasing horizons :math:`u_1, \ldots, u_K`. The first may be the landmark,
        where every risk should be 0.

    Returns
    -------
    float
        Lower is better. NaN, with a warning, if no one is at risk.

    Examples
    --------
    >>> from skjoint import make_target
    >>> from skjoint.metrics import integrated_brier_score
    >>> y = make_target([1, 1, 0, 0], [2, 4, 6, 7])
    >>> risk = [[0.6, 0.9], [0.3, 0.6], [0.2, 0.4], [0.1, 0.2]]  # a column for each time
    >>> round(integrated_brier_score(y, risk, landmark=1, times=[3, 5]), 2)
    0.08
    """
    code = cause_code(cause, cause_names)
    grid = _read_times(times, landmark)
    if np.shape(risk)[1:] != grid.shape:
        raise ValueError(
            f"risk has shape {np.shape(risk)}, but there are {len(grid)} times. Give a row for "
            "each subject and a column for each time, for one cause."
        )
    is_frame = isinstance(risk, pd.DataFrame)
    scores = []
    for time, (_, column) in zip(grid, pd.DataFrame(risk).items(), strict=True):
        # No one has failed at the landmark itself, so there any window serves to say who is in.
        follow_up = landmark, time if time > landmark else grid[1], code, entry, sample_weight
        window = Window.of(
            y, column if is_frame else column.to_numpy(), *follow_up, probability=True
        )
        if not len(window):
            return undefined("The integrated Brier score", NO_ONE_AT_RISK)
        cases, weights = (window.cases, window.weights) if time > landmark else (0, window.size)
        scores.append(weights @ (cases - window.risk) ** 2 / window.size.sum())
    window.warn_if_unobserved()
    return float(trapezoid(scores, grid) / (grid[-1] - grid[0]))


def log_loss_score(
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
    r"""Return minus the censoring-weighted mean log probability given to what happened.

    .. math:: -\frac{1}{n} \sum_i w_i \left(d_i \log r_i + (1 - d_i) \log(1 - r_i)\right)

    :math:`d_i` is 1 after the cause in the window, and 0 after a competing event or none. The
    weights are those of :func:`brier_score`. As in scikit-learn, a probability counts as at least
    the machine's precision, so a prediction that is certain and wrong costs 36 and not infinity.

    Parameters
    ----------
    y, risk, landmark, horizon, cause, cause_names, entry, sample_weight
        As in :func:`brier_score`.

    Returns
    -------
    float
        Lower is better. NaN, with a warning, if no one is at risk.

    Examples
    --------
    >>> from skjoint import make_target
    >>> from skjoint.metrics import log_loss_score
    >>> y = make_target([1, 1, 0, 1, 0, 0, 0, 0], [2, 3, 4, 4.5, 6, 7, 8, 9])
    >>> risk = [0.9, 0.7, 0.5, 0.35, 0.4, 0.3, 0.2, 0.1]
    >>> round(log_loss_score(y, risk, landmark=1, horizon=5), 2)
    0.39
    """
    code = cause_code(cause, cause_names)
    window = Window.of(y, risk, landmark, horizon, code, entry, sample_weight, probability=True)
    if not len(window):
        return undefined("The log loss", NO_ONE_AT_RISK)
    window.warn_if_unobserved()
    given = np.where(window.cases, window.risk, 1 - window.risk).clip(np.finfo(float).eps, 1)
    return float(window.weights @ -np.log(given) / window.size.sum())
