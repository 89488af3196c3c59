"""The errors of compare_risks, against numerical derivatives and repeated samples."""

import numpy as np
import pytest
from sklearn.exceptions import UndefinedMetricWarning

from skjoint import make_target
from skjoint.metrics import auc_score, brier_score, compare_risks

WINDOW = {"landmark": 0.25, "horizon": 2.0}
METRICS = {"auc": auc_score, "brier": brier_score}


def cohort(n, seed=0, tied=False, censoring=0.4):
    """Return outcomes with two causes, and the true and noisy risks of the first."""
    rng = np.random.default_rng(seed)
    x, noise = rng.normal(size=(2, n))
    rate, guess = 0.3 * np.exp(0.8 * x), 0.3 * np.exp(0.6 * x + 0.6 * noise)
    time, end = rng.exponential(1 / (rate + 0.15)), rng.exponential(1 / censoring, n)
    event = (time < end) * np.where(rng.random(n) < rate / (rate + 0.15), 1, 2)
    time = np.minimum(time, end)
    risks = {
        name: r / (r + 0.15) * -np.expm1(-1.75 * (r + 0.15))
        for name, r in {"true": rate, "noisy": guess}.items()
    }
    if tied:
        time, risks = np.ceil(4 * time) / 4, {name: r.round(1) for name, r in risks.items()}
    return make_target(event, time), risks


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("tied", [False, True])
def test_errors_are_those_of_numerical_influences(metric, tied):
    y, risks = cohort(40, tied=tied)
    weights = np.random.default_rng(1).uniform(0.5, 2, 40)
    window = WINDOW | {"entry": y["time"] / 2 * (np.arange(40) % 5 == 0)}

    def scores(w):
        return np.array([METRICS[metric](y, r, **window, sample_weight=w) for r in risks.values()])

    table = compare_risks(y, risks, **window, sample_weight=weights).loc[metric]
    influence = np.array([scores(weights * (1 + 1e-6 * one)) for one in np.eye(40)])
    influence = (influence - scores(weights)) / 1e-6
    n = ((y["time"] > 0.25) & (window["entry"] <= 0.25)).sum()
    expected = np.linalg.norm(influence @ [[1, 0, -1], [0, 1, 1]], axis=0) * np.sqrt(n / (n - 1))
    np.testing.assert_allclose(table["estimate"], scores(weights), rtol=1e-12)
    np.testing.assert_allclose([*table["se"], table["difference_se"]["noisy"]], expected, rtol=1e-4)


@pytest.mark.slow
def test_intervals_cover_at_their_nominal_rate():
    truth = compare_risks(*cohort(200_000, censoring=1e-9), **WINDOW)
    tables = np.array([compare_risks(*cohort(400, seed), **WINDOW) for seed in range(1, 401)])
    estimate, se, lower, upper, difference, difference_se, _ = tables.transpose(2, 0, 1)
    target = truth["estimate"].to_numpy()
    np.testing.assert_allclose(((lower < target) & (target < upper)).mean(0), 0.95, atol=0.03)
    np.testing.assert_allclose(se.mean(0), estimate.std(0), rtol=0.1)
    z = ((difference - truth["difference"].to_numpy()) / difference_se)[:, 1::2]
    np.testing.assert_allclose((np.abs(z) < 1.96).mean(0), 0.95, atol=0.03)


def test_equal_models_do_not_differ():
    y, risks = cohort(100)
    table = compare_risks(y, {"a": risks["true"], "b": risks["true"]}, **WINDOW)
    assert (table.xs("b", level="model")[["difference", "p"]] == [0, 1]).all(axis=None)


def test_intervals_in_y_are_scored_with_a_warning():
    y, risks = cohort(200, tied=True)
    y = make_target(y["event"], y["time"], left=np.maximum(y["time"] - 0.5, 0))
    with pytest.warns(UserWarning, match="interval-censored"):
        table = compare_risks(y, risks, **WINDOW)
    for name, metric in METRICS.items():
        expected = metric(y, risks["true"], **WINDOW)
        assert table.loc[(name, "true"), "estimate"] == pytest.approx(expected)


def test_bad_input_and_empty_windows():
    y, risks = cohort(50)
    with pytest.raises(ValueError, match="must be a dict"):
        compare_risks(y, risks["true"], **WINDOW)
    with pytest.raises(ValueError, match=r"risks\['odds'\] must be a probability"):
        compare_risks(y, risks | {"odds": 9 * risks["true"]}, **WINDOW)
    with pytest.warns(UndefinedMetricWarning, match="no one is at risk"):
        assert compare_risks(y, risks, landmark=90, horizon=99).isna().all(axis=None)
    with pytest.warns(UndefinedMetricWarning, match="single case"):
        table = compare_risks(make_target([1, 0, 0], [1, 3, 3]), {"a": [0.5, 0.2, 0.7]}, **WINDOW)
    assert table["se"].isna().tolist() == [True, False]


@pytest.mark.parametrize(
    ("n", "tied", "estimate", "se", "difference_se"),
    [
        (200, False, [0.6901159, 0.2214267], [0.053319, 0.019900], [0.044690, 0.015796]),
        (500, True, [0.6905841, 0.2121900], [0.034482, 0.012306], [0.033498, 0.011108]),
    ],
)
def test_against_risk_regression(n, tied, estimate, se, difference_se):
    """The figures are those of R's Score(cens.model = "km"), version 2022.11.28."""
    table = compare_risks(*cohort(n, 3, tied), **WINDOW)
    np.testing.assert_allclose(table["estimate"][::2], estimate, atol=1e-7)
    np.testing.assert_allclose(table["se"][::2], se, rtol=0.01)
    np.testing.assert_allclose(table["difference_se"][1::2], difference_se, rtol=0.01)
