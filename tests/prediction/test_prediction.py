import warnings

import numpy as np
import pandas as pd
import pytest
from sksurv.functions import StepFunction
from sksurv.metrics import concordance_index_censored

from skjoint import MultivariateJointModel
from skjoint._prediction import curves as curves_module
from skjoint._prediction import histories
from skjoint.datasets import load_pbc
from tests.cases import BILIRUBIN, by_subject, first_subjects


def test_survival_and_incidences_sum_to_one(competing_model, pbc):
    curves = competing_model.predict_cumulative_incidence(pbc[0], landmark=2)
    assert curves.shape == (312, 3, len(competing_model.unique_times_))
    np.testing.assert_allclose(curves.sum(axis=1), 1, atol=1e-12)
    assert (np.diff(curves[:, 0]) <= 0).all()
    assert (np.diff(curves[:, 1:]) >= 0).all()
    assert (curves[:, :, competing_model.unique_times_ <= 2] == [[1], [0], [0]]).all()


def test_all_the_forms_of_a_curve_agree(competing_model, pbc):
    X, times, model = first_subjects(pbc, 6)[0], [7, 0, 2.5, 0.01], competing_model
    together = model.predict_cumulative_incidence(X, landmark=1, times=times)
    for row, cause in enumerate([None, 1, 2]):
        array = model.predict_survival_function(X, True, landmark=1, times=times, cause=cause)
        np.testing.assert_allclose(array, together[:, row], atol=1e-12)
        for chosen in (None, times):
            curves = model.predict_survival_function(X, landmark=1, cause=cause, times=chosen)
            assert isinstance(curves[0], StepFunction)
            assert curves[0].x is curves[1].x
            np.testing.assert_allclose([curve(times) for curve in curves], array, atol=1e-12)
    total, *parts = (
        model.predict_cumulative_hazard_function(X, True, landmark=1, times=times, cause=cause)
        for cause in (None, 1, 2)
    )
    np.testing.assert_allclose(np.exp(-total), together[:, 0])
    np.testing.assert_allclose(sum(parts), total)


def test_cause_specific_hazard_without_random_effects_is_coxs(competing):
    X, y = competing
    model = MultivariateJointModel(BILIRUBIN, "age", association=None).fit(X, y)
    hazard = model.predict_cumulative_hazard_function(X[:1], True, landmark=0, cause=2)[0]
    relative = np.exp(model.params_["hazard", "cause 2", "age"] * X["age"][0])
    np.testing.assert_allclose(hazard, relative * model.cumulative_baseline_hazard_["cause 2"])


@pytest.fixture(scope="module", params=[{"association": "value", "strata": "drug"}, {}])
def large_model(request):
    X, y = load_pbc(competing_risks=True)
    copies = pd.concat([X.assign(id=X["id"] + 1000 * k) for k in range(7)])
    outcomes = np.tile(y, 7)
    outcomes["time"] += np.random.default_rng(0).uniform(0, 0.3, 7000)[copies["id"]]
    return MultivariateJointModel(BILIRUBIN, "age", se=None, **request.param).fit(copies, outcomes)


@pytest.mark.slow
@pytest.mark.parametrize("times", [[3, 12, 0.5, 6], None])
@pytest.mark.parametrize("landmark", [1, np.linspace(0, 4, 10)])
def test_short_cuts_agree_with_every_event_time(large_model, pbc, monkeypatch, times, landmark):
    X, options = first_subjects(pbc, 10)[0], {"landmark": landmark, "times": times}
    quick = large_model.predict_cumulative_incidence(X, **options)
    survival = large_model.predict_survival_function(X, True, **options)
    hazard = large_model.predict_cumulative_hazard_function(X, True, cause=2, **options)
    options["landmark"] = np.broadcast_to(landmark, 10)[4]
    alone = large_model.predict_cumulative_incidence(X[X["id"] == 5], **options)
    np.testing.assert_allclose(alone[0], quick[4], atol=1e-6)
    monkeypatch.setattr(curves_module, "EXACT_UP_TO", np.inf)
    options["landmark"] = landmark
    exact = large_model.predict_cumulative_incidence(X, **options)
    assert 0 < np.abs(quick - exact).max() < 2e-4
    np.testing.assert_allclose(survival, exact[:, 0], atol=2e-4)
    np.testing.assert_allclose(quick.sum(axis=1), 1, atol=1e-12)
    exact = large_model.predict_cumulative_hazard_function(X, True, cause=2, **options)
    np.testing.assert_allclose(hazard, exact, rtol=2e-3, atol=2e-4)


@pytest.mark.parametrize("slope", [-12, 12])
def test_a_hazard_far_steeper_than_any_in_training(large_model, monkeypatch, slope):
    time = np.linspace(0, 3, 400)
    bili = np.exp(slope * (time - (3.2 if slope > 0 else 0.3)))
    X = pd.DataFrame({"id": 1, "time": time, "bili": bili, "age": 50.0, "drug": 1})
    options = {"times": [3.1, 3.3, 3.5, 4, 9]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the values are implausible
        quick = large_model.predict_cumulative_incidence(X, **options)
        monkeypatch.setattr(curves_module, "EXACT_UP_TO", np.inf)
        monkeypatch.setattr(histories, "_GRID_TOLERANCE", 1e-12)
        exact = large_model.predict_cumulative_incidence(X, **options)
    np.testing.assert_allclose(quick, exact, atol=2e-4)


def test_landmarks(model, pbc):
    X = first_subjects(pbc, 3)[0]
    last = X.groupby("id")["time"].max()
    expected = [model.predict(X[X["id"] == i], landmark=last[i])[0] for i in (1, 2, 3)]
    for landmark in (None, last.to_numpy(), last[::-1], last.to_dict()):
        np.testing.assert_allclose(model.predict(X, landmark=landmark), expected)
    with pytest.raises(ValueError, match="3 subjects"):
        model.predict(X, landmark=[1, 2])
    with pytest.raises(ValueError, match="lacks subject 3"):
        model.predict(X, landmark=pd.Series({1: 1, 2: 1}))


def test_constructor_landmark_is_a_default(model, pbc):
    X, y = pbc
    fixed = MultivariateJointModel(BILIRUBIN, "age + drug", landmark=2).fit(X, y)
    np.testing.assert_array_equal(fixed.predict(X), model.predict(X, landmark=2))
    np.testing.assert_array_equal(fixed.predict(X, landmark=4), model.predict(X, landmark=4))
    assert fixed.score(X, y) == model.score(X, y, landmark=2)


def test_score_is_harrells_concordance_at_the_median_visit(model, pbc):
    X, y = pbc
    landmark, outcomes = X["time"].median(), by_subject(X, y)[1]
    at_risk = outcomes["time"] > landmark
    deaths = np.sort(outcomes["time"][at_risk & outcomes["event"]])
    horizon = np.quantile(deaths, 0.75, method="higher")
    risk = -model.predict_survival_function(X, True, landmark=landmark, times=[horizon])[at_risk, 0]
    expected = concordance_index_censored(
        outcomes["event"][at_risk], outcomes["time"][at_risk], risk
    )[0]
    assert model.score(X, y) == pytest.approx(expected)


def test_unknown_cause(competing_model, pbc):
    with pytest.raises(ValueError, match="Unknown cause 3"):
        competing_model.predict_survival_function(pbc[0], cause=3)
