"""A posterior with two peaks, in four dimensions, against a dense grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skjoint._prediction import rules
from skjoint.datasets import make_joint_data

MARKERS = [f"{name} ~ time + (1 + time | id)" for name in "ab"]
TIMES, VALUES = np.array([0, 0.1, 0.2, 0.3]), np.array([-0.6, -0.6, 0.6, 0.6])


@pytest.fixture(scope="module")
def model():
    """The markers are independent and do not reach the hazard, so each has its own posterior."""
    X, y, truth = make_joint_data(
        150,
        markers=MARKERS,
        families="student",
        survival=None,
        association=None,
        params={"mean": [0, 0, 0, 0], "dispersion": [-3.0, -3.0]},
        return_truth=True,
        random_state=0,
    )
    return truth.model.set_params(covariance="block", se=None).fit(X, y)


def patients(*values):
    frames = [
        pd.DataFrame({"id": at, "time": TIMES, "a": own, "b": 0.0}) for at, own in enumerate(values)
    ]
    return pd.concat(frames, ignore_index=True)


def on_a_grid(model):
    """Return the posterior mean of the first marker's level at time 0.3."""
    params = model.params_
    line = np.linspace(-8, 8, 801)
    effects = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    means = (effects + params["mean"]["a"].to_numpy()) @ [np.ones(4), TIMES]
    scale, df = np.exp(params["dispersion"]["a"].item() / 2), np.exp(params["shape"]["a"].item())
    prior = stats.multivariate_normal(cov=params["covariance"].to_numpy()[[[0, 1], [1, 2]]])
    weights = prior.pdf(effects) * stats.t.pdf(VALUES, df, means, scale).prod(axis=1)
    return weights @ means[:, -1] / weights.sum()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_second_peak_is_found(model, monkeypatch):
    def forecast(X):
        return (
            model.predict_trajectory(X, times=[0.3])["estimate"].xs("a", level="marker").to_numpy()
        )

    wanted, found = on_a_grid(model), forecast(patients(0.1, VALUES, VALUES, 0.2))
    monkeypatch.setattr(rules, "_LEAST_EFFECTIVE", 0)
    plain = forecast(patients(0.1, VALUES, VALUES, 0.2))
    np.testing.assert_allclose(found[1:3], wanted, atol=0.02)
    assert abs(plain[1] - wanted) > 0.1
    np.testing.assert_allclose(found[::3], plain[::3], rtol=1e-9)  # the others are left alone
