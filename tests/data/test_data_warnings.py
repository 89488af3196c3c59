"""Each likely mistake gives one warning, and the ordinary data next to it give none."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

from skjoint import DataWarning, MultivariateJointModel, bootstrap, make_target
from skjoint._design.data_review import review_training_set
from skjoint._design.freezing import fit_specification
from skjoint._design.training import read_training_set
from skjoint.datasets import load_pbc
from skjoint.metrics import auc_scorer

BILI = "log(bili) ~ time + (1 + time | id)"
ALBUMIN = "albumin ~ time + (1 | id)"
X, y = load_pbc()
OUTCOMES = pd.DataFrame(y, index=X["id"]).groupby("id").first()
CAUSES = load_pbc(competing_risks=True)[1]["event"]


def review(X=X, y=y, markers=BILI, survival="age", **options):
    """Return the warnings that ``fit`` would give before it estimates anything."""
    model = MultivariateJointModel(markers, survival, **options)
    request = model._request()
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", DataWarning)
        training, schema = read_training_set(X, y, request.schema, model.after_event)
        specification = fit_specification(request, training, schema, model.after_event)
        review_training_set(X, y, training, specification)
    return [str(warning.message) for warning in seen]


def ending(time):
    return make_target(y["event"], time)


def with_value(name, value, rows):
    return X.assign(**{name: X[name].mask(rows, value)})


def doubled(rows):
    return {"X": pd.concat([X, X[rows]]), "y": OUTCOMES}


def covariate(values):
    return {"X": X.assign(z=values), "survival": "z"}


MISTAKES = {
    "ties": ({"y": ending(np.ceil(y["time"] / 3) * 3)}, "heavily tied"),
    "event time": ({"X": X.assign(time=y["time"])}, "time_col="),
    "months": (covariate(12 * X["time"]) | {"survival": "z:drug"}, "'z' is a function"),
    "square": (covariate(X["time"] ** 2), "'z' is a function"),
    "current age": (covariate(X["age"] + X["time"]), "'z' is a function"),
    "y in days": ({"y": ending(y["time"] * 365.25)}, "different units"),
    "y in months": ({"y": ending(y["time"] * 12)}, "different units"),
    "kept": ({"X": X.assign(time=12 * X["time"]), "after_event": "keep"}, "different units"),
    "dropped": ({"X": X.assign(time=12 * X["time"]), "after_event": "drop"}, "different units"),
    "age": ({"X": X.eval("time = time + age"), "y": ending(y["time"] + X["age"])}, "entry"),
    "calendar": ({"X": X.eval("time = time + 1980"), "y": ending(y["time"] + 1980)}, "entry"),
    "no visits": ({"X": X[X["id"] > 17], "y": OUTCOMES}, "for 17 of its ids"),
    "all doubled": (doubled(X["id"] > 0), f"{2 * len(X)} rows"),
    "one doubled": (doubled(X["id"] == 2), "for subject 2."),
    "status 1, 2": ({"y": make_target(y["event"] + 1, y["time"])}, "no one is censored"),
    "status 1, 2, 3": ({"y": make_target(CAUSES + 1, y["time"])}, "no one is censored"),
    "marker in hazard": ({"survival": "log(bili):drug"}, "'bili' is a marker"),
    "outlying marker": (
        {"X": with_value("albumin", 35, X.index == 3), "markers": ALBUMIN},
        "albumin is 35.0 for subject 2,",
    ),
    "outlying covariate": ({"X": with_value("age", 999, X["id"] == 7)}, "999.0 for subject 7,"),
}
ORDINARY = {
    "changing covariate": {"survival": "age + log(protime)"},
    "skewed markers": {"markers": [f"{m} ~ time + (1 | id)" for m in ("bili", "protime")]},
    "monthly times": {"y": ending(np.ceil(y["time"] * 12) / 12)},
    "early visits only": {"X": X[X["time"] < 1.1], "y": OUTCOMES},
    "a switch": covariate((X["time"] > X["id"] % 5) * 1.0),
    "rare covariate": covariate((X["id"] < 3) * 1.0),
    "one stray copy": doubled(X.index == 3),
    "replicates": {"X": pd.concat([X, X.eval("bili = 1.1 * bili")]), "y": OUTCOMES},
    "everyone fails": {"y": make_target(np.ones(len(y)), y["time"])},
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_gives_one_warning(name):
    arguments, words = MISTAKES[name]
    (message,) = review(**arguments)
    assert words in message
    assert "subject" in message


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_data_give_none(name):
    assert review(**ORDINARY[name]) == []


@pytest.mark.parametrize("name", ["time", "id"])
def test_a_missing_key_column_names_its_argument(name):
    with pytest.raises(ValueError, match=f"{name}_col="):
        review(X.rename(columns={name: "other"}))


def test_fit_warns_and_bootstrap_replicates_do_not():
    coarse = ending(np.ceil(y["time"] / 3) * 3)
    with pytest.warns(DataWarning, match="tied"):
        model = MultivariateJointModel(ALBUMIN).fit(X, coarse)
    assert bootstrap(model, X, coarse, n_resamples=2, random_state=0).n_failed == 0


@pytest.fixture(scope="module")
def stored():
    model = MultivariateJointModel([ALBUMIN, "log(bili) ~ time + (1 | id)"], "age + drug")
    return pickle.loads(pickle.dumps(model.fit(X, y)))


@pytest.mark.parametrize(
    "change", ["albumin = albumin * 10", "albumin = albumin / 10", "age = age * 12", "drug = 2"]
)
def test_one_patient_in_other_units(stored, change):
    with pytest.warns(DataWarning, match=f"'{change.split()[0]}'.*subject 5"):
        stored.predict(X[X["id"] == 5].eval(change), landmark=3)


def test_scores_notice_other_units(stored):
    for score in (stored.score, lambda *data: auc_scorer(2, 6)(stored, *data)):
        with pytest.warns(DataWarning, match="'bili'"):
            score(X.eval("bili = bili * 17.1"), y)


def test_values_after_the_landmark_raise_no_alarm(stored):
    changed = with_value("albumin", 999, X["time"] > 2)
    np.testing.assert_array_equal(*(stored.predict(Z, landmark=2) for Z in (X, changed)))
