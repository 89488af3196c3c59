"""The simulators against closed forms, and fits against the simulators."""

import numpy as np
import pytest
from scipy import integrate, stats

from skjoint import GLMMJointModel, HeterogeneousVarianceJointModel
from skjoint.datasets import (
    make_hickey_data,
    make_jmh_data,
    make_joint_data,
    make_murray_philipson_data,
)
from tests.cases import assert_recovers, by_subject


def test_event_times_follow_their_hazard():
    X, y, truth = make_joint_data(
        4000,
        association="value",
        params={"mean": [1, 0.3, 0.5, 0], "hazard": [0.4, -0.2], "association": 0.7},
        baseline=lambda t: 0.2 * np.exp(0.1 * t),
        censoring=0,
        follow_up=4,
        return_truth=True,
        random_state=0,
    )
    subjects, outcomes = by_subject(X, y)
    b = truth.random_effects.to_numpy()
    level = 0.4 * subjects["x1"] - 0.2 * subjects["x2"] + 0.7 * (1 + 0.5 * subjects["x1"] + b[:, 0])
    slope = 0.1 + 0.7 * (0.3 + b[:, 1])
    used, whole = (0.2 * np.exp(level) * np.expm1(slope * t) / slope for t in (outcomes["time"], 4))
    failed = outcomes["event"]
    assert failed.mean() == pytest.approx(np.mean(-np.expm1(-whole)), abs=0.015)
    assert stats.kstest((np.expm1(-used) / np.expm1(-whole))[failed], "uniform").pvalue > 0.01


def test_causes_and_censoring_take_their_shares():
    data = make_joint_data(
        6000, survival=None, association=None, baseline=[0.1, 0.3], censoring=0.2, random_state=0
    )
    seen = integrate.quad(lambda t: np.exp(-0.6 * t), 0, 5.1)[0]
    shares = np.bincount(by_subject(*data)[1]["event"]) / 6000
    np.testing.assert_allclose(shares[1:], [0.1 * seen, 0.3 * seen], atol=0.02)


def test_options():
    X, y, truth = make_joint_data(
        5000, irregular=True, effects_df=6, return_truth=True, random_state=1
    )
    assert X["time"].nunique() > 5000
    assert (X["time"] <= y["time"]).all()
    effects = truth.random_effects.iloc[:, 0]
    assert stats.kstest(effects / np.sqrt(0.5 * 4 / 6), "t", (6,)).pvalue > 0.01
    assert X.equals(make_joint_data(5000, irregular=True, effects_df=6, random_state=1)[0])
    with pytest.raises(ValueError, match=r"params\['mean'\] needs 4 finite values"):
        make_joint_data(params={"mean": [1, 2]})
    with pytest.raises(ValueError, match="covariance matrix"):
        make_joint_data(params={"covariance": [[1, 2], [2, 1]]})


def test_the_papers_event_rates():
    X, y = make_jmh_data(5000, random_state=0)
    np.testing.assert_allclose(
        np.bincount(by_subject(X, y)[1]["event"]) / 5000, [0.24, 0.43, 0.33], atol=0.03
    )
    for scenario, rate in [(1, 0.1), (2, 0.5)]:
        data = make_murray_philipson_data(
            4000, scenario=scenario, failure_rate=rate, random_state=0
        )
        assert by_subject(*data)[1]["event"].mean() == pytest.approx(rate, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("design", [make_hickey_data, make_jmh_data, make_murray_philipson_data])
def test_the_papers_designs_are_recovered(design):
    assert_recovers(*design(1000, return_truth=True, random_state=0))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["negbin", "gamma", "genpois"])
def test_dispersion_with_a_random_effect_is_recovered(family):
    params = {"mean": [2, 0.1], "dispersion": [1.5, 0.1], "covariance": [[0.3, 0.05], [0.05, 0.2]]}
    options = {
        "markers": "y ~ time + (1 | id)",
        "dispersion": "~ time + (1 | id)",
        "params": params,
    }
    assert_recovers(
        *make_joint_data(600, families=family, return_truth=True, random_state=0, **options)
    )


@pytest.mark.slow
def test_every_corner_at_once_is_recovered():
    data = make_joint_data(
        1200,
        markers=["level ~ time + (1 | id)", "count ~ time + (1 | id)", "flag ~ time + (1 | id)"],
        families=["gaussian", "poisson", "binomial"],
        dispersion=["~ x2 + (1 | id)", None, None],
        survival="x1",
        baseline=[0.06, 0.04, 0.05],
        params={
            "association": [[0.5, 0.4, -0.5, 0.3], [-0.4, 0, 0.4, 0], [0, -0.4, 0, -0.3]],
            "covariance": np.diag([0.7, 0.4, 0.3, 1.4]) + 0.1,
        },
        visits=np.arange(0, 5, 0.5),
        return_truth=True,
        random_state=0,
    )
    assert_recovers(*data)


def test_the_three_models_of_the_jmh_paper():
    X, y = make_jmh_data(400, random_state=0)
    terms = "~ x1 + x2 + x3 + time"
    fits = [
        HeterogeneousVarianceJointModel(f"y {terms}{mean}", "x1 + x2 + x3", variance=variance).fit(
            X, y
        )
        for mean, variance in [
            (" + (1 | id)", f"{terms} + (1 | id)"),
            (" + (1 | id)", "~ 1"),
            ("", f"{terms} + (1 | id)"),
        ]
    ]
    assert [len(fit.params_["association"]) for fit in fits] == [4, 2, 2]
    assert fits[0].aic_ < min(fits[1].aic_, fits[2].aic_) - 100


@pytest.mark.parametrize("irregular", [False, True])
def test_a_long_follow_up_does_not_blur_changing_covariates(irregular):
    data = make_joint_data(
        3000,
        markers="y ~ time + (1 | id)",
        survival="z",
        visit_covariates={"z": "normal"},
        params={"hazard": 1},
        irregular=irregular,
        censoring=lambda rng, n: np.full(n, 5.0),
        follow_up=1000,
        return_truth=True,
        random_state=0,
    )
    assert_recovers(*data)


def test_a_baseline_that_is_infinite_at_zero():
    data = make_joint_data(
        5000,
        survival=None,
        association=None,
        baseline=lambda t: 0.25 / np.sqrt(t),
        censoring=0,
        follow_up=2000,
        random_state=0,
    )
    assert stats.kstest(by_subject(*data)[1]["time"], "weibull_min", (0.5, 0, 4)).pvalue > 0.01


def test_genpois_warns_where_it_is_no_distribution():
    X, y = make_joint_data(100, families="binomial", random_state=0)
    X["y"] += np.random.default_rng(0).integers(2, size=len(X))
    with pytest.warns(UserWarning, match="do not add up to one"):
        GLMMJointModel("y ~ time", families="genpois").fit(X, y)
