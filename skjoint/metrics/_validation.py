"""What a validation in a new cohort reports: calibration in two numbers, and net benefit."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit, ndtri
from sklearn.linear_model import LogisticRegression

from skjoint._concordance import undefined
from skjoint._data.causes import CauseNames, cause_code
from skjoint._estimators.inference import check_level
from skjoint._typing import Array
from skjoint.metrics._calibration import log_odds
from skjoint.metrics._inputs import read_follow_up
from skjoint.metrics._window import NO_ONE_AT_RISK, Window, copies_for_errors


def _observed_expected(window: Window) -> tuple[float, Array]:
    """Return the ratio, and the derivatives of its log in each row's size."""
    observed, expected = window.weights @ window.cases, window.size @ window.risk
    return observed / expected, window.influence(window.cases / observed) - window.risk / expected


def _why_no_slope(window: Window, x: Array) -> str:
    if window.why_no_pair:
        return window.why_no_pair
    cases, controls = x[window.cases], x[window.controls]
    if cases.min() >= controls.max() or cases.max() <= controls.min():
        return "the risks are all equal, or separate the cases from the controls"
    return ""


def _slope(window: Window, x: Array) -> tuple[float, Array]:
    """Return the logistic regression's slope, and its derivatives in each row's size."""
    seen, scale = window.weights > 0, x.std()
    columns = np.column_stack([np.ones(len(x)), (x - x.mean()) / scale])
    coefficients = (
        LogisticRegression(C=1e12, fit_intercept=False, solver="newton-cholesky", tol=1e-12)
        .fit(columns[seen], window.cases[seen], sample_weight=window.weights[seen])
        .coef_[0]
    )
    fitted = expit(columns @ coefficients)
    information = (columns.T * (window.weights * fitted * (1 - fitted))) @ columns
    slopes = np.linalg.solve(information, columns.T)[1] * (window.cases - fitted)
    return coefficients[1] / scale, window.influence(slopes / scale)


def calibration_summary(
    y: Any,
    risk: ArrayLike,
    *,
    landmark: float,
    horizon: float,
    cause: int | str = 1,
    cause_names: CauseNames = None,
    entry: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    r"""Return the ratio of observed to expected events, and the calibration slope.

    The ratio is the Aalen-Johansen incidence in the window over the mean predicted risk. The slope
    is :math:`b` in the logistic regression, with the weights of :func:`brier_score`,

    .. math:: \mathrm{logit}\, P(T \le u, D = c) = a + b \, \mathrm{logit}\, r .

    Both are 1 for a calibrated model. A slope below 1 says that the risks are too extreme. The
    errors allow for the estimated censoring curve, and take the predictions as fixed.

    Parameters
    ----------
    y, risk, landmark, horizon, cause, cause_names, entry, sample_weight
        As in :func:`brier_score`. For the slope, risks are kept 1e-6 away from 0 and 1.
    level : float, default=0.95
        The coverage of the intervals. That of the ratio is symmetric for its log.

    Returns
    -------
    DataFrame
        Rows ``observed_expected`` and ``slope``, and columns ``estimate``, ``se``, ``lower`` and
        ``upper``. What the data cannot give is NaN, with a warning.

    Examples
    --------
    >>> from skjoint import make_target
    >>> from skjoint.metrics import calibration_summary
    >>> y = make_target([1, 1, 0, 1, 0, 0, 0, 0], [2, 3, 4, 4.5, 6, 7, 8, 9])
    >>> risk = [0.9, 0.7, 0.5, 0.35, 0.4, 0.3, 0.2, 0.1]
    >>> table = calibration_summary(y, risk, landmark=1, horizon=5)
    >>> round(float(table.loc["observed_expected", "estimate"]), 2)
    0.93
    """
    check_level(level)
    code = cause_code(cause, cause_names)
    window = Window.of(y, risk, landmark, horizon, code, entry, sample_weight, probability=True)
    table = pd.DataFrame(
        np.nan, ["observed_expected", "slope"], ["estimate", "se", "lower", "upper"]
    )
    if not len(window):
        return table + undefined("The calibration summary", NO_ONE_AT_RISK)
    window.warn_if_unobserved()
    copies = copies_for_errors(read_follow_up(y, entry, sample_weight), window)
    z, x = ndtri((1 + level) / 2), log_odds(window.risk)
    if not window.size @ window.risk > 0:
        undefined("The ratio of observed to expected events", "every risk is 0")
    elif window.why_no_pair:  # the slope's warning says why the ratio has no error
        table.iloc[0, 0] = window.weights @ window.cases / (window.size @ window.risk)
    else:
        ratio, influence = _observed_expected(window)
        (se,) = window.standard_errors(influence[None], copies)
        table.iloc[0] = ratio * np.array([1, se, np.exp(-z * se), np.exp(z * se)])
    if reason := _why_no_slope(window, x):
        undefined("The calibration slope", reason)
    else:
        slope, influence = _slope(window, x)
        (se,) = window.standard_errors(influence[None], copies)
        table.iloc[1] = slope, se, slope - z * se, slope + z * se
    return table


def net_benefit(
    y: Any,
    risk: ArrayLike,
    *,
    landmark: float,
    horizon: float,
    thresholds: ArrayLike,
    cause: int | str = 1,
    cause_names: CauseNames = None,
    entry: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
) -> pd.DataFrame:
    r"""Return the net benefit of treating those whose risk reaches each threshold.

    For a threshold :math:`c` it is (Vickers and Elkin, Medical Decision Making 2006)

    .. math:: \frac{1}{n} \Big(\text{true positives} - \frac{c}{1 - c}\,\text{false positives}\Big).

    Both are counted with the weights of :func:`brier_score`, among the :math:`n` at risk. Whoever
    has a competing event in the window is a false positive, if treated.

    Parameters
    ----------
    y, risk, landmark, horizon, cause, cause_names, entry, sample_weight
        As in :func:`brier_score`.
    thresholds : float or array-like
        Risks from 0 up to, but not including, 1.

    Returns
    -------
    DataFrame
        Indexed by ``threshold``, with columns ``model`` and ``all``, for treating everyone.
        Treating nobody has a net benefit of 0.

    Examples
    --------
    >>> from skjoint import make_target
    >>> from skjoint.metrics import net_benefit
    >>> y = make_target([1, 1, 0, 1, 0, 0, 0, 0], [2, 3, 4, 4.5, 6, 7, 8, 9])
    >>> risk = [0.9, 0.7, 0.5, 0.35, 0.4, 0.3, 0.2, 0.1]
    >>> net_benefit(y, risk, landmark=1, horizon=5, thresholds=0.25).round(2).iloc[0].tolist()
    [0.3, 0.2]
    """
    cuts = pd.to_numeric(pd.Series(np.ravel(thresholds)), errors="coerce").to_numpy(float)
    if not len(cuts) or not ((cuts >= 0) & (cuts < 1)).all():
        raise ValueError(
            f"thresholds must be risks from 0 to below 1, not percentages; got {thresholds!r}."
        )
    code = cause_code(cause, cause_names)
    window = Window.of(y, risk, landmark, horizon, code, entry, sample_weight, probability=True)
    table = pd.DataFrame(np.nan, pd.Index(cuts, name="threshold"), ["model", "all"])
    if not len(window):
        return table + undefined("The net benefit", NO_ONE_AT_RISK)
    window.warn_if_unobserved()
    order = np.argsort(window.risk)
    counts = window.weights * np.array([window.cases, ~window.cases]) / window.size.sum()
    from_here_on = np.pad(counts[:, order[::-1]].cumsum(axis=1)[:, ::-1], [(0, 0), (0, 1)])
    for name, first in ("model", np.searchsorted(window.risk[order].clip(0), cuts)), ("all", 0):
        true, false = from_here_on[:, first]
        table[name] = true - cuts / (1 - cuts) * false
    return table
