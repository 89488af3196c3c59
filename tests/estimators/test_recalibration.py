"""Recalibration, against a Cox model of the risk score and cohorts with a known difference."""

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from statsmodels.duration.hazard_regression import PHReg

from skjoint import MultivariateJointModel, bootstrap, likelihood_ratio_test, recalibrate
from skjoint.datasets import load_pbc, make_joint_data
from tests.cases import by_subject, rows

LEVEL = "log(bili) ~ time + (1 | id)"


@pytest.fixture(scope="module")
def halves():
    pbc = load_pbc()
    return [rows(pbc, pbc[0]["id"] % 2 == half) for half in (0, 1)]


@pytest.mark.parametrize("slope", [False, True])
def test_without_associations_it_is_a_cox_model_of_the_score(halves, slope):
    model = MultivariateJointModel(LEVEL, "age + female", association=None).fit(*halves[0])
    adapted = recalibrate(model, *halves[1], slope=slope)
    first, y = by_subject(*halves[1])
    score = first[["age", "female"]].to_numpy() @ model.params_["hazard"].to_numpy()
    cox = PHReg(y["time"], score[:, None], y["event"]).fit()
    factor = cox.params[0] if slope else 1
    np.testing.assert_allclose(adapted.params_["hazard"], factor * model.params_["hazard"], 1e-3)
    pd.testing.assert_series_equal(adapted.params_["mean"], model.params_["mean"])
    jumps = [1 / np.exp(factor * score)[y["time"] >= t].sum() for t in y["time"][y["event"]]]
    assert adapted.cumulative_baseline_hazard_.iloc[-1, 0] == pytest.approx(sum(jumps), rel=5e-3)
    assert (f"event {factor:.3g} (SE {cox.bse[0]:.2g})" in str(adapted)) == slope
    assert "baselines were refitted" in str(adapted)


def test_a_single_coefficient_then_rests_on_the_new_cohort_alone(halves):
    model = MultivariateJointModel(LEVEL, "age", association=None, baseline="weibull")
    adapted = recalibrate(model.fit(*halves[0]), *halves[1], slope=True).summary()
    refitted = model.fit(*halves[1]).summary()
    for block in "hazard", "baseline":
        np.testing.assert_allclose(
            adapted.loc[block].iloc[:, :2], refitted.loc[block].iloc[:, :2], 2e-3
        )


def hospital(size, scale, baseline, seed):
    params = {"hazard": np.array([0.5, -0.5]) * scale, "association": [0.8 * scale]}
    return make_joint_data(
        size, association="value", params=params, baseline=baseline, random_state=seed
    )


@pytest.mark.slow
def test_a_weaker_model_and_a_higher_risk_are_found():
    marker = "y ~ time + x1 + x2 + (1 + time | id)"
    model = MultivariateJointModel(marker, "x1 + x2", association="value")
    model.fit(*hospital(4000, 1, 0.03, 0))
    X, y = hospital(4000, 0.5, 0.15, 1)
    adapted = recalibrate(model, X, y, slope=True)
    ratios = adapted.params_["association"] / model.params_["association"]
    assert ratios.iloc[0] == pytest.approx(0.5, abs=0.07)
    outcomes = by_subject(X, y)[1]
    observed = outcomes["event"][outcomes["time"] <= 0.5].sum() / 4000
    before, after = (one.predict(X, landmark=0, horizon=0.5).mean() for one in (model, adapted))
    assert before < 0.7 * observed
    assert after == pytest.approx(observed, rel=0.08)


def test_new_strata_later_events_and_pipelines(pbc):
    X, y = pbc[0].assign(centre=np.where(pbc[0]["id"] > 150, "old", "new")), pbc[1]
    old, new = (rows((X, y), X["centre"] == name) for name in ("old", "new"))
    model = MultivariateJointModel(LEVEL, "age", strata="centre")
    pipeline = make_pipeline(FunctionTransformer(pd.DataFrame.copy), model).fit(*old)
    adapted = recalibrate(pipeline, *new)
    assert adapted[-1].unique_times_.max() > 1.3 * model.unique_times_.max()
    # The martingale residuals add up to zero only if follow-up to the last event was used.
    residuals = adapted[-1].event_residuals(*new)["martingale"]
    assert abs(residuals.sum()) < 0.05
    assert np.isfinite(adapted.predict(new[0], landmark=1, horizon=13)).all()
    with pytest.raises(ValueError, match="'new', which fit did not see"):
        pipeline.predict(new[0])


def test_what_cannot_be_done_is_refused(halves):
    model = MultivariateJointModel(LEVEL, "age").fit(*halves[0])
    X, y = halves[1]
    adapted = recalibrate(model, X, y)
    with pytest.raises(ValueError, match="recalibrated"):
        bootstrap(adapted, X, y, 2)
    with pytest.raises(ValueError, match="recalibrated"):
        likelihood_ratio_test(adapted, model)
    with pytest.raises(ValueError, match="no event of 'event'"):
        recalibrate(model, *rows((X, y), ~y["event"]))


def test_the_new_cohort_may_lack_a_marker(pbc):
    X, y = pbc
    markers = ["log(bili) ~ time + (1 | id)", "albumin ~ time + (1 | id)"]
    model = MultivariateJointModel(markers, "age").fit(X, y)
    risks = [
        one.predict(X, landmark=2, horizon=6)
        for one in (model, recalibrate(model, X.assign(albumin=np.nan), y))
    ]
    assert risks[1].mean() == pytest.approx(risks[0].mean(), rel=0.15)
