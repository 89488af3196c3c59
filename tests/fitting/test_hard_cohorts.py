"""Awkward but valid cohorts, which must fit and predict; and fits that have no maximum."""

import pickle
from contextlib import nullcontext

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sksurv.metrics import concordance_index_censored

from skjoint import (
    DataWarning,
    GLMMJointModel,
    HeterogeneousVarianceJointModel,
    MultivariateJointModel,
    bootstrap,
)
from skjoint.datasets import make_joint_data
from tests.cases import ALBUMIN, BILIRUBIN, assert_recovers, first_subjects
from tests.data.test_inputs import MODELS, every_model, split, table


def assert_usable(model, X, y):
    model = pickle.loads(pickle.dumps(model.fit(X, y)))
    assert model.converged_
    assert model.summary().notna().all(axis=None)
    assert len(model.random_effects_) == X["id"].nunique()
    at_risk = y[~X["id"].duplicated()]["time"] > 1
    seen = y[~X["id"].duplicated()][at_risk]
    horizon = np.quantile(seen["time"], 0.6)
    risk = model.predict(X, landmark=1, horizon=horizon)[at_risk]
    wanted = concordance_index_censored(seen["event"] == 1, seen["time"], risk, tied_tol=0)[0]
    assert model.score(X, y, landmark=1, horizon=horizon) == pytest.approx(wanted, abs=0.005)
    assert bootstrap(model, X, y, 2, random_state=0).n_failed == 0
    return model


COHORTS = {
    "one visit": lambda f: f[(f["id"] % 3 > 0) | (f["time"] == 0)],
    "no marker values": lambda f: f.assign(
        albumin=f["albumin"].mask(f["id"] < 9), hepato=f["hepato"].mask(f["id"] < 9)
    ),
    "own schedules": lambda f: f.assign(
        hepato=f["hepato"].mask(f["albumin"].notna() & (f.index % 2 == 0))
    ),
    "heavy ties": lambda f: f.assign(end=np.ceil(f["end"] / 4) * 4),
    "an event at time 0": lambda f: f.assign(end=f["end"].mask(f["id"] == 1, 0)).query(
        "time <= end"
    ),
    "visits at the event": lambda f: f.assign(end=f.groupby("id")["time"].transform("max")),
    "visits before time 0": lambda f: f.assign(time=f["time"] - 0.7),
    "repeated visit times": lambda f: f.assign(time=np.floor(f["time"])),
}


@pytest.mark.slow
@every_model
@pytest.mark.parametrize("cohort", COHORTS)
def test_fits_and_predicts(name, cohort):
    with pytest.warns(DataWarning, match="tied") if cohort == "heavy ties" else nullcontext():
        assert_usable(clone(MODELS[name]), *split(COHORTS[cohort](table())))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        MultivariateJointModel("albumin ~ (1 | id)"),
        MultivariateJointModel("albumin ~ time", "age"),
        MultivariateJointModel([BILIRUBIN, "albumin ~ time"]),
        MultivariateJointModel(
            "log(bili) ~ bs(time, df=5) + (ns(time, 2) | id)", association="value"
        ),
        GLMMJointModel(
            ["hepato ~ time", "platelet ~ 0 + C(drug)"], "age", families=["binomial", "negbin"]
        ),
        HeterogeneousVarianceJointModel("albumin ~ time"),
    ],
)
@pytest.mark.parametrize("method", ["auto", "laplace"])
def test_the_smallest_models(model, method, pbc):
    assert_usable(clone(model).set_params(method=method), *first_subjects(pbc, 150))


def test_a_value_without_random_effects_is_left_out_aloud(pbc):
    with pytest.warns(UserWarning, match="'albumin: value' is left out"):
        model = MultivariateJointModel(
            [BILIRUBIN, "albumin ~ time + age"], "age", association="value"
        ).fit(*pbc)
    assert len(model.params_["association"]) == 1


def test_no_history_by_the_landmark(model, pbc):
    late = pbc[0].query("id == 2 and time > 3")
    blank = late[:1].assign(time=0.0, bili=np.nan)
    options = {"return_array": True, "landmark": 2, "times": [6]}
    assert 0 < model.predict_survival_function(late, **options) < 1
    assert model.predict_survival_function(late, **options) == model.predict_survival_function(
        blank, **options
    )


def test_few_events_among_many_subjects():
    assert_recovers(*make_joint_data(5000, baseline=0.0028, return_truth=True, random_state=0))


@pytest.mark.slow
@pytest.mark.parametrize("se", ["empirical", "observed", "robust"])
@pytest.mark.parametrize("covariance", [[0.5, 0], [[0.5, 0.1], [0.1, 0.02]]])
def test_a_singular_fit_converges_and_warns(covariance, se):
    X, y, truth = make_joint_data(
        200, params={"covariance": covariance}, return_truth=True, random_state=0
    )
    # Noise without a trend of its own, so that the estimate is sure to be on the boundary.
    X["y"] = 1 + np.einsum(
        "ij,ij->i", truth.random_effects.loc[X["id"]], np.c_[np.ones(len(X)), X["time"]]
    )
    X["y"] += (
        np.where(X["time"].isin([0, 3, 4]), 1, -1)
        * np.random.default_rng(0).normal(size=201)[X["id"]]
    )
    with pytest.warns(UserWarning, match="The fit is singular"):
        model = assert_usable(truth.model.set_params(se=se), X, y)
    assert np.linalg.eigvalsh(model.random_effects_covariance_)[0] < 1e-6


def test_horizons_on_and_beyond_the_last_day(model, pbc):
    X, last = pbc[0][:9], pbc[1]["time"].max()
    on_the_day = model.predict_survival_function(X, True, landmark=2, times=[last])
    with pytest.warns(UserWarning, match="beyond the last follow-up"):
        beyond = model.predict_survival_function(X, True, landmark=2, times=[last + 9])
    with pytest.warns(UserWarning, match="beyond the last follow-up"):
        assert model.predict_survival_function(X, landmark=2)[0](99) == pytest.approx(beyond[0, 0])
    np.testing.assert_array_equal(on_the_day, beyond)


@every_model
def test_separation_in_the_hazard(name):
    X, y = split(table())
    model = clone(MODELS[name]).set_params(survival="age + cured")
    with pytest.warns(
        ConvergenceWarning, match="no finite maximum in the hazard coefficient of cured"
    ):
        model.fit(X.assign(cured=~y["event"]), y)
    assert not model.converged_
    assert model.n_iter_ < 60


def test_separation_in_a_binary_marker(pbc):
    X, y = pbc
    model = GLMMJointModel("hepato ~ time + drug + (1 | id)", families="binomial")
    with pytest.warns(ConvergenceWarning, match="mean coefficient of drug for hepato"):
        model.fit(X.assign(hepato=X["hepato"].mask(X["drug"] == 1, 0)), y)
    assert not model.converged_


@pytest.mark.filterwarnings("ignore:.*standard errors are NaN")
@pytest.mark.parametrize("every", [3, 10])
def test_constant_values_under_a_random_variance(pbc, every):
    X, y = pbc
    constant = X["albumin"].mask(
        X["id"] % every == 0, X.groupby("id")["albumin"].transform("first")
    )
    model = HeterogeneousVarianceJointModel("albumin ~ 1 + (1 | id)")
    with pytest.warns(ConvergenceWarning, match="variance of albumin dispersion"):
        model.fit(X.assign(albumin=constant), y)
    assert not model.converged_
    assert model.n_iter_ < 60


def test_more_parameters_than_subjects_is_never_silent(pbc):
    with pytest.warns(UserWarning, match="standard errors are NaN|singular|converge") as caught:
        MultivariateJointModel([BILIRUBIN, ALBUMIN], se="empirical").fit(*first_subjects(pbc, 16))
    assert any("try se='observed'" in str(warning.message) for warning in caught)
