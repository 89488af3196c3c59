"""Probabilities, mean trajectories, contrasts and hazard ratios in chosen units."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.base import clone

from skjoint import GLMMJointModel, MultivariateJointModel
from tests.cases import BILIRUBIN

Z = special.ndtri(0.975)


@pytest.mark.slow
def test_a_horizon_makes_predict_a_probability(competing_model, competing):
    X, y = competing
    curves = competing_model.predict_cumulative_incidence(X, landmark=2, times=[6])
    risk = competing_model.predict(X, landmark=2, horizon=6, cause=2)
    np.testing.assert_allclose(risk, curves[:, 2, 0])
    own = clone(competing_model).set_params(landmark=2, horizon=6).fit(X, y)
    np.testing.assert_allclose(own.predict(X), curves[:, 1, 0])
    assert own.score(X, y) == competing_model.score(X, y, landmark=2, horizon=6)
    with pytest.raises(ValueError, match="not after the landmark of subject"):
        competing_model.predict(X, horizon=6)


@pytest.mark.parametrize(
    ("marker", "family", "inverse"),
    [("albumin", "gaussian", lambda x: x), ("hepato", "binomial", special.expit)],
)
def test_mean_trajectory_is_the_linear_predictor(marker, family, inverse, pbc):
    model = GLMMJointModel(f"{marker} ~ time * drug + (1 | id)", "age", families=family).fit(*pbc)
    table = model.predict_mean_trajectory(pd.DataFrame({"drug": [0, 1]}), times=[4, 0])
    design = np.array([[1, time, drug, time * drug] for drug in (0, 1) for time in (4, 0)])
    eta = design @ model.params_.to_numpy()[:4]
    se = np.sqrt(np.diag(design @ model.params_covariance_.to_numpy()[:4, :4] @ design.T))
    expected = inverse(eta[:, None] + Z * se[:, None] * [0, -1, 1])
    np.testing.assert_allclose(table, expected, rtol=1e-6)
    assert table.index.names == ["id", "marker", "time"]


@pytest.mark.parametrize("family", ["ordinal", "zip"])
def test_mean_trajectory_of_several_parameters(family, pbc):
    X = pbc[0].assign(grade=np.digitize(pbc[0]["albumin"], [3, 3.6]))
    if family == "zip":
        rng = np.random.default_rng(0)
        X["grade"] = rng.poisson(3 * X["bili"] ** 0.3) * (rng.random(len(X)) > 0.3)
    model = GLMMJointModel("grade ~ time + (1 | id)", families=family).fit(X, pbc[1])
    first = model.predict_mean_trajectory(X[:1], times=[2]).iloc[0]
    values, gradient = model.params_.to_numpy(), np.zeros(len(model.params_))
    if family == "zip":
        link, gradient[:3] = np.log, [1, 2, -special.expit(values[2])]
        centre = values[0] + 2 * values[1] + special.log_expit(-values[2])
    else:
        link, gradient[:2], centre = special.logit, [-2, 1], values[1] - 2 * values[0]
    se = np.sqrt(gradient @ model.params_covariance_.to_numpy() @ gradient)
    np.testing.assert_allclose(link(first), centre + Z * se * np.array([0, -1, 1]), rtol=1e-5)


@pytest.mark.slow
def test_contrast(model, pbc):
    X = pbc[0].query("id in [2, 5, 7]")
    treated, untreated = X.assign(drug=1), X.assign(drug=0)
    window = {"landmark": 2, "times": [6]}
    table = model.predict_contrast(treated, untreated[::-1], **window)
    risk, other = (model.predict(one, landmark=2, horizon=6) for one in (treated, untreated))
    np.testing.assert_allclose(table["estimate"], risk - other, atol=1e-9)
    # The hazard ratio is near 1, so the width is about that of its log times the risk's slope.
    se = model.summary().loc[("hazard", "event", "drug"), "se"]
    width = 2 * Z * se * -(1 - risk) * np.log1p(-risk)
    np.testing.assert_allclose(table["upper"] - table["lower"], width, rtol=0.25)
    any_cause = model.predict_contrast(treated, untreated, cause=None, n_draws=4, **window)
    np.testing.assert_allclose(any_cause["estimate"], table["estimate"], atol=1e-9)
    assert (model.predict_contrast(X, X, n_draws=4, **window) == 0).all(axis=None)
    with pytest.raises(ValueError, match="only one of them has subject 7"):
        model.predict_contrast(X, X.query("id < 7"))
    with pytest.raises(ValueError, match="Give a landmark"):
        model.predict_contrast(X, X.query("time < 2"))


@pytest.mark.slow
@pytest.mark.parametrize("strata", [None, "female"])
def test_units_equal_a_fit_to_rescaled_columns(strata, pbc):
    X, y = pbc
    first = X.groupby("id").transform("first")
    X = X.assign(enzyme=first["ast"], protein=first["albumin"])
    spread = X.groupby("id")["protein"].first().std(ddof=0)
    model = MultivariateJointModel(
        {"bilirubin": BILIRUBIN},
        "age + log10(enzyme) + protein",
        association="value",
        strata=strata,
    ).fit(X, y)
    rescaled = clone(model).set_params(
        markers=BILIRUBIN.replace("log", "log2"),
        survival=f"I(-age / 10) + log2(enzyme) + I(protein / {spread})",
    )
    per = {"age": -10, "enzyme": "doubling", "protein": "sd", "bilirubin": "doubling"}
    table, expected = model.hazard_ratios(per=per), rescaled.fit(X, y).hazard_ratios()
    np.testing.assert_allclose(table.iloc[:, :3], expected.iloc[:, :3], rtol=1e-3)
    assert list(model.hazard_ratios(per="doubling")["unit"]) == ["unit", "doubling"] * 2
    by_name = model.hazard_ratios(per={"bilirubin: value": "sd"})
    np.testing.assert_allclose(by_name.iloc[3:, :5], model.hazard_ratios(per="sd"))
    if strata is None:
        rise = model.hazard_ratios(per={"log10(enzyme)": "sd"})["per"].iloc[1]
        assert rise == pytest.approx(np.log10(X.groupby("id")["enzyme"].first()).std(ddof=0))


@pytest.mark.parametrize(
    ("per", "message"),
    [({"agee": 10}, "no term.*age"), ({"age": "doubling"}, "not the logarithm"), ({"age": 0}, "0")],
)
def test_bad_units(per, message, model):
    with pytest.raises(ValueError, match=message):
        model.hazard_ratios(per=per)
