"""A posterior with two peaks, against a dense grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skjoint._prediction import histories, rescue
from skjoint._prediction.peaks import Peaks
from skjoint.datasets import make_joint_data

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TIMES = np.array([0, 0.1, 0.2, 0.3])


@pytest.fixture(scope="module", params=["a", "ab"])
def model(request):
    """The markers are independent and do not reach the hazard, so each has its own posterior."""
    names = request.param
    X, y, truth = make_joint_data(
        150,
        markers=[f"{name} ~ time + (1 + time | id)" for name in names],
        families="student",
        survival=None,
        association=None,
        params={"mean": [0, 0] * len(names), "dispersion": [-3.0] * len(names)},
        return_truth=True,
        random_state=0,
    )
    return truth.model.set_params(covariance="block", se=None).fit(X, y)


def forecast(model, *patients, column="estimate", n_draws=20):
    """Return the first marker's level at the last visit, for patients with these values of it."""
    X = pd.concat(
        pd.DataFrame({"id": at, "time": TIMES, "a": values, "b": 0.0})
        for at, values in enumerate(patients)
    )
    table = model.predict_trajectory(X, times=TIMES[-1:], n_draws=n_draws)
    return table[column].xs("a", level="marker").to_numpy()


def on_a_grid(model, values, times=TIMES, size=401):
    """Return the last levels and their posterior weights."""
    params = model.params_
    line = np.linspace(-6, 6, size)
    effects = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    means = (effects + params["mean"]["a"].to_numpy()) @ [np.ones(len(times)), times]
    scale, df = np.exp(params["dispersion"]["a"].item() / 2), np.exp(params["shape"]["a"].item())
    prior = stats.multivariate_normal(cov=params["covariance"].to_numpy()[[[0, 1], [1, 2]]])
    weights = prior.pdf(effects) * stats.t.pdf(values, df, means, scale).prod(axis=1)
    return means[:, -1], weights / weights.sum()


@pytest.mark.parametrize("gap", [0.6, 1.0, 1.6])
def test_a_second_peak_is_found_however_far(model, gap):
    values = gap * np.array([-1, -1, 1, 1])
    found = forecast(model, 0.1, values, values, 0.2)
    np.testing.assert_allclose(found[1:3], np.dot(*on_a_grid(model, values)), atol=0.02)
    np.testing.assert_allclose(found[[1, 3]], [*forecast(model, values), *forecast(model, 0.2)])


@pytest.mark.parametrize(("column", "share"), [("lower", 0.025), ("upper", 0.975)])
def test_a_band_spans_both_peaks(model, column, share):
    """The model has no standard errors, so a band's limits are quantiles of the posterior."""
    values = 1.6 * np.array([-1, -1, 1, 1])
    levels, weights = on_a_grid(model, values)
    found = forecast(model, 0.1, values, column=column, n_draws=200)
    assert weights[levels < found[1]].sum() == pytest.approx(share, abs=0.012)
    assert found[1] == pytest.approx(forecast(model, values, column=column, n_draws=200)[0])


@pytest.mark.parametrize("centre", [-0.05, 0, 0.05])
def test_a_low_bump_between_two_peaks_does_not_mislead(centre):
    """Two values lie far out on either side, and the prior makes a third peak midway."""
    X, y, truth = make_joint_data(
        300,
        markers="a ~ 1 + (1 | id)",
        families="student",
        survival=None,
        association=None,
        params={"mean": [0], "dispersion": [-4.0], "covariance": [1.0]},
        return_truth=True,
        random_state=0,
    )
    model = truth.model.set_params(se=None).fit(X, y)
    mean, log_variance, log_df, variance = (
        model.params_[block].item() for block in ("mean", "dispersion", "shape", "covariance")
    )
    residuals, b = centre + np.array([[3.3], [-3.3]]), np.linspace(-8, 8, 8001)
    weights = stats.t.pdf(residuals, np.exp(log_df), b, np.exp(log_variance / 2)).prod(axis=0)
    weights *= stats.norm.pdf(b, scale=np.sqrt(variance))
    wanted = np.average(b, weights=weights)
    spread = np.sqrt(np.average((b - wanted) ** 2, weights=weights))
    patient = pd.DataFrame({"id": 0, "time": [0, 0.1], "a": mean + residuals[:, 0]})
    found = model.predict_random_effects(patient).to_numpy()[0]
    np.testing.assert_allclose(found, [wanted, spread], atol=0.02 * spread)


@pytest.fixture(scope="module")
def precise_model():
    """The residuals are a twenty-fifth of the spread between subjects, as for body weight."""
    X, y, truth = make_joint_data(
        200,
        markers="a ~ time + (1 + time | id)",
        families="student",
        survival=None,
        association=None,
        params={"mean": [0, 0], "dispersion": [-6.5], "covariance": [1, 0.06]},
        return_truth=True,
        random_state=0,
    )
    return truth.model.set_params(se=None).fit(X, y)


@pytest.mark.parametrize(
    ("times", "values"),
    [
        ([0, 0.25, 1.5], [2.2, 4.2, 2.3]),
        ([0, 0.5, 1.5], [1.85, 1.6, 4.2]),
        ([0, 1.5], [-4.1, -2.1]),
        ([0, 1], [0.85, -3.05]),
        (np.linspace(0, 2.5, 6), [0.5, 0.45, 0.4, -1.5, -1.5, -1.5]),
        (np.linspace(0, 2.5, 6), [2.35, 2.4, 2.3, 0.8, 0.95, 0.95]),
    ],
)
def test_narrow_peaks_in_the_priors_tails_are_found(precise_model, times, values):
    levels, weights = on_a_grid(precise_model, values, times, 1001)
    mean = levels @ weights
    patient = pd.DataFrame({"id": 0, "time": times, "a": values})
    found = precise_model.predict_trajectory(patient, times=times[-1:], random_state=0).iloc[0]
    spread = np.sqrt((levels - mean) ** 2 @ weights)
    assert found["estimate"] == pytest.approx(mean, abs=0.02 * spread)
    tails = weights[levels < found["lower"]].sum(), weights[levels > found["upper"]].sum()
    np.testing.assert_allclose(tails, 0.025, atol=0.012)


def test_a_peak_that_no_start_leads_to_is_found_from_the_sample(precise_model, monkeypatch):
    times, values = [0, 1], [0.85, -3.05]
    levels, weights = on_a_grid(precise_model, values, times, 1001)
    patient = pd.DataFrame({"id": 7, "time": times, "a": values})
    monkeypatch.setattr(rescue, "fresh_starts", lambda placed, *_: placed.frame[:, :, :1])
    monkeypatch.setattr(histories, "needs_rescue", lambda _: np.ones(1, bool))
    found = precise_model.predict_trajectory(patient, times=[1], n_draws=2)
    assert found["estimate"].item() == pytest.approx(levels @ weights, abs=0.005)


def test_a_sample_that_stays_poor_is_reported(precise_model, monkeypatch):
    """The search is hobbled, so that only the prior's points reach the highest peak."""
    monkeypatch.setattr(rescue, "find_peaks", lambda *_: Peaks.at_mode(2))
    patient = pd.DataFrame({"id": 7, "time": [0, 0.5, 1.5], "a": [1.85, 1.6, 4.2]})
    with pytest.warns(UserWarning, match="subject 7 is too irregular"):
        precise_model.predict_random_effects(patient)


def test_ordinary_patients_keep_their_rule(model, monkeypatch):
    found = forecast(model, 0.1, [0.2, 0.3, 0.1, 0.4])
    monkeypatch.setattr(histories, "needs_rescue", lambda *_: False)
    np.testing.assert_array_equal(found, forecast(model, 0.1, [0.2, 0.3, 0.1, 0.4]))
