"""Time-varying covariates, strata, slope and area associations, and formulas by cause."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from statsmodels.duration.hazard_regression import PHReg

from skjoint import MultivariateJointModel
from skjoint.datasets import make_joint_data
from tests.cases import BILIRUBIN, assert_recovers, first_subjects
from tests.engine.test_brute_force import assert_matches_oracle, bilirubin, by_age
from tests.oracle import Oracle


@pytest.mark.parametrize("cause", [1, 2])
def test_without_association_it_is_a_start_stop_stratified_cox_model(competing, cause):
    X, y = competing
    X, y = X.assign(time=np.ceil(X["time"] * 12)), y.copy()  # in months, which ties many times
    y["time"] = np.ceil(y["time"] * 12)
    keep = ~X.duplicated(["id", "time"]).to_numpy()
    X, y = X[keep], y[keep]
    model = MultivariateJointModel(
        BILIRUBIN,
        "age + albumin + log(protime)",
        association=None,
        strata="drug",
        se="observed",
        tol=1e-6,
    )
    table = model.fit(X, y).summary().loc["hazard", f"cause {cause}"]

    stop = X.groupby("id")["time"].shift(-1).fillna(pd.Series(y["time"], X.index))
    spans = X.assign(stop=stop, failed=(y["event"] == cause) & (stop == y["time"])).query(
        "stop > time"
    )
    covariates = spans[["age", "albumin"]].assign(protime=np.log(spans["protime"]))
    # statsmodels counts a subject as at risk at its entry time too.
    cox = PHReg(
        spans["stop"],
        covariates,
        spans["failed"],
        entry=spans["time"] + 0.5,
        strata=spans["drug"],
        ties="breslow",
    ).fit()
    np.testing.assert_allclose(table["estimate"], cox.params, rtol=1e-5)
    np.testing.assert_allclose(table["se"], cox.bse, rtol=1e-3)


def test_a_cohort_copied_into_two_strata_has_twice_the_log_likelihood(model, pbc):
    X, y = pbc
    both = pd.concat([X.assign(site="a"), X.assign(site="b", id=X["id"] + 1000)])
    twice = clone(model).set_params(strata="site").fit(both, np.tile(y, 2))
    assert twice.log_likelihood_ == pytest.approx(2 * model.log_likelihood_, abs=0.02)
    np.testing.assert_allclose(twice.summary()["se"] * np.sqrt(2), model.summary()["se"], rtol=1e-3)
    np.testing.assert_allclose(
        twice.cumulative_baseline_hazard_.loc["b"], model.cumulative_baseline_hazard_, rtol=5e-3
    )


def with_albumin(v, b, p):
    yield (
        "gaussian",
        np.log(v["bili"]),
        p[0] + b[0] + p[1] * v["time"] + (p[2] + b[1]) * v["albumin"],
        p[3],
    )


def albumin_area(past, t):
    visits = past["visits"]
    starts, stops = np.append(0, visits["time"][1:]), np.append(visits["time"][1:], np.inf)
    return np.clip(t - starts, 0, stops - starts) @ visits["albumin"].to_numpy()[:, None]


def hinged(v, b, p):
    hinge = np.maximum(v["time"] - 2.5, 0) ** 2
    yield (
        "gaussian",
        np.log(v["bili"]),
        p[0] + b[0] + p[1] * v["time"] + (p[2] + b[1]) * hinge,
        p[3],
    )


def hinged_slope_and_area(s, t, b, p, g):
    past = np.maximum(t - 2.5, 0)
    area = (p[0] + b[0]) * t + p[1] * t**2 / 2 + (p[2] + b[1]) * past**3 / 3
    return g[0] * (p[1] + 2 * (p[2] + b[1]) * past) + g[1] * area


BY_ALBUMIN = "log(bili) ~ time + albumin + (1 + albumin | id)"
HINGE = "I(np.maximum(time - 2.5, 0) ** 2)"
CASES = {
    "changing covariate and strata": (
        MultivariateJointModel(BILIRUBIN, "albumin", strata="drug"),
        bilirubin,
        lambda s, t, b, p, g: g[0] * s["albumin"] + g[1] * (b[0] + b[1] * t),
    ),
    "changing strata": (
        MultivariateJointModel(BILIRUBIN, strata="low"),
        bilirubin,
        lambda s, t, b, p, g: g[0] * (b[0] + b[1] * t),
    ),
    "an effect that changes with time": (
        MultivariateJointModel(
            BILIRUBIN, "drug + drug:time + log(age + time)", association="shared"
        ),
        bilirubin,
        lambda s, t, b, p, g: (
            (g[0] + g[2] * t) * s["drug"] + g[1] * np.log(s["age"] + t) + g[3:] @ b
        ),
    ),
    "value and slope": (
        MultivariateJointModel(
            "log(bili) ~ time * age + (time | id)", association=("value", "slope")
        ),
        by_age,
        lambda s, t, b, p, g: (
            g[0] * (p[0] + b[0] + p[2] * s["age"])
            + (g[0] * t + g[1]) * (p[1] + b[1] + p[3] * s["age"])
        ),
    ),
    "slope and area of a spline": (
        MultivariateJointModel(
            f"log(bili) ~ time + {HINGE} + ({HINGE} | id)", association=("slope", "area")
        ),
        hinged,
        hinged_slope_and_area,
    ),
    "latent with a changing covariate": (
        MultivariateJointModel(BY_ALBUMIN),
        with_albumin,
        lambda s, t, b, p, g: g[0] * (b[0] + b[1] * s["albumin"]),
    ),
    "value and area with a changing covariate": (
        MultivariateJointModel(BY_ALBUMIN, association=("value", "area")),
        with_albumin,
        lambda s, t, b, p, g: (
            g[0] * (p[0] + b[0] + p[1] * t + (p[2] + b[1]) * s["albumin"])
            + g[1] * ((p[0] + b[0]) * t + p[1] * t**2 / 2 + (p[2] + b[1]) * albumin_area(s, t))
        ),
    ),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Time 9 is beyond")
@pytest.mark.parametrize("case", CASES)
def test_likelihood_and_predictions_equal_a_brute_force_integral(case, pbc):
    X, y = first_subjects(pbc, 100)
    X = X.assign(low=(X["albumin"] < 3.3).astype(int))
    model, markers, hazard = CASES[case]
    assert_matches_oracle(
        model.fit(X, y), Oracle(model, markers, hazard, stratum=model.strata), X, y
    )


@pytest.mark.slow
def test_the_slope_and_area_of_a_natural_spline_are_recovered():
    spline = "ns(time, knots=[2], lower_bound=0, upper_bound=5)"
    data = make_joint_data(
        1200,
        markers=[f"y1 ~ {spline} * x1 + z + ({spline} | id)", "y2 ~ time + z + (1 | id)"],
        survival={1: "z + x2", 2: "x1"},
        association=[("value", "slope"), "area"],
        params={
            "dispersion": [-2, -1],
            "covariance": [0.5, 2, 2, 0.5],
            "association": [[0.4, 0.8, -0.2], [-0.4, 0, 0.2]],
        },
        baseline=[0.05, 0.08],
        visit_covariates={"z": "normal"},
        visits=np.arange(0, 5, 0.5),
        irregular=True,
        return_truth=True,
        random_state=0,
    )
    assert_recovers(*data)


def test_a_step_in_time_has_no_slope(pbc):
    X, y = pbc
    y["time"] = np.ceil(y["time"] * 2) / 2  # so that events fall on the step itself
    model = MultivariateJointModel(
        "log(bili) ~ time + drug:I(time > 2) + (time | id)", association="slope"
    ).fit(X, y)
    risks = [model.predict(X[X["time"] < 1.9], landmark=t) for t in (1.999, 2)]
    assert model.params_["association"].item() > 1
    assert np.abs(risks[0] - risks[1]).max() < 1


def test_a_prediction_holds_the_last_value_known_at_the_landmark(pbc):
    X, y = pbc
    model = MultivariateJointModel(BILIRUBIN, "albumin", association=None).fit(X, y)
    visits = pd.DataFrame({"id": 1, "time": [0, 2, 3], "bili": 1, "albumin": [4, 3, np.nan]})
    baseline, effect = model.cumulative_baseline_hazard_["event"], model.params_["hazard"].item()
    for landmark, albumin in [(-1, 4), (1.9, 4), (2, 3), (2.9, 3)]:
        hazard = model.predict_cumulative_hazard_function(
            visits, True, landmark=landmark, times=[6]
        )
        assert hazard.item() == pytest.approx(
            np.exp(effect * albumin) * (baseline.asof(6) - baseline.asof(max(landmark, 0)))
        )
    with pytest.raises(ValueError, match="two values at one time for subject 1"):
        model.predict(visits[:2].assign(time=1))


def test_each_stratum_has_its_own_follow_up(pbc):
    X, y = pbc
    X = X.assign(short=y["time"] < 4)
    model = MultivariateJointModel(BILIRUBIN, strata=["short", "drug"]).fit(X, y)
    assert list(model.cumulative_baseline_hazard_.index.unique("stratum")) == [
        "0 | 0",
        "0 | 1",
        "1 | 0",
        "1 | 1",
    ]
    model.predict_survival_function(X[~X["short"]], True, landmark=1, times=[6])
    with pytest.warns(UserWarning, match="beyond the last follow-up"):
        model.predict_survival_function(X[X["short"]], True, landmark=1, times=[6])


def test_formulas_and_names_by_cause(competing):
    X, y = competing
    model = MultivariateJointModel(
        BILIRUBIN,
        {"transplant": "age", 1: "age + drug"},
        association=None,
        cause_names=["death", "transplant"],
        tol=1e-6,
    ).fit(X, y)
    for code, name, formula in [(1, "death", "age + drug"), (2, "transplant", "age")]:
        alike = MultivariateJointModel(BILIRUBIN, formula, association=None, tol=1e-6).fit(X, y)
        np.testing.assert_allclose(
            model.params_["hazard", name], alike.params_["hazard", f"cause {code}"], atol=1e-6
        )
        np.testing.assert_array_equal(model.predict(X, cause=name), model.predict(X, cause=code))
    with pytest.raises(ValueError, match="one for each of the 2 causes"):
        clone(model).set_params(survival={1: "age"}).fit(X, y)
