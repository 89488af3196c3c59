"""The published algorithms, and the options objects."""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from skjoint import (
    AdaptiveQuadrature,
    GLMMJointModel,
    Laplace,
    MonteCarloEM,
    MultivariateJointModel,
)
from skjoint.datasets import make_murray_philipson_data
from tests.cases import BILIRUBIN, TRIVARIATE, placebo, shift_in_se

SHORT = {"burn_in": 40, "absolute_tol": 0.01, "relative_tol": 0.01}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"draws": "plain"},
        {"draws": "sobol"},
        {"update": "gauss-newton"},
        {"stopping": "absolute"},
        {"stopping": "relative", "relative_tol": 0.05},
    ],
)
def test_monte_carlo_em_finds_the_exact_fit(options, model, pbc):
    sampled = (
        clone(model).set_params(method=MonteCarloEM(**SHORT | options), random_state=0).fit(*pbc)
    )
    assert sampled.converged_
    assert sampled.n_iter_ >= 43
    assert shift_in_se(model, sampled) < 0.15
    assert (sampled.history_["n_nodes"][:41] == 100).all()
    np.testing.assert_allclose(sampled.summary()["se"], model.summary()["se"], rtol=0.05)


def test_monte_carlo_em_with_three_markers(pbc):
    exact = MultivariateJointModel(TRIVARIATE, "age").fit(*placebo(pbc))
    sampled = clone(exact).set_params(method="mcem", random_state=0).fit(*placebo(pbc))
    assert shift_in_se(exact, sampled) < 0.15
    assert sampled.history_["n_nodes"].is_monotonic_increasing
    assert sampled.history_["n_nodes"].iloc[-1] > 300


def test_seeded_runs_repeat_exactly(pbc):
    method = MonteCarloEM(burn_in=30, stopping="absolute", absolute_tol=0.05)
    first, again, other = (
        MultivariateJointModel(BILIRUBIN, method=method, random_state=seed, n_jobs=jobs)
        .fit(*pbc)
        .params_
        for seed, jobs in [(0, 1), (0, 2), (1, 1)]
    )
    assert first.equals(again)
    assert not first.equals(other)


def test_laplace_is_exact_for_a_normal_posterior(pbc):
    exact = MultivariateJointModel(BILIRUBIN, "age", association=None).fit(*pbc)
    approximate = clone(exact).set_params(method="laplace").fit(*pbc)
    assert approximate.log_likelihood_ == pytest.approx(exact.log_likelihood_)


def test_laplace_shrinks_a_binary_markers_variance_and_little_else():
    X, y, truth = make_murray_philipson_data(600, return_truth=True, random_state=0)
    exact = truth.model.fit(X, y).summary()
    approximate = clone(truth.model).set_params(method=Laplace(n_nodes=7)).fit(X, y).params_
    assert 0.75 < approximate.iloc[-1] / exact["estimate"].iloc[-1] < 0.95
    assert (np.abs(approximate - exact["estimate"]) / exact["se"])[:-1].max() < 0.8


@pytest.mark.parametrize("method", [AdaptiveQuadrature(n_nodes=9), AdaptiveQuadrature(n_draws=256)])
def test_fixed_rules(method, model, pbc):
    fixed = clone(model).set_params(method=method).fit(*pbc)
    assert fixed.history_["n_nodes"].nunique() == 1
    assert shift_in_se(model, fixed) < 0.03


def test_options_are_reached_by_set_params():
    model = MultivariateJointModel(method=Laplace()).set_params(method__n_nodes=3)
    assert clone(model).get_params()["method__n_nodes"] == 3
    assert (
        MultivariateJointModel(method="mcem").set_params(method__draws="sobol").method.draws
        == "sobol"
    )


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (MonteCarloEM("sobel"), "Did you mean 'sobol'"),
        (Laplace(1), "n_nodes must be"),
        (AdaptiveQuadrature(3, 64), "not both"),
    ],
)
def test_bad_options(method, message, pbc):
    with pytest.raises(ValueError, match=message):
        MultivariateJointModel(BILIRUBIN, method=method).fit(*pbc)


@pytest.mark.parametrize("method", ["laplace", "auto"])
def test_table_3_of_murray_and_philipson(method, pbc):
    X, y = pbc
    complete = X.notna().all(axis=1).to_numpy()
    model = GLMMJointModel(
        [
            "log(bili) ~ drug * (time + I(time**2)) + (1 + time + I(time**2) | id)",
            "albumin ~ drug * time + (1 + time | id)",
            "log(ast) ~ drug * time + (1 + time | id)",
            "platelet ~ drug * ns(time, 3) + (1 + ns(time, 3) | id)",
            "hepato ~ drug * time + (1 | id)",
        ],
        "drug",
        families=["gaussian"] * 3 + ["poisson", "binomial"],
        method=method,
    ).fit(X[complete], y[complete])
    assert model.converged_
    published, se = (
        [1.195, -2.344, -0.684, -0.502, 0.027],
        np.array([0.241, 0.805, 0.530, 0.307, 0.156]),
    )
    assert np.abs((model.params_["association"] - published) / se).max() < 1


def test_monte_carlo_em_says_when_it_stopped_short(pbc):
    hasty = MonteCarloEM(burn_in=0, absolute_tol=10, relative_tol=10)
    with pytest.warns(ConvergenceWarning, match="half a standard error from the maximum"):
        assert (
            not MultivariateJointModel(BILIRUBIN, method=hasty, random_state=0).fit(*pbc).converged_
        )
