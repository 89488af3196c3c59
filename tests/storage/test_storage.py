import io
import json
import pickle
from pathlib import Path

import joblib
import numpy as np
import pytest
from sklearn.base import clone

from skjoint import Laplace, MultivariateJointModel
from tests.store_models import describe, stored_data

STORED = sorted((Path(__file__).parent / "stored").glob("*.pickle"))


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert module == "skjoint" or module.split(".")[0] == "numpy", (module, name)
        return super().find_class(module, name)


def test_each_estimator_is_stored():
    assert len({type(pickle.loads(path.read_bytes())) for path in STORED}) == 3


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_stored_models_load_whole(path):
    model = PublicOnly(io.BytesIO(path.read_bytes())).load()
    expected = json.loads(path.with_suffix(".json").read_text())
    for name, values in describe(model).items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-4, atol=1e-5, err_msg=name)
    refitted = clone(model).fit(*stored_data())
    assert refitted.params_.index.equals(model.params_.index)


def test_a_pickle_holds_plain_values_and_no_visits(pbc, tmp_path):
    X, y = pbc
    X = X.assign(
        arm=X["drug"].map({0: "placebo", 1: "active"}).astype("category"),
        albumin=X["albumin"] + np.pi,
    )
    model = MultivariateJointModel(
        "albumin ~ bs(time, df=4) + C(arm, contr.sum) + scale(age) + (poly(time, 1) | id)",
        "cr(age, df=3, constraints='center')",
        association="area",
        method=Laplace(7),
    ).fit(X, y)
    expected, data = model.predict(X), pickle.dumps(model)
    assert not any(value.tobytes() in data for value in X["albumin"].unique())
    joblib.dump(model, tmp_path / "model")
    for loaded in (
        PublicOnly(io.BytesIO(data)).load(),
        joblib.load(tmp_path / "model", mmap_mode="r"),
    ):
        np.testing.assert_allclose(loaded.predict(X), expected)
        assert loaded.summary().equals(model.summary())
        assert loaded.method.n_nodes == 7


def test_an_unfitted_model_round_trips():
    model = MultivariateJointModel("y ~ (1 | id)", landmark=3)
    assert vars(pickle.loads(pickle.dumps(model))) == vars(model)


def test_a_newer_format_is_refused(model):
    with pytest.raises(ValueError, match="newer version: upgrade skjoint"):
        MultivariateJointModel().__setstate__(model.__getstate__() | {"skjoint_format": 99})
