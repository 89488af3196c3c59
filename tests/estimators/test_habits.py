"""scikit-learn's habits: subclasses, groups, frozen models, backends and warnings."""

import pickle
import warnings

import joblib
import numpy as np
import pytest
import sklearn
from distributed import Client
from sklearn.exceptions import ConvergenceWarning
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, GroupKFold, LeaveOneGroupOut, cross_val_score
from sklearn.pipeline import Pipeline, make_pipeline

from skjoint import MultivariateJointModel, bootstrap
from skjoint._estimators.wrappers import clone_without_se
from skjoint._parallel import count_threads, run_all
from skjoint.metrics import auc_scorer
from skjoint.model_selection import SubjectKFold, cross_val_predict_dynamic, cross_validate_dynamic

SIMPLE = "log(bili) ~ time + (1 | id)"
WINDOW = {"landmarks": 2, "horizons": 6}


class Tagged(MultivariateJointModel):
    def __init__(self, markers=SIMPLE, tag="a"):
        super().__init__(markers, "age")
        self.tag = tag


def test_a_subclass_has_its_own_arguments(pbc):
    tagged = pickle.loads(pickle.dumps(sklearn.clone(Tagged(tag="b")).fit(*pbc)))
    assert tagged.get_params() == {"markers": SIMPLE, "tag": "b"}
    assert tagged.params_.equals(MultivariateJointModel(SIMPLE, "age").fit(*pbc).params_)


@pytest.mark.slow
def test_groups_are_held_out_whole(pbc):
    X, y = pbc
    model, centre = MultivariateJointModel(SIMPLE), X["id"] % 2
    search = GridSearchCV(model, {"survival": ["age"]}, cv=GroupKFold(2))
    for estimator, options in [
        (model, {"cv": LeaveOneGroupOut(), "groups": centre}),
        (model, {"cv": 2, "groups": X["id"].unique() % 2}),
        (search, {"cv": GroupKFold(2), "groups": X["id"] % 4}),
    ]:
        risks = cross_val_predict_dynamic(estimator, X, y, **WINDOW, **options)
        labels = risks.index % (4 if estimator is search else 2)
        assert (risks.groupby(labels)["fold"].nunique() == 1).all()
    with pytest.raises(ValueError, match="one label for each"):
        cross_validate_dynamic(model, X, y, **WINDOW, groups=[0, 1])


def test_frozen_models_score_and_stay_untouched(model, pbc):
    scorer, se = auc_scorer(2, 6), model.se
    for frozen in (FrozenEstimator(model), FrozenEstimator(make_pipeline(model))):
        assert scorer(frozen, *pbc) == scorer(model, *pbc)
        cross_validate_dynamic(frozen, *pbc, **WINDOW, cv=2)
    assert model.se == se is not None


def test_folds_skip_the_errors_at_any_depth(pbc):
    seen = []

    class Watched(MultivariateJointModel):
        def fit(self, X, y):
            seen.append(self.se)
            return super().fit(X, y)

    model = Watched(SIMPLE)
    search = GridSearchCV(Pipeline([("model", model)]), {"model": [model]}, cv=SubjectKFold(2))
    cross_validate_dynamic(search, *pbc, **WINDOW, cv=2)
    assert seen == [None] * 6
    assert clone_without_se(model).se is None
    assert model.se is not None


def test_text_display(model):
    with sklearn.config_context(display="text"):
        assert not hasattr(model, "_repr_html_")
        assert model._repr_mimebundle_() == {"text/plain": str(model)}
    assert "<table" in model._repr_html_()


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["multiprocessing", "threading"])
def test_backends_agree(model, pbc, backend):
    expected = bootstrap(model, *pbc, 2, random_state=0).replicates
    with joblib.parallel_config(backend=backend):
        np.testing.assert_allclose(bootstrap(model, *pbc, 2, 2, 0).replicates, expected)


def test_threads_stay_threads_in_a_dask_worker():
    options = {"n_workers": 1, "threads_per_worker": 5, "dashboard_address": None}
    with Client(processes=False, **options), joblib.parallel_config(backend="dask"):
        counts = run_all(count_threads, [(None,), (3,), (-1,)], 2, False, "fit")
    assert counts == [1, 3, joblib.cpu_count()]


def test_warnings_point_at_the_caller(pbc):
    hasty = MultivariateJointModel(SIMPLE, max_iter=1)
    for call in [
        lambda: hasty.fit(*pbc),
        lambda: make_pipeline(hasty).fit(*pbc),
        lambda: cross_val_score(hasty, *pbc, cv=SubjectKFold(2)),
        lambda: cross_validate_dynamic(hasty, *pbc, **WINDOW, cv=2, n_jobs=2),
    ]:
        with warnings.catch_warnings(record=True) as seen, joblib.parallel_config("threading"):
            warnings.simplefilter("always")
            call()
        assert {w.filename for w in seen if w.category is ConvergenceWarning} == {__file__}
