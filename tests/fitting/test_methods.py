"""The published algorithms, and the options objects."""

import numpy as np
import pytest
from scipy.special import expit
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_monte_carlo_em_with_three_markers(pbc):
    exact = MultivariateJointModel(TRIVARIATE, "age").fit(*placebo(pbc))
    sampled = clone(exact).set_params(method="mcem", random_state=0).fit(*placebo(pbc))
    assert shift_in_se(exact, sampled) < 0.15
    assert sampled.history_["n_nodes"].is_monotonic_increasing
    assert sampled.history_["n_nodes"].iloc[-1] > 300


@pytest.mark.slow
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
    for method in ("laplace", Laplace(algorithm="corrected")):
        approximate = clone(exact).set_params(method=method).fit(*pbc)
        assert approximate.log_likelihood_ == pytest.approx(exact.log_likelihood_)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("marker", "family", "algorithm"),
    [
        ("y2", "poisson", "published"),
        ("y2", "poisson", "appendix"),
        ("y3", "binomial", "published"),
    ],
)
def test_one_step_of_the_approximate_em_by_hand(marker, family, algorithm):
    X, y = make_murray_philipson_data(150, random_state=0)
    model = GLMMJointModel(
        f"{marker} ~ time + (1 | id)",
        families=family,
        association=None,
        method=Laplace(9, algorithm=algorithm),
        se=None,
    )
    (*beta, variance), after = (
        clone(model).set_params(max_iter=n).fit(X, y).params_.to_numpy() for n in (1, 2)
    )
    subject, values = X["id"].factorize()[0], X[marker].to_numpy()
    design = np.column_stack([np.ones(len(X)), X["time"]])
    inverse_link = np.exp if family == "poisson" else expit
    modes = np.zeros(150)
    for _ in range(50):
        eta = design @ beta + modes[subject]
        mean = inverse_link(eta)
        weights = mean if family == "poisson" else mean * (1 - mean)
        spread = 1 / (np.bincount(subject, weights) + 1 / variance)
        modes += np.clip(spread * (np.bincount(subject, values - mean) - modes / variance), -1, 1)
    if (family, algorithm) != ("poisson", "published"):
        z, w = np.polynomial.hermite_e.hermegauss(30)
        mean = inverse_link(eta[:, None] + np.sqrt(spread)[subject, None] * z) @ w / w.sum()
    step = np.linalg.solve(design.T * weights @ design, design.T @ (values - mean))
    np.testing.assert_allclose(after, [*(beta + step), np.mean(modes**2 + spread)], atol=1e-5)


@pytest.mark.slow
def test_laplace_meets_table_2_of_murray_and_philipson():
    # The exact fit is unbiased, so on the same data the gap to it is the bias, with little noise.
    gaps = []
    for seed in range(3):
        X, y, truth = make_murray_philipson_data(scenario=2, return_truth=True, random_state=seed)
        exact, approximate = (
            truth.model.set_params(method=method, se=None).fit(X, y).params_
            for method in (AdaptiveQuadrature(n_draws=32), "laplace")
        )
        gaps.append(approximate - exact)
    bias = sum(gaps) / len(gaps)
    np.testing.assert_allclose(bias["mean", "y5"], [-0.109, 0.016, 0.034, -0.035], atol=0.025)
    assert bias["mean", "y4", "Intercept"] == pytest.approx(0.004, abs=0.01)
    assert bias.iloc[-1] == pytest.approx(-0.304, abs=0.07)


@pytest.mark.slow
def test_laplace_depends_on_neither_units_nor_an_earlier_fit(pbc):
    X, y = pbc
    model = GLMMJointModel(
        ["albumin ~ time + (time | id)", "hepato ~ time + (1 | id)"],
        "age",
        families=["gaussian", "binomial"],
        method="laplace",
        se="empirical",
        warm_start=True,
    )
    first = model.fit(X, y).summary()
    np.testing.assert_allclose(model.fit(X, y).params_, first["estimate"])
    days = y.copy()
    days["time"] *= 365
    changed = X.assign(time=X["time"] * 365, albumin=X["albumin"] * 1e3, age=X["age"] / 100)
    second = clone(model).fit(changed, days).summary()
    ratios = [(table["estimate"] / table["se"]).drop("dispersion") for table in (first, second)]
    np.testing.assert_allclose(*ratios, atol=1e-4)


@pytest.mark.slow
def test_corrected_laplace_shrinks_a_binary_markers_variance_and_little_else():
    X, y, truth = make_murray_philipson_data(600, return_truth=True, random_state=0)
    exact = truth.model.set_params(se="empirical").fit(X, y).summary()
    method = Laplace(n_nodes=7, algorithm="corrected")
    approximate = clone(truth.model).set_params(method=method, se=None).fit(X, y).params_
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
        (Laplace(algorithm="publishd"), "Did you mean 'published'"),
        (Laplace(relative_tol=-1), "relative_tol must be"),
        (AdaptiveQuadrature(3, 64), "not both"),
    ],
)
def test_bad_options(method, message, pbc):
    with pytest.raises(ValueError, match=message):
        MultivariateJointModel(BILIRUBIN, method=method).fit(*pbc)


@pytest.mark.slow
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
        se=None,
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
