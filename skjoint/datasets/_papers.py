"""The designs of the three papers' simulation studies."""

from typing import Any

import numpy as np
from scipy import optimize

from skjoint._messages import check_number
from skjoint._typing import Array
from skjoint.datasets._simulate import make_joint_data

_WITH_SLOPE = "~ time + x1 + x2 + (1 + time | id)"
_GOMPERTZ_SLOPE = 0.1
_CENSORING_RATE = np.exp(-3)
_FOLLOW_UP = 5.1


def make_hickey_data(
    n_subjects: int = 200,
    *,
    effects_df: float | None = None,
    return_truth: bool = False,
    random_state: Any = None,
) -> tuple[Any, ...]:
    """Simulate the two Gaussian markers of Hickey et al. (2018).

    The visits, covariates, censoring and the intercepts' correlation of -0.5 are the paper's. The
    baseline hazard is exp(-3.5 + 0.25 t). The other true values are chosen to suit the paper's
    description; ``return_truth`` lists them.

    Parameters
    ----------
    n_subjects, effects_df, return_truth, random_state
        As in :func:`make_joint_data`.

    Returns
    -------
    tuple
        As from :func:`make_joint_data`.

    Examples
    --------
    >>> from skjoint.datasets import make_hickey_data
    >>> X, y = make_hickey_data(50, random_state=0)
    >>> X["id"].nunique()
    50
    """
    covariance = np.diag([0.25, 0.04, 0.25, 0.04])
    covariance[0, 2] = covariance[2, 0] = -0.125
    return make_joint_data(
        n_subjects,
        markers=[f"y1 {_WITH_SLOPE}", f"y2 {_WITH_SLOPE}"],
        params={
            "mean": [[0, 1, 1, 1], [0, -1, 0, 0.5]],
            "dispersion": np.log([0.25, 0.25]),
            "hazard": [0, 1],
            "association": [-0.5, 1],
            "covariance": covariance,
        },
        baseline=lambda t: np.exp(-3.5 + 0.25 * t),
        effects_df=effects_df,
        return_truth=return_truth,
        random_state=random_state,
    )


def _gompertz_level(failure_rate: float, association: Array, covariance: Array) -> float:
    """Find the log hazard at time 0 under which this share of subjects is seen to fail."""
    rng = np.random.default_rng(0)
    width = _FOLLOW_UP / 40
    times = (np.arange(40) + 0.5) * width
    effects = rng.multivariate_normal(
        np.zeros(len(covariance)), covariance, 2000, method="cholesky"
    )
    intercept, slope = effects[:, ::2] @ association, effects[:, 1::2] @ association[:-1]
    intercept -= 0.2 * rng.integers(2, size=len(effects))
    cumulative = np.cumsum(
        np.exp(intercept[:, None] + np.outer(slope + _GOMPERTZ_SLOPE, times)), axis=1
    )

    def excess(level: float) -> float:
        failing = -np.diff(np.exp(-np.exp(level) * width * cumulative).mean(axis=0), prepend=1)
        return float(failing @ np.exp(-_CENSORING_RATE * times) - failure_rate)

    return float(optimize.brentq(excess, -12, 5, xtol=1e-4))


def make_murray_philipson_data(
    n_subjects: int | None = None,
    *,
    scenario: int = 1,
    n_visits: int = 10,
    failure_rate: float = 0.3,
    return_truth: bool = False,
    random_state: Any = None,
) -> tuple[Any, ...]:
    """Simulate the mixed families of Murray and Philipson (2023).

    The paper does not give its Gompertz baseline. Here its log rises by 0.1 a year, from the level
    that yields `failure_rate`.

    Parameters
    ----------
    n_subjects : int, optional
        By default the paper's 250 for scenario 1 and 500 for scenario 2.
    scenario : {1, 2}, default=1
        A Gaussian, a Poisson and a binary marker; or two Gaussian, two Poisson and a binary one.
    n_visits : int, default=10
        Planned visits, evenly spaced from 0 to 5.
    failure_rate : float, default=0.3
        The share of subjects who have the event.
    return_truth, random_state
        As in :func:`make_joint_data`.

    Returns
    -------
    tuple
        As from :func:`make_joint_data`.

    Examples
    --------
    >>> from skjoint.datasets import make_murray_philipson_data
    >>> X, y = make_murray_philipson_data(50, random_state=0)
    >>> X["id"].nunique()
    50
    """
    check_number("scenario", scenario, 1, 2, whole=True)
    check_number("n_visits", n_visits, 2, whole=True)
    check_number("failure_rate", failure_rate, 0.01, 0.95)
    usual = np.array([2, -0.1, 0.1, -0.2])
    if scenario == 1:
        families = ["gaussian", "poisson"]
        means = [usual] * 2
        association = [0.5, -0.5, 0.5]
        variances, between = [0.25, 0.09, 0.5, 0.1, 2], 0.25
    else:
        families = ["gaussian"] * 2 + ["poisson"] * 2
        means = [usual, -usual, usual, usual]
        association = [0.25, -0.25, 0.25, -0.25, 0.3]
        variances, between = [0.25, 0.09, 0.3, 0.06, 0.2, 0.04, 0.5, 0.09, 2], 0.125
    covariance = np.zeros((len(variances),) * 2)
    covariance[::2, ::2] = between
    np.fill_diagonal(covariance, variances)
    level = _gompertz_level(failure_rate, np.array(association), covariance)
    markers = [f"y{k + 1} {_WITH_SLOPE}" for k in range(len(families))]
    return make_joint_data(
        250 * scenario if n_subjects is None else n_subjects,
        markers=[*markers, f"y{len(families) + 1} ~ time + x1 + x2 + (1 | id)"],
        survival="x2",
        families=[*families, "binomial"],
        params={
            "mean": [*means, [1, -1, 1, -1]],
            "dispersion": [np.log(0.16)] * scenario,
            "hazard": -0.2,
            "association": association,
            "covariance": covariance,
        },
        baseline=lambda t: np.exp(level + _GOMPERTZ_SLOPE * t),
        visits=np.linspace(0, 5, n_visits),
        censoring=_CENSORING_RATE,
        follow_up=_FOLLOW_UP,
        return_truth=return_truth,
        random_state=random_state,
    )


def make_jmh_data(
    n_subjects: int = 800,
    *,
    correlation: float = 0.5,
    constant_variance: bool = False,
    return_truth: bool = False,
    random_state: Any = None,
) -> tuple[Any, ...]:
    """Simulate Table 1 of the JMH paper (Li et al.): a marker of random variance, and two causes.

    Visits are 0.25 apart. The paper's slopes in time, 2 for the mean and 0.05 for the log
    variance, are taken per visit, so 8 and 0.2 per unit of ``time``: only that reading reproduces
    its standard errors and biases.

    Parameters
    ----------
    n_subjects, return_truth, random_state
        As in :func:`make_joint_data`.
    correlation : float, default=0.5
        Between a subject's level and its log variance.
    constant_variance : bool, default=False
        Give every measurement the variance exp(0.5), which leaves a random intercept alone.

    Returns
    -------
    tuple
        As from :func:`make_joint_data`.

    Examples
    --------
    >>> from skjoint.datasets import make_jmh_data
    >>> X, y = make_jmh_data(50, random_state=0)
    >>> X["id"].nunique()
    50
    """
    check_number("correlation", correlation, -1, 1)
    terms = "~ x1 + x2 + x3 + time + (1 | id)"
    size = 1 if constant_variance else 2
    return make_joint_data(
        n_subjects,
        markers=f"y {terms}",
        survival="x1 + x2 + x3",
        dispersion=None if constant_variance else terms,
        association="shared",
        params={
            "mean": [5, 1.5, 2, 1, 8],
            "dispersion": 0.5 if constant_variance else [0.5, 0.5, -0.2, 0.2, 0.2],
            "hazard": [[1, 0.5, 0.5], [-0.5, 0.5, 0.25]],
            "association": np.array([[1, 0.5], [-1, -0.5]])[:, :size],
            "covariance": 0.5 * np.array([[1, correlation], [correlation, 1]])[:size, :size],
        },
        baseline=[0.05, 0.1],
        covariates={"x1": "binary", "x2": "uniform", "x3": lambda rng, n: rng.normal(1, 2, n)},
        visits=np.arange(0, 8, 0.25),
        censoring=lambda rng, n: rng.uniform(4, 8, n),
        follow_up=8,
        return_truth=return_truth,
        random_state=random_state,
    )
