"""The ordinal family, from its density to its forecasts."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from skjoint import DataWarning, GLMMJointModel, bootstrap, plotting
from skjoint._model.families import FAMILIES, Predictors
from skjoint.datasets import load_pbc, make_joint_data

ORDINAL, THRESHOLDS = FAMILIES["ordinal"], np.array([-1.0, 0.2, 2.5])
GRADES = ["none", "mild", "severe"]


def ordinal_model(formula="grade ~ time + (1 | id)"):
    return GLMMJointModel(formula, "age", families="ordinal", association="value")


@pytest.fixture(scope="module")
def graded():
    X, y = load_pbc(all_columns=True)
    X["grade"] = pd.Categorical.from_codes((2 * X["edema"]).astype(int), GRADES, ordered=True)
    chosen = (X["id"] <= 80).to_numpy()
    return X[chosen], y[chosen]


@pytest.fixture(scope="module")
def fitted(graded):
    return ordinal_model().fit(*graded)


def test_density_and_derivatives_far_into_the_tails():
    y, eta = (v.ravel() for v in np.meshgrid(np.arange(4.0), [-300, -30, -2, 0, 1, 30, 300.0]))
    at = Predictors(eta, np.zeros(1), THRESHOLDS)
    edges = np.array([-np.inf, *THRESHOLDS, np.inf])
    lower, upper = edges[y.astype(int)] - eta, edges[y.astype(int) + 1] - eta
    cdf, sf = stats.logistic.cdf, stats.logistic.sf
    expected = np.where(eta > 0, cdf(upper) - cdf(lower), sf(lower) - sf(upper))
    (density, slopes), curvature = ORDINAL.evaluate(y, at), ORDINAL.curvature(y, at)
    np.testing.assert_allclose(density, np.log(expected), atol=1e-12)
    np.testing.assert_allclose(ORDINAL.probability_range(y, at), [cdf(lower), cdf(upper)])

    designs = [np.zeros((len(y), 3)), *ORDINAL.shape_designs(y, 3)]
    designs = [np.column_stack([np.full(len(y), i == 0), one]) for i, one in enumerate(designs)]
    for step in np.eye(4):
        up, down = (
            ORDINAL.evaluate(y, Predictors(eta + h[0], at.zeta, THRESHOLDS + h[1:]))
            for h in (1e-5 * step, -1e-5 * step)
        )
        moves = [design @ step for design in designs]
        exact = sum(slope * move for slope, move in zip(slopes, moves, strict=True))
        np.testing.assert_allclose(exact, (up[0] - down[0]) / 2e-5, atol=1e-7)
        for i in range(3):
            exact = sum(curvature[min(i, j), max(i, j)] * moves[j] for j in range(3))
            np.testing.assert_allclose(exact, (down[1][i] - up[1][i]) / 2e-5, atol=1e-7)


def test_sampler_and_moments():
    at = Predictors(np.full(50_000, 0.7), np.zeros(1), THRESHOLDS)
    y = ORDINAL.sample(np.random.default_rng(0), at)
    shares = np.diff(special.expit(THRESHOLDS - 0.7), prepend=0, append=1)
    np.testing.assert_allclose(np.bincount(y.astype(int)) / len(y), shares, atol=0.007)
    exact = stats.rv_discrete(values=(range(4), shares)).stats()
    np.testing.assert_allclose([ORDINAL.mean(at)[0], ORDINAL.variance(at)[0]], exact)


@pytest.mark.parametrize("terms", ["time + age", "1"])
def test_two_levels_are_a_logistic_model(graded, terms):
    X, y = graded[0].dropna(subset="hepato"), graded[1][graded[0]["hepato"].notna()]
    ordinal = ordinal_model(f"hepato ~ {terms} + (1 | id)").fit(X, y)
    binary = ordinal_model(f"hepato ~ {terms} + (1 | id)").set_params(families="binomial").fit(X, y)
    table = binary.summary().rename({"Intercept": "0 | 1"}).droplevel("block")
    table.loc[("hepato", "0 | 1"), "estimate"] *= -1
    own = ordinal.summary().droplevel("block").loc[table.index]
    assert ((own["estimate"] - table["estimate"]).abs() < 0.02 * table["se"]).all()
    np.testing.assert_allclose(own["se"], table["se"], rtol=0.01)
    assert ordinal.log_likelihood_ == pytest.approx(binary.log_likelihood_, abs=0.01)


def test_a_covariate_far_from_zero_only_moves_the_thresholds(graded):
    X, y = graded
    near, far = (
        ordinal_model(f"grade ~ {term} + (1 | id)").fit(X.assign(year=X["age"] + 1980), y)
        for term in ("age", "0 + year")
    )
    assert far.converged_
    slope = near.params_["mean"].item()
    np.testing.assert_allclose(far.params_["shape"], near.params_["shape"] + 1980 * slope, 1e-4)


def test_simulated_thresholds_are_recovered():
    X, y, truth = make_joint_data(
        300,
        markers="y ~ time + x1 + (1 | id)",
        families="ordinal",
        params={"shape": THRESHOLDS, "covariance": [2.0]},
        return_truth=True,
        random_state=0,
    )
    table = truth.model.fit(X, y).summary()
    assert set(X["y"]) == {0, 1, 2, 3}
    assert ((table["estimate"] - truth.params).abs() < 3 * table["se"]).all()
    with pytest.raises(ValueError, match="must rise"):
        make_joint_data(families="ordinal", params={"shape": [1, 0]})


@pytest.mark.slow
@pytest.mark.parametrize(
    "left", ["edema", "score", "factor(text, levels=c('none', 'mild', 'severe'))"]
)
def test_numbers_and_factors_are_read_and_simulated_in_kind(graded, fitted, left):
    X, y = graded
    X = X.assign(score=(8 + 4 * X["edema"]).astype(int), text=X["grade"].astype(str))
    model = ordinal_model(f"{left} ~ time + (1 | id)").fit(X, y)
    np.testing.assert_allclose(model.params_, fitted.params_, rtol=1e-3)
    column, (X_new, y_new) = left if left in X else "text", model.simulate(X, y, random_state=0)
    assert set(X_new[column]) == set(X[column])
    observed = model.marker_residuals(X_new, y_new)["observed"]
    assert set(observed) == (set(X[column]) if left in X else {0, 1, 2})


def test_labels_simulation_pickles_and_the_bootstrap(graded, fitted):
    X, y = graded
    assert list(fitted.params_["shape"]["grade"].index) == ["none | mild", "mild | severe"]
    assert list(fitted.params_["mean"]["grade"].index) == ["time"]
    assert fitted.simulate(X, y, random_state=0)[0]["grade"].dtype == X["grade"].dtype
    loaded = pickle.loads(pickle.dumps(fitted))
    pd.testing.assert_frame_equal(loaded.summary(), fitted.summary())
    np.testing.assert_allclose(loaded.predict(X.astype({"grade": str})), fitted.predict(X))
    replicates = bootstrap(fitted, X, y, 3, random_state=0).replicates
    assert len(replicates) == 3
    assert ((replicates - fitted.params_).abs() < 5 * fitted.summary()["se"]).all(axis=None)


def test_forecast_of_each_level_against_a_direct_integral(graded):
    X, y = graded
    model = ordinal_model().set_params(association=None).fit(X, y)
    one = X[(X["id"] == 2) & (X["time"] <= 6)]
    slope, variance = model.params_["mean"].item(), model.params_["covariance"].item()
    edges, b = np.array([-np.inf, *model.params_["shape"], np.inf]), np.linspace(-25, 25, 2001)

    def shares(time):
        return np.diff(special.expit(edges[:, None] - slope * time - b), axis=0)

    weights = stats.norm.pdf(b, 0, np.sqrt(variance))
    for time, level in zip(one["time"], one["grade"].cat.codes, strict=True):
        weights *= shares(time)[level]
    forecast = model.predict_trajectory(one, times=[8], n_draws=20)
    assert list(forecast.index.unique("marker")) == [f"grade={level}" for level in GRADES]
    np.testing.assert_allclose(forecast["estimate"], shares(8) @ weights / weights.sum(), atol=1e-3)
    assert ((forecast["lower"] >= 0) & (forecast["lower"] < forecast["upper"])).all()
    drawn = model.predict_trajectory(one, times=[8], n_draws=20, band="measurement")
    assert drawn["upper"].max() == 1


def test_levels_at_fault_are_named(graded, fitted):
    X, y = graded
    with pytest.raises(ValueError, match=r"in no order.*ordered=True"):
        ordinal_model().fit(X.astype({"grade": str}), y)
    with pytest.raises(ValueError, match=r"pd\.cut"):
        ordinal_model("albumin ~ time + (1 | id)").fit(X, y)
    with pytest.raises(ValueError, match="not finite for subject 3"):
        ordinal_model().fit(X.assign(grade=X["stage"].where(X["id"] != 3, np.inf)), y)
    wider = X.assign(grade=X["grade"].cat.set_categories(["none", "trace", "mild", "severe"]))
    with pytest.warns(DataWarning, match="never takes its level 'trace'"):
        model = ordinal_model().fit(wider, y)
    np.testing.assert_allclose(model.params_, fitted.params_, rtol=1e-3)
    wider.loc[wider["id"] == 7, "grade"] = "trace"
    with pytest.warns(DataWarning, match="'trace' for subject 7, which fit did not see"):
        model.predict(wider)
    with pytest.raises(ValueError, match="'trace', which fit did not see"):
        fitted.predict(wider)


@pytest.mark.slow
def test_plots_show_the_levels(graded, fitted):
    X, y = graded
    panel = plotting.plot_dynamic_prediction(fitted, X[X["id"] == 2], landmark=6)[0]
    assert [text.get_text() for text in panel.get_legend().get_texts()] == GRADES[::-1]
    ax = plotting.plot_trajectories(X, y, "grade")
    assert [text.get_text() for text in ax.get_yticklabels()] == GRADES


def test_the_other_pbc_columns_leave_the_default_alone():
    usual, full = load_pbc()[0], load_pbc(all_columns=True)[0]
    pd.testing.assert_frame_equal(full.drop(columns=["ascites", "edema", "stage", "chol"]), usual)
    assert set(full["stage"]) == {1, 2, 3, 4}
    assert set(full["edema"]) == {0, 0.5, 1}
