import pytest

from skjoint import MultivariateJointModel
from skjoint.datasets import load_pbc


def test_an_id_column_in_y_is_named_with_its_remedy():
    X, y = load_pbc()
    outcomes = X[["id"]].assign(event=y["event"], time=y["time"]).drop_duplicates()
    model = MultivariateJointModel("albumin ~ time + (1 | id)")
    with pytest.raises(ValueError, match=r"columns 'id', 'event', 'time'.*set_index"):
        model.fit(X, outcomes)
    model.fit(X, outcomes.set_index("id")[["event", "time"]])
