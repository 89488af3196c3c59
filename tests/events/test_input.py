"""Untidy and mistaken histories. Any warning that a test does not expect fails it."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from skjoint import DataWarning, MultivariateJointModel, likelihood_ratio_test
from skjoint.model_selection import cross_validate_dynamic
from tests.cases import shift_in_se
from tests.events.cohorts import MARKER, draw, target

AT = {"landmark": 1.5, "times": [2, 3]}
BOTH = {"recurrent": "admitted", "state_col": "state"}
X, y = draw()
EVENT_ONLY = X["level"].isna()


def fit(frame=X, survival="age", **options):
    model = MultivariateJointModel(MARKER, survival, cause_names=["death"], **BOTH)
    return model.set_params(**options).fit(frame, target(frame))


def with_row(subject, **values):
    row = X[X["id"] == subject].tail(1).assign(level=np.nan, admitted=0).assign(**values)
    return pd.concat([X, row], ignore_index=True)


def other_state(subject):
    return {"well": "ill", "ill": "well"}[X["state"][X["id"] == subject].iloc[-1]]


def with_rare_state():
    last = X[X["id"] == 7].iloc[-1]
    return with_row(7, time=(last["time"] + last["end"]) / 2, state="coma")


@pytest.fixture(scope="module")
def tidy():
    return fit()


def test_processes_are_named_in_the_users_words(tidy):
    assert list(tidy.states_) == ["ill", "well", "death"]
    moves = ["ill -> death", "well -> death", "ill -> well", "well -> ill"]
    assert list(tidy.processes_) == [*moves, "admitted"]


@pytest.mark.parametrize(
    ("change", "states"),
    [
        ({"state": X["state"] == "well"}, ["0", "1"]),
        ({"state": X["state"].map({"ill": 2, "well": 10})}, ["2", "10"]),
        ({"state": X["state"].map({"ill": 0.0, "well": 1.0})}, ["0", "1"]),
        ({"state": pd.Categorical(X["state"], ["well", "unused", "ill"])}, ["well", "ill"]),
        ({"state": X["state"].astype("string")}, ["ill", "well"]),
        ({"admitted": X["admitted"].where(X["admitted"] == 1)}, ["ill", "well"]),
        ({"admitted": (X["admitted"] == 1).astype("boolean").where(EVENT_ONLY)}, ["ill", "well"]),
        ({"admitted": (X["admitted"] == 1).where(EVENT_ONLY)}, ["ill", "well"]),
        ({"age": X["age"].mask(EVENT_ONLY)}, ["ill", "well"]),
    ],
)
def test_the_spelling_and_order_of_rows_change_nothing(tidy, change, states):
    frame = X.assign(**change).sample(frac=1, random_state=0)
    model = fit(frame, se=None)
    assert list(model.states_[:2]) == states
    assert model.log_likelihood_ == pytest.approx(tidy.log_likelihood_, abs=1e-2)
    np.testing.assert_allclose(
        model.predict_expected_events(frame[frame["id"] == 3], **AT),
        tidy.predict_expected_events(X[X["id"] == 3], **AT),
        rtol=5e-3,
    )


def test_a_subject_may_have_no_measurement():
    frame = X.assign(level=X["level"].mask(X["id"] == 3))
    frame = frame[(frame["id"] != 3) | EVENT_ONLY | (frame["time"] == 0)]
    model = fit(frame)
    events = model.event_residuals(frame, target(frame))["event"]
    assert events[3, "admitted"] == X["admitted"][X["id"] == 3].sum() > 0
    assert np.isfinite(model.predict_state_probabilities(frame[frame["id"] == 3], **AT)).all()


def test_nothing_after_the_landmark_leaks(tidy):
    new = X[X["id"] < 15]
    late = new["time"] > AT["landmark"]
    spoiled = new.assign(state=new["state"].mask(late, "coma"), admitted=new["admitted"] + late)
    for predict in tidy.predict_state_probabilities, tidy.predict_expected_events:
        np.testing.assert_array_equal(predict(spoiled, **AT), predict(new[~late], **AT))


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (with_row(7, time=0.01, state=None), "missing state for subject 7.*ffill"),
        (with_row(7, state=other_state(7)), "two states at one time for subject 7.*Give"),
        (with_row(7, time=9, state=other_state(7)), "move after the terminal.*subject 7.*drop"),
        (with_row(7, time=9, admitted=1), "event after the terminal.*subject 7.*drop"),
        (with_row(7, admitted=2), "is 2.* for subject 7.*running count"),
        (X.assign(admitted=0), "marks no event.*leave recurrent= out"),
        (X.replace({"state": {"ill": "death"}}), "name of a cause.*belong in y"),
        (with_rare_state(), "coma.*only 1 event for its.*fewer terms"),
    ],
)
def test_mistakes_are_named(frame, message):
    with pytest.raises(ValueError, match=message):
        fit(frame)


def test_an_unknown_state_in_new_data(tidy):
    new = X[X["id"] == 7].replace({"state": {"well": "wel"}})
    with pytest.raises(ValueError, match=r"unknown state 'wel' for subject 7.*'well'.*Recode"):
        tidy.predict_state_probabilities(new, **AT)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"survival": {"death": "age"}}, "needs one for each.*ill -> well.*None"),
        ({"association": {"well -> il": "value"}}, "no marker and no process.*well -> ill"),
        ({"method": "laplace"}, "cannot fit recurrent=.*auto"),
        ({"state_col": "stat"}, "stat.*state"),
        (
            {"entry_col": "entry", "truncation": "population", "baseline": "weibull"},
            "population.*state|state.*population",
        ),
    ],
)
def test_mistaken_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        fit(X.assign(entry=X["end"] / 10), **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too few to estimate")
def test_a_fold_may_lack_a_rare_state():
    frame = with_rare_state()
    frame.loc[frame["id"] == 7, "cause"] = 0
    terms = dict.fromkeys(["death", "admitted", "well -> ill"], "age")
    terms |= dict.fromkeys(["ill -> well", "ill->coma", "well->coma"])
    model = fit(frame, terms, association={key: value and "value" for key, value in terms.items()})
    assert "coma" in model.states_
    with pytest.warns(DataWarning, match="coma.*lack a rare state"):
        scores = cross_validate_dynamic(
            model, frame, target(frame), landmarks=[0.1], horizons=[3], cv=2, metrics="brier"
        )
    assert scores["score"].between(0, 0.3).all()


def test_a_move_that_fit_never_saw():
    one_way = X.assign(state=X["state"].eq("ill").groupby(X["id"]).cummax())
    model = fit(one_way, se=None)
    with pytest.warns(DataWarning, match="left a state in a way that fit never saw"):
        chances = model.predict_state_probabilities(X.assign(state=X["state"] == "ill"), **AT)
    np.testing.assert_allclose(chances.sum(axis=1), 1)


@pytest.mark.slow
def test_likelihood_ratios_need_the_same_events(tidy):
    terms = dict.fromkeys(["death", "admitted", "well -> ill"], "age") | {"ill -> well": None}
    assert likelihood_ratio_test(fit(survival=terms, se=None), tidy).df == 1
    for baseline in "cox", "weibull":
        full = fit(baseline=baseline, se=None)
        for left_out in ["recurrent"], ["state_col"], BOTH:
            reduced = clone(full).set_params(**dict.fromkeys(left_out)).fit(X, y)
            with pytest.raises(ValueError, match="different events"):
                likelihood_ratio_test(reduced, full)
    fewer = X.assign(urgent=X["admitted"] * (X["time"] < 3))
    reduced = fit(fewer, None, recurrent="urgent", baseline="weibull", se=None)
    with pytest.raises(ValueError, match="different events"):
        likelihood_ratio_test(reduced, full)


@pytest.mark.parametrize(("method", "left_out"), [("laplace", "recurrent"), ("mcem", "state_col")])
def test_the_published_methods_come_close(method, left_out):
    exact = fit(**{left_out: None})
    other = clone(exact).set_params(method=method, random_state=0).fit(X, y)
    assert shift_in_se(exact, other) < 1
