"""The three kinds of standard error, against other libraries and against brute force."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from sklearn.base import clone

from benchmarks.random_models import random_cohort
from skjoint import MultivariateJointModel, make_target
from skjoint._engine.information import choice
from skjoint.datasets import make_joint_data
from tests.cases import ALBUMIN, BILIRUBIN, by_subject, first_subjects


def test_robust_errors_equal_those_of_a_separate_program(model, pbc):
    expected = [0.05844, 0.01433, 0.08221, 0.01105, 0.1924, 0.1127, 0.07556, 0.01399, 0.005089]
    robust = clone(model).set_params(se="robust").fit(*pbc)
    np.testing.assert_allclose(robust.summary()["se"], expected, rtol=0.01)
    assert model.se == "observed"
    assert robust.params_.equals(model.params_)


def test_without_association_robust_errors_are_lin_and_weis(pbc):
    model = MultivariateJointModel(BILIRUBIN, "age + female", association=None, se="robust")
    table = model.fit(*pbc).summary().loc["hazard"]
    X, y = by_subject(*pbc)
    x, event, time = X[["age", "female"]].to_numpy(), y["event"], y["time"]
    weights = (time >= time[event, None]) * np.exp(x @ table["estimate"].to_numpy())
    weights /= weights.sum(axis=1, keepdims=True)
    centred = x - (weights @ x)[:, None]  # (events, subjects, terms)
    scores = -np.einsum("es,esk->sk", weights, centred)
    scores[event] += x[event] - weights @ x
    inverse = np.linalg.inv(np.einsum("es,esk,esl->kl", weights, centred, centred))
    expected = np.sqrt(np.diag(inverse @ scores.T @ scores @ inverse))
    np.testing.assert_allclose(table["se"], expected, rtol=2e-3)


def test_the_report_notes_where_robust_and_observed_errors_differ(model):
    note = " ".join(str(model).partition("Note:")[2].split())
    assert "the dispersion coefficient of Intercept for log(bili) (2.1)" in note
    assert "age" not in note
    X, y, truth = make_joint_data(400, return_truth=True, random_state=0)
    assert "Note" not in str(truth.model.fit(X, y))


@pytest.mark.slow
@pytest.mark.parametrize("se", ["observed", "robust"])
def test_bands_of_a_singular_fit_stay_near_those_of_the_simpler_model(se):
    X, y = make_joint_data(
        200, params={"covariance": [0.5, 1e-9]}, association="value", random_state=1
    )
    bands = []
    for effects in ("1 + time", "1"):
        marker = f"y ~ time + x1 + x2 + ({effects} | id)"
        model = MultivariateJointModel(marker, "x1 + x2", association="shared", se=se)
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            model.fit(X, y)
        assert any("singular" in str(one.message) for one in seen) == (effects != "1")
        bands.append(model.predict_interval(X[X["id"] == 3], landmark=1, times=[3]))
    np.testing.assert_allclose(*bands, atol=0.08)


def test_zeros_within_a_marker_leave_the_covariances_between_markers_free(pbc):
    X, y = first_subjects(pbc, 100)
    markers = [BILIRUBIN.replace("|", "||"), ALBUMIN.replace("1 + time |", "1 |")]
    model = MultivariateJointModel(markers, association=None).fit(X, y)
    estimates = model.params_.to_numpy()
    assert model.random_effects_covariance_.iloc[0, 1] == pytest.approx(0, abs=1e-12)
    subjects = [
        (own["time"].to_numpy(), np.concatenate([np.log(own["bili"]), own["albumin"]]))
        for _, own in X.groupby("id")
    ]

    def log_likelihood(p):
        covariance = [[p[6], 0, p[8]], [0, p[7], p[9]], [p[8], p[9], p[10]]]
        total = 0
        for t, values in subjects:
            z = np.kron(np.eye(2), np.column_stack([t**0, t]))
            spread = z[:, :3] @ covariance @ z[:, :3].T + np.diag(np.repeat(np.exp(p[4:6]), len(t)))
            total += stats.multivariate_normal.logpdf(values, z @ p[:4], spread)
        return total

    se = model.summary()["se"].to_numpy()
    slopes = optimize.approx_fprime(0 * se, lambda d: log_likelihood(estimates + d * se), 1e-4)
    assert np.abs(slopes).max() < 0.01
    direction = model.params_covariance_.to_numpy()[-2] / se[-2]
    fall = 2 * log_likelihood(estimates) - sum(
        log_likelihood(estimates + step * direction) for step in (-0.05, 0.05)
    )
    assert fall / 0.05**2 == pytest.approx(1, abs=0.02)


def test_a_strong_association_converges_and_predicts_its_own_data():
    """Units fail soon after a precisely measured marker passes a level, as machines do."""
    rng, rows, ends = np.random.default_rng(0), [], []
    for unit, slope in enumerate(rng.uniform(0.6, 2, 80)):
        level = rng.normal(0, 0.5)
        ends.append((10 - level + np.log(rng.exponential()) / 8) / slope)
        rows += [(unit, t, 500 + level + slope * t) for t in np.arange(0, ends[-1], 0.25)]
    X = pd.DataFrame(rows, columns=["id", "time", "wear"])
    X["wear"] += rng.normal(0, 0.1, len(X))
    y = make_target(np.ones(80), ends)
    model = MultivariateJointModel("wear ~ time + (time | id)", association="value").fit(X, y)
    row = model.summary().loc["association"].iloc[0]
    assert model.converged_
    assert row["lower"] < 8 < row["upper"]
    assert np.isfinite(model.predict(X)).all()
    assert abs(model.event_residuals(X, y)["martingale"].sum()) < 0.1


def test_errors_that_no_rule_settles_are_named(monkeypatch):
    X, y, model = random_cohort(17, (80, 401), with_options=True)
    settled = model.fit(X, y, sample_weight=X.get("weight")).summary()["se"]
    monkeypatch.setattr(choice, "_SETTLED", 1e-5)
    with pytest.warns(UserWarning, match="standard error of the .* coefficient of .* is rough"):
        model.fit(X, y, sample_weight=X.get("weight"))
    assert model.converged_
    np.testing.assert_allclose(model.summary()["se"], settled, rtol=0.01)
