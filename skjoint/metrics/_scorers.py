"""The metrics as scikit-learn scorers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from sklearn.utils.metadata_routing import MetadataRequest

from skjoint._estimators.holdout import Holdout
from skjoint._messages import check_number
from skjoint._prediction.times import check_window
from skjoint._typing import Array
from skjoint.metrics._calibration import ici_score, mape_score
from skjoint.metrics._discrimination import auc_score, concordance_score
from skjoint.metrics._losses import brier_score, integrated_brier_score, log_loss_score

METRICS: dict[str, Callable[..., float]] = {
    "mape": mape_score,
    "brier": brier_score,
    "log_loss": log_loss_score,
    "ici": ici_score,
    "auc": auc_score,
    "concordance": concordance_score,
}
HIGHER_IS_BETTER = ("auc", "concordance")
_N_TIMES = 20


def _integrated_brier(
    holdout: Holdout, landmark: float, horizon: float, cause: int, n_times: int
) -> float:
    times = np.linspace(landmark, horizon, n_times + 1)
    later = holdout.risks(landmark, list(times[1:]), [cause])[:, 0]
    risk = np.column_stack([np.zeros(len(later)), later])
    return integrated_brier_score(
        holdout.y, risk, landmark=landmark, times=times, cause=cause, **holdout.follow_up
    )


def held_out_score(metric: str, holdout: Holdout, risk: Array, **window: Any) -> float:
    """Return a metric of one window and cause, given the risks at its horizon."""
    if metric == "integrated_brier":
        return _integrated_brier(holdout, **window, n_times=_N_TIMES)
    return METRICS[metric](holdout.y, risk, **window, **holdout.follow_up)


@dataclass(frozen=True)
class _WindowScorer:
    metric: str
    landmark: float
    horizon: float
    cause: int | str
    # The default also serves scorers that were pickled before they took weights.
    weight_request: bool | str | None = field(default=True, compare=False, repr=False)

    def __post_init__(self) -> None:
        check_window(self.landmark, self.horizon)

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        holdout = Holdout(estimator, X, y, sample_weight)
        return self._score(holdout, holdout.model._code(self.cause))

    def _score(self, holdout: Holdout, cause: int) -> float:
        risk = holdout.risks(self.landmark, [self.horizon], [cause])[:, 0, 0]
        window = {"landmark": self.landmark, "horizon": self.horizon, "cause": cause}
        score = held_out_score(self.metric, holdout, risk, **window)
        return score if self.metric in HIGHER_IS_BETTER else -score

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Say whether, or under which name, metadata routing is to pass weights."""
        MetadataRequest(owner=repr(self)).score.add_request(
            param="sample_weight", alias=sample_weight
        )  # refuses an invalid request now, and not in the middle of a search
        object.__setattr__(self, "weight_request", sample_weight)
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        """Return the request for weights, which holds unless it was changed."""
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="sample_weight", alias=self.weight_request)
        return request

    def _accept_sample_weight(self) -> bool:
        """Answer a search that runs without metadata routing."""
        return self.weight_request is not False


@dataclass(frozen=True)
class _IntegratedBrierScorer(_WindowScorer):
    n_times: int = _N_TIMES

    def _score(self, holdout: Holdout, cause: int) -> float:
        return -_integrated_brier(holdout, self.landmark, self.horizon, cause, self.n_times)


def mape4_scorer(landmark: float, horizon: float, cause: int | str = 1) -> _WindowScorer:
    """Return a ``scoring=`` callable for minus :func:`mape_score`; MAPE4 is its mean over 4 folds.

    Parameters
    ----------
    landmark, horizon, cause
        As in :func:`brier_scorer`.

    Returns
    -------
    callable
        Called as that of :func:`brier_scorer` is.

    Examples
    --------
    >>> from skjoint import MultivariateJointModel
    >>> from skjoint.datasets import load_pbc
    >>> from skjoint.metrics import mape4_scorer
    >>> X, y = load_pbc()
    >>> model = MultivariateJointModel("log(bili) ~ time + (1 | id)", "age").fit(X, y)
    >>> scorer = mape4_scorer(landmark=2, horizon=5)
    >>> round(scorer(model, X, y), 2)  # on the training subjects, so optimistic
    -0.04
    """
    return _WindowScorer("mape", landmark, horizon, cause)


def brier_scorer(landmark: float, horizon: float, cause: int | str = 1) -> _WindowScorer:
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
        Takes a fitted joint model, Pipeline or search, then ``X``, ``y`` and any ``sample_weight``.

    Examples
    --------
    >>> from skjoint import MultivariateJointModel
    >>> from skjoint.datasets import load_pbc
    >>> from skjoint.metrics import brier_scorer
    >>> X, y = load_pbc()
    >>> model = MultivariateJointModel("log(bili) ~ time + (1 | id)", "age").fit(X, y)
    >>> scorer = brier_scorer(landmark=2, horizon=5)
    >>> round(scorer(model, X, y), 2)  # on the training subjects, so optimistic
    -0.09
    """
    return _WindowScorer("brier", landmark, horizon, cause)


def auc_scorer(landmark: float, horizon: float, cause: int | str = 1) -> _WindowScorer:
    """Return a ``scoring=`` callable for :func:`auc_score`.

    Parameters
    ----------
    landmark, horizon, cause
        As in :func:`brier_scorer`.

    Returns
    -------
    callable
        Called as that of :func:`brier_scorer` is.

    Examples
    --------
    >>> from skjoint import MultivariateJointModel
    >>> from skjoint.datasets import load_pbc
    >>> from skjoint.metrics import auc_scorer
    >>> X, y = load_pbc()
    >>> model = MultivariateJointModel("log(bili) ~ time + (1 | id)", "age").fit(X, y)
    >>> scorer = auc_scorer(landmark=2, horizon=5)
    >>> round(scorer(model, X, y), 1)  # on the training subjects, so optimistic
    0.9
    """
    return _WindowScorer("auc", landmark, horizon, cause)


def concordance_scorer(landmark: float, horizon: float, cause: int | str = 1) -> _WindowScorer:
    """Return a ``scoring=`` callable for :func:`concordance_score`.

    Parameters
    ----------
    landmark, horizon, cause
        As in :func:`brier_scorer`.

    Returns
    -------
    callable
        Called as that of :func:`brier_scorer` is.

    Examples
    --------
    >>> from skjoint import MultivariateJointModel
    >>> from skjoint.datasets import load_pbc
    >>> from skjoint.metrics import concordance_scorer
    >>> X, y = load_pbc()
    >>> model = MultivariateJointModel("log(bili) ~ time + (1 | id)", "age").fit(X, y)
    >>> scorer = concordance_scorer(landmark=2, horizon=5)
    >>> round(scorer(model, X, y), 1)  # on the training subjects, so optimistic
    0.9
    """
    return _WindowScorer("concordance", landmark, horizon, cause)


def log_loss_scorer(landmark: float, horizon: float, cause: int | str = 1) -> _WindowScorer:
    """Return a ``scoring=`` callable for minus :func:`log_loss_score`.

    Parameters
    ----------
    landmark, horizon, cause
        As in :func:`brier_scorer`.

    Returns
    -------
    callable
        Called as that of :func:`brier_scorer` is.

    Examples
    --------
    >>> from skjoint import MultivariateJointModel
    >>> from skjoint.datasets import load_pbc
    >>> from skjoint.metrics import log_loss_scorer
    >>> X, y = load_pbc()
    >>> model = MultivariateJointModel("log(bili) ~ time + (1 | id)", "age").fit(X, y)
    >>> scorer = log_loss_scorer(landmark=2, horizon=5)
    >>> round(scorer(model, X, y), 1)  # on the training subjects, so optimistic
    -0.3
    """
    return _WindowScorer("log_loss", landmark, horizon, cause)


def ici_scorer(landmark: float, horizon: float, cause: int | str = 1) -> _WindowScorer:
    """Return a ``scoring=`` callable for minus :func:`ici_score`.

    Parameters
    ----------
    landmark, horizon, cause
        As in :func:`brier_scorer`.

    Returns
    -------
    callable
        Called as that of :func:`brier_scorer` is.

    Examples
    --------
    >>> from skjoint import MultivariateJointModel
    >>> from skjoint.datasets import load_pbc
    >>> from skjoint.metrics import ici_scorer
    >>> X, y = load_pbc()
    >>> model = MultivariateJointModel("log(bili) ~ time + (1 | id)", "age").fit(X, y)
    >>> scorer = ici_scorer(landmark=2, horizon=5)
    >>> round(scorer(model, X, y), 2)  # on the training subjects, so optimistic
    -0.04
    """
    return _WindowScorer("ici", landmark, horizon, cause)


def integrated_brier_scorer(
    landmark: float, horizon: float, cause: int | str = 1, *, n_times: int = 20
) -> _WindowScorer:
    """Return a ``scoring=`` callable for minus :func:`integrated_brier_score` over a window.

    Parameters
    ----------
    landmark, horizon, cause
        As in :func:`brier_scorer`. The mean is over all horizons from `landmark` to `horizon`.
    n_times : int, default=20
        How many evenly spaced times after the landmark the risks are predicted for.

    Returns
    -------
    callable
        Called as that of :func:`brier_scorer` is.

    Examples
    --------
    >>> from skjoint import MultivariateJointModel
    >>> from skjoint.datasets import load_pbc
    >>> from skjoint.metrics import integrated_brier_scorer
    >>> X, y = load_pbc()
    >>> model = MultivariateJointModel("log(bili) ~ time + (1 | id)", "age").fit(X, y)
    >>> scorer = integrated_brier_scorer(landmark=2, horizon=5)
    >>> round(scorer(model, X, y), 2)  # on the training subjects, so optimistic
    -0.06
    """
    check_number("n_times", n_times, 1, whole=True)
    return _IntegratedBrierScorer("integrated_brier", landmark, horizon, cause, n_times=n_times)
