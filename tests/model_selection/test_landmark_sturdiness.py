"""Landmark models on awkward columns and with weights, against copies and tables made by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.ensemble import (
    ComponentwiseGradientBoostingSurvivalAnalysis,
    GradientBoostingSurvivalAnalysis,
    RandomSurvivalForest,
)
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.svm import FastSurvivalSVM
from sksurv.tree import SurvivalTree
from statsmodels.duration.hazard_regression import PHReg

from skjoint import (
    DataWarning,
    GLMMJointModel,
    LandmarkModel,
    MultivariateJointModel,
    StackedModel,
    make_target,
)
from skjoint.datasets import load_pbc, make_joint_data
from skjoint.metrics import brier_scorer
from skjoint.model_selection import cross_validate_dynamic, nest_visits

X, y = load_pbc()
X = X.assign(lb=np.log(X["bili"]))
AT_RISK = y["time"] > 2
LAST = X[AT_RISK & (X["time"] <= 2)].groupby("id").last()
OUTCOMES = y[AT_RISK & ~X["id"].duplicated()]
WEIGHTS = (X["id"] % 4).to_numpy()
BOOSTING = GradientBoostingSurvivalAnalysis(n_estimators=10, max_depth=1, random_state=0)
FOREST = RandomSurvivalForest(3, min_samples_leaf=15, random_state=0)


def landmark_model(columns=("lb", "age"), estimator=None, **options):
    return LandmarkModel(list(columns), estimator, landmarks=2, **options)


def risks(model, data=X, target=y, weights=None):
    return model.fit(data, target, weights).predict(data, horizon=6)


def copies(target, weights):
    parts = [weights > k for k in range(weights.max())]
    frames = [X[part].assign(id=X["id"] + 1000 * k) for k, part in enumerate(parts)]
    return pd.concat(frames), np.concatenate([target[part] for part in parts])


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("alpha", [0, 30, np.array([50.0, 0])])
def test_the_weighted_cox_model_is_scikit_survivals_on_copies(ties, alpha):
    tied = make_target(y["event"], np.ceil(y["time"]))
    cox = CoxPHSurvivalAnalysis(alpha, ties=ties, tol=1e-14)
    ours = landmark_model(estimator=cox).fit(X, tied, WEIGHTS).estimators_[2, 1]
    rows = np.repeat(np.arange(len(LAST)), LAST.index % 4)
    table = LAST[["lb", "age"]]
    cox.fit(table.iloc[rows], make_target(OUTCOMES["event"], np.ceil(OUTCOMES["time"]) - 2)[rows])
    np.testing.assert_allclose(ours.coef_, cox.coef_, rtol=1e-7)
    np.testing.assert_allclose(ours.predict(table), cox.predict(table), rtol=1e-6)
    np.testing.assert_allclose(ours.baseline_survival_.y, cox.baseline_survival_.y, rtol=1e-6)
    for method in ("predict_survival_function", "predict_cumulative_hazard_function"):
        got, expected = (getattr(one, method)(table)[3]([1, 4.5]) for one in (ours, cox))
        np.testing.assert_allclose(got, expected, rtol=1e-6)


def test_fractional_weights_count_by_their_ratios():
    rows = np.repeat(np.arange(len(LAST)), LAST.index % 4)
    table = LAST[["lb", "age"]].to_numpy()[rows]
    expected = PHReg(OUTCOMES["time"][rows], table, OUTCOMES["event"][rows]).fit().params
    for factor in (1e-9, 0.37, 1e7):
        got = landmark_model().fit(X, y, factor * WEIGHTS).estimators_[2, 1].coef_
        np.testing.assert_allclose(got, expected, rtol=1e-6)


@pytest.mark.parametrize(
    "estimator",
    [
        None,
        BOOSTING,
        ComponentwiseGradientBoostingSurvivalAnalysis(n_estimators=10),
        FOREST,
        clone(FOREST).set_params(low_memory=True),
        make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis(20)),
        make_pipeline(StandardScaler(), FastSurvivalSVM(random_state=0)),
        GridSearchCV(CoxPHSurvivalAnalysis(), {"alpha": [10]}, cv=2),
        GridSearchCV(BOOSTING, {"learning_rate": [0.5]}, cv=2),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
@pytest.mark.filterwarnings("ignore:The scoring .* does not support sample_weight")
def test_whole_weights_equal_copies(estimator):
    weighted = landmark_model(["lb", "scale(age)"], estimator).fit(X, y, WEIGHTS)
    copied = clone(weighted).fit(*copies(y, WEIGHTS))
    np.testing.assert_allclose(weighted.predict(X, horizon=6), copied.predict(X, horizon=6), 1e-6)
    np.testing.assert_array_equal(weighted.unique_times_, copied.unique_times_)
    assert weighted._usual_horizon(2, 1) == copied._usual_horizon(2, 1)


@pytest.mark.parametrize("estimator", [BOOSTING, FOREST, FastSurvivalSVM(random_state=0)])
@pytest.mark.filterwarnings("ignore:FastSurvivalSVM takes no sample_weight")
def test_sampling_weights_restore_the_cohorts_risk(estimator):
    kept = y["event"] | (X["id"] % 3 == 0).to_numpy()
    model = landmark_model(["lb"], estimator)
    whole = model.fit(X, y).predict(X[AT_RISK], horizon=7).mean()
    model.fit(X[kept], y[kept], np.where(y["event"], 1, 3.01)[kept])
    assert model.predict(X[AT_RISK], horizon=7).mean() == pytest.approx(whole, abs=0.04)
    assert model.fit(X[kept], y[kept]).predict(X[AT_RISK], horizon=7).mean() > whole + 0.08


def test_an_estimator_that_cannot_be_weighted_says_so():
    with pytest.warns(UserWarning, match="FastSurvivalSVM takes no sample_weight"):
        svm = risks(landmark_model(["lb"], FastSurvivalSVM(random_state=0)), weights=WEIGHTS / 7)
    np.testing.assert_allclose(svm, risks(landmark_model(["lb"]), weights=WEIGHTS), rtol=1e-6)


@pytest.mark.parametrize(("factor", "shift"), [(1, 2e4), (1, -1e9), (1e-150, 0), (1e150, 0)])
def test_units_and_origins_change_no_risk(factor, shift):
    moved = X.assign(age=X["age"] * factor + shift)
    model = landmark_model()
    expected = risks(model)
    coefficients = model.estimators_[2, 1].coef_
    np.testing.assert_allclose(risks(model, moved), expected, rtol=1e-6)
    cox = pickle.loads(pickle.dumps(model.estimators_[2, 1]))
    np.testing.assert_allclose(cox.coef_ * [1, factor], coefficients, rtol=1e-6)
    (curve,) = cox.predict_survival_function(moved[["lb", "age"]][1:2])
    assert curve(4) == pytest.approx(1 - expected[0], rel=1e-5)
    tree = landmark_model(["age"], SurvivalTree(max_depth=2))
    np.testing.assert_allclose(risks(tree, moved), risks(tree))


def test_collinear_columns_are_left_out_unless_a_penalty_shares_them():
    data = X.assign(both=1e6 + X["lb"] - 3 * X["age"])
    with pytest.warns(DataWarning, match="'both' is a linear function .* landmark 2"):
        got = risks(landmark_model(["lb", "age", "both"]), data)
    np.testing.assert_allclose(got, risks(landmark_model()))
    ridge = landmark_model(["lb", "twin"], CoxPHSurvivalAnalysis(1))
    first, second = ridge.fit(X.assign(twin=X["lb"]), y).estimators_[2, 1].coef_
    assert first == pytest.approx(second)


def test_a_column_that_no_event_speaks_of_gets_no_effect():
    early = make_target(y["event"] & (X["id"] != 2), np.where(X["id"] == 2, 2.0001, y["time"]))
    data = X.assign(flag=1.0 * (X["id"] == 2))
    with pytest.warns(DataWarning, match="say nothing about 'flag'"):
        got = risks(landmark_model(["lb", "flag"], after_event="drop"), data, early)
    np.testing.assert_allclose(got, risks(landmark_model(["lb"], after_event="drop"), data, early))


def test_a_level_without_events_warns_and_leaves_the_others_fit():
    is_spared = ~y["event"] & (X["id"] % 10 == 0).to_numpy()
    data, model = X.assign(site=np.where(is_spared, "b", "a")), landmark_model(["lb", "site"])
    with pytest.warns(ConvergenceWarning, match=r"cause .* landmark 2 .* for 'site\[b\]',"):
        got = risks(model, data)
    assert not model._overview().converged
    spared = is_spared[~X["id"].duplicated()]
    assert got[spared].max() < 1e-6
    expected = risks(landmark_model(["lb"]), X[~is_spared], y[~is_spared])
    np.testing.assert_allclose(got[~spared], expected, rtol=1e-6)


def test_a_column_that_orders_the_events_gives_finite_risks():
    with pytest.warns(ConvergenceWarning, match="no finite estimate for 'end'"):
        got = risks(landmark_model(["age", "end"]), X.assign(end=y["time"]))
    assert ((got >= 0) & (got <= 1 + 1e-12)).all()


def test_an_outlier_is_not_mistaken_for_separation():
    data = X.assign(lb=X["lb"].mask(X["id"] == 2, -1e6))
    others = (X["id"] != 2).to_numpy()
    got = landmark_model().fit(data, y).estimators_[2, 1].coef_
    np.testing.assert_allclose(
        got, landmark_model().fit(X[others], y[others]).estimators_[2, 1].coef_, rtol=1e-6
    )


@pytest.mark.parametrize("form", [lambda data: data, nest_visits])
@pytest.mark.parametrize("column", ["site", "C(site)"])
def test_a_level_that_no_one_at_risk_had_counts_as_the_average(form, column):
    labels = np.where(X["id"] == 1, "gone", np.where(X["female"] == 1, "f", "m"))
    data = X.assign(site=pd.Categorical(labels, ["f", "gone", "m", "never"]))
    model = landmark_model([column]).fit(form(data), y[~X["id"].duplicated()])
    expected = model.estimators_[2, 1].coef_[0] * (1 - LAST["female"].mean())
    for level in ("gone", "never"):
        with pytest.warns(DataWarning, match=f"level '{level}' for subject 2, which no training"):
            assert model.predict(X[X["id"] == 2].assign(site=level)) == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::skjoint.DataWarning")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_level_of_one_subject_does_not_stop_cross_validation():
    data = X.assign(site=np.where(X["id"] == 2, "lone", np.where(X["female"] == 1, "f", "m")))
    scores = cross_validate_dynamic(
        landmark_model(["lb", "site"]), data, y, landmarks=2, horizons=6, cv=2, metrics="auc"
    )
    assert (scores["score"] > 0.7).all()
    assert sorted(scores["converged"]) == [False, True]


@pytest.mark.parametrize("estimator", [None, FOREST])
def test_replicates_count_as_their_mean_in_any_order(estimator):
    noise = np.random.default_rng(0).uniform(1, 2, len(X))
    twice = pd.concat([X.assign(bili=X["bili"] * noise), X.assign(bili=X["bili"] / noise)])
    order = np.random.default_rng(1).permutation(len(twice))
    model = landmark_model(["log(bili)", "age"], estimator)
    model.fit(twice.iloc[order], np.append(y, y)[order])
    expected = risks(landmark_model(estimator=estimator))
    np.testing.assert_allclose(model.predict(twice, horizon=6), expected, rtol=1e-8)


def test_a_subject_with_no_value_yet_gets_the_training_mean():
    is_late = (X["id"] % 9 == 0) & (X["time"] <= 2)
    weights = 1 + WEIGHTS
    known = LAST[LAST.index % 9 != 0]
    mean = np.average(known["lb"], weights=1 + known.index % 4)
    expected = risks(landmark_model(), X.assign(lb=X["lb"].mask(is_late, mean)), weights=weights)
    gaps, model = X.assign(lb=X["lb"].mask(is_late)), landmark_model()
    with pytest.warns(DataWarning, match="'lb' has no value by the landmark 2 for subjects 9, "):
        np.testing.assert_allclose(risks(model, gaps, weights=weights), expected)
    with pytest.warns(DataWarning, match="for subject 9, so the mean"):
        assert model.predict(gaps[gaps["id"] == 9], horizon=6) == pytest.approx(expected[8])


def test_expressions_equal_computed_columns_and_are_frozen():
    once = X.assign(age=X["age"].mask(X["id"].duplicated()))
    model = landmark_model(["log(bili)", "I(albumin / age)", "ns(age, 2)", "I(drug == 1)"])
    got = risks(model, once)
    by_hand = landmark_model(["lb", "ratio", "ns(age, 2)", "drug"])
    np.testing.assert_allclose(got, risks(by_hand, X.assign(ratio=X["albumin"] / X["age"])))
    stored = pickle.dumps(model)
    assert b"skjoint._" not in stored
    assert pickle.loads(stored).predict(X[X["id"] == 2], horizon=6) == pytest.approx(got[1])
    named = X.assign(**{"log(bili)": X["albumin"]})
    np.testing.assert_allclose(
        risks(landmark_model(["log(bili)"]), named), risks(landmark_model(["albumin"]))
    )


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ("bili^2", "not one expression"),
        ("bili + age", "not one expression"),
        ("log(billi)", "Did you mean 'bili'"),
        ("log(drug)", "not finite for subjects"),
        ("I(bili.rank())", "depends on the other rows"),
    ],
)
def test_bad_expressions_are_refused(column, message):
    with pytest.raises(ValueError, match=message):
        landmark_model([column]).fit(X, y)


@pytest.mark.filterwarnings("ignore:.*has no value by the landmark")
def test_split_subjects_are_noticed():
    first = ~X["id"].duplicated().to_numpy()
    stack = StackedModel({"cox": landmark_model()}, landmarks=2, windows=3, cv=2)
    for model in (landmark_model(), stack):
        model.fit(X[first], y[first])
        with pytest.warns(DataWarning, match="split between training and test"):
            brier_scorer(2, 5)(model, X[~first], y[~first])
        with pytest.warns(DataWarning, match="split between training and test"):
            model.score(X[~first], y[~first])


def test_features_lend_their_entry_times():
    data, target = make_joint_data(80, entry=lambda rng, n: rng.uniform(0, 3, n), random_state=0)
    joint = MultivariateJointModel("y ~ time + (1 | id)", entry_col="entry", se=None)
    model = landmark_model([], features=FrozenEstimator(joint.fit(data, target)))
    got = model.fit(data, target).predict(data)
    expected = model.set_params(entry_col="entry").fit(data, target).predict(data)
    np.testing.assert_allclose(got, expected)


def test_features_ignore_the_exposure_of_a_visit_without_a_count():
    data, target = make_joint_data(80, random_state=0)
    rng = np.random.default_rng(0)
    data["weeks"] = rng.integers(1, 9, len(data))
    data["count"] = rng.poisson(data["weeks"] * np.exp(data["y"] / 4))
    formula = "count ~ time + offset(log(weeks)) + (1 | id)"
    model = landmark_model([], features=GLMMJointModel(formula, families="poisson"))
    past = data[data["time"] < 1.9]
    expected = model.fit(data, target).predict(past)
    for weeks in (0, 8, np.nan):
        planned = past.drop_duplicates("id").assign(time=1.95, count=np.nan, weeks=weeks)
        np.testing.assert_allclose(model.predict(pd.concat([past, planned])), expected, atol=1e-9)


def test_curves_are_right_between_the_times_asked_for():
    smooth = MultivariateJointModel("lb ~ time + (1 | id)", baseline="weibull", se=None)
    members = {"joint": FrozenEstimator(smooth.fit(X, y))}
    stack = StackedModel(members, landmarks=2, windows=3, cv=2).fit(X, y)
    new = X[X["id"].isin([2, 4, 5])]
    for model in (stack, landmark_model().fit(X, y)):
        expected = model.predict_cumulative_incidence(new, times=[7.9, 3])
        curves = model.predict_cumulative_incidence(new, False, times=[8])
        assert curves[0, 0].x.tolist() == [0, 8]
        got = [[curve([7.9, 3]) for curve in own] for own in curves]
        np.testing.assert_allclose(got, expected, rtol=1e-6)
    curves = model.predict_survival_function(new, times=[8])
    model.fit(X.assign(lb=-X["lb"]), y)
    for curve in (curves[1], pickle.loads(pickle.dumps(curves))[1]):
        assert curve(7.9) == pytest.approx(expected[1, 0, 0])


@pytest.mark.slow
def test_a_search_tunes_a_stacks_member():
    members = {"a": landmark_model(["drug"]), "a__b": landmark_model(["age"])}
    stack = StackedModel(members, landmarks=2, windows=3, cv=2)
    assert stack.get_params()["estimators__a__b__columns"] == ["age"]
    grid = {"estimators__a__columns": [["female"], ["lb"]]}
    search = GridSearchCV(stack, grid, cv=2).fit(*nest_visits(X, y))
    assert search.best_estimator_.estimators_["a"].columns == ["lb"]
    stack.set_params(estimators__a__b__columns=["albumin"], estimators__a=landmark_model(["lb"]))
    assert [one.columns for one in stack.estimators.values()] == [["lb"], ["albumin"]]
    assert [one.columns for one in members.values()] == [["drug"], ["age"]]
    with pytest.raises(ValueError, match="no such member"):
        stack.set_params(estimators__c__columns=["lb"])


@pytest.mark.parametrize("columns", [["bili", "age"], ["age"]])
def test_rows_after_the_event_may_carry_a_baseline_covariate(pbc, columns):
    X, y = pbc
    last = ~X["id"].duplicated(keep="last").to_numpy()
    melted = pd.concat([X, X[last].assign(time=15.0, bili=np.nan)], ignore_index=True)
    outcomes = np.concatenate([y, y[last]])
    model = LandmarkModel(columns, landmarks=[2], landmark=2, horizon=6)
    plain, padded = clone(model).fit(X, y), clone(model).fit(melted, outcomes)
    np.testing.assert_allclose(padded.predict(X), plain.predict(X))
    assert padded.score(melted, outcomes) == pytest.approx(plain.score(X, y))
    with pytest.raises(ValueError, match="measurements after the event"):
        LandmarkModel(["albumin", *columns], landmarks=[2]).fit(melted, outcomes)


@pytest.mark.parametrize("terms", ["time + born", "time * born"])
def test_rounding_in_a_slope_is_no_feature(terms):
    """Without a random slope, the slope is the same for all or follows from the covariate."""
    for origin in (2e3, 2e6):
        joint = MultivariateJointModel(f"lb ~ {terms} + (1 | id)", "age")
        model = landmark_model(["born"], features=joint).fit(X.assign(born=origin - X["age"]), y)
        assert list(model.estimators_[2, 1].feature_names_in_) == ["born", "value(lb)"]
