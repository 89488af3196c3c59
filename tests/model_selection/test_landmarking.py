"""Landmark models, stacks and their comparison, against calculations by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.nonparametric import cumulative_incidence_competing_risks
from sksurv.svm import FastSurvivalSVM
from sksurv.tree import SurvivalTree

from skjoint import (
    HeterogeneousVarianceJointModel,
    LandmarkModel,
    MultivariateJointModel,
    StackedModel,
    make_target,
)
from skjoint.datasets import load_pbc, make_joint_data
from skjoint.metrics import brier_score, brier_scorer, compare_risks
from skjoint.model_selection import (
    SubjectKFold,
    compare_dynamic,
    cross_val_predict_dynamic,
    nest_visits,
)

X, y = load_pbc()
X = X.assign(sex=np.where(X["female"] == 1, "f", "m"), lb=np.log(X["bili"]))
FIRST = ~X["id"].duplicated().to_numpy()
COLUMNS = ["lb", "platelet", "age"]
JOINT = MultivariateJointModel("lb ~ time + (1 + time | id)", survival="age", se=None)
MODELS = {
    "albumin": LandmarkModel(["albumin", "age"], landmarks=[2, 4]),
    "bili": LandmarkModel("lb", landmarks=[2, 4]),
}


def spoiled(after):
    return X.assign(lb=X["lb"].where(X["time"] <= after, X["lb"].to_numpy()[::-1]))


@pytest.mark.parametrize("late_entry", [False, True])
def test_it_equals_a_cox_model_of_the_last_values(late_entry):
    data = X.assign(entry=np.where(X["id"] % 3 == 0, y["time"] / 2, 0) * late_entry)
    model = LandmarkModel([*COLUMNS, "sex"], landmarks=[3, 4], entry_col="entry").fit(data, y)
    last = data[data["time"] <= 3].groupby("id").last()
    table = last[COLUMNS].assign(male=1.0 * (last["sex"] == "m"))
    at_risk = (y[FIRST]["time"] > 3) & (last["entry"] <= 3).to_numpy()
    known = table.notna().all(axis=1).to_numpy()
    cox = CoxPHSurvivalAnalysis().fit(table[at_risk], y[FIRST][at_risk])
    expected = np.array([curve([5, 8]) for curve in cox.predict_survival_function(table[known])])
    new = data[data["id"].isin(last.index[known])]
    curves = model.predict_survival_function(new, landmark=3)
    np.testing.assert_allclose([curve([5, 8]) for curve in curves], expected)
    np.testing.assert_allclose(model.predict(new, landmark=3, horizon=5), 1 - expected[:, 0])
    np.testing.assert_allclose(model.predict(new, landmark=3), cox.predict(table[known]))
    assert model.score(data, y, landmark=3) == pytest.approx(
        cox.score(table[at_risk], y[FIRST][at_risk])
    )


def test_causes_combine_as_in_the_aalen_johansen_estimate():
    both = load_pbc(competing_risks=True)[1]
    blind = CoxPHSurvivalAnalysis(alpha=1e12)
    curves = LandmarkModel("age", blind, landmarks=2).fit(X, both)
    curves = curves.predict_cumulative_incidence(X, times=[1, 8])
    own = both[FIRST][both[FIRST]["time"] > 2]
    times, incidence = cumulative_incidence_competing_risks(own["event"], own["time"])
    np.testing.assert_allclose(curves[0, 1:, 1], incidence[1:, times <= 8][:, -1], rtol=0.005)
    np.testing.assert_allclose(curves.sum(axis=1), 1)
    assert (curves[:, 0, 0] == 1).all()


def test_later_rows_change_nothing_and_pickles_are_public():
    joint = FrozenEstimator(JOINT.fit(X, y))
    model = LandmarkModel("lb", features=joint, landmarks=3, horizon=6)
    expected = model.fit(X, y).predict(X)
    assert list(model.estimators_[3, 1].feature_names_in_) == ["lb", "value(lb)", "slope(lb)"]
    np.testing.assert_allclose(model.fit(spoiled(3), y).predict(spoiled(3)), expected)
    past = (X["time"] <= 3).to_numpy()
    np.testing.assert_allclose(model.fit(X[past], y[past]).predict(nest_visits(X)), expected)
    stored = pickle.dumps(model)
    assert b"skjoint._" not in stored
    np.testing.assert_allclose(pickle.loads(stored).predict(X), expected)


def test_features_are_the_joint_models_posterior_means():
    joint = HeterogeneousVarianceJointModel("lb ~ time + (1 + time | id)", survival="age")
    model = LandmarkModel([], features=FrozenEstimator(joint.fit(X, y)), landmarks=3).fit(X, y)
    table = model._table(X, np.arange(312), 3)
    path = model.features_.predict_trajectory(X, landmark=3, times=[3, 4], n_draws=2)
    path = path["estimate"].to_numpy().reshape(-1, 2)
    np.testing.assert_allclose(table["value(lb)"], path[:, 0], atol=1e-4)
    np.testing.assert_allclose(table["slope(lb)"], path[:, 1] - path[:, 0], atol=1e-4)
    effect = model.features_.predict_random_effects(X, landmark=3)["mean"].iloc[:, -1]
    assert np.ptp(table["variability(lb)"] - effect.to_numpy()) < 1e-6


def test_weights_count_as_copies():
    twice = (X["id"] % 2 == 0).to_numpy()
    model = LandmarkModel("lb", SurvivalTree(max_depth=1), landmarks=2, horizon=5)
    weighted = model.fit(X, y, sample_weight=1 + twice).predict(X)
    copies = pd.concat([X, X[twice].assign(id=lambda rows: -rows["id"])])
    np.testing.assert_allclose(model.fit(copies, np.append(y, y[twice])).predict(X), weighted)


def test_an_estimator_that_only_ranks_gets_a_hazard():
    svm = LandmarkModel("lb", FastSurvivalSVM(random_state=0), landmarks=2)
    cox = LandmarkModel("lb", landmarks=2).fit(X, y)  # one column, so the same model
    np.testing.assert_allclose(svm.fit(X, y).predict(X, horizon=5), cox.predict(X, horizon=5), 1e-5)


def test_refusals():
    model = LandmarkModel(["lb", "sex"], landmarks=[2, 4]).fit(X, y)
    rough = make_target(y["event"], y["time"], y["time"] - 0.01)
    for message, call in {
        "cannot predict at 3": lambda: model.predict(X, landmark=3),
        "Give landmark=": lambda: model.predict(X),
        "must be after": lambda: model.predict(X, landmark=4, horizon=3),
        "no training subject": lambda: model.predict(X.assign(sex="x"), landmark=2),
        "exact event times": lambda: model.fit(X[FIRST], rough[FIRST]),
        "more than once": lambda: compare_dynamic(
            MODELS, X, y, landmarks=2, windows=3, cv=SubjectKFold(2, n_repeats=2)
        ),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def held_out(model, landmark):
    table = cross_val_predict_dynamic(model, X, y, landmarks=landmark, windows=3, cv=2).sort_index()
    return make_target(table["event"], table["time"]), table["risk"].to_numpy()


def test_the_comparison_pools_each_models_held_out_risks():
    models = {"joint": JOINT, "bili": MODELS["bili"]}
    table = compare_dynamic(models, X, y, landmarks=[2, 4], windows=3, cv=2)
    pooled = {name: held_out(model, 4) for name, model in models.items()}
    risks = {name: risk for name, (_, risk) in pooled.items()}
    expected = compare_risks(pooled["joint"][0], risks, landmark=4, horizon=7)
    pd.testing.assert_frame_equal(table.xs(4, level="landmark").droplevel([1, 2]), expected)


def test_the_stacks_weights_minimise_the_held_out_brier_score():
    stack = StackedModel(MODELS, landmarks=[2, 4], windows=3, cv=2).fit(X, y)
    (target, first), (_, second) = (held_out(model, 2) for model in MODELS.values())
    grid = np.linspace(0, 1, 101)
    scores = [
        brier_score(target, w * first + (1 - w) * second, landmark=2, horizon=5) for w in grid
    ]
    assert stack.weights_.loc[2, "albumin"] == pytest.approx(grid[np.argmin(scores)], abs=0.006)
    np.testing.assert_allclose(stack.weights_.sum(axis=1), 1)
    members = [one.predict(X, landmark=2, horizon=5) for one in stack.estimators_.values()]
    restored = pickle.loads(pickle.dumps(stack))
    expected = stack.weights_.loc[2].to_numpy() @ members
    np.testing.assert_allclose(restored.predict(X, landmark=2, horizon=5), expected)
    assert stack.score(X, y) > 0.75


def test_a_stacks_pipelines_cannot_look_ahead():
    peek = FunctionTransformer(lambda X: X.assign(lb=X.groupby("id")["lb"].transform("mean")))
    members = {"peek": make_pipeline(peek, LandmarkModel("lb", landmarks=2))}
    stack = StackedModel(members, landmarks=2, windows=3, cv=2).fit(X, y)
    assert brier_scorer(2, 5)(stack, X, y) == brier_scorer(2, 5)(stack, spoiled(2), y)


def test_a_search_chooses_among_landmark_models():
    grid = {"columns": [["drug"], ["lb"]]}
    search = GridSearchCV(MODELS["bili"], grid, cv=SubjectKFold(2), scoring=brier_scorer(2, 5))
    assert search.fit(X, y).best_params_ == {"columns": ["lb"]}


def test_features_of_a_marker_with_time_as_a_factor():
    X, y = make_joint_data(120, random_state=0)
    joint = MultivariateJointModel("y ~ C(time) + (1 | id)")
    model = LandmarkModel("x1", features=joint, landmarks=2.5).fit(X, y)
    assert list(model.estimators_[2.5, 1].feature_names_in_) == ["x1", "value(y)"]
