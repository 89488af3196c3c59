"""A fit earns ``converged_``, and the cohorts that once fooled it now fit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from sklearn.exceptions import ConvergenceWarning

from skjoint import (
    AdaptiveQuadrature,
    DataWarning,
    GLMMJointModel,
    MultivariateJointModel,
    PiecewiseBaseline,
    bootstrap,
    make_target,
)
from skjoint._engine.optimise import ascent, progress
from skjoint._engine.optimise.ascent import evaluate_on_fine_grid
from skjoint._fitting import driver
from skjoint.datasets import load_pbc, make_recurrent_data
from skjoint.model_selection import cross_validate_dynamic
from tests.cases import BILIRUBIN, by_subject, shift_in_se

LEVEL = "log(bili) ~ time + (1 | id)"


def tamper(monkeypatch, move):
    """Let the climb claim convergence wherever ``move`` takes its estimates."""
    honest = AdaptiveQuadrature._run

    def run_and_move(self, run, *arguments):
        found = honest(self, run, *arguments)
        return evaluate_on_fine_grid(run.problem, move(run, found.parameters), found.rule, found)

    monkeypatch.setattr(AdaptiveQuadrature, "_run", run_and_move)


def test_a_score_that_is_not_zero_fails_fits_replicates_and_folds(monkeypatch, pbc):
    model = MultivariateJointModel(LEVEL, "age", se=None).fit(*pbc)
    tamper(monkeypatch, lambda run, found: replace(found, hazard=found.hazard * [0, 1]))
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        scores = cross_validate_dynamic(model, *pbc, landmarks=2, horizons=5, cv=2)
    assert not scores["converged"].any()
    with pytest.warns(ConvergenceWarning, match="2 of 2 bootstrap replicates failed"):
        bootstrap(model, *pbc, 2, random_state=0)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert not model.fit(*pbc).converged_


def test_a_likelihood_below_the_start_fails(monkeypatch, pbc):
    def lose_the_way(run, found):
        run.tolerance = 100.0  # so that the score passes
        run.foot = 0.0, found
        return replace(found, hazard=found.hazard * 0.5)

    tamper(monkeypatch, lose_the_way)
    with pytest.warns(ConvergenceWarning, match="lower likelihood than the separate fits"):
        assert not MultivariateJointModel(LEVEL, "age", se=None).fit(*pbc).converged_


def test_a_grid_too_rough_for_the_hazard_fails(monkeypatch, pbc):
    model = MultivariateJointModel(BILIRUBIN, "age:np.sin(4 * time)", se=None)
    assert model.fit(*pbc).converged_
    monkeypatch.setattr(progress, "faithful_grid", lambda problem: None)
    monkeypatch.setattr(ascent, "_PANEL_TOLERANCE", 1e9)
    with pytest.warns(ConvergenceWarning, match="too steep for their integrals"):
        assert not model.fit(*pbc).converged_


def test_a_capped_hazard_has_no_likelihood(monkeypatch, pbc):
    seen = []

    def look(specification, run, evaluation):
        steep = evaluation.parameters
        steep = replace(steep, hazard=steep.hazard * [2000, 0], baseline=steep.baseline - 700)
        seen.append(run.problem.evaluate(steep, evaluation.rule).log_likelihood)
        return judge(specification, run, evaluation)

    judge = driver.judge
    monkeypatch.setattr(driver, "judge", look)
    MultivariateJointModel(LEVEL, "age", baseline="weibull", se=None).fit(*pbc)
    assert seen == [-np.inf]


def with_centres(seed):
    X, y = load_pbc()
    centre = np.random.default_rng(seed).integers(0, 30, 312)
    return X.assign(centre=centre[X["id"] - 1]), y


def weibull_by_centre():
    return MultivariateJointModel(
        LEVEL, "age", association=None, baseline="weibull", strata="centre"
    )


def test_small_weibull_strata_reach_the_maximum():
    X, y = with_centres(5)
    first, outcome = by_subject(X, y)

    def profile(slope):
        """Each centre's scale has a closed form, and its shape is searched for."""
        total, risk = 0.0, slope * first["age"].to_numpy()
        for own in first.groupby("centre").indices.values():
            event, time = outcome["event"][own], outcome["time"][own]

            def loss(log_shape, own=own, event=event, time=time):
                logs = risk[own] + np.exp(log_shape) * np.log(time)
                return -(logs + log_shape - np.log(time) - np.logaddexp.reduce(logs))[event].sum()

            total += optimize.minimize_scalar(loss, bounds=(-3, 5)).fun if event.any() else 0
        return total

    model = weibull_by_centre().fit(X, y)
    assert model.converged_
    exact = optimize.minimize_scalar(profile, bounds=(0, 0.1), options={"xatol": 1e-7}).x
    assert model.params_["hazard"].item() == pytest.approx(exact, abs=2e-5)


def test_a_weibull_curve_whose_only_event_is_last_is_constant():
    with pytest.warns(DataWarning, match="stratum '4' has all its events at the end"):
        model = weibull_by_centre().fit(*with_centres(2))
    assert model.converged_
    assert np.ptp(model.baseline_hazard([1, 9]).xs("4")["estimate"]) == 0


def examined(seed, n=400):
    """A constant hazard of 1/6, and examinations near years 1, 2, 5 and 10."""
    rng, waves = np.random.default_rng(seed), np.array([0.0, 1, 2, 5, 10])
    event, dates = rng.exponential(6, n), waves * rng.uniform(0.95, 1.05, (n, 5))
    passed, everyone = (dates < event[:, None]).sum(axis=1), np.arange(n)
    left, right = dates[everyone, passed - 1], dates[everyone, np.minimum(passed, 4)]
    subject, wave = np.nonzero(waves <= left[:, None])
    marker = rng.normal(size=n)[subject] + rng.normal(size=len(subject))
    X = pd.DataFrame({"id": subject, "time": waves[wave], "m": marker})
    return X, make_target(passed < 5, right, left=left)


@pytest.mark.parametrize("baseline", ["piecewise", "spline"])
@pytest.mark.parametrize("seed", range(2))
def test_default_knots_are_no_finer_than_the_examinations(baseline, seed):
    X, y = examined(seed)
    model = MultivariateJointModel("m ~ 1 + (1 | id)", association=None, baseline=baseline).fit(
        X, y
    )
    survival = model.predict_survival_function(X[:1], True, landmark=0, times=range(11))[0]
    np.testing.assert_allclose(1 - survival[1:] / survival[:-1], 1 - np.exp(-1 / 6), atol=0.07)


def test_pieces_that_the_intervals_cannot_tell_apart_are_named():
    baseline = PiecewiseBaseline([1, 2, 3, 4, 5])
    model = MultivariateJointModel("m ~ 1 + (1 | id)", association=None, baseline=baseline)
    with (
        pytest.warns(DataWarning, match="finer than the examinations"),
        pytest.warns(ConvergenceWarning, match=r"do not determine the baseline's 'log hazard \("),
    ):
        errors = model.fit(*examined(1)).summary().loc["baseline", "se"]
    assert not model.converged_
    assert errors.isna().any()
    assert (errors.dropna() > 0.05).all()


@pytest.mark.slow
@pytest.mark.parametrize("baseline", ["piecewise", "spline"])
def test_default_knots_follow_a_rising_hazard_that_is_examined_once(baseline):
    rng, n = np.random.default_rng(0), 1000
    onset, examination = 6 * rng.weibull(3, n), rng.uniform(0.5, 10, n)
    X = pd.DataFrame({"id": np.repeat(np.arange(n), 2), "time": np.tile([0, 0.1], n)})
    X["m"] = rng.normal(size=n)[X["id"]] + rng.normal(size=2 * n)
    is_found = onset < examination
    y = make_target(is_found, examination, left=np.where(is_found, 0, examination))
    model = MultivariateJointModel("m ~ 1 + (1 | id)", association=None, baseline=baseline, se=None)
    times = np.array([1, 2, 4, 9])
    survival = model.fit(X, y).predict_survival_function(X[:1], True, landmark=0, times=times)
    np.testing.assert_allclose(survival[0], np.exp(-((times / 6) ** 3)), atol=0.06)


def test_a_stratum_that_draws_no_event_does_not_fail_a_replicate(pbc):
    X, y = pbc
    small = [X["id"][y["event"]].unique()[5], *X["id"][~y["event"]].unique()[:5]]
    X = X.assign(centre=np.where(X["id"].isin(small), "small", "big"))
    model = MultivariateJointModel(
        "log(bili) ~ time + (1 | id)", "age", baseline="piecewise", strata="centre"
    )
    result = bootstrap(model.fit(X, y), X, y, 8, random_state=0)
    table = result.summary()
    is_lost = table["se"].isna()
    assert result.n_failed == 0
    assert is_lost.sum() == 1
    assert "small" in str(table.index[is_lost][0])
    assert table["lower"].isna().equals(is_lost)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("association", "baseline"),
    [
        ("value + value:time", "cox"),
        ("shared", "cox"),
        ("value + slope", "cox"),
        ("value", "piecewise"),
        ("latent", "spline"),
    ],
)
@pytest.mark.parametrize("start", [85, 2000])
def test_the_clock_may_start_far_from_zero(pbc, association, baseline, start):
    X, y = pbc
    model = MultivariateJointModel(
        BILIRUBIN, "age", association=association, baseline=baseline, entry_col="entry"
    )
    results = []
    for origin in 0, start:
        visits = X.assign(time=X["time"] + origin, entry=origin)
        model.fit(visits, make_target(y["event"], y["time"] + origin))
        errors = model.summary()["se"]
        results.append(
            [
                model.log_likelihood_ / 100,
                errors["hazard"].item() * 100,
                errors["covariance"].iloc[-1] * 100,  # of the slopes' variance, which has no origin
                *model.random_effects_.iloc[:5, 1],
                *model.random_effects_sd_.iloc[:5, 1],
                *model.predict_random_effects(visits[:9])["sd"].iloc[:, 1],
                *model.predict(visits[:30], landmark=origin + 2, horizon=origin + 5),
            ]
        )
    np.testing.assert_allclose(*results, atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*heavily tied")
@pytest.mark.parametrize("event_years", [None, (3, 6)])
def test_a_calendar_year_may_have_a_random_square(pbc, event_years):
    """With events in two years alone, the square adds nothing to the hazard's other columns."""
    X, y = pbc
    end = y["time"]
    if event_years:
        end = np.where(
            y["event"], np.select([end < year for year in event_years], event_years), end
        )
        end = np.where(end == 0, y["time"], end)
    is_event = y["event"] & (end <= 6)
    marker = "log(bili) ~ time + I(time^2) + (time + I(time^2) | id)"
    model = MultivariateJointModel(marker, association="value", entry_col="entry")
    tables = []
    for origin in 0, 1980:
        visits = X.assign(time=X["time"] + origin, entry=origin)
        model.fit(visits, make_target(is_event, end + origin))
        assert model.converged_
        table = model.summary()[["estimate", "se"]]
        squares = [table.loc[block].iloc[-1] for block in ("mean", "association", "covariance")]
        tables.append(np.array(squares))
    np.testing.assert_allclose(*tables, rtol=0.01)


@pytest.mark.filterwarnings("ignore::skjoint.DataWarning")
def test_a_far_clock_leaves_the_errors_of_events_at_a_single_time(pbc):
    X, y = pbc
    is_early = X["time"] < 3
    X, is_event = X[is_early], (y["event"] & (y["time"] < 6))[is_early]
    marker = "log(bili) ~ time + I(time^2) + (time + I(time^2) | id)"
    model, errors = MultivariateJointModel(marker, association="value"), []
    for origin in 0, 300:
        model.fit(
            X.assign(time=X["time"] + origin), make_target(is_event, 0 * X["time"] + origin + 3)
        )
        errors.append(model.summary()["se"]["association"].item())
    assert errors[1] == pytest.approx(errors[0], rel=0.005)


def test_ratios_per_deviation_have_no_origin(pbc):
    X, y = pbc
    tables = []
    for origin in 0, 2000:
        model = MultivariateJointModel(
            BILIRUBIN, association="value + value(lag=0.2)", entry_col="entry"
        )
        late = X.assign(time=X["time"] + origin + 1, entry=origin + 1)
        model.fit(late, make_target(y["event"], y["time"] + origin + 1))
        assert not np.allclose(model._fit.specification.associations.mixing, np.eye(2))
        table = model.hazard_ratios(per="sd", time=origin + 3)
        expected = model.params_["association"].to_numpy() * table["per"]
        np.testing.assert_allclose(np.log(table["hazard_ratio"]), expected)
        tables.append(np.log(table[["hazard_ratio", "lower"]]))
    np.testing.assert_allclose(*tables, atol=0.1)


def test_a_frailty_without_variance_is_a_singular_fit():
    X, y = make_recurrent_data(120, random_state=0)
    kept = X["y"].notna().to_numpy()
    X = X[kept].assign(relapse=lambda own: 1 * (own["time"] > 0))
    X["time"] *= np.random.default_rng(0).uniform(0.8, 1, 121)[X["id"]]
    model = MultivariateJointModel(
        "y ~ time + (1 | id)", "x", association="value", recurrent="relapse"
    )
    with pytest.warns(UserWarning, match="the frailty of 'relapse' has a variance of zero"):
        table = model.fit(X, y[kept]).summary()
    assert model.converged_
    assert table["se"].isna().tolist() == ["frailty" in term for *_, term in table.index]
    assert table.loc[("association", "event", "frailty"), "estimate"] == 0
    assert np.isfinite(model.predict_interval(X[:3], times=[3])).all(axis=None)


def test_errors_hold_where_posteriors_have_two_peaks():
    # A subject with only zeros either has a low mean, or has had extra zeros by chance.
    rng, n = np.random.default_rng(3), 250
    level, subject = rng.normal(2.2, 1, n), np.repeat(np.arange(n), 2)
    counts = rng.poisson(np.exp(level[subject])) * (rng.random(2 * n) > 0.1)
    X = pd.DataFrame({"id": subject, "time": np.tile([0, 0.01], n), "k": counts})
    y = make_target(rng.random(n) < 0.7, 0.01 + rng.exponential(np.exp(1 - level / 2)))
    usual, fine = (
        GLMMJointModel("k ~ 1 + (1 | id)", families="zip", method=method).fit(X, y)
        for method in ("auto", AdaptiveQuadrature(n_nodes=100))
    )
    assert shift_in_se(fine, usual) < 0.03
    np.testing.assert_allclose(usual.summary()["se"], fine.summary()["se"], rtol=0.01)


def test_replicates_that_fit_would_refuse_fail():
    rng, n = np.random.default_rng(0), 150
    entry = rng.uniform(1, 3, n)
    event = (entry**0.3 + rng.exponential(size=n) / 2) ** (1 / 0.3)
    marker = np.repeat(rng.normal(size=n), 2) + rng.normal(size=2 * n)
    X = pd.DataFrame({"id": np.repeat(range(n), 2), "entry": np.repeat(entry, 2), "y": marker})
    X["time"] = X["entry"] + np.tile([-0.5, 0], n)
    y = make_target(event < entry + 4, np.minimum(event, entry + 4))
    model = MultivariateJointModel(
        "y ~ 1 + (1 | id)", association=None, baseline="weibull", entry_col="entry"
    )
    with pytest.warns(ConvergenceWarning, match="falls faster than any Weibull"):
        result = bootstrap(model, X, y, 12, random_state=0)
    assert result.replicates["baseline"].iloc[:, 1].min() > -10


@pytest.mark.slow
@pytest.mark.parametrize("as_labels", [False, True])
def test_a_rare_grade_stops_neither_folds_nor_replicates(pbc, as_labels):
    X, y = pbc
    grade = np.digitize(X["bili"], [1, 3])
    grade[3] = 3  # the second subject's, in its first year
    X["grade"] = pd.Categorical.from_codes(grade, list("dcba"), True) if as_labels else grade
    model = GLMMJointModel("grade ~ time + (1 | id)", families="ordinal", se=None)
    with pytest.warns(DataWarning) as caught:
        scores = cross_validate_dynamic(model, X, y, landmarks=2, horizons=5, cv=2, metrics="auc")
    assert any("subject 2, which fit did not see" in str(one.message) for one in caught)
    assert (scores["score"] > 0.75).all()
    with pytest.warns(ConvergenceWarning, match="grade lacked a level"):
        replicates = bootstrap(model, X, y, 6, random_state=0).replicates
    assert replicates["shape"].std().max() < 2


@pytest.mark.parametrize(
    ("count", "message"), [(5000, "at most 1,000"), (500, "cannot tell apart")]
)
def test_a_long_list_of_knots_is_refused(count, message):
    baseline = PiecewiseBaseline(np.linspace(0.01, 9, count))
    with pytest.raises(ValueError, match=message):
        MultivariateJointModel("m ~ 1 + (1 | id)", baseline=baseline).fit(*examined(0))
