"""A Pipeline step that reorders rows changes no score, fit or prediction."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skjoint import LandmarkModel, MultivariateJointModel, StackedModel
from skjoint._estimators.wrappers import fit_clone, transform_with_outcomes
from skjoint.datasets import load_pbc
from skjoint.metrics import brier_scorer
from skjoint.model_selection import SubjectKFold, cross_val_predict_dynamic, nest_visits

X, y = load_pbc()
X = X[["id", "time", "bili", "age"]]
ORDER = np.random.default_rng(0).permutation(len(X))
MIXED, MIXED_Y = X.iloc[ORDER].reset_index(drop=True), y[ORDER]
MODEL = LandmarkModel(["log(bili)", "age"], landmarks=2).fit(X, y)
SCORER = brier_scorer(2, 6)


def weights_of(ids):
    return 1.0 + np.asarray(ids) % 3


def tidy(frame):
    return frame.sort_values(["id", "time"], ignore_index=True)


def by_id(frame):
    return frame.sort_values("id", ignore_index=True)


def sort_cells(frame):
    orders = [np.argsort(cell) for cell in frame["time"]]
    cells = {
        name: [cell[order] for cell, order in zip(frame[name], orders, strict=True)]
        for name in ("time", "bili")
    }
    return by_id(frame.assign(**cells))


def behind(step, model=MODEL):
    return make_pipeline(FunctionTransformer(step), model)


CASES = {
    "sorted": (MIXED, lambda d: d.sort_values(["id", "time"])),
    "sorted and reset": (MIXED, tidy),
    "reversed": (MIXED, lambda d: d[::-1].reset_index(drop=True)),
    "ids in the index": (MIXED.set_index("id"), lambda d: tidy(d.reset_index())),
    "ids renamed": (
        MIXED.rename(columns={"id": "patient"}),
        lambda d: tidy(d.rename(columns={"patient": "id"})),
    ),
    "ids recoded": (MIXED, lambda d: d.assign(id=d["id"] + 1000).sort_values("id")),
    "times rescaled": (
        MIXED.assign(time=MIXED["time"] * 12),
        lambda d: tidy(d.assign(time=d["time"] / 12)),
    ),
    "times computed": (
        MIXED.assign(day=MIXED["time"] * 365).drop(columns="time"),
        lambda d: tidy(d.assign(time=d["day"] / 365)),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_long_frame_scores_the_same(case):
    raw, step = CASES[case]
    expected = SCORER(MODEL, X, y, weights_of(X["id"]))
    first = ~MIXED["id"].duplicated().to_numpy()
    for rows in (slice(None), first):
        got = SCORER(behind(step), raw, MIXED_Y[rows], weights_of(MIXED["id"])[rows])
        assert got == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("step", [by_id, sort_cells, lambda d: d[::-1]])
def test_a_nested_frame_scores_the_same(step):
    nested, target = nest_visits(MIXED, MIXED_Y)
    got = SCORER(behind(step), nested, target, weights_of(nested["id"]))
    assert got == pytest.approx(SCORER(MODEL, X, y, weights_of(X["id"])), rel=1e-9)


def test_a_step_that_sorts_still_cannot_look_ahead():
    peek = behind(lambda d: tidy(d.assign(bili=d.groupby("id")["bili"].transform("max"))))
    past = (X["time"] <= 2).to_numpy()
    assert SCORER(peek, MIXED, MIXED_Y) == pytest.approx(SCORER(peek, X[past], y[past]))


def test_rows_that_cannot_be_followed_are_refused():
    hidden = behind(lambda d: tidy(d.assign(time=-d["ago"])))
    raw = MIXED.assign(ago=-MIXED["time"]).drop(columns="time")
    with pytest.raises(ValueError, match="cannot be matched"):
        SCORER(hidden, raw, MIXED_Y)


@pytest.mark.parametrize("nested", [False, True])
def test_our_own_fits_match_outcomes_and_weights_by_id(nested):
    data, target = nest_visits(MIXED, MIXED_Y) if nested else (MIXED, MIXED_Y)
    expected = fit_clone(MODEL, X, y, weights_of(X["id"])).estimators_[2, 1].coef_
    fitted = fit_clone(behind(by_id), data, target, weights_of(data["id"]))
    np.testing.assert_allclose(fitted[-1].estimators_[2, 1].coef_, expected)
    search = GridSearchCV(behind(by_id), {}, cv=SubjectKFold(2), scoring=SCORER)
    best = fit_clone(search, data, target).best_estimator_
    np.testing.assert_allclose(best[-1].estimators_[2, 1].coef_, MODEL.estimators_[2, 1].coef_)
    table, outcomes, weights = transform_with_outcomes(
        [FunctionTransformer(by_id)], MODEL, data, target, weights_of(data["id"])
    )
    np.testing.assert_array_equal(outcomes, y[~X["id"].duplicated()])
    np.testing.assert_array_equal(weights, weights_of(table["id"].unique()))


def test_features_belong_to_the_right_subjects():
    joint = MultivariateJointModel("log(bili) ~ time + (1 | id)")
    got, expected = (
        LandmarkModel("age", features=features, landmarks=2).fit(MIXED, MIXED_Y).predict(MIXED)
        for features in (behind(tidy, joint), joint)
    )
    np.testing.assert_allclose(got, expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("nested", [False, True])
def test_cross_validation_and_stacks_are_unchanged(nested):
    data, target = nest_visits(MIXED, MIXED_Y) if nested else (MIXED, MIXED_Y)
    window = {"landmarks": 2, "windows": 3, "cv": 2}
    weights = weights_of(data["id"])
    other = LandmarkModel("bili", landmarks=2)
    tables, stacks = [], []
    for model in (behind(by_id), MODEL):
        tables += [cross_val_predict_dynamic(model, data, target, sample_weight=weights, **window)]
        stack = StackedModel({"first": model, "other": other}, **window).fit(data, target, weights)
        stacks += [np.append(stack.predict(data), SCORER(stack, data, target))]
    pd.testing.assert_frame_equal(*tables)
    np.testing.assert_allclose(*stacks)
