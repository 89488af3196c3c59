"""Recurrent events and states, with every other option and every use of a fit."""

import pickle
import warnings

import numpy as np
import pytest
from sklearn.base import clone

from skjoint import GLMMJointModel, PiecewiseBaseline, bootstrap, make_target
from skjoint.model_selection import cross_validate_dynamic, nest_visits
from tests.events.cohorts import MARKER, draw

N_CASES = 6
OPTIONS = {
    "events": [["recurrent"], ["state_col"], ["recurrent", "state_col"]],
    "family": ["gaussian", "poisson", "ordinal"],
    "baseline": ["cox", "cox", "weibull", "weibull", "piecewise", "spline"],
    "association": ["latent", "value", "shared", "value + value:drug", "area", "value(lag=0.5)"],
    "se": ["observed", "robust", "empirical"],
    "entry": [False, True],
    "weights": [False, True],
    "strata": [None, None, "site"],
    "intervals": [False, True],
    "causes": [1, 2],
    "dicts": [False, True],
    "nested": [False, False, True],
}


def choose(number):
    """Shuffle each option over the cases, so that every value turns up."""
    rng = np.random.default_rng(number // N_CASES)
    return {
        name: values[rng.permutation(N_CASES)[number % N_CASES] % len(values)]
        for name, values in OPTIONS.items()
    }


def build(case, seed):
    X, y = draw(120, seed, case["causes"])
    column = {"gaussian": "level", "poisson": "count", "ordinal": "grade"}[case["family"]]
    arguments = {name: case[name] for name in ("baseline", "association", "se", "strata")}
    arguments |= {name: "admitted" if name == "recurrent" else "state" for name in case["events"]}
    arguments |= {"survival": "age", "cause_names": ["death", "transplant"][: case["causes"]]}
    if case["baseline"] == "piecewise":
        arguments["baseline"] = PiecewiseBaseline(knots=1)
    if case["dicts"]:
        others = ["transplant"] * (case["causes"] - 1) + ["admitted"] * ("recurrent" in arguments)
        others += ["well -> ill", "ill -> well"] * ("state_col" in arguments)
        arguments["survival"] = {"death": "age"} | dict.fromkeys(others, "I(age > 0)")
        arguments["survival"] |= dict.fromkeys(arguments["cause_names"][1:])
        arguments["association"] = {1: case["association"]} | dict.fromkeys(others)
    if case["entry"]:
        X["entry"], arguments["entry_col"] = np.minimum(X["id"] % 3 / 4, X["end"] / 2), "entry"
        X.loc[X["time"] <= X["entry"], "admitted"] = 0
    if case["intervals"] and case["baseline"] != "cox":
        y = make_target(X["cause"], X["end"], left=0.9 * X["end"])
    weights = 1.0 + X["id"].to_numpy() % 2 if case["weights"] else None
    if case["nested"]:
        first = ~X["id"].duplicated().to_numpy()
        X, y, weights = nest_visits(X), y[first], None if weights is None else weights[first]
    marker = MARKER.replace("level", column)
    return GLMMJointModel(marker, families=case["family"], **arguments), X, y, weights


def check_predictions(model, X):
    at = {"landmark": 1, "times": [1, 2, 3]}
    curves = model.predict_cumulative_incidence(X, **at)
    np.testing.assert_allclose(model.predict(X, landmark=1, horizon=3), curves[:, 1, 2], atol=1e-4)
    older = X.assign(age=X["age"] + 1)
    contrast = model.predict_contrast(older, X, n_draws=2, **at)
    change = model.predict_cumulative_incidence(older, **at) - curves
    np.testing.assert_allclose(contrast["estimate"], change[:, 1].ravel(), atol=1e-9)
    assert np.isfinite(contrast).all(axis=None)
    means = model.predict_mean_trajectory(X, times=[1])
    assert (means["lower"] < means["upper"]).all()
    assert np.isfinite(model.predict(X, landmark=1)).all()
    band = model.predict_interval(X, n_draws=20, **at)
    np.testing.assert_allclose(band["estimate"], curves[:, 0].ravel(), atol=1e-3)
    later = band.xs(3, level="time")
    assert ((later["lower"] < later["estimate"]) & (later["estimate"] < later["upper"])).all()
    half = model.predict_interval(X, n_draws=20, level=0.5, **at).xs(3, level="time")
    assert ((later["lower"] < half["lower"]) & (half["upper"] < later["upper"])).all()
    restored = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(restored.predict_cumulative_incidence(X, **at), curves)
    if model.state_col:
        chances = restored.predict_state_probabilities(X, **at)
        np.testing.assert_allclose(chances[:, 2:], curves[:, 1:], atol=1e-3)
    if model.recurrent:
        counts = restored.predict_expected_events(X, **at)
        assert (counts[:, 0] == 0).all()
        assert (np.diff(counts) > 0).all()


def check_shares(model, X, visits):
    """Nobody is censored before time 3, so those at risk at 1 show each outcome's share then."""
    last = visits[visits["time"] <= 3].groupby("id").last()
    at_risk, is_alive = last["end"] > 1, last["end"] > 3
    seen = [is_alive & (last["state"] == state) for state in ("ill", "well")]
    predict = model.predict_state_probabilities
    if not model.state_col:
        seen, predict = [is_alive], model.predict_cumulative_incidence
    seen += [~is_alive & (last["cause"] == code) for code in range(1, last["cause"].max() + 1)]
    found = predict(X, landmark=1, times=[3])[at_risk, :, 0].mean(axis=0)
    np.testing.assert_allclose(found, np.column_stack(seen)[at_risk].mean(axis=0), atol=0.07)


def check_tables(model):
    names = set(model.processes_)
    without_terms = names - set(model.hazard_ratios().index.unique("outcome"))
    assert all(name.endswith("transplant") for name in without_terms)
    if ":drug" not in str(model.association):  # an interaction has no one standard deviation
        assert np.isfinite(model.hazard_ratios(per="sd")["hazard_ratio"]).all()
    assert set(model.association_hazard_ratios().index.unique(0)) <= names
    assert set(model.cumulative_baseline_hazard_) == names
    if model.baseline != "cox":
        assert set(model.baseline_hazard([1, 2]).index.unique("cause")) == names


@pytest.mark.slow
@pytest.mark.parametrize("number", range(N_CASES))
def test_every_use_of_a_fit(number):
    model, X, y, weights = build(choose(number), number)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*too few to estimate")  # the cohorts are small
        model.fit(X, y, weights)
        assert model.converged_
        assert (model.summary()["se"] > 0).all()
        check_predictions(model, X[:12])
        check_shares(model, X, draw(120, number, choose(number)["causes"])[0])
        check_tables(model)
        assert 0.5 < model.score(X, y, landmark=1, horizon=3) <= 1

        residuals = model.event_residuals(X, y)["martingale"].unstack()
        counted = 1 + residuals.index.to_numpy() % 2 * (weights is not None)
        np.testing.assert_allclose(counted @ residuals, 0, atol=0.1)
        assert abs(model.quantile_residuals(X, y).std() - 1) < 0.15

        again = clone(model).set_params(se=None).fit(*model.simulate(X, y, random_state=0))
        assert list(again.processes_) == list(model.processes_)
        assert ((again.params_ - model.params_) / model.summary()["se"]).abs().median() < 2
        scores = cross_validate_dynamic(
            model, X, y, landmarks=[1], horizons=[3], cv=2, metrics="brier", sample_weight=weights
        )
        assert scores["score"].between(0, 0.35).all()
        # Nobody is ill near time 0, so a resample of a small stratum can have no Weibull shape.
        warnings.filterwarnings("ignore", "1 of 2 bootstrap .*faster than any Weibull")
        resampled = bootstrap(model, X, y, n_resamples=2, sample_weight=weights, random_state=0)
        assert np.isfinite(resampled.replicates).all(axis=None)
