"""Fits and risks hold where strong associations magnify the small errors of a rule or a grid."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, hyp1f1
from scipy.stats import norm
from sklearn.base import clone

from benchmarks.random_models import random_cohort
from skjoint import AdaptiveQuadrature, MultivariateJointModel, make_target
from skjoint._engine.information import choice
from skjoint._engine.optimise import exact
from skjoint._fitting import driver
from skjoint.datasets import make_joint_data
from tests.cases import BILIRUBIN, shift_in_se


def test_errors_of_a_vague_association_are_those_of_a_dense_rule():
    X, y, model = random_cohort(35, (80, 401), with_options=True)
    dense = clone(model).set_params(method=AdaptiveQuadrature(n_nodes=41))
    assert shift_in_se(model.fit(X, y), dense.fit(X, y)) < 0.015
    np.testing.assert_allclose(model.summary()["se"], dense.summary()["se"], rtol=0.015)


@pytest.mark.slow
def test_far_nodes_at_which_the_grid_fails_do_not_reach_the_errors(monkeypatch):
    """With ``value:time`` a far node's hazard is steep, and its integral can cancel by chance."""
    X, y, model = random_cohort(253, (80, 401), with_options=True)
    errors = []
    for tolerance in 0.004, 0.00006:
        monkeypatch.setattr(choice, "_TOLERANCES", np.array([tolerance]))
        errors.append(model.fit(X, y).summary()["se"])
    np.testing.assert_allclose(*errors, rtol=0.02)


@pytest.mark.slow
def test_differences_of_the_score_settle_errors_that_two_rules_do_not(monkeypatch):
    X, y, model = random_cohort(43, (80, 401), with_options=True)

    def errors():
        table = model.fit(X, y, sample_weight=X.get("weight")).summary()
        return table["se"].drop("covariance")

    found = errors()
    monkeypatch.setattr(choice, "checked_by_differences", lambda *arguments: arguments[-1])
    unchecked = errors()
    monkeypatch.setattr(choice, "_TOLERANCES", np.array([5e-6]))
    wanted = errors()
    np.testing.assert_allclose(found, wanted, rtol=0.015)
    assert np.abs(unchecked / wanted - 1).max() > 0.03


@pytest.mark.slow
def test_a_coarse_rule_does_not_cost_a_frailty_its_association():
    """The profile is so level that the rule on which the ladder settles has no maximum."""
    X, y, model = random_cohort(107, (80, 401), with_options=True)
    dense = clone(model).set_params(method=AdaptiveQuadrature(n_nodes=61))
    for one in model, dense:
        one.fit(X, y, sample_weight=X.get("weight"))
    assert shift_in_se(model, dense) < 0.05
    assert model.log_likelihood_ == pytest.approx(dense.log_likelihood_, abs=0.1)


def test_a_warm_start_that_overflows_gives_way_to_the_usual_one(monkeypatch, pbc):
    model = MultivariateJointModel(BILIRUBIN, association="value", warm_start=True)
    wanted, honest = clone(model).fit(*pbc), driver._warm_start

    def absurd(*arguments):
        start = honest(*arguments)
        return replace(start, baseline=start.baseline + 1000)

    monkeypatch.setattr(driver, "_warm_start", absurd)
    assert model.fit(*pbc).fit(*pbc).converged_
    assert shift_in_se(model, wanted) < 0.003


def test_estimates_that_overflow_under_more_copies_give_way_to_the_usual_start(monkeypatch):
    X, y, truth = make_joint_data(
        80, markers="y ~ time + (1 | id)", interval_censored=True, return_truth=True, random_state=0
    )
    wanted, honest = clone(truth.model).fit(X, y), exact.thinned

    def after_a_runaway(whole, parameters, order):
        if order > 3:
            parameters.baseline[:] += 1000
        return honest(whole, parameters, order)

    monkeypatch.setattr(exact, "is_negligible", lambda error, stands_for: False)
    monkeypatch.setattr(exact, "thinned", after_a_runaway)
    assert truth.model.fit(X, y).converged_
    assert shift_in_se(truth.model, wanted) < 0.02


def test_events_early_in_an_interval_from_zero_have_their_whole_likelihood():
    """A falling Weibull hazard and a strong association put some events at 1e-10 of an interval."""
    rng = np.random.default_rng(0)
    n, shape, association = 120, 0.4, 4
    effects = rng.normal(size=n)
    times = (rng.exponential(size=n) / np.exp(association * effects)) ** (1 / shape)
    is_event, right = times < 4, np.minimum(np.ceil(times), 4)
    left = np.where(is_event, right - 1, right)
    X = pd.DataFrame({"id": np.repeat(np.arange(n), 2), "time": np.tile([-1.0, 0.0], n)})
    X["y"] = effects[X["id"]] + 0.3 * rng.normal(size=2 * n)
    y = make_target(is_event[X["id"]], right[X["id"]], left=left[X["id"]])
    model = MultivariateJointModel("y ~ 1 + (1 | id)", association="shared", baseline="weibull")
    fitted = model.fit(X, y).summary()["estimate"]
    mean, log_variance, association, variance, log_scale, log_shape = fitted

    b = np.linspace(-7, 7, 2801)[:, None] * np.sqrt(variance)
    residuals = X["y"].to_numpy() - mean - b
    measured = norm.pdf(residuals, scale=np.exp(log_variance / 2)).reshape(-1, n, 2).prod(axis=2)
    before, after = (
        np.exp(-np.exp(log_scale + association * b) * ends ** np.exp(log_shape))
        for ends in (left, right)
    )
    joint = measured * (before - is_event * after) * norm.pdf(b, scale=np.sqrt(variance))
    wanted = np.log(np.trapezoid(joint, b, axis=0)).sum()
    assert model.log_likelihood_ == pytest.approx(wanted, abs=0.03)


def test_the_risk_of_a_subject_whose_slope_is_unknown_against_a_dense_integral():
    """Survival then falls like a cliff along the slope, which few nodes cannot follow."""
    X, y, truth = make_joint_data(
        200,
        markers="y ~ time + (1 + time | id)",
        survival=None,
        association="value",
        baseline=[0.1],
        params={"association": [2.0], "covariance": np.eye(2)},
        return_truth=True,
        random_state=0,
    )
    model = truth.model.set_params(baseline="weibull").fit(X, y)
    estimates = model.summary()["estimate"]
    *means, log_variance, association, d00, d01, d11, log_scale, log_shape = estimates
    z = np.linspace(-6, 6, 801)
    u, v = (axis.ravel() for axis in np.meshgrid(z[::8], z))
    root = np.linalg.cholesky([[d00, d01], [d01, d11]])
    intercepts, slopes = np.array(means)[:, None] + root @ np.array([u, v])
    shape, horizon = np.exp(log_shape), y["time"].max()
    integral = horizon**shape * hyp1f1(shape, shape + 1, association * slopes * horizon)
    risks = -np.expm1(-np.exp(log_scale + association * intercepts) * integral)

    new = pd.DataFrame({"id": range(4), "time": 0.0, "y": [-3.0, -2.0, -1.0, 0.0]})
    measured = norm.pdf(new[["y"]].to_numpy() - intercepts, scale=np.exp(log_variance / 2))
    posteriors = measured * norm.pdf(u) * norm.pdf(v)
    found = model.predict(new, landmark=0, horizon=horizon)
    np.testing.assert_allclose(found, posteriors @ risks / posteriors.sum(axis=1), atol=5e-4)


def test_the_forecast_of_a_binary_marker_whose_slope_is_unknown_against_a_dense_integral():
    X, y, truth = make_joint_data(
        200,
        markers="y ~ time + (1 + time | id)",
        families="binomial",
        association=None,
        params={"covariance": np.diag([4.0, 4.0])},
        return_truth=True,
        random_state=0,
    )
    model = truth.model.fit(X, y)
    intercept, slope = model.params_["mean"]
    z = np.linspace(-6, 6, 801)
    u, v = (axis.ravel() for axis in np.meshgrid(z[::8], z))
    effects = np.linalg.cholesky(model.random_effects_covariance_) @ np.array([u, v])
    times = np.array([0.0, 1.0, 3.0, 8.0])
    chances = expit(intercept + effects[0] + np.outer(times, slope + effects[1]))
    posterior = chances[0] * norm.pdf(u) * norm.pdf(v)

    new = X.iloc[:1].assign(time=0.0, y=1)
    found = model.predict_trajectory(new, landmark=0, times=times, n_draws=2)["estimate"]
    np.testing.assert_allclose(found, chances @ posterior / posterior.sum(), atol=1e-3)
    alone = model.predict_trajectory(new, landmark=0, times=times[1], n_draws=2)["estimate"]
    assert alone.item() == pytest.approx(found.iloc[1], abs=1e-10)
