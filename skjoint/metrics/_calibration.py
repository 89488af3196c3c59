"""How near predicted risks are to observed ones, by group and along a smooth curve."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.special import logit
from sklearn.linear_model import LogisticRegression

from skjoint._concordance import undefined
from skjoint._data.causes import CauseNames, cause_code
from skjoint._data.frequencies import quantiles_of_copies
from skjoint._typing import Array
from skjoint.metrics._product_limit import ProductLimit
from skjoint.metrics._window import NO_ONE_AT_RISK, Window


def _aalen_johansen(window: Window, group: Array) -> tuple[float, float]:
    """Return a group's cumulative incidence at the horizon, and its delta-method variance."""
    rows = (values[group] for values in (window.time, window.failed, window.cases, window.size))
    estimate = ProductLimit.of(*rows)
    return estimate.incidence[-1], estimate.variance


def calibration(window: Window, n_groups: int) -> Array:
    """Return rows of mean predicted risk, observed incidence and its variance, by risk group."""
    risk = window.risk
    size = window.size
    shares = np.arange(1, n_groups) / n_groups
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
    y, risk, landmark, horizon, cause, cause_names, entry, sample_weight
        As in :func:`brier_score`.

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


_KNOT_QUANTILES = np.array([0.05, 0.35, 0.65, 0.95])
_EXTREME_RISK = 1e-6  # nearer to 0 or 1, a risk would have undue leverage on the logit scale
_RIDGE = 1e-4  # keeps the coefficients finite when the risks separate cases from controls


def log_odds(risk: Array) -> Array:
    """Return the logits, rounded so that risks which differ only by noise are equal."""
    return np.asarray(logit(risk.clip(_EXTREME_RISK, 1 - _EXTREME_RISK)).round(8))


def _natural_spline(x: Array, knots: Array) -> Array:
    """Return a column for each knot: the natural cubic spline that is 1 there and 0 at the rest."""
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = x.clip(knots[0], knots[-1])
    return spline(inside) + spline(inside, 1) * (x - inside)[:, None]


def _observed_risk(window: Window) -> Array:
    """Return the smooth calibration curve at each row's predicted risk."""
    cases, weights = window.cases, window.weights
    x = log_odds(window.risk)
    knots = np.unique(x)
    if len(knots) == 1 or window.why_no_pair:
        return np.full(len(window), np.average(cases, weights=weights))
    if len(knots) > len(_KNOT_QUANTILES):
        inner = quantiles_of_copies(x, window.size / window.unit, _KNOT_QUANTILES, np.floor)
        knots = np.unique(inner) if np.ptp(inner) else knots[[0, -1]]
    columns = _natural_spline(x, knots)
    seen = weights > 0
    # The columns add up to one, so they hold the intercept.
    curve = LogisticRegression(
        C=1 / _RIDGE, fit_intercept=False, solver="newton-cholesky", tol=1e-10
    ).fit(columns[seen], cases[seen], sample_weight=weights[seen])
    return curve.predict_proba(columns)[:, 1]


def ici_score(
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
    r"""Return the integrated calibration index, the mean distance of the risks from the observed.

    .. math:: \frac{1}{n} \sum_i \left| \hat c(r_i) - r_i \right|

    The calibration curve :math:`\hat c` is a logistic regression of the cause in the window on a
    natural cubic spline of :math:`\mathrm{logit}\, r`, with the weights of :func:`brier_score`.
    Its knots are at the 5th, 35th, 65th and 95th percentiles, or at each distinct risk if there
    are at most four. It assumes no proportional hazards.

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
    >>> from skjoint.datasets import load_pbc
    >>> from skjoint.metrics import ici_score
    >>> X, y = load_pbc()
    >>> first = (X["time"] == 0).to_numpy()
    >>> risk = X["bili"][first] / (X["bili"][first] + 6)  # a rough rule, from the first visit
    >>> round(ici_score(y[first], risk, landmark=0, horizon=5), 2)
    0.08
    """
    code = cause_code(cause, cause_names)
    window = Window.of(y, risk, landmark, horizon, code, entry, sample_weight, probability=True)
    if not len(window):
        return undefined("The integrated calibration index", NO_ONE_AT_RISK)
    window.warn_if_unobserved()
    return float(np.average(np.abs(_observed_risk(window) - window.risk), weights=window.size))
