"""Quantile residuals are standard normal under a true model, and not under a wrong one."""

import numpy as np
import pytest
from scipy import stats

from skjoint import GLMMJointModel, plotting
from skjoint._model.families import FAMILIES
from skjoint.datasets import make_joint_data


def simulated(n_subjects=300, **options):
    """Few visits each, so that residuals at the posterior mean would be visibly shrunk."""
    options = {"markers": "y ~ time + (1 | id)", "survival": None, "visits": (0, 1, 2)} | options
    X, y, truth = make_joint_data(n_subjects, **options, return_truth=True, random_state=1)
    return truth.model.set_params(se=None), X, y


def assert_standard_normal(residuals):
    assert stats.kstest(residuals, "norm").pvalue > 0.01
    assert residuals.std() == pytest.approx(1, abs=0.07)
    pairs = residuals.to_frame().assign(before=residuals.groupby(level=0).shift())
    assert abs(pairs.corr().iloc[0, 1]) < 0.12


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_standard_normal_in_every_family(family):
    left = "y | trials(7)" if family == "betabinomial" else "y"
    model, X, y = simulated(markers=f"{left} ~ time + (1 | id)", families=family)
    assert_standard_normal(model.fit(X, y).quantile_residuals(X, y))


@pytest.mark.parametrize(
    "options",
    [{"dispersion": "~ 1 + (1 | id)"}, {"interval_censored": True}, {"association": None}],
    ids=str,
)
def test_standard_normal_with_other_posteriors(options):
    model, X, y = simulated(**options)
    assert_standard_normal(model.fit(X, y).quantile_residuals(X, y))


@pytest.mark.parametrize(
    ("family", "left"),
    [
        ("gaussian", "y | limits(lower=0.5, upper=2.5)"),
        ("student", "y | limits(lower=0.5)"),
        ("binomial", "y | trials(7)"),
    ],
)
def test_standard_normal_with_limits_and_trials(family, left):
    model, X, y = simulated(markers=f"{left} ~ time + (1 | id)", families=family)
    assert X["y"].value_counts(normalize=True).max() > 0.15
    assert_standard_normal(model.fit(X, y).quantile_residuals(X, y))


def test_a_wrong_family_shows_and_the_seed_rules():
    _, X, y = simulated(families="negbin", params={"mean": [3, 0], "dispersion": [0]})
    model = GLMMJointModel("y ~ time + (1 | id)", families="poisson", se=None).fit(X, y)
    first, again, other = (model.quantile_residuals(X, y, random_state=s) for s in (1, 1, 2))
    assert first.std() > 2
    assert np.isfinite(first).all()
    assert first.equals(again)
    assert not first.equals(other)
    assert first.index.equals(model.marker_residuals(X, y).index)
    ax = plotting.plot_residuals(model, X, y, "quantile", random_state=1)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.sort(first))
