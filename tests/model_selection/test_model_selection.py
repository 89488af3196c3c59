import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.inspection import permutation_importance
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    cross_val_predict,
    cross_val_score,
    cross_validate,
    train_test_split,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sksurv import metrics as sksurv_metrics

from skjoint import GLMMJointModel, Laplace, MultivariateJointModel
from skjoint.metrics import auc_scorer, brier_score, brier_scorer, concordance_scorer, mape4_scorer
from skjoint.model_selection import (
    SubjectKFold,
    cross_val_predict_dynamic,
    cross_validate_dynamic,
    nest_visits,
)
from tests.cases import BILIRUBIN, by_subject, rows

SCORERS = {
    make.__name__: make(2, 6)
    for make in (mape4_scorer, brier_scorer, auc_scorer, concordance_scorer)
}


def scaled(model):
    columns = ColumnTransformer(
        [("scale", StandardScaler(), ["age"])],
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    return make_pipeline(columns.set_output(transform="pandas"), clone(model))


def add_mean_albumin(X):
    if X["albumin"].dtype == object:
        return X.assign(mean_albumin=X["albumin"].map(np.mean))
    return X.assign(mean_albumin=X.groupby("id")["albumin"].transform("mean"))


def test_folds_keep_subjects_whole_and_balance_causes(competing):
    X, y = competing
    splitter = SubjectKFold(4, id_col="id", n_repeats=2, random_state=0)
    splits = list(splitter.split(X, y))
    assert len(splits) == splitter.get_n_splits() == 8
    assert sorted(np.concatenate([test for _, test in splits[:4]])) == list(range(len(X)))
    assert not np.array_equal(splits[0][1], splits[4][1])
    for train, test in splits:
        assert not set(X["id"].iloc[train]) & set(X["id"].iloc[test])
        counts = np.bincount(by_subject(X.iloc[test], y[test])[1]["event"])
        assert np.abs(counts - np.array([143, 140, 29]) / 4).max() < 1
    reversed_test = next(splitter.split(X[::-1], y[::-1]))[1]
    assert set(X["id"][::-1].iloc[reversed_test]) == set(X["id"].iloc[splits[0][1]])


def test_nested_and_long_forms_agree(model, pbc):
    X, y = pbc
    Xs, ys = pickle.loads(pickle.dumps(nest_visits(X, y, id_col="id")))
    assert Xs.shape == (312, X.shape[1])
    assert Xs["age"].dtype == float
    assert clone(model).fit(Xs, ys).summary().equals(model.summary())
    np.testing.assert_array_equal(model.predict(Xs), model.predict(X))
    np.testing.assert_allclose(model.predict(Xs.iloc[[4, 4, 1]]), model.predict(X)[[4, 4, 1]])
    Xs.at[2, "bili"] = Xs.at[2, "bili"][:-1]
    with pytest.raises(ValueError, match=r"subject 3 .* differ in length"):
        model.predict(Xs)


def test_a_moved_cell_keeps_its_own_visit_times(model, pbc):
    Xs = nest_visits(pbc[0])
    moved = Xs.assign(bili=Xs["bili"].to_numpy()[::-1])
    expected = Xs[::-1].assign(age=Xs["age"].to_numpy(), drug=Xs["drug"].to_numpy())
    np.testing.assert_allclose(
        model.predict(moved, landmark=3), model.predict(expected, landmark=3)
    )


@pytest.mark.slow
@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("nested", [False, True])
def test_pipelines_in_cross_validation(model, pbc, routing, nested):
    X, y = nest_visits(*pbc) if nested else pbc
    with config_context(enable_metadata_routing=routing):
        options = {"cv": SubjectKFold(2), "error_score": "raise"}
        bare, piped = (
            cross_validate(one, X, y, scoring=SCORERS, **options) for one in (model, scaled(model))
        )
        np.testing.assert_allclose(
            cross_val_score(scaled(model), X, y, **options), cross_val_score(model, X, y, **options)
        )
    for name in SCORERS:
        np.testing.assert_allclose(piped[f"test_{name}"], bare[f"test_{name}"], atol=1e-6)
    assert (bare["test_brier_scorer"] < 0).all()
    assert (bare["test_auc_scorer"] > 0.8).all()


@pytest.mark.slow
@pytest.mark.parametrize("routing", [False, True])
def test_grid_search(pbc, routing):
    grid = [
        {"markers": [BILIRUBIN], "association": ["value", None], "method__n_nodes": [3]},
        {"markers": ["platelet ~ time + (1 | id)"], "families": ["poisson", "negbin"]},
    ]
    with config_context(enable_metadata_routing=routing):
        search = GridSearchCV(
            GLMMJointModel(survival="age", method=Laplace()),
            grid,
            scoring=SCORERS,
            refit="brier_scorer",
            cv=SubjectKFold(2),
            error_score="raise",
        ).fit(*pbc)
        assert search.best_params_["association"] == "value"
        assert SCORERS["auc_scorer"](search, *pbc) == SCORERS["auc_scorer"](
            search.best_estimator_, *pbc
        )


@pytest.mark.slow
def test_tools_that_need_a_row_per_subject(model, pbc):
    Xs, ys = nest_visits(*pbc)
    model = clone(model).set_params(landmark=0)
    train, test, y_train, y_test = train_test_split(Xs, ys, random_state=0)
    assert cross_val_predict(model, Xs, ys, cv=2).shape == (312,)
    for wrapped, low, high in [
        (sksurv_metrics.as_concordance_index_ipcw_scorer(model, tau=8), 0.7, 0.9),
        (sksurv_metrics.as_cumulative_dynamic_auc_scorer(model, [2, 4]), 0.75, 0.95),
        (sksurv_metrics.as_integrated_brier_score_scorer(model, [2, 4, 6]), -0.2, -0.05),
    ]:
        assert low < wrapped.fit(train, y_train).score(test, y_test) < high
    for fitted, scoring in [(model, None), (scaled(model), brier_scorer(2, 6))]:
        fitted.fit(train, y_train)
        result = permutation_importance(
            fitted, test, y_test, scoring=scoring, n_repeats=2, random_state=0
        )
        importance = pd.Series(result.importances_mean, Xs.columns)
        assert importance.idxmax() == "bili"
        assert importance["albumin"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("nested", [False, True])
def test_nothing_after_the_landmark_changes_a_score(model, pbc, nested):
    X, y = rows(pbc, (pbc[0]["time"] > 2) | (pbc[0]["id"] % 7 > 0))
    X, y = X[::-1], y[::-1]
    changed = X.copy()
    changed.loc[
        (X["time"] > 2) & (X["time"] > X.groupby("id")["time"].transform("min")), "albumin"
    ] = 9.0
    changed.loc[X["time"] > 2, "bili"] = 50.0
    (X, _), (changed, y) = (nest_visits(one, y) if nested else (one, y) for one in (X, changed))
    looks_ahead = make_pipeline(
        FunctionTransformer(add_mean_albumin), MultivariateJointModel(BILIRUBIN, "mean_albumin")
    ).fit(X, y)
    for scorer in SCORERS.values():
        assert scorer(looks_ahead, changed, y) == scorer(looks_ahead, X, y)
        assert scorer(model, changed, y) == scorer(model, X, y)
        unchanging = make_pipeline(FunctionTransformer().fit(X), model)
        assert scorer(unchanging, X, y) == pytest.approx(scorer(model, X, y))
    assert model.score(changed, y, landmark=2) == model.score(X, y, landmark=2)


@pytest.mark.slow
def test_dynamic_cross_validation_agrees_with_scorers_and_predictions(competing_model, competing):
    X, y = competing
    options = {"landmarks": [2, 4], "horizons": [4, 7], "cv": 3}
    scores = cross_validate_dynamic(competing_model, X, by_subject(X, y)[1], **options)
    assert len(scores) == 3 * 3 * 2 * 4
    chosen = "landmark == 2 and horizon == 7 and cause == 2"
    brier = scores.query(f"{chosen} and metric == 'brier'")["score"]
    np.testing.assert_allclose(
        -cross_val_score(competing_model, X, y, cv=SubjectKFold(3), scoring=brier_scorer(2, 7, 2)),
        brier,
    )
    risks = cross_val_predict_dynamic(competing_model, X, y, **options).query(chosen)
    assert sorted(risks.index) == sorted(X["id"][y["time"] > 2].unique())
    again = [
        brier_score(fold[["event", "time"]], fold["risk"], landmark=2, horizon=7, cause=2)
        for _, fold in risks.groupby("fold")
    ]
    np.testing.assert_allclose(again, brier)


@pytest.mark.slow
def test_splitting_a_subjects_visits_warns(model, pbc):
    for scoring in (None, auc_scorer(2, 6)):
        with pytest.warns(UserWarning, match="SubjectKFold"):
            cross_val_score(model, *pbc, cv=KFold(3), scoring=scoring)


def test_a_fold_without_pairs_scores_nan(model, pbc):
    censored = rows(pbc, ~pbc[1]["event"])
    with pytest.warns(UndefinedMetricWarning, match="no comparable pair"):
        assert np.isnan(model.score(*censored))
    with pytest.warns(UndefinedMetricWarning, match="no one is at risk"):
        assert np.isnan(brier_scorer(20, 21)(model, *pbc))
