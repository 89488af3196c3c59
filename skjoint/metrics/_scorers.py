"""The metrics as scikit-learn scorers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from skjoint._estimators.holdout import Holdout
from skjoint.metrics._auc import auc_score
from skjoint.metrics._brier import brier_score
from skjoint.metrics._concordance import concordance_score
from skjoint.metrics._mape import mape_score
from skjoint.metrics._window import check_window

Scorer = Callable[[Any, Any, Any], float]

# Each metric, with the sign that makes higher better.
METRICS: dict[str, tuple[Callable[..., float], int]] = {
    "mape": (mape_score, -1),
    "brier": (brier_score, -1),
    "auc": (auc_score, 1),
    "concordance": (concordance_score, 1),
}


@dataclass(frozen=True)
class _WindowScorer:
    metric: str
    landmark: float
    horizon: float
    cause: int | str

    def __post_init__(self) -> None:
        check_window(self.landmark, self.horizon)

    def __call__(self, estimator: Any, X: Any, y: Any) -> float:
        holdout = Holdout(estimator, X, y)
        cause = holdout.cause_code(self.cause)
        risk = holdout.risks(self.landmark, [self.horizon], [cause])[:, 0, 0]
        function, sign = METRICS[self.metric]
        return sign * function(
            holdout.y, risk, landmark=self.landmark, horizon=self.horizon, cause=cause
        )


def mape4_scorer(landmark: float, horizon: float, cause: int | str = 1) -> Scorer:
    """Return a ``scoring=`` callable for minus :func:`mape_score`; MAPE4 is its mean over 4 folds.

    Parameters
    ----------
    landmark, horizon : float
        Histories are cut at the landmark, and those still at risk are scored on
        (landmark, horizon].
    cause : int or str, default=1
        The cause, by code or by name.

    Returns
    -------
    callable
        Takes a fitted joint model, Pipeline or search, then ``X`` and ``y``.
    """
    return _WindowScorer("mape", landmark, horizon, cause)


def brier_scorer(landmark: float, horizon: float, cause: int | str = 1) -> Scorer:
    """Return a ``scoring=`` callable for minus :func:`brier_score`.

    Parameters
    ----------
    landmark, horizon : float
        Histories are cut at the landmark, and those still at risk are scored on
        (landmark, horizon].
    cause : int or str, default=1
        The cause, by code or by name.

    Returns
    -------
    callable
        Takes a fitted joint model, Pipeline or search, then ``X`` and ``y``.
    """
    return _WindowScorer("brier", landmark, horizon, cause)


def auc_scorer(landmark: float, horizon: float, cause: int | str = 1) -> Scorer:
    """Return a ``scoring=`` callable for :func:`auc_score`.

    Parameters
    ----------
    landmark, horizon : float
        Histories are cut at the landmark, and those still at risk are scored on
        (landmark, horizon].
    cause : int or str, default=1
        The cause, by code or by name.

    Returns
    -------
    callable
        Takes a fitted joint model, Pipeline or search, then ``X`` and ``y``.
    """
    return _WindowScorer("auc", landmark, horizon, cause)


def concordance_scorer(landmark: float, horizon: float, cause: int | str = 1) -> Scorer:
    """Return a ``scoring=`` callable for :func:`concordance_score`.

    Parameters
    ----------
    landmark, horizon : float
        Histories are cut at the landmark, and those still at risk are scored on
        (landmark, horizon].
    cause : int or str, default=1
        The cause, by code or by name.

    Returns
    -------
    callable
        Takes a fitted joint model, Pipeline or search, then ``X`` and ``y``.
    """
    return _WindowScorer("concordance", landmark, horizon, cause)
