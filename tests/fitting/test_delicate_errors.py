"""Standard errors hold where a rule's or the grid's small errors are magnified."""

import numpy as np
import pytest
from sklearn.base import clone

from benchmarks.random_models import random_cohort
from skjoint import AdaptiveQuadrature
from skjoint._engine.information import choice
from tests.cases import shift_in_se


def test_errors_of_a_vague_association_are_those_of_a_dense_rule():
    X, y, model = random_cohort(35, (80, 401), with_options=True)
    dense = clone(model).set_params(method=AdaptiveQuadrature(n_nodes=41))
    assert shift_in_se(model.fit(X, y), dense.fit(X, y)) < 0.015
    np.testing.assert_allclose(model.summary()["se"], dense.summary()["se"], rtol=0.015)


@pytest.mark.slow
def test_far_nodes_at_which_the_grid_fails_do_not_reach_the_errors(monkeypatch):
    """With ``value:time`` a far node's hazard is steep, and its integral can cancel by chance."""
    X, y, model = random_cohort(253, (80, 401), with_options=True)
    errors = []
    for tolerance in 0.004, 0.00006:
        monkeypatch.setattr(choice, "_TOLERANCES", np.array([tolerance]))
        errors.append(model.fit(X, y).summary()["se"])
    np.testing.assert_allclose(*errors, rtol=0.02)
