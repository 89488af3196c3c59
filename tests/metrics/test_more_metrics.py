"""The integrated Brier score, log loss, calibration index and ROC curve."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import trapezoid
from scipy.special import expit, logit
from sklearn.metrics import log_loss
from sksurv import metrics as sksurv_metrics
from sksurv.nonparametric import CensoringDistributionEstimator
from sksurv.util import Surv

from skjoint import MultivariateJointModel, make_target, metrics
from skjoint._estimators.holdout import Holdout
from skjoint.datasets import load_pbc
from tests.metrics.test_compare import WINDOW, cohort

TIMES = np.linspace(0.25, 2, 8)


def true_curves(n, seed=0):
    """The incidences of ``cohort`` at TIMES."""
    rate = 0.3 * np.exp(0.8 * np.random.default_rng(seed).normal(size=(n, 1)))
    return rate / (rate + 0.15) * -np.expm1(-(TIMES - 0.25) * (rate + 0.15))


def integrated(y, risk, *, landmark, horizon, **others):
    curves = np.outer(risk, np.linspace(0, 1, len(TIMES)))
    return metrics.integrated_brier_score(y, curves, landmark=landmark, times=TIMES, **others)


def roc_area(y, risk, **window):
    false_positive, true_positive, _ = metrics.roc_curve(y, risk, **window)
    return trapezoid(true_positive, false_positive)


def distortions(risk):
    noise = np.random.default_rng(5).normal(size=len(risk))
    x = logit(risk.T)
    return [expit(other).T for other in (x + 0.4, x - 0.4, 0.6 * x, 1.6 * x, x + noise)]


def test_the_true_probabilities_score_best():
    y, risks = cohort(10_000)
    for metric in (metrics.log_loss_score, metrics.ici_score):
        best = metric(y, risks["true"], **WINDOW)
        assert all(best < metric(y, other, **WINDOW) for other in distortions(risks["true"]))
    curves, window = true_curves(10_000), {"landmark": 0.25, "times": TIMES}
    scores = [
        metrics.integrated_brier_score(y, c, **window) for c in [curves, *distortions(curves)]
    ]
    assert np.argmin(scores) == 0
    assert roc_area(y, risks["true"], **WINDOW) > roc_area(y, risks["noisy"], **WINDOW)


def test_the_calibration_index_finds_a_known_distance():
    y, risks = cohort(20_000)
    true = risks["true"]
    for risk in (true, true**2, true / 2, *distortions(true)[:4]):
        expected = np.abs(risk - true)[y["time"] > 0.25].mean()
        assert metrics.ici_score(y, risk, **WINDOW) == pytest.approx(expected, abs=0.015)


@pytest.mark.parametrize("levels", [[0.3], [0.2, 0.6], [0, 0.3, 0.5, 1]])
def test_the_calibration_index_of_a_few_risk_groups(levels):
    y = cohort(400, censoring=1e-9)[0]
    frame = pd.DataFrame(
        {"risk": np.resize(levels, 400), "case": (y["event"] == 1) & (y["time"] <= 2)}
    )
    kept = frame[y["time"] > 0.25]
    expected = (kept.groupby("risk")["case"].transform("mean") - kept["risk"]).abs().mean()
    assert metrics.ici_score(y, frame["risk"], **WINDOW) == pytest.approx(expected, abs=1e-5)


def test_the_calibration_index_of_separated_or_eventless_windows():
    y, risk = make_target([1] * 10 + [0] * 10, [1] * 10 + [3] * 10), np.linspace(0.9, 0.1, 20)
    expected = np.abs(y["event"] - risk).mean()
    assert metrics.ici_score(y, risk, **WINDOW) == pytest.approx(expected, abs=0.01)
    assert metrics.ici_score(y, risk, landmark=0, horizon=0.5) == pytest.approx(0.5)


def test_against_scikit_survival_and_scikit_learn():
    y, curves = cohort(300)[0], true_curves(300)[:, 1:]
    y, at_risk = make_target(y["event"] > 0, y["time"]), y["time"] > 0.25
    theirs = Surv.from_arrays(y["event"] > 0, y["time"])[at_risk]
    assert metrics.integrated_brier_score(
        y, curves, landmark=0.25, times=TIMES[1:]
    ) == pytest.approx(
        sksurv_metrics.integrated_brier_score(theirs, theirs, 1 - curves[at_risk], TIMES[1:])
    )
    uncensored = CensoringDistributionEstimator().fit(theirs).predict_proba
    case = theirs["event"] & (theirs["time"] <= 2)
    weights = (case | (theirs["time"] > 2)) / uncensored(np.minimum(theirs["time"], 2))
    assert metrics.log_loss_score(y, curves[:, -1], **WINDOW) == pytest.approx(
        log_loss(case, curves[at_risk, -1], sample_weight=weights)
    )


def test_the_area_under_the_curve_is_the_auc():
    y, risks = cohort(300, tied=True)
    risk = risks["noisy"] * (1 + 1e-14 * np.arange(300))  # ties, but for rounding
    assert roc_area(y, risk, **WINDOW) == pytest.approx(metrics.auc_score(y, risk, **WINDOW))
    with pytest.raises(ValueError, match="no event of cause 3"):
        metrics.roc_curve(y, risk, **WINDOW, cause=3)


@pytest.mark.parametrize(
    "metric", [metrics.log_loss_score, metrics.ici_score, integrated, roc_area]
)
@pytest.mark.parametrize("width", [0, 0.5])
def test_weights_are_copies_and_late_entrants_are_left_out(metric, width):
    y, risks = cohort(200, tied=True)
    y = make_target(y["event"], y["time"], left=np.maximum(y["time"] - width, 0))
    risk, weights = risks["noisy"], np.random.default_rng(1).integers(4, size=200)
    assert metric(y, risk, **WINDOW, sample_weight=weights) == pytest.approx(
        metric(y.repeat(weights), risk.repeat(weights), **WINDOW)
    )
    if not width:
        late = (weights == 0) & (y["time"] > 0.5)
        assert metric(y, risk, **WINDOW, entry=0.5 * late) == pytest.approx(
            metric(y[~late], risk[~late], **WINDOW)
        )


@pytest.mark.parametrize(
    ("times", "message"),
    [([1], "two or more"), ([2, 1], "increasing"), ([0, 1], "before the"), ([1, 2], "a column")],
)
def test_bad_times_are_refused(times, message):
    with pytest.raises(ValueError, match=message):
        metrics.integrated_brier_score(cohort(9)[0], true_curves(9), landmark=0.25, times=times)


def test_scorers_negate_the_metrics():
    X, y = load_pbc()
    model = MultivariateJointModel("log(bili) ~ time + (1 | id)", "age").fit(X, y)
    holdout = Holdout(model, X, y)
    risks = holdout.risks(2, [4, 6], [1])[:, 0]
    for name in ("log_loss", "ici"):
        score = getattr(metrics, f"{name}_score")(holdout.y, risks[:, 1], landmark=2, horizon=6)
        assert getattr(metrics, f"{name}_scorer")(2, 6)(model, X, y) == pytest.approx(-score)
    halfway, end = (metrics.brier_scorer(2, horizon)(model, X, y) for horizon in (4, 6))
    scorer = pickle.loads(pickle.dumps(metrics.integrated_brier_scorer(2, 6, n_times=2)))
    assert scorer(model, X, y) == pytest.approx(halfway / 2 + end / 4)
