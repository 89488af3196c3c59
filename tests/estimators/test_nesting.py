"""Likelihood ratios between models whose trials, limits, offsets or knots differ."""

import pickle

import numpy as np
import pytest
from scipy import special

from skjoint import GLMMJointModel, likelihood_ratio_test
from skjoint.datasets import make_joint_data

X, y = make_joint_data(80, random_state=0)
rng = np.random.default_rng(0)
chance = special.expit(X["y"] / 3 - 1)
X = X.assign(n=rng.integers(3, 9, len(X)), eight=8, weeks=rng.integers(1, 5, len(X)))
X = X.assign(k=rng.binomial(X["n"], chance), count=rng.poisson(3 * X["weeks"] * chance))
X = X.assign(low=(X["y"] - X["y"].median()).clip(lower=0) / 5, days=7 * X["weeks"])
WEEKS = "count ~ time + offset(log(weeks))"


def fit(formula, survival=None):
    family = {"k": "binomial", "count": "poisson", "low": "gaussian"}[formula.split()[0]]
    model = GLMMJointModel(f"{formula} + (1 | id)", survival, families=family, se=None)
    return model.set_params(association=None).fit(X, y)


def compare(small, large):
    return likelihood_ratio_test(fit(small), fit(large, "x1"))


@pytest.fixture(scope="module")
def statistic():
    """Without an association, the test of x1 does not depend on the marker."""
    return compare("low ~ time", "low ~ time").statistic


@pytest.mark.parametrize(
    ("small", "large", "words"),
    [
        ("low | limits(lower=0) ~ time", "low ~ time", "lower limit of low"),
        ("k | trials(8) ~ time", "k | trials(n) ~ time", "trials of k"),
    ],
)
def test_likelihoods_of_different_data_are_refused(small, large, words):
    with pytest.raises(ValueError, match=words):
        compare(small, large)


@pytest.mark.parametrize(
    ("small", "large"),
    [
        ("k | trials(8) ~ time", "k | trials(eight) ~ time"),
        ("low | limits(upper=50) ~ time", "low ~ time"),
        (WEEKS, "count ~ time + offset(log(days))"),
    ],
)
def test_the_same_likelihood_in_other_words_is_accepted(statistic, small, large):
    assert compare(small, large).statistic == pytest.approx(statistic, abs=0.01)


def test_another_offset_warns_unless_it_is_a_term():
    with pytest.warns(UserWarning, match="differ in the offset of count"):
        compare("count ~ time", WEEKS)
    assert compare(WEEKS, "count ~ time + log(weeks)").df == 2


def test_a_fit_stored_without_the_values_is_judged_by_its_formula(statistic):
    old = pickle.loads(pickle.dumps(fit("k | trials(eight) ~ time")))
    old._fit.fingerprints[:] = [one for one in old._fit.fingerprints if one.role != "known"]
    same = likelihood_ratio_test(old, fit("k | trials(eight) ~ time", "x1"))
    assert same.statistic == pytest.approx(statistic, abs=0.01)
    with pytest.warns(UserWarning, match="stored without the values"):
        likelihood_ratio_test(old, fit("k | trials(8) ~ time", "x1"))


def test_default_knots_that_moved_warn():
    small = fit("low ~ time", "ns(x1, 2)")
    with pytest.warns(UserWarning, match="place the knots"):
        likelihood_ratio_test(small, fit("low ~ time", "ns(x1, 2) + weeks"))
    assert likelihood_ratio_test(small, fit("low ~ time", "ns(x1, 2) + x2")).df == 1
