"""Fits against published figures, a separate brute-force program and other libraries."""

import json
from pathlib import Path

import numpy as np
import pytest
import statsmodels.formula.api as smf
from sksurv.linear_model import CoxPHSurvivalAnalysis
from statsmodels.duration.hazard_regression import PHReg

import skjoint
from skjoint import GLMMJointModel, MultivariateJointModel, make_target
from skjoint.datasets import load_pbc
from tests.cases import BILIRUBIN, TRIVARIATE, by_subject, placebo

EXACT = json.loads((Path(__file__).parent / "exact_pbc_fits.json").read_text())


def fit_case(case, **options):
    data = load_pbc(competing_risks=case["competing_risks"])
    X, y = placebo(data) if case["placebo_only"] else data
    return getattr(skjoint, case["estimator"])(**case["arguments"], **options).fit(X, y), X


@pytest.mark.slow
@pytest.mark.parametrize("name", EXACT)
def test_exact_fits_of_a_separate_program(name):
    case = EXACT[name]
    model, X = fit_case(case, se="empirical")
    table = model.summary()
    assert model.converged_
    assert np.abs((table["estimate"] - case["estimate"]) / case["se"]).max() < 0.05
    np.testing.assert_allclose(table["se"], case["se"], rtol=0.02)
    assert model.log_likelihood_ == pytest.approx(case["log_likelihood"], abs=0.3)
    predicted = model.predict_cumulative_incidence(
        X[X["id"].isin(case["ids"])], landmark=case["landmark"], times=case["times"]
    )
    np.testing.assert_allclose(predicted, case["probabilities"], atol=0.005)


@pytest.mark.parametrize("name", ["bilirubin", "current_value", "gamma", "genpois"])
def test_observed_standard_errors(name):
    model, _ = fit_case(EXACT[name], se="observed")
    np.testing.assert_allclose(model.summary()["se"], EXACT[name]["se_observed"], rtol=0.005)


def test_observed_standard_errors_of_glmmtmb(pbc):
    # glmmTMB 1.1.5 differentiates its likelihood automatically; family nbinom2, dispformula ~time.
    model = GLMMJointModel(
        "alk_phos ~ time + (1 + time | id)",
        families="negbin",
        dispersion="~ time",
        association=None,
        se="observed",
    )
    table = model.fit(*pbc).summary()[:4]
    np.testing.assert_allclose(table["se"], [0.036598, 0.0059945, 0.055065, 0.013227], rtol=0.003)


def test_table_4_of_hickey_et_al(pbc):
    table = MultivariateJointModel(TRIVARIATE, "age").fit(*placebo(pbc)).summary()
    table = table.loc[["hazard", "association"]]
    assert np.abs((table["estimate"] - [0.046, 0.818, -1.706, -2.209]) / table["se"]).max() < 0.05


@pytest.mark.slow
def test_no_association_gives_the_separate_fits(pbc):
    X, y = pbc
    model = MultivariateJointModel(
        BILIRUBIN, "age + drug", association=None, se="observed", tol=1e-6
    ).fit(X, y)
    mixed = smf.mixedlm("np.log(bili) ~ time", X, groups="id", re_formula="~time").fit(
        reml=False, method="bfgs", gtol=1e-7
    )
    np.testing.assert_allclose(model.params_["mean"], mixed.fe_params, rtol=1e-4)
    np.testing.assert_allclose(model.random_effects_covariance_, mixed.cov_re, rtol=1e-4)
    np.testing.assert_allclose(np.exp(model.params_["dispersion"]), mixed.scale, rtol=1e-4)

    subjects, outcomes = by_subject(X, y)
    covariates = subjects[["age", "drug"]]
    cox = CoxPHSurvivalAnalysis().fit(covariates, outcomes)
    np.testing.assert_allclose(model.params_["hazard"], cox.coef_, atol=1e-6)
    times = [0.2, 1.5, 5, 14]
    expected = [curve(times) for curve in cox.predict_survival_function(covariates)]
    np.testing.assert_allclose(
        model.predict_survival_function(X, True, landmark=0, times=times), expected, atol=1e-6
    )
    np.testing.assert_allclose(
        model.cumulative_baseline_hazard_["event"].iloc[1:],
        cox.cum_baseline_hazard_(model.unique_times_[1:]),
        rtol=1e-5,
    )

    partial = PHReg(outcomes["time"], covariates, outcomes["event"]).fit()
    np.testing.assert_allclose(model.summary().loc["hazard", "se"], partial.bse, rtol=1e-3)
    ties = np.unique(outcomes["time"][outcomes["event"]], return_counts=True)[1]
    assert model.log_likelihood_ == pytest.approx(
        mixed.llf + partial.llf + (ties * (np.log(ties) - 1)).sum(), abs=1e-4
    )
    assert model.aic_ == pytest.approx(-2 * model.log_likelihood_ + 2 * 8)
    assert model.bic_ == pytest.approx(-2 * model.log_likelihood_ + np.log(312) * 8)


def test_without_association_each_cause_is_its_own_cox_model(competing):
    X, y = competing
    model = MultivariateJointModel(BILIRUBIN, "age", association=None, tol=1e-6).fit(X, y)
    subjects, outcomes = by_subject(X, y)
    for cause in (1, 2):
        own = make_target(outcomes["event"] == cause, outcomes["time"])
        cox = CoxPHSurvivalAnalysis().fit(subjects[["age"]], own)
        assert model.params_["hazard", f"cause {cause}", "age"] == pytest.approx(cox.coef_[0])


def test_load_pbc():
    X, y = by_subject(*load_pbc(competing_risks=True))
    assert np.bincount(y["event"]).tolist() == [143, 140, 29]
    assert (X["drug"] == 0).sum() == 154
    assert load_pbc()[1].dtype["event"].kind == "b"
