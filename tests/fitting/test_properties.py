"""Properties of seeded random models and cohorts."""

import warnings

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from benchmarks.random_models import random_cohort


def fit(model, X, y):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = clone(model).fit(X, y)
    return model, caught


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(16))
def test_a_fit_converges_or_warns_and_gives_probabilities(seed):
    X, y, model = random_cohort(seed, (40, 90))
    model, caught = fit(model.set_params(method="laplace" if seed % 4 == 3 else "auto"), X, y)
    assert model.converged_ != any(warning.category is ConvergenceWarning for warning in caught)
    assert not any(warning.category is RuntimeWarning for warning in caught)
    assert np.isfinite([*model.params_, model.log_likelihood_]).all()
    assert model.summary()["se"].notna().all() or any("NaN" in str(one.message) for one in caught)
    curves = model.predict_cumulative_incidence(X, landmark=1)
    np.testing.assert_allclose(curves.sum(axis=1), 1)
    assert (curves >= 0).all()
    assert (np.diff(curves[:, 0]) <= 0).all()
    assert (np.diff(curves[:, 1:]) >= 0).all()
