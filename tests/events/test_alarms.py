"""Warnings and limits that concern moves and recurrences, and their rows under permutation."""

import numpy as np
import pandas as pd
import pytest

from skjoint import MultivariateJointModel
from skjoint.model_selection import nest_visits
from tests.data.test_data_warnings import review
from tests.events.cohorts import MARKER, draw, target

X, y = draw()
BOTH = {"recurrent": "admitted", "state_col": "state"}


def found_at_visits():
    """Date each move and recurrence to the next visit."""
    visits = X[X["level"].notna()].copy()
    total = X.groupby("id")["admitted"].cumsum()[visits.index]
    return visits.assign(admitted=1 * (total.groupby(visits["id"]).diff() > 0))


@pytest.mark.parametrize("baseline", ["cox", "weibull"])
def test_ties_are_reported_by_process(baseline):
    visits = found_at_visits()
    said = review(visits, target(visits), MARKER, baseline=baseline, **BOTH)
    tied = [message.split("'")[1] for message in said if "heavily tied" in message]
    assert tied == ["ill -> well", "well -> ill", "admitted"]
    assert review(X, y, MARKER, baseline=baseline, **BOTH) == []


def test_rows_at_recurrences_alone_are_not_late_entry():
    ends = X.groupby("id").tail(1).assign(time=lambda d: d["end"], admitted=0)
    rows = pd.concat([X[X["admitted"] == 1], ends]).sort_values(["id", "time"])
    rows["level"] = np.random.default_rng(0).normal(size=len(rows))
    assert review(rows, target(rows), MARKER, recurrent="admitted") == []
    aged = rows.assign(time=rows["time"] + 60, end=rows["end"] + 60)
    assert "entry_col" in review(aged, target(aged), MARKER, recurrent="admitted")[0]


def test_the_default_name_of_the_cause_can_be_freed():
    frame = X.replace({"state": {"ill": "event"}})
    with pytest.raises(ValueError, match="cause_names="):
        review(frame, y, MARKER, state_col="state")
    assert review(frame, y, MARKER, cause_names=["death"], state_col="state") == []


def test_a_recurrent_process_may_be_called_event():
    assert review(X.rename(columns={"admitted": "event"}), y, MARKER, recurrent="event") == []


@pytest.mark.parametrize(("count", "message"), [(5000, "at most 100"), (60, "at most 150")])
def test_too_many_states_or_moves_are_refused(count, message):
    states = np.random.default_rng(0).integers(count, size=len(X))
    with pytest.raises(ValueError, match=f"'state'.*{message}"):
        review(X.assign(state=states), y, MARKER, None, association=None, state_col="state")


@pytest.mark.parametrize("admitted", [X["admitted"], X["admitted"] == 1, 1])
def test_permuting_an_unused_marker_changes_no_prediction(admitted):
    frame = X.assign(entry=np.where(X["time"] == 0, 0.0, np.nan))
    model = MultivariateJointModel(MARKER, association=None, entry_col="entry", se=None, **BOTH)
    model.fit(frame, y)
    rows = frame.assign(admitted=admitted)
    nested, _ = nest_visits(rows, y)
    nested = nested[nested["end"] > 2]
    moved = nested.assign(level=nested["level"].sample(frac=1, random_state=0).to_numpy())
    expected, found = (model.predict(one, landmark=2, horizon=3) for one in (nested, moved))
    np.testing.assert_allclose(found, expected, atol=1e-6)
