"""The integrated calibration index."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.special import logit
from sklearn.linear_model import LogisticRegression

from skjoint._concordance import undefined
from skjoint._data.frequencies import quantiles_of_copies
from skjoint._typing import Array
from skjoint.metrics._causes import CauseNames, cause_code
from skjoint.metrics._window import NO_ONE_AT_RISK, Window

_KNOT_QUANTILES = np.array([0.05, 0.35, 0.65, 0.95])
_EXTREME_RISK = 1e-6  # nearer to 0 or 1, a risk would have undue leverage on the logit scale
_RIDGE = 1e-4  # keeps the coefficients finite when the risks separate cases from controls


def _natural_spline(x: Array, knots: Array) -> Array:
    """Return a column for each knot: the natural cubic spline that is 1 there and 0 at the rest."""
    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = x.clip(knots[0], knots[-1])
    return spline(inside) + spline(inside, 1) * (x - inside)[:, None]


def _observed_risk(window: Window) -> Array:
    """Return the smooth calibration curve at each row's predicted risk."""
    cases, weights = window.cases, window.weights
    # Rounding makes equal those risks that differ only by noise.
    x = logit(window.risk.clip(_EXTREME_RISK, 1 - _EXTREME_RISK)).round(8)
    knots = np.unique(x)
    if len(knots) == 1 or window.why_no_pair:
        return np.full(len(window), np.average(cases, weights=weights))
    if len(knots) > len(_KNOT_QUANTILES):
        inner = quantiles_of_copies(x, window.size / window.unit, _KNOT_QUANTILES, np.floor)
        knots = np.unique(inner) if np.ptp(inner) else knots[[0, -1]]
    columns, seen = _natural_spline(x, knots), weights > 0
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
