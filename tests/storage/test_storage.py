"""Today's objects come back from a pickle as they went in."""

import io
import pickle
from inspect import signature

import joblib
import numpy as np
import pytest
from sklearn.base import BaseEstimator, clone

import skjoint
from skjoint import Laplace, MultivariateJointModel
from skjoint._storage.stored import Stored
from tests.cases import ALBUMIN
from tests.store_models import stored_data

PUBLIC = [getattr(skjoint, name) for name in skjoint.__all__]
CONFIGURABLE = [
    kind for kind in PUBLIC if isinstance(kind, type) and issubclass(kind, BaseEstimator)
]


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert module == "skjoint" or module.split(".")[0] == "numpy", (module, name)
        return super().find_class(module, name)


class OneMarker(MultivariateJointModel):
    def __init__(self, formula=ALBUMIN):
        super().__init__(formula, method=FewNodes())
        self.formula = formula


class FewNodes(skjoint.AdaptiveQuadrature):
    def __init__(self):
        super().__init__(5)


@pytest.mark.parametrize("kind", CONFIGURABLE)
def test_arguments_round_trip_and_missing_ones_take_their_defaults(kind):
    assert issubclass(kind, Stored), f"Put Stored before BaseEstimator in {kind.__name__}'s bases."
    arguments = {name: f"my {name}" for name in kind._get_param_names()}
    loaded = PublicOnly(io.BytesIO(pickle.dumps(kind(**arguments)))).load()
    assert type(loaded) is kind
    assert vars(loaded) == arguments

    last = list(signature(kind).parameters.values())[-1]
    if last.default is not last.empty:
        delattr(loaded, last.name)
        older = pickle.loads(pickle.dumps(loaded))
        assert clone(older).get_params() == arguments | {last.name: last.default}


def test_subclasses_with_their_own_constructors_round_trip():
    X, y = stored_data(60, 1)
    model = OneMarker().fit(X, y)
    del model.tol  # as if stored before the parent had this argument
    loaded = pickle.loads(pickle.dumps(model))
    assert (type(loaded), type(loaded.method)) == (OneMarker, FewNodes)
    assert loaded.get_params() == {"formula": ALBUMIN}
    assert loaded.summary().equals(model.summary())
    np.testing.assert_allclose(loaded.fit(X, y).params_, model.params_)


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


def test_a_model_records_the_version_that_stored_it(model):
    assert model.__getstate__()["skjoint_version"] == skjoint.__version__
    assert skjoint.__version__.encode() in pickle.dumps(model)


def test_a_newer_format_is_refused(model):
    with pytest.raises(ValueError, match="newer version: upgrade skjoint"):
        MultivariateJointModel().__setstate__(model.__getstate__() | {"skjoint_format": 99})
