"""Arguments that mean the same as another route to the same result."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import cross_val_score

from skjoint import LandmarkModel
from skjoint.metrics import integrated_brier_scorer
from skjoint.model_selection import (
    SubjectKFold,
    compare_dynamic,
    cross_val_predict_dynamic,
    cross_validate_dynamic,
)
from skjoint.plotting import plot_accuracy

MODEL = LandmarkModel(["log(bili)"], landmarks=[2], cause_names=["death", "transplant"])
WINDOW = {"landmarks": 2, "horizons": 5, "cv": 2}


@pytest.mark.parametrize(
    ("function", "model"),
    [
        (cross_validate_dynamic, MODEL),
        (cross_val_predict_dynamic, MODEL),
        (compare_dynamic, {"cox": MODEL}),
    ],
)
def test_cause_is_causes(competing, function, model):
    found = function(model, *competing, **WINDOW, cause="transplant")
    pd.testing.assert_frame_equal(found, function(model, *competing, **WINDOW, causes=[2]))
    assert set(found.reset_index()["cause"]) == {2}
    with pytest.raises(ValueError, match="not both"):
        function(model, *competing, **WINDOW, cause=1, causes=1)


def test_the_integrated_brier_score_of_folds_is_the_scorers(competing):
    table = cross_validate_dynamic(MODEL, *competing, **WINDOW, cause=1, metrics="integrated_brier")
    scorer = integrated_brier_scorer(2, 5)
    wanted = cross_val_score(MODEL, *competing, cv=SubjectKFold(2), scoring=scorer)
    np.testing.assert_allclose(table["score"], -wanted)
    assert "integrated" in plot_accuracy(table, metric="integrated_brier").get_ylabel()


@pytest.mark.parametrize("cause", [None, 2])
def test_a_band_at_a_horizon_is_that_of_predict(competing_model, competing, cause):
    X = competing[0].query("id in (2, 4)")
    found = competing_model.predict_interval(X, landmark=2, horizon=6, cause=cause, n_draws=10)
    options = {"landmark": 2, "cause": cause or 1}
    np.testing.assert_allclose(found["estimate"], competing_model.predict(X, horizon=6, **options))
    wanted = competing_model.predict_interval(X, times=[6], n_draws=10, **options)
    pd.testing.assert_frame_equal(found, wanted)
    with pytest.raises(ValueError, match="not both"):
        competing_model.predict_interval(X, landmark=2, horizon=6, times=[6])
    with pytest.raises(ValueError, match="not after the landmark"):
        competing_model.predict_interval(X, landmark=2, horizon=1)
