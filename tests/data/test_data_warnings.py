"""Each likely mistake gives one warning, and the ordinary data next to it give none."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

from skjoint import DataWarning, MultivariateJointModel, bootstrap, make_target
from skjoint._data.alarms.rows import warn_of_outcomes_without_visits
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
        warn_of_outcomes_without_visits(y, X.index, training.visits.ids, schema.id_col)
        specification = fit_specification(request, training, schema, model.after_event)
        review_training_set(X, training, specification)
    return [str(warning.message) for warning in seen]


def ending(time):
    return make_target(y["event"], time)


def with_value(name, value, rows):
    return X.assign(**{name: X[name].mask(rows, value)})


def doubled(rows):
    return {"X": pd.concat([X, X[rows]]), "y": OUTCOMES}


def covariate(values):
    return {"X": X.assign(z=values), "survival": "z"}


def at_sixty(association):
    late = {"X": X.assign(time=X["time"] + 60, entry=60), "y": ending(y["time"] + 60)}
    return late | {"entry_col": "entry", "association": association}


def floored(floor, limit, decimals=15, side="lower"):
    """Log bilirubin with a floor, or its negative with a ceiling, rounded for storage."""
    values = np.maximum(np.log(X["bili"]), floor).round(decimals) * (1 if side == "lower" else -1)
    marker = f"v | limits({side}={limit}) ~ time + (1 | id)"
    return {"X": X.assign(v=values, floor=floor), "markers": marker}


EARLY = {"X": X[X["time"] < 1.1], "y": OUTCOMES}
ENDED = make_target(CAUSES, y["time"])[CAUSES > 0]
NOISE = np.random.default_rng(0).uniform(-0.5, 0, len(X))
MISTAKES = {
    "rounded limit": (floored(np.log(0.95), "log(0.95)", 2), "piled up inside its lower"),
    "rounded upper limit": (floored(np.log(0.95), "-log(0.95)", 2, "upper"), "inside its upper"),
    "limit out of reach": (floored(0, "-3"), "piled up"),
    "two assays": (floored(np.log(0.95 + 0.5 * X["drug"]), "floor", 2), "piled up"),
    "a limit for each row": (floored(NOISE + 0.5, "floor", 2), "piled up"),
    "999 under a log": ({"X": with_value("bili", 999, X.index % 20 == 0)}, "999.0 for subjects"),
    "999 in most rows": ({"X": with_value("bili", 999, X.index % 4 > 0)}, "999.0 for subjects"),
    "-99": ({"X": with_value("age", -99, X["id"] % 9 == 0)}, "'age' is -99.0"),
    "two codes": (covariate(X["age"].mask(X["id"] < 30, 998 + X["id"] % 2)), "998.0, 999.0"),
    "9 beside 0 and 1": (covariate(X["drug"].mask(X["id"] < 30, 9)), "'z' is 9.0"),
    "another code": (covariate(X["age"].mask(X["id"] < 30, 1000)), "'z' is 1000.0"),
    "early visits": (EARLY | {"association": "value"}, "rests on extrapolation"),
    "early visits, a smooth baseline": (
        EARLY | {"markers": ALBUMIN, "association": "value", "baseline": "weibull"},
        "rests on extrapolation",
    ),
    "average from birth": (at_sixty("average"), "nobody was seen"),
    "area from birth": (at_sixty("area"), "nobody was seen"),
    "long lag": (at_sixty("value(lag=10)"), "nobody was seen"),
    "a cause called censored": (
        {"X": X[CAUSES > 0], "y": ENDED, "cause_names": ["censored", "death"]},
        "subtract 1",
    ),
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
    "early visits, shared effects": EARLY | {"association": "shared"},
    "early visits, a level": EARLY | {"markers": ALBUMIN, "association": "value"},
    "early visits, a steady slope": EARLY | {"association": "slope"},
    "visits for five years": {"X": X[X["time"] < 5.1], "y": OUTCOMES, "association": "value"},
    "named causes": {"X": X[CAUSES > 0], "y": ENDED, "cause_names": ["death", "transplant"]},
    "recent average at 60": at_sixty("average(half_life=1)"),
    "short lag at 60": at_sixty("value(lag=0.5)"),
    "limit as stored": floored(np.log(0.7), "log(0.7)"),
    "limit never reached": floored(-np.inf, "-9"),
    "a code that the formula handles": covariate(X["age"].mask(X["id"] % 9 == 0, 999))
    | {"survival": "I(z == 999) + ifelse(z == 999, 0, z)"},
    "a dose of 99": covariate(33 * (X["id"] % 4)),
    "ages up to 99": covariate((X["age"] + 25).round().clip(upper=99)),
    "a score from -1": covariate(X["id"] % 5 - 1),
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


def test_a_growing_marker_is_plausible_at_an_early_landmark():
    rng = np.random.default_rng(0)
    subject, time = np.divmod(np.arange(40 * 30), 30)
    level = 1 + rng.random(40)[subject] + 10 * time + rng.random(len(time))
    visits = pd.DataFrame({"id": subject, "time": time, "level": level})
    outcomes = make_target(np.arange(40) % 2 == 0, 30 + rng.random(40))
    model = MultivariateJointModel("level ~ time + (1 | id)", se=None).fit(visits, outcomes)
    assert np.isfinite(model.predict(visits, landmark=0)).all()
    with pytest.warns(DataWarning, match="'level'"):
        model.predict(visits.eval("level = level / 10"), landmark=0)


def test_an_earlier_entry_is_no_extrapolation():
    late = X.assign(entry=0.05 + X["id"] / 1e4)
    model = MultivariateJointModel(ALBUMIN, entry_col="entry", se=None).fit(late, y)
    assert np.isfinite(model.predict(late.assign(entry=0), landmark=1)).all()


def test_start_stop_rows_are_not_late_entry():
    stops = X[X["time"] > 0].eval("time = time + 3")
    stops["start"] = stops.groupby("id")["time"].shift().fillna(0)
    ends = make_target(y["event"], y["time"] + 3)[X["time"] > 0]
    assert review(stops, ends) == []
    assert "entry_col" in review(stops.drop(columns="start"), ends)[0]


def test_values_after_the_landmark_raise_no_alarm(stored):
    changed = with_value("albumin", 999, X["time"] > 2)
    np.testing.assert_array_equal(*(stored.predict(Z, landmark=2) for Z in (X, changed)))


def test_group_codes_in_text_are_not_silently_given_a_slope(pbc):
    X, y = pbc
    X = X.assign(ward=(X["id"] % 4).astype(str))
    model = MultivariateJointModel("albumin ~ time + (1 | id)", "ward")
    with pytest.warns(DataWarning, match=r"'ward' holds the text .* write C\(ward\)"):
        model.fit(X, y)
    model.fit(X.astype(str), y)  # a file that was read wholly as text says nothing of groups
    model.set_params(survival="as.numeric(ward)").fit(X, y)
    assert len(model.set_params(survival="C(ward)").fit(X, y).summary().loc["hazard"]) == 3
