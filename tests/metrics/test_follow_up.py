"""Entry, weights and intervals in scores, searches, the bootstrap and comparisons."""

import pickle

import numpy as np
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import Pipeline

from skjoint import (
    MultivariateJointModel,
    PiecewiseBaseline,
    bootstrap,
    likelihood_ratio_test,
    make_target,
)
from skjoint._concordance import harrell_concordance
from skjoint.datasets import load_pbc
from skjoint.metrics import auc_score, brier_score, brier_scorer, concordance_score, mape_score
from skjoint.model_selection import SubjectKFold, cross_validate_dynamic, nest_visits

METRICS = [auc_score, brier_score, concordance_score, mape_score]
WINDOW = {"landmark": 0.7, "horizon": 2.2}
MODEL = MultivariateJointModel("log(bili) ~ time + (1 | id)", "age")


def cohort(n, gap=0.5):
    """Return exact outcomes, the same seen only at visits, and the true risks."""
    rng = np.random.default_rng(0)
    rate = 0.4 * np.exp(0.5 * rng.normal(size=n))
    time, phase = rng.exponential(1 / rate), rng.uniform(0, gap, n)
    end = phase + gap * rng.integers(1, 12, n)
    right = phase + gap * np.ceil((time - phase) / gap)
    event = (time < end) * rng.choice([1, 2], n, p=[0.8, 0.2])
    coarse = make_target(event, np.minimum(right, end), left=np.maximum(right - gap, 0))
    return make_target(event, np.minimum(time, end)), coarse, 0.8 * -np.expm1(-1.5 * rate)


@pytest.mark.parametrize("metric", METRICS)
@pytest.mark.parametrize("kind", [0, 1])
def test_weights_are_copies_and_late_entrants_are_left_out(metric, kind):
    data, rng = cohort(300), np.random.default_rng(1)
    y, risk, weights = data[kind], data[2], rng.integers(4, size=300)
    entry, copies = rng.random(300) * y["time"], np.repeat(np.arange(300), weights)
    copied = metric(y[copies], risk[copies], entry=entry[copies], **WINDOW)
    for scale in (1, 0.001):
        found = metric(y, risk, entry=entry, sample_weight=scale * weights, **WINDOW)
        assert found == pytest.approx(copied)
    if not kind:
        entered = copies[entry[copies] <= 0.7]
        assert copied == pytest.approx(metric(y[entered], risk[entered], **WINDOW))
    with pytest.raises(ValueError, match="at or after"):
        metric(y, risk, entry=y["time"], **WINDOW)


@pytest.mark.slow
@pytest.mark.parametrize("metric", METRICS)
def test_intervals_score_nearly_as_the_unseen_exact_times(metric):
    exact, coarse, risk = cohort(20_000)
    assert metric(coarse, risk, **WINDOW) == pytest.approx(metric(exact, risk, **WINDOW), abs=0.01)


def test_harrell_compares_the_pairs_whose_order_is_certain():
    _, y, risk = cohort(100)
    weights, case = np.linspace(1, 3, 100), y["event"] == 1
    pairs = np.outer(weights * case, weights) * (y["time"][:, None] <= y["left"])
    expected = (pairs * (risk[:, None] > risk)).sum() / pairs.sum()
    assert harrell_concordance(case, y["time"], risk, weights, y["left"]) == pytest.approx(expected)


@pytest.fixture(scope="module")
def weighted():
    X, y = load_pbc()
    weights = 1 + X["id"].to_numpy().astype(int) % 3
    return clone(MODEL).fit(X, y, weights), X, y, weights


def test_score_and_report_count_copies(weighted):
    model, X, y, _ = weighted
    Xs, ys = nest_visits(X, y)
    weights = 1 + Xs["id"].to_numpy().astype(int) % 3
    copies = np.repeat(np.arange(len(ys)), weights)
    assert model.score(Xs, ys, weights) == pytest.approx(model.score(Xs.iloc[copies], ys[copies]))
    assert f"censored {weights[~ys['event']].sum()}\n" in str(model)


@pytest.mark.slow
def test_every_route_weights_fits_and_scores(weighted):
    _, X, y, weights = weighted
    cv, scorer, model = SubjectKFold(2), brier_scorer(2, 6), clone(MODEL).set_params(se=None)
    expected = [
        scorer(clone(model).fit(X.iloc[a], y[a], weights[a]), X.iloc[b], y[b], weights[b])
        for a, b in cv.split(X, y)
    ]
    options = {"landmarks": 2, "horizons": 6, "metrics": "brier", "sample_weight": weights}
    table = cross_validate_dynamic(Pipeline([("m", model)]), X, y, cv=cv, **options)
    np.testing.assert_allclose(-table["score"], expected)
    search = GridSearchCV(model, {}, scoring={"b": scorer}, refit=False, cv=cv)
    found = search.fit(X, y, sample_weight=weights).cv_results_["mean_test_b"]
    np.testing.assert_allclose(found, np.mean(expected))
    with config_context(enable_metadata_routing=True):
        model.set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        pipeline = pickle.loads(pickle.dumps(Pipeline([("m", model)])))
        routed = {"cv": cv, "params": {"sample_weight": weights}, "error_score": "raise"}
        found = cross_validate(pipeline, X, y, scoring=scorer, **routed)
        np.testing.assert_allclose(found["test_score"], expected)
        found = cross_validate(pipeline, X, y, return_estimator=True, **routed)
    _, test = next(cv.split(X, y))
    own = found["estimator"][0][-1].score(X.iloc[test], y[test], weights[test])
    assert found["test_score"][0] == own


@pytest.mark.slow
def test_the_bootstrap_reads_weights_as_the_errors_do(weighted):
    model, X, y, weights = weighted
    with pytest.raises(ValueError, match="fitted with weights"):
        bootstrap(model, X, y)
    with pytest.raises(ValueError, match="sample_weight"):
        bootstrap(model, X, y, sample_weight=4 - weights)
    for se in ("observed", "robust"):
        model = clone(MODEL).set_params(se=se).fit(X, y, 25 * weights)
        result = bootstrap(model, X, y, 12, random_state=0, sample_weight=25 * weights)
        assert 0.6 < (result.summary()["se"] / model.summary()["se"]).median() < 1.8


def test_only_comparable_likelihoods_are_tested(weighted):
    model, X, y, weights = weighted
    one, two, other = (
        clone(MODEL).set_params(baseline=PiecewiseBaseline(knots)).fit(X, y, weights)
        for knots in ([4], [4, 7], [3, 7])
    )
    assert likelihood_ratio_test(one, two).df == 1
    assert "Baseline hazard" in str(one)
    unweighted = clone(MODEL).set_params(association=None).fit(X, y)
    for a, b, why in [(one, other, "knot"), (model, one, "Cox"), (model, unweighted, "weight")]:
        with pytest.raises(ValueError, match=why):
            likelihood_ratio_test(a, b)
    robust = clone(unweighted).set_params(se="robust").fit(X, y, weights)
    with pytest.warns(UserWarning, match="sampling weights"):
        likelihood_ratio_test(robust, model)


def test_nesting_keeps_left_and_refuses_one_that_varies():
    X, y = load_pbc()
    y = make_target(y["event"], y["time"], left=y["time"] / 2)
    _, ys = nest_visits(X, y)
    np.testing.assert_allclose(ys["left"], ys["time"] / (1 + ys["event"]))
    y["left"][1] /= 2
    with pytest.raises(ValueError, match="differs between the rows"):
        nest_visits(X, y)
