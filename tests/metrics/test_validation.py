"""The calibration summary and net benefit, against direct sums and numerical influences."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit, logit
from sklearn.exceptions import UndefinedMetricWarning
from sksurv.nonparametric import cumulative_incidence_competing_risks

from skjoint import make_target
from skjoint.metrics import calibration_summary, net_benefit
from skjoint.plotting import plot_decision_curve

WINDOW = {"landmark": 0, "horizon": 1}


def cohort(n, censoring, seed=0):
    """Return outcomes of two causes, and the true risk of the first by time 1."""
    rng = np.random.default_rng(seed)
    rate = np.exp(rng.normal(-0.7, 1, n))
    time, end = rng.exponential(1 / (rate + 0.3)), rng.exponential(1 / censoring, n)
    event = np.where(rng.random(n) < rate / (rate + 0.3), 1, 2) * (time < end)
    return make_target(event, np.minimum(time, end)), rate / (rate + 0.3) * -np.expm1(-rate - 0.3)


def test_without_censoring_they_are_plain_counts_and_a_logistic_regression():
    y, risk = cohort(300, 1e-9)
    case = (y["event"] == 1) & (y["time"] <= 1)
    table = calibration_summary(y, risk, **WINDOW)
    fit = sm.Logit(case, sm.add_constant(logit(risk))).fit(disp=0, cov_type="HC0")
    np.testing.assert_allclose(table["estimate"], [case.sum() / risk.sum(), fit.params[1]], 1e-6)
    assert table.loc["slope", "se"] == pytest.approx(fit.bse[1] * np.sqrt(300 / 299))
    for c, row in net_benefit(y, risk, **WINDOW, thresholds=[0.4, 0, risk[0]]).iterrows():
        gains = np.where(case, 1, -c / (1 - c))
        np.testing.assert_allclose(row, [np.mean(gains * (risk >= c)), gains.mean()])


def test_the_errors_are_those_of_each_subjects_influence():
    y, risk = cohort(40, 0.7, seed=3)
    table = calibration_summary(y, risk, **WINDOW)
    times, incidences = cumulative_incidence_competing_risks(y["event"], y["time"])
    observed = incidences[1, times <= 1][-1]
    assert table["estimate"].iloc[0] == pytest.approx(observed / risk.mean())
    influences = [
        (calibration_summary(y, risk, **WINDOW, sample_weight=1 + 1e-4 * own) - table)["estimate"]
        for own in np.eye(40)
    ]
    errors = np.sqrt(np.sum(np.square(influences), axis=0) * 40 / 39) / 1e-4
    np.testing.assert_allclose(table["se"], errors, rtol=1e-3)


def test_under_censoring_they_find_the_truth():
    y, risk = cohort(40_000, 0.7)
    table = calibration_summary(y, risk, **WINDOW)
    assert ((table["estimate"] - 1).abs() < 3 * table["se"]).all()
    extreme = calibration_summary(y, expit(2 * logit(risk)), **WINDOW)
    assert extreme.loc["slope", "estimate"] == pytest.approx(0.5, abs=0.02)
    benefit = net_benefit(y, risk, **WINDOW, thresholds=0.3)["model"].iloc[0]
    assert benefit == pytest.approx(np.mean((risk >= 0.3) * (risk - 0.3) / 0.7), abs=0.007)


def test_what_the_data_cannot_give_is_nan():
    y, risk = cohort(60, 0.1)
    case = (y["event"] == 1) & (y["time"] <= 1)
    for risks in np.full(60, 0.3), 0.1 + 0.8 * case:
        with pytest.warns(UndefinedMetricWarning, match="calibration slope"):
            table = calibration_summary(y, risks, **WINDOW)
        assert table.isna().all(axis=1).tolist() == [False, True]
    with pytest.raises(ValueError, match="not percentages"):
        net_benefit(y, risk, **WINDOW, thresholds=[10, 20])


def test_the_figure_draws_the_table_and_each_strategy_once():
    y, risk = cohort(200, 0.3)
    ax = plot_decision_curve(y, risk, **WINDOW)
    plot_decision_curve(y, risk**2, **WINDOW, label="low", ax=ax)
    lines = {line.get_label(): line for line in ax.lines}
    assert list(lines) == ["treat all", "treat none", "model", "low"]
    table = net_benefit(y, risk, **WINDOW, thresholds=lines["model"].get_xdata())
    np.testing.assert_allclose(lines["model"].get_ydata(), table["model"])
    np.testing.assert_allclose(lines["treat all"].get_ydata(), table["all"])
