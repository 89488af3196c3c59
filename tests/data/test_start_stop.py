"""(start, stop] rows, against statsmodels' Cox model of the same rows."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg

from skjoint import DataWarning, MultivariateJointModel, from_start_stop

NAMES = {"id_col": "id", "start": "start", "stop": "stop", "event": "died"}


@pytest.fixture
def spells():
    return pd.DataFrame(
        {
            "id": ["a", "a", "a", "b", "b"],
            "start": [0, 2, 5, 0, 4],
            "stop": [2, 5, 6, 4, 9],
            "died": [0, 0, 2, 0, 0],
            "dose": [10, 20, 30, 40, 50],
            "fall": [1, 1, 0, 0, 1],
            "state": ["ill", "well", "well", "well", "ill"],
            "weight": [61.0, 62, 63, 71, 72],
        }
    )


def test_covariates_hold_from_the_start_and_the_rest_belongs_at_the_stop(spells):
    at_stop = {"recurrent": "fall", "state": "state", "markers": "weight", "initial_state": "well"}
    X, y = from_start_stop(spells.iloc[[3, 2, 0, 4, 1]], **NAMES, **at_stop)
    own = X[X["id"] == "a"]
    assert own["time"].tolist() == [0, 2, 5, 6]
    assert own["dose"].tolist() == [10, 20, 30, 30]
    assert own["fall"].tolist() == [0, 1, 1, 0]
    assert own["state"].tolist() == ["well", "ill", "well", "well"]
    np.testing.assert_array_equal(own["weight"], [np.nan, 61, 62, 63])
    assert y.tolist() == [(0, 9)] * 3 + [(2, 6)] * 4


def test_the_fit_is_the_cox_model_of_the_rows(pbc):
    X, y = pbc
    stop = X.groupby("id")["time"].shift(-1)
    rows = X.assign(stop=np.where(stop.isna(), y["time"], stop), died=y["event"] & stop.isna())
    rows = rows.rename(columns={"time": "start"})
    model = MultivariateJointModel([], "log(bili) + age").fit(*from_start_stop(rows, **NAMES))
    columns = np.column_stack([np.log(rows["bili"]), rows["age"]])
    # statsmodels counts a row as at risk at its entry too.
    other = PHReg(rows["stop"], columns, rows["died"], entry=rows["start"] + 1e-7).fit()
    np.testing.assert_allclose(model.params_, other.params, rtol=1e-5)
    np.testing.assert_allclose(model.summary()["se"], other.bse, rtol=1e-4)


@pytest.mark.parametrize(
    ("column", "value", "reason"),
    [
        ("start", 3, "overlap for subject 'b'"),
        ("start", 5, "gap between the rows of subject 'b'"),
        ("stop", 4, "no length.*subject 'b'"),
        ("stop", np.nan, "'stop' is missing or infinite for subject 'b'"),
        ("died", -1, "'died' is -1.* for subject 'b'"),
    ],
)
def test_rows_that_do_not_join_up_are_refused(spells, column, value, reason):
    spells[column] = [*spells[column][:4], value]
    with pytest.raises(ValueError, match=reason):
        from_start_stop(spells, **NAMES)


def test_a_status_on_every_row_is_refused(spells):
    with pytest.raises(ValueError, match="before the last row of subject 'a'"):
        from_start_stop(spells.assign(died=[1, 1, 1, 0, 0]), **NAMES)


def test_a_late_start_becomes_an_entry(spells):
    with pytest.warns(DataWarning, match="entry_col='entry'"):
        X, _ = from_start_stop(spells.iloc[1:], **NAMES)
    assert X["entry"].tolist() == [2, 2, 0, 0]


def test_first_states_that_differ_may_hide_a_move(spells):
    with pytest.warns(DataWarning, match="Give initial_state="):
        from_start_stop(spells, **NAMES, state="state")
