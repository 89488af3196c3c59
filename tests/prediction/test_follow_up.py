"""Prediction and diagnostics with late entry, smooth baselines, intervals and weights."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import integrate, stats
from sklearn.base import clone
from sksurv.functions import StepFunction

from skjoint import MultivariateJointModel, make_target, plotting
from skjoint.datasets import make_joint_data

MARKER = "y ~ time + (1 | id)"


def cohort(n=300, **options):
    settings = {"markers": MARKER, "survival": "x1", "association": "value", "random_state": 0}
    return make_joint_data(n, return_truth=True, **settings | options)


def late(rng, size):
    return rng.uniform(0, 3, size)


def firsts(X):
    return ~X["id"].duplicated().to_numpy()


@pytest.fixture(scope="module")
def plain():
    """A Weibull regression, whose cumulative hazard is known in closed form."""
    X, y, _ = cohort(entry=late, baseline=lambda t: 0.1 * t**0.5)
    options = {"association": None, "baseline": "weibull", "entry_col": "entry"}
    model = MultivariateJointModel(MARKER, "x1", **options).fit(X, y)
    scale, shape = np.exp(model.params_["baseline"])
    rates = scale * np.exp(model.params_["hazard"].item() * X["x1"].to_numpy()[firsts(X)])
    return X, y, model, lambda t, who=slice(None): rates[who] * np.maximum(t, 0) ** shape


@pytest.fixture(scope="module")
def population():
    X, y, truth = cohort(
        entry=late, interval_censored=True, params={"association": [1.0]}, baseline=0.05
    )
    return X, y, truth.model.fit(X, y)


def test_functions_are_exact_anywhere_and_survive_pickling(plain):
    X, _, model, hazard = plain
    times, entry = np.array([9.0, 0.3, 2.345, 30.0, 2.345, 1.0]), X["entry"].to_numpy()[firsts(X)]
    start = np.maximum(entry, 1)
    rises = np.array([hazard(np.maximum(t, start)) - hazard(start) for t in times]).T
    curves = model.predict_survival_function(X, landmark=1)
    assert isinstance(curves[0], StepFunction)
    for copy in (curves, pickle.loads(pickle.dumps(curves))):
        np.testing.assert_allclose([f(times) for f in copy], np.exp(-rises), atol=1e-6)
    hazards = model.predict_cumulative_hazard_function(X, landmark=1, times=[2])
    assert hazards[7](30.0) == pytest.approx(rises[7, 3], rel=1e-5)
    both = model.predict_cumulative_incidence(X, False, landmark=1)[7]
    assert both[1](9.0) == pytest.approx(1 - np.exp(-rises[7, 0]), abs=1e-6)


@pytest.mark.parametrize("horizon", [2.5, 1e4])
def test_restricted_mean_of_a_weibull(plain, horizon):
    X, _, model, hazard = plain
    landmarks, entry = np.linspace(0, 2, 40), X["entry"].to_numpy()[firsts(X)]
    means = model.predict_restricted_mean(X[X["id"] <= 40], landmark=landmarks, horizon=horizon)
    for who, landmark in enumerate(landmarks):
        start = min(max(entry[who], landmark), horizon)
        area, _ = integrate.quad(
            lambda t, s=start, i=who: np.exp(hazard(s, i) - hazard(t, i)), start, min(horizon, 300)
        )
        assert means[who] == pytest.approx(start - landmark + area, rel=1e-5)


def test_restricted_mean_of_steps(competing_model, competing):
    X, landmarks = competing[0].query("id <= 3"), np.array([0.5, 3.0, 2.0])
    means = competing_model.predict_restricted_mean(X, landmark=landmarks, horizon=8)
    curves = competing_model.predict_survival_function(X, landmark=landmarks)
    for curve, landmark, mean in zip(curves, landmarks, means, strict=True):
        edges = np.unique(curve.x.clip(landmark, 8))
        assert mean == pytest.approx(curve(edges[:-1]) @ np.diff(edges), rel=1e-6)
    with pytest.raises(ValueError, match="not after the landmark"):
        competing_model.predict_restricted_mean(X, landmark=landmarks, horizon=2.5)


def test_a_risk_score_is_for_its_landmark_even_before_entry():
    X, y, truth = cohort(150, entry=late)
    model = truth.model.set_params(truncation="entrants", se=None).fit(X, y)
    X = X[X["entry"] > 1]
    effects = model.predict_random_effects(X, landmark=0.5)["mean"].to_numpy()[:, 0]
    value = model.params_["mean"] @ np.array([1, 0.5]) + effects
    expected = model.params_["hazard"].item() * X["x1"][firsts(X)]
    expected += model.params_["association"].item() * value
    np.testing.assert_allclose(model.predict(X, landmark=0.5), expected, atol=1e-8)


@pytest.mark.parametrize(("baseline", "intervals"), [("cox", False), ("piecewise", True)])
def test_weighted_martingale_residuals_sum_to_zero(baseline, intervals):
    X, y, _ = cohort(
        entry=late,
        interval_censored=intervals,
        baseline=[0.1, 0.05],
        survival="x1 + z",
        visit_covariates={"z": "binary"},
    )
    weights = np.random.default_rng(0).uniform(0.2, 3, 300)
    options = {"association": "value", "baseline": baseline, "entry_col": "entry", "se": None}
    model = MultivariateJointModel(MARKER, "z", strata="x2", **options).fit(X, y, weights)
    residuals = model.event_residuals(X, y)["martingale"].to_numpy().reshape(-1, 2)
    np.testing.assert_allclose(weights @ residuals, 0, atol=0.05)
    X_new, y_new = model.simulate(X, y, random_state=0)
    assert (y_new["time"] > X_new["entry"]).all()
    counts = [np.bincount(b["event"][firsts(a)]) for a, b in [(X, y), (X_new, y_new)]]
    np.testing.assert_allclose(*counts, atol=30)


def test_residuals_of_a_truncated_population_by_brute_force(population):
    X, y, model = population
    params, residuals = model.params_, model.event_residuals(X, y)
    (scale, shape), alpha = np.exp(params["baseline"]), params["association"].item()
    (level, slope), b = params["mean"], np.linspace(-5, 5, 201)[:, None]
    for subject in [*X["id"][y["event"]].unique()[:3], X["id"][~y["event"]].iloc[0]]:
        own, (event, time, left) = X[X["id"] == subject], y[X["id"] == subject][0]
        t = np.union1d(time * np.linspace(1e-4, 1, 2000) ** 2, [left, own["entry"].iloc[0]])
        log_relative = params["hazard"].item() * own["x1"].iloc[0] + alpha * (level + slope * t + b)
        rate = scale * shape * t ** (shape - 1) * np.exp(log_relative)
        total = integrate.cumulative_trapezoid(rate, t, initial=0)
        errors = own["y"].to_numpy() - level - slope * own["time"].to_numpy() - b
        prior = (errors**2).sum(axis=1) / np.exp(params["dispersion"].item())
        prior = np.exp(-(prior + b[:, 0] ** 2 / params["covariance"].item()) / 2)
        since = total - total[:, t == own["entry"].iloc[0]]
        joint = prior[:, None] * np.exp(-total) * (rate if event else 1)
        mass, moment = (
            np.trapezoid(one[t >= left], t[t >= left]) if event else one[-1]
            for one in (joint.sum(axis=0), (joint * since).sum(axis=0))
        )
        assert residuals.loc[subject, "cox_snell"].item() == pytest.approx(moment / mass, rel=2e-3)
    table = model.marker_residuals(X, y)
    fitted = level + slope * X["time"] + model.random_effects_.loc[X["id"]].to_numpy()[:, 0]
    np.testing.assert_allclose(table["fitted"], fitted, atol=2e-3)


def test_simulated_times_are_continuous_and_follow_the_hazard_from_entry(plain):
    X, y, model, hazard = plain
    endless = make_target(np.zeros(len(y)), np.full(len(y), 60.0))
    X_new, y_new = model.simulate(X, endless, random_state=0)
    time, entry = y_new["time"][firsts(X_new)], X_new["entry"].to_numpy()[firsts(X_new)]
    np.testing.assert_allclose(entry, X["entry"][firsts(X)])
    assert len(np.unique(time)) == len(time)
    assert stats.kstest(hazard(time) - hazard(entry), "expon").pvalue > 0.01


def test_a_simulated_population_is_selected_by_survival_to_entry(population):
    _, _, model = population
    X, y, _ = cohort(1500, entry=lambda rng, size: np.full(size, 4.0), interval_censored=True)
    X_new, y_new = model.simulate(X, y, random_state=0)
    assert (y_new["left"] >= 4).all()
    assert set(y_new[y_new["event"]][["left", "time"]].tolist()) >= {(4, 5), (5, 5.1)}
    unmeasured = X[firsts(X)].assign(y=np.nan)
    expected = model.predict_random_effects(unmeasured, landmark=4)["mean"].to_numpy().mean()
    early = X_new[X_new["time"] <= 4]
    effects = early["y"] - model.params_["mean"] @ np.array([1, 2])
    assert expected < -0.15
    assert effects.mean() == pytest.approx(expected, abs=0.07)


def test_simulated_entrants_and_intervals_recover_the_truth(population):
    X, y, model = population
    truth = cohort(5, entry=late, params={"association": [1.0]}, baseline=0.05)[2].params
    assert X["id"].nunique() == 300
    assert ((y["left"] >= X["entry"]) & (y["time"] > X["entry"])).all()
    assert ((model.params_ - truth).abs() < 3.5 * model.summary()["se"]).all()


def test_the_hazards_interval_is_that_of_the_summary(plain):
    X, y, model, _ = plain
    model = clone(model).set_params(baseline="piecewise", association="value").fit(X, y)
    knots = model._fitted.specification.smooth.jumps
    table, summary = model.baseline_hazard([*knots, 50]), model.summary().loc["baseline"]
    np.testing.assert_allclose(np.log(table), summary[list(table)], atol=1e-6)
    ax = plotting.plot_baseline_hazards(model, cumulative=False)
    np.testing.assert_allclose(np.unique(ax.lines[0].get_ydata()), np.sort(table["estimate"]))
    plt.close("all")


def test_the_cox_baseline_has_no_hazard(model):
    with pytest.raises(ValueError, match="Cox baseline has jumps"):
        model.baseline_hazard()


def test_bands_and_figures_on_an_age_scale(plain):
    X, y, model, _ = plain
    X = X.assign(time=X["time"] + 60, entry=X["entry"] + 60)
    model = clone(model).fit(X, make_target(y["event"], y["time"] + 60))
    one = X[X["id"] == 1]
    band = model.predict_interval(one, landmark=70, n_draws=20)
    times = band.index.get_level_values("time")
    assert times[0] == 60
    assert (band[times <= 70] == 1).all(axis=None)
    assert band["lower"].iloc[-1] < band["estimate"].iloc[-1] < band["upper"].iloc[-1]
    last = plotting.plot_dynamic_prediction(model, one, landmark=60)[-1]
    assert last.lines[0].get_drawstyle() == "default"
    assert 59 < last.get_xlim()[0] < last.get_xlim()[1] < 66
    plt.close("all")
