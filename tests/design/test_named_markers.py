"""Markers given as a dict from name to formula."""

import pickle

import numpy as np
import pytest

from skjoint import GLMMJointModel, HeterogeneousVarianceJointModel, plotting
from skjoint.datasets import make_joint_data
from tests.cases import first_subjects

MARKERS = {"Bilirubin": "log(bili) ~ time + (1 | id)", "Liver": "hepato ~ time + (1 | id)"}


def test_names_label_the_results_and_key_the_arguments(pbc):
    X, y = first_subjects(pbc, 60)
    listed = GLMMJointModel(
        list(MARKERS.values()),
        families=["gaussian", "binomial"],
        dispersion=["~ time", None],
        association=["value", None],
    ).fit(X, y)
    named = GLMMJointModel(
        MARKERS,
        families={"Liver": "binomial"},
        dispersion={"Bilirubin": "~ time"},
        association={"Liver": None, "Bilirubin": "value"},
    ).fit(X, y)
    named = pickle.loads(pickle.dumps(named))
    np.testing.assert_allclose(named.summary(), listed.summary())
    assert "bili" not in named.summary().to_string()
    assert list(named.random_effects_) == ["Bilirubin: Intercept", "Liver: Intercept"]
    forecast = named.predict_trajectory(X[X["id"] == 2], times=[9], n_draws=2)
    for table in (forecast, named.marker_residuals(X, y), named.quantile_residuals(X, y)):
        assert list(table.index.unique("marker")) == list(MARKERS)
    assert "Liver" in plotting.plot_residuals(named, X, y, marker="Liver").get_ylabel()
    assert {"bili", "hepato"} <= set(named.simulate(X, y, random_state=0)[0])


def test_simulated_columns_follow_the_formulas():
    X, _, truth = make_joint_data(20, markers={"Score": "y ~ (1 | id)"}, return_truth=True)
    assert X["y"].notna().all()
    assert list(truth.random_effects) == ["Score: Intercept"]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (GLMMJointModel(MARKERS, families={"liver": "binomial"}), "no marker.*'Liver'"),
        (GLMMJointModel(MARKERS, association={"Liver": "value"}), "no entry for 'Bilirubin'"),
        (HeterogeneousVarianceJointModel(MARKERS, variance={"Liver": None}), "no entry for"),
        (GLMMJointModel({1: "bili ~ time"}), "must be text"),
        (GLMMJointModel(None), "markers must be a formula"),
    ],
)
def test_keys_at_fault_are_named(pbc, model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*pbc)
