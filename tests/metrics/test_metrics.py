import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import UndefinedMetricWarning
from sksurv import metrics as sksurv_metrics
from sksurv.nonparametric import cumulative_incidence_competing_risks

from skjoint import make_target
from skjoint.metrics import auc_score, brier_score, concordance_score, mape_score
from skjoint.metrics._calibration import calibration
from skjoint.metrics._window import Window

METRICS = [mape_score, brier_score, auc_score, concordance_score]


def cohort(n, seed=0, rival=0.15, digits=12):
    """Return outcomes under constant hazards, and the true risk of cause 1 over 3 more years."""
    rng = np.random.default_rng(seed)
    rate = 0.15 * np.exp(rng.standard_normal(n))
    times = rng.exponential([8 + 0 * rate, 1 / rate, 1 / (rival + 1e-12) + 0 * rate])
    risk = rate / (rate + rival) * -np.expm1(-3 * (rate + rival))
    return make_target(times.argmin(axis=0), times.min(axis=0).round(digits)), risk


def test_one_event_agrees_with_scikit_survival():
    y, risk = cohort(400, rival=0)
    window = {"landmark": 0, "horizon": 3}
    assert brier_score(y, risk, **window) == pytest.approx(
        sksurv_metrics.brier_score(y, y, 1 - risk, 3)[1][0]
    )
    assert auc_score(y, risk, **window) == pytest.approx(
        sksurv_metrics.cumulative_dynamic_auc(y[y["time"] < 99], y[y["time"] < 99], risk, 3)[0][0]
    )
    assert concordance_score(y, risk, **window) == pytest.approx(
        sksurv_metrics.concordance_index_ipcw(y, y, risk, tau=3)[0]
    )


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("cause", [1, 2])
def test_competing_risks_with_ties_agree_with_direct_sums(seed, cause):
    y, all_risks = cohort(150, seed, digits=0)
    all_risks = all_risks.round(1)
    (event, time), risk = (
        (y[name][y["time"] > 1] for name in y.dtype.names),
        all_risks[y["time"] > 1],
    )

    def uncensored(before):
        steps = [
            ((time == t) & (event == 0)).sum() / ((time > t) | ((time == t) & (event == 0))).sum()
            for t in set(time[(time < before) & (event == 0)])
        ]
        return np.prod(1 - np.array(steps))

    weight = np.array(
        [
            1 / uncensored(4.5) if t > 4 else (e > 0) / uncensored(t)
            for e, t in zip(event, time, strict=True)
        ]
    )
    case = (event == cause) & (time <= 4)
    wins = (risk[:, None] > risk) + (risk[:, None] == risk) / 2
    pairs = np.outer(weight * case, weight * ~case)
    later = (time[:, None] < time) | ((time[:, None] == time) & (event != cause))
    rival = (time[:, None] > time) & (event > 0) & (event != cause)
    ordered = (weight * case)[:, None] * (later * weight[:, None] + rival * weight)

    window = {"landmark": 1, "horizon": 4, "cause": cause}
    assert weight.mean() == pytest.approx(1)
    assert brier_score(y, all_risks, **window) == pytest.approx(
        np.mean(weight * (case - risk) ** 2)
    )
    assert auc_score(y, all_risks, **window) == pytest.approx(np.average(wins, weights=pairs))
    assert concordance_score(y, all_risks, **window) == pytest.approx(
        np.average(wins, weights=ordered)
    )


def test_mape_agrees_with_scikit_survivals_incidence():
    y, risk = cohort(600, digits=1)
    at_risk = np.flatnonzero(y["time"] > 1)
    at_risk = at_risk[: len(at_risk) // 4 * 4]
    errors = []
    for group in np.split(at_risk[np.argsort(risk[at_risk])], 4):
        times, curves = cumulative_incidence_competing_risks(y["event"][group], y["time"][group])
        errors.append(abs(curves[1][times <= 4][-1] - risk[group].mean()))
    assert mape_score(y[at_risk], risk[at_risk], landmark=1, horizon=4) == pytest.approx(
        np.mean(errors)
    )


def test_variance_of_the_observed_incidence():
    rows = [
        calibration(Window.of(*cohort(200, seed), 1, 4, 1, probability=True), 1)[0]
        for seed in range(400)
    ]
    _, observed, variance = np.transpose(rows)
    assert variance.mean() == pytest.approx(observed.var(), rel=0.15)


@pytest.mark.parametrize(("metric", "sign"), list(zip(METRICS, [1, 1, -1, -1], strict=True)))
def test_true_probabilities_score_best(metric, sign):
    y, risk = cohort(20_000)
    noisy = np.clip(risk + np.random.default_rng(1).normal(0, 0.2, len(risk)), 0, 1)
    rivals = [noisy, np.full(len(risk), 0.5)] + [risk**1.3, risk**0.7] * (sign == 1)
    best, *others = (sign * metric(y, one, landmark=1, horizon=4) for one in [risk, *rivals])
    assert best < min(others)


@pytest.mark.parametrize("metric", METRICS)
def test_follow_up_after_the_horizon_is_not_needed(metric):
    y, risk = cohort(300)
    expected = metric(y, risk, landmark=1, horizon=4)
    ended = make_target(y["event"] * (y["time"] <= 4), np.minimum(y["time"], 4))
    assert metric(
        ended, np.where(y["time"] > 1, risk, np.nan), landmark=1, horizon=4
    ) == pytest.approx(expected)
    if metric is not concordance_score:
        with pytest.warns(UserWarning, match="beyond the last follow-up"):
            assert metric(ended, risk, landmark=1, horizon=5) == pytest.approx(expected)


@pytest.mark.parametrize("metric", METRICS)
def test_empty_windows_and_bad_input(metric):
    y, risk = cohort(50, rival=0)
    with pytest.warns(UndefinedMetricWarning, match="no one is at risk"):
        assert np.isnan(metric(y, risk, landmark=100, horizon=101))
    if metric in (auc_score, concordance_score):
        with pytest.warns(UndefinedMetricWarning, match="no comparable pair"):
            assert np.isnan(metric(y, risk, landmark=0, horizon=3, cause=2))
    else:
        with pytest.warns(UserWarning, match="Cause 2 never occurs"):
            assert metric(y, risk, landmark=0, horizon=3, cause=2) > 0
        with pytest.raises(ValueError, match="a probability"):
            metric(y, risk + 1, landmark=0, horizon=3)
    with pytest.raises(ValueError, match="must be after the landmark"):
        metric(y, risk, landmark=3, horizon=2)
    with pytest.raises(ValueError, match="one risk and one record"):
        metric(y, risk[1:], landmark=0, horizon=2)


def test_labelled_risks_are_matched_by_label():
    y, risk = cohort(100)
    window, frame = {"landmark": 1, "horizon": 4}, pd.DataFrame(y)
    assert auc_score(frame, pd.Series(risk).sort_values(), **window) == auc_score(y, risk, **window)
    with pytest.raises(ValueError, match="labelled differently"):
        auc_score(frame, pd.Series(risk, frame.index + 1), **window)
