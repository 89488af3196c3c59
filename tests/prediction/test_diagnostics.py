"""Residuals, simulation from a fit, and the printed report."""

import numpy as np
import pytest
from sklearn.base import clone
from statsmodels.duration.hazard_regression import PHReg

from skjoint import GLMMJointModel, MultivariateJointModel
from skjoint.datasets import make_joint_data
from tests.cases import BILIRUBIN, by_subject, shift_in_se


def test_gaussian_residuals_in_closed_form(model, pbc):
    X, y = pbc
    table = model.marker_residuals(X[::-1], y[::-1])
    assert table.index.names == ["id", "marker", "time"]
    assert table.index[0][0] == 312
    table = table.sort_index()
    z = np.column_stack([np.ones(len(X)), X["time"]])
    population, noise = z @ model.params_["mean"], np.exp(model.params_["dispersion"].item())
    fitted = population + (z * model.random_effects_.loc[X["id"]].to_numpy()).sum(axis=1)
    spread = np.einsum("ij,jk,ik->i", z, model.random_effects_covariance_, z)
    np.testing.assert_allclose(table["observed"], np.log(X["bili"]))
    np.testing.assert_allclose(table["fitted"], fitted, atol=2e-3)
    np.testing.assert_allclose(table["pearson"], table["residual"] / np.sqrt(noise))
    np.testing.assert_allclose(
        table["population_pearson"],
        (np.log(X["bili"]) - population) / np.sqrt(noise + spread),
        atol=1e-6,
    )


@pytest.mark.slow
def test_population_residuals_of_a_true_model_are_standardised():
    X, y, truth = make_joint_data(
        1500,
        markers=[f"y{k} ~ time + (1 | id)" for k in range(3)],
        families=["poisson", "binomial", "gaussian"],
        dispersion=[None, None, "~ (1 | id)"],
        association=None,
        return_truth=True,
        random_state=0,
    )
    model = truth.model.set_params(se=None).fit(X, y)
    pearson = model.marker_residuals(X, y)["population_pearson"].groupby("marker")
    np.testing.assert_allclose(pearson.mean(), 0, atol=0.04)
    np.testing.assert_allclose(pearson.std(), 1, atol=0.06)


def test_event_residuals(competing_model, competing, pbc):
    table = competing_model.event_residuals(*competing)
    assert table["event"].groupby("cause").sum().tolist() == [140, 29]
    np.testing.assert_allclose(table["martingale"].groupby("cause").sum(), 0, atol=0.02)

    separate = MultivariateJointModel(BILIRUBIN, "age", association=None, tol=1e-6).fit(*pbc)
    subjects, outcomes = by_subject(*pbc)
    coefficient = PHReg(outcomes["time"], subjects[["age"]], outcomes["event"]).fit().params
    relative = np.exp(subjects[["age"]].to_numpy() @ coefficient)
    at_risk = outcomes["time"][:, None] >= outcomes["time"][outcomes["event"]]
    breslow = relative * (at_risk / (relative @ at_risk)).sum(axis=1)
    np.testing.assert_allclose(separate.event_residuals(*pbc)["cox_snell"], breslow, rtol=1e-5)


@pytest.mark.slow
def test_a_simulated_cohort_resembles_the_data_and_gives_the_fit_back():
    X, y, truth = make_joint_data(
        2000,
        baseline=[0.1, 0.05],
        irregular=True,
        censoring=0.15,
        return_truth=True,
        random_state=0,
    )
    model = truth.model.fit(X, y)
    copies = [model.simulate(X, y, random_state=seed) for seed in range(10)]
    counts = [np.bincount(by_subject(*data)[1]["event"]) for data in [(X, y), *copies]]
    np.testing.assert_allclose(np.mean(counts[1:], axis=0), counts[0], atol=20)
    assert np.mean([len(new) for new, _ in copies]) == pytest.approx(len(X), rel=0.02)
    assert copies[0][0]["id"].unique().tolist() == list(range(1, 2001))
    assert copies[0][0].equals(model.simulate(X, y, random_state=0)[0])
    assert shift_in_se(clone(model).fit(*copies[0]), model) < 3.5


@pytest.mark.slow
def test_simulation_keeps_labels_strata_and_changing_covariates(pbc):
    X = pbc[0].assign(hepato=pbc[0]["hepato"].map({0: "no", 1: "yes"}))
    model = GLMMJointModel(
        ["hepato ~ time + (1 | id)", "I(ast / age) ~ time"],
        "albumin",
        families=["binomial", "gaussian"],
        strata="drug",
    )
    new, _ = model.fit(X, pbc[1]).simulate(X, pbc[1], random_state=0)
    assert list(new) == ["id", "time", "albumin", "drug", "hepato", "I(ast / age)"]
    assert set(new["hepato"].dropna()) == {"no", "yes"}
    refit = clone(model).set_params(markers=["hepato ~ time + (1 | id)", "`I(ast / age)` ~ time"])
    refits = [
        refit.fit(*model.simulate(X, pbc[1], random_state=s)).params_.to_numpy() for s in range(30)
    ]
    bias = np.mean(refits, axis=0) - model.params_.to_numpy()
    assert np.abs(bias / np.std(refits, axis=0)).max() < 0.75


def test_the_report(competing_model):
    text = str(competing_model)
    for part in (
        "312",
        "log(bili) 1,945",
        "cause 1 140, cause 2 29, censored 143",
        f"{competing_model.aic_:.2f}",
        "log(bili): value",
    ):
        assert part in text
        assert part in competing_model._repr_html_()
    assert competing_model._repr_mimebundle_()["text/plain"] == text
    assert str(clone(competing_model)) == repr(competing_model)
    assert "sk-top-container" in clone(competing_model)._repr_html_()


def test_labels_stay_text_in_html(pbc):
    X = pbc[0].assign(arm=pbc[0]["drug"].map({0: "<a>", 1: "<script>"}))
    model = MultivariateJointModel("bili ~ arm", "arm", cause_names=["<img>"], se=None).fit(
        X, pbc[1]
    )
    html = model._repr_html_()
    assert "&lt;script&gt;" in html
    assert "<script>" not in html
    assert "<img>" not in html


@pytest.mark.parametrize(
    "marker", ["log(bili)", "log(bili + 1)", "scale(bili)", "I((albumin + 9) ** -2)"]
)
def test_a_model_reads_its_own_simulation(marker, pbc):
    model = MultivariateJointModel(f"{marker} ~ time + (1 | id)", association=None)
    model.fit(*pbc)
    pearson = model.marker_residuals(*model.simulate(*pbc, random_state=0))["population_pearson"]
    assert pearson.mean() == pytest.approx(0, abs=0.15)
    assert pearson.std() == pytest.approx(1, abs=0.1)
