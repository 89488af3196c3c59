"""Trials, limits and offsets belong to their marker's measurements."""

import numpy as np
import pytest
from scipy import special

from skjoint import GLMMJointModel
from skjoint.datasets import make_joint_data
from skjoint.model_selection import nest_visits

X, y = make_joint_data(80, random_state=0)
rng = np.random.default_rng(0)
X["n"] = rng.integers(3, 30, len(X))
X["k"] = rng.binomial(X["n"], special.expit(X["y"] / 3 - 1))
LEFT_SIDES = {"binomial": "k | trials(n) ~ time", "poisson": "k ~ time + offset(log(n))"}


@pytest.fixture(scope="module", params=LEFT_SIDES)
def model(request):
    formula = f"{LEFT_SIDES[request.param]} + (1 | id)"
    return GLMMJointModel(formula, families=request.param, se=None, landmark=2).fit(X, y)


def test_a_permuted_marker_takes_them_along(model):
    nested = nest_visits(X, y)[0]
    order = np.random.default_rng(1).permutation(len(nested))
    expected = model.predict(nested)
    moved = nested.assign(k=nested["k"].to_numpy()[order])
    np.testing.assert_allclose(model.predict(moved), expected[order], atol=1e-6)
    moved = nested.assign(n=nested["n"].to_numpy()[order])
    np.testing.assert_allclose(model.predict(moved), expected, atol=1e-6)


def test_new_ones_are_used_and_are_no_extrapolation(model):
    larger = X.assign(n=100 * X["n"])
    nested = nest_visits(X, y)[0].assign(n=nest_visits(larger, y)[0]["n"])
    np.testing.assert_allclose(model.predict(nested), model.predict(larger), atol=1e-6)
