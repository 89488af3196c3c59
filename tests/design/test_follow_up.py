"""Late entry, weights, smooth baselines and interval censoring, against independent answers."""

import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from statsmodels.duration.hazard_regression import PHReg

from skjoint import (
    DataWarning,
    MultivariateJointModel,
    PiecewiseBaseline,
    SplineBaseline,
    make_target,
)
from skjoint._model.baselines import SMOOTH_FORMS
from skjoint._model.baselines.smooth import Basis, SmoothForm
from skjoint._storage.schema import RECORDS
from skjoint._storage.stored import record_names
from skjoint.model_selection import SubjectKFold
from tests.cases import BILIRUBIN, by_subject, shift_in_se

MARKER = "y ~ time + (1 | id)"
KINDS = ["observed", "robust", "empirical"]


def cohort(n=150, shape=1.5, causes=1, late=False, gap=None, seed=0):
    """Weibull events with a frailty, seen exactly or at examinations ``gap`` apart, up to 4."""
    rng = np.random.default_rng(seed)
    b, x = rng.normal(size=n), rng.integers(2, size=n)
    time = 2.5 * (rng.exponential(size=n) / np.exp(0.7 * b + 0.5 * x)) ** (1 / shape)
    event = np.where(time < 4, rng.integers(causes, size=n) + 1, 0)
    entry = late * rng.uniform(0, 1.5, n) * (rng.random(n) < 0.8)
    time, left = np.minimum(time, 4), None
    subject, visit = np.repeat(np.arange(n), 5), np.tile(0.7 * np.arange(5), n)
    X = pd.DataFrame({"id": subject, "time": entry[subject] + visit, "entry": entry[subject]})
    mean = 0.2 * X["time"] + b[subject]
    X = X.assign(x=x[subject], site=subject % 2, z=rng.integers(2, size=5 * n))
    X = X.assign(
        y=mean + rng.normal(0, 0.6, 5 * n),
        count=rng.poisson(np.exp(mean / 2) * rng.gamma(2, size=5 * n)),
    )
    X["binary"] = rng.binomial(1, special.expit(mean))
    keep = (X["time"] < time[subject]).to_numpy()
    if gap is not None:
        left = entry + gap * np.floor((time - entry).clip(0) / gap)
        time = np.where(event > 0, left + gap, time)
    return X[keep].reset_index(drop=True), make_target(event, time, left=left)[subject[keep]]


def joint(survival="x", **arguments):
    return MultivariateJointModel(MARKER, survival, **{"tol": 1e-5} | arguments)


def assert_same(model, other, rtol=2e-3):
    assert shift_in_se(model, other) < 5e-3
    np.testing.assert_allclose(model.summary()["se"], other.summary()["se"], rtol=rtol)


def copied(X, y, counts):
    rows = np.repeat(np.arange(len(X)), counts)
    copy = pd.Series(rows).groupby(rows).cumcount().to_numpy()
    return X.iloc[rows].assign(id=X["id"].to_numpy()[rows] + 10_000 * copy), y[rows]


DESIGNS = {
    "cox": ({}, {}),
    "cox with entry": ({"late": True, "causes": 2}, {"entry_col": "entry", "strata": "site"}),
    "everything": (
        {"late": True, "gap": 0.5},
        {"entry_col": "entry", "baseline": "weibull", "truncation": "population"},
    ),
}


@pytest.mark.parametrize("se", KINDS)
@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_the_scale_of_weights_matters_only_to_errors_that_count_them(se, factor):
    X, y = cohort()
    weights, model = 1 + X["id"] % 3, joint(se=se, baseline="spline")
    one, other = (model.fit(X, y, weights * scale).summary() for scale in (1, factor))
    np.testing.assert_allclose(other["estimate"], one["estimate"], atol=1e-4)
    ratio = 1 if se == "robust" else factor**-0.5
    np.testing.assert_allclose(other["se"], ratio * one["se"], rtol=1e-3)


def test_entry_equals_a_cox_model_with_delayed_entry():
    X, y = cohort(300, late=True)
    table = joint(association=None, entry_col="entry").fit(X, y).summary().loc["hazard"]
    first, y = by_subject(X, y)
    cox = PHReg(y["time"], first[["x"]], y["event"], entry=first["entry"].to_numpy()).fit()
    np.testing.assert_allclose(table[["estimate", "se"]].T, [cox.params, cox.bse], rtol=1e-4)


@pytest.mark.parametrize("baseline", ["cox", "weibull", "piecewise", "spline"])
def test_entry_at_zero_and_empty_intervals_change_nothing(baseline):
    X, y = cohort()
    truncation = "entrants" if baseline == "cox" else "population"
    model = joint(baseline=baseline, entry_col="entry", truncation=truncation)
    model.fit(X, make_target(y["event"], y["time"], left=y["time"]))
    assert_same(model, joint(baseline=baseline).fit(X, y), rtol=1e-5)


@pytest.mark.parametrize("shape", [0.4, 1.5, 8])
@pytest.mark.parametrize("late", [False, True])
def test_weibull_without_association_is_a_weibull_regression(shape, late):
    X, y = cohort(200, shape, late=late)
    model = joint(association=None, baseline="weibull", entry_col="entry").fit(X, y)
    first, y = by_subject(X, y)

    def deviance(p):
        law = stats.weibull_min(
            np.exp(p[2]), scale=np.exp(-(p[1] + p[0] * first["x"]) / np.exp(p[2]))
        )
        seen = np.where(y["event"], law.logpdf(y["time"]), law.logsf(y["time"]))
        return -(seen - law.logsf(first["entry"])).sum()

    best = optimize.minimize(deviance, [0, -shape, np.log(shape)]).x
    np.testing.assert_allclose(model.params_[["hazard", "baseline"]], best, atol=1e-3)


def brute_force(X, y, knots, is_population):
    """Return each subject's log likelihood as a function of the parameters, for "z" and "value".

    Time is cut into small steps, on which the baseline is integrated exactly.
    """
    (first, y), subject = by_subject(X, y), pd.factorize(X["id"])[0]
    entry, end, event = first[["entry"]].to_numpy(), y["time"][:, None], y["event"].astype(int)
    left = np.maximum(y["left"][:, None], entry)
    visits = entry + 0.7 * np.arange(5)
    common = np.concatenate([np.linspace(0, 1, 250), np.geomspace(1e-12, 0.05, 40)])
    edges = np.hstack([end * common, left, visits, np.tile(knots or [0], (len(end), 1))])
    edges = np.sort(np.minimum(edges, end))
    middle = (edges[:, 1:] + edges[:, :-1]) / 2
    current = (middle[:, :, None] > visits[:, None, 1:]).sum(axis=2)
    counts = np.bincount(subject)[:, None]
    z = X["z"].to_numpy()[counts.cumsum(axis=0) - counts + np.minimum(current, counts - 1)]
    unit = np.linspace(-6, 6, 49)

    def log_likelihood(p):
        b = unit * np.sqrt(p["covariance"].iloc[0])
        (intercept, slope), spread = p["mean"], np.exp(p["dispersion"].iloc[0] / 2)
        errors = (X["y"] - intercept - slope * X["time"]).to_numpy()[:, None] - b
        measured = np.zeros((len(end), len(b)))
        np.add.at(measured, subject, stats.norm.logpdf(errors, 0, spread))
        steps = []
        for cause in p["hazard"].index.unique("outcome"):
            own, link = p["baseline", cause].to_numpy(), p["association", cause].iloc[0]
            if knots:
                mass = np.exp(own[np.searchsorted(knots, middle)]) * np.diff(edges)
            else:
                mass = np.exp(own[0]) * np.diff(edges ** np.exp(own[1]))
            mass = mass * np.exp(p["hazard", cause, "z"] * z + link * (intercept + slope * middle))
            steps.append(mass[:, :, None] * np.exp(link * b))
        total = sum(steps)
        alive = np.exp(-np.cumsum(total, axis=1) + total)
        share = np.array(steps)[event - 1, np.arange(len(end))] / (total + 1e-300)
        failing = (-alive * np.expm1(-total) * share * (middle > left)[:, :, None]).sum(axis=1)
        seen = np.where(event[:, None] > 0, failing, np.exp(-total.sum(axis=1)))
        entered = np.exp(-(total * (middle < entry)[:, :, None]).sum(axis=1))
        prior = special.softmax(-(unit**2) / 2)
        if is_population:
            return np.log((np.exp(measured) * seen) @ prior / (entered @ prior))
        return np.log((np.exp(measured) * seen / entered) @ prior)

    return log_likelihood


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "knots", "truncation"),
    [
        ({"shape": 0.4, "gap": 0.2}, None, "entrants"),
        ({"shape": 8, "gap": np.linspace(1, 4, 100)}, None, "entrants"),
        ({"causes": 2, "gap": np.linspace(0.5, 2, 100)}, [1, 2], "entrants"),
        ({"causes": 2, "gap": 1, "late": True}, None, "population"),
    ],
)
def test_intervals_and_errors_against_brute_force(data, knots, truncation):
    X, y = cohort(100, **data)
    X["z"] = X["z"] if data.get("causes") else X["x"]
    weights = 0.5 + X["id"].unique() % 3
    baseline = PiecewiseBaseline(knots) if knots else "weibull"
    model = joint(
        "z", association="value", baseline=baseline, entry_col="entry", truncation=truncation
    )
    params = model.fit(X, y, weights).params_
    by_brute_force = brute_force(X, y, knots, truncation == "population")
    peak, observed = by_brute_force(params), model.params_covariance_.to_numpy()
    assert model.log_likelihood_ == pytest.approx(weights @ peak, abs=0.02)

    # Along a column of the covariance over its standard error, the curvature is -1.
    steps = 0.005 * observed / np.sqrt(np.diag(observed))[:, None]
    up, down = (
        np.array([by_brute_force(params + sign * step) for step in steps]) for sign in (1, -1)
    )
    np.testing.assert_allclose((up - down) @ weights / 0.01, 0, atol=0.01)
    np.testing.assert_allclose((up + down - 2 * peak) @ weights / 0.005**2, -1, atol=0.01)
    scores = np.linalg.solve(steps, (up - down) / 2)
    expected = {
        "robust": observed @ (scores * weights**2) @ scores.T @ observed,
        "empirical": np.linalg.inv((scores * weights) @ scores.T),
    }
    for se, covariance in expected.items():
        found = model.set_params(se=se).fit(X, y, weights).summary()["se"]
        np.testing.assert_allclose(found, np.sqrt(np.diag(covariance)), rtol=0.01)


def test_intervals_undo_the_bias_of_coarse_times():
    X, y = cohort(600, gap=1.3)
    model, row = joint(baseline="weibull", tol=1e-3), ("baseline", "event", "log(shape)")
    coarse = make_target(y["event"], y["time"])
    right = model.fit(X, y).summary().loc[row]
    with pytest.warns(DataWarning, match="heavily tied"):
        wrong = model.fit(X, coarse).summary().loc[row]
    assert right["lower"] < np.log(1.5) < right["upper"]
    assert wrong["estimate"] > np.log(1.5) + 5 * wrong["se"]


def test_an_interval_may_cross_a_stratum_without_events():
    X, y = cohort(gap=2)
    X["phase"] = (
        (X["time"] >= 0.7) | (X["id"] % 3 > 0) | (X.groupby("id")["time"].transform("max") < 0.7)
    )
    model = joint(baseline="weibull", strata="phase").fit(X, y)
    # Time in a stratum that has no hazard is time not at risk.
    X["entry"] = 0.7 * ~X.groupby("id")["phase"].transform("all")
    assert_same(model, joint(baseline="weibull", entry_col="entry").fit(X, y))


def test_a_step_that_outruns_the_time_grid_does_not_stall_the_fit(pbc):
    model = MultivariateJointModel(BILIRUBIN, "age", association="value", baseline="weibull")
    assert model.fit(*pbc).converged_


@pytest.mark.slow
def test_warm_starts_and_a_search_over_knots():
    X, y = cohort(late=True)
    model = joint(baseline="spline", entry_col="entry", warm_start=True).fit(X, y)
    for baseline in ("cox", "weibull", PiecewiseBaseline(2), "spline", "cox"):
        assert_same(model.set_params(baseline=baseline).fit(X, y), clone(model).fit(X, y))
    model.set_params(baseline="piecewise", landmark=1.5)
    folds = SubjectKFold(2, id_col="id", random_state=0)
    search = GridSearchCV(model, {"baseline__knots": [1, [1, 2]]}, cv=folds, error_score="raise")
    assert (search.fit(X, y).cv_results_["mean_test_score"] > 0.55).all()


def test_default_knots_count_tied_events():
    model = joint(baseline="piecewise").fit(*cohort(gap=1))
    assert list(model.params_["baseline", "event"].index)[:2] == [
        "log hazard (0, 1]",
        "log hazard (1, 2]",
    ]


def changed(values, row, value):
    values = np.array(values, dtype=float)
    values[row] = value
    return values


def test_bad_input_names_the_subjects_and_the_remedy():
    X, exact = cohort()
    y = make_target(exact["event"], exact["time"], left=0.9 * exact["time"])
    late = joint(entry_col="entry")
    who = X["id"][y["event"] & X["id"].duplicated()].iloc[0]
    rows, ones = np.flatnonzero(X["id"] == who), np.ones(len(X))

    def refused(message, model, X=X, y=exact, weights=None):
        with pytest.raises(ValueError, match=message):
            model.fit(X, y, weights)

    for row, value, message in [
        (rows, y["time"][rows], f"at or after the event.* {who}.*one clock"),
        (rows[1], 0.1, f"varies within.* {who}.*every row"),
        (rows, -1, f"negative for.* {who}.*Give"),
        (rows, np.nan, f"missing.* {who}"),
    ]:
        refused(message, late, X.assign(entry=changed(X["entry"], row, value)))
    for value in (-1, np.nan, np.inf):
        refused(f"negative for.* {who}.*0 or more", joint(), weights=changed(ones, rows, value))
    refused(f"differs between.* {who}.*repeat", joint(), weights=changed(ones, rows[1], 2))
    refused("Every sample_weight is 0", joint(), weights=0 * ones)
    for row, value, message in [
        (rows, 9, f"left is.*after the time for.* {who}.*Give"),
        (rows[1], 0, f"y differs between.* {who}"),
    ]:
        wrong = y.copy()
        wrong["left"][row] = value
        refused(message, joint(baseline="weibull"), y=wrong)
    for form in (PiecewiseBaseline, SplineBaseline):
        refused("no event between the knots 5 and inf.*Remove", joint(baseline=form([1, 5])))
        refused("between the knots 1 and 1.0001", joint(baseline=form([1, 1.0001])))
        refused("increasing times", joint(baseline=form([2, 1])))
    refused("interval-censored.*baseline='weibull'", joint(), y=y)
    refused("hazard before entry.*'weibull'", joint(entry_col="entry", truncation="population"))
    refused("needs entry_col", joint(baseline="weibull", truncation="population"))


def test_a_hazard_that_falls_too_fast_for_a_weibull_is_refused():
    X, y = cohort(300, shape=0.6)
    X = X.assign(time=X["time"] + 10, entry=10)
    with pytest.raises(ValueError, match=r"falls faster than.*'piecewise'"):
        joint(baseline="weibull", entry_col="entry").fit(X, make_target(y["event"], y["time"] + 10))


def test_a_spline_with_too_few_events_for_a_cubic_is_the_events_over_the_time_at_risk():
    X, y = cohort()
    in_site = X["site"] == 1
    kept = X["id"].isin(X["id"][in_site & (y["event"] > 0)].unique()[:3])
    y = make_target(y["event"] * (kept | ~in_site), y["time"])
    model = joint(None, association=None, baseline="spline", strata="site")
    with pytest.warns(DataWarning, match="stratum '1' has only 3 event times.*to be constant"):
        model.fit(X, y)
    rate = 3 / y["time"][in_site & ~X["id"].duplicated()].sum()
    risks = model.predict(X[in_site], landmark=1, horizon=3)
    np.testing.assert_allclose(risks, -np.expm1(-2 * rate), rtol=1e-4)
    with pytest.raises(ValueError, match=r"only 3 event times, too few for a spline\. Use"):
        model.set_params(baseline=SplineBaseline(knots=0)).fit(X, y)


@pytest.mark.parametrize("baseline", ["piecewise", "spline"])
def test_a_population_that_is_long_unseen_is_warned_of(baseline):
    X, y = cohort()
    model = joint(association=None, baseline=baseline, entry_col="entry", truncation="population")
    X, later = X.assign(time=X["time"] + 5, entry=5), make_target(y["event"], y["time"] + 5)
    with pytest.warns(DataWarning, match="Nobody enters before 5.*Start the clock"):
        model.fit(X, later)
    # Without an association nobody is selected, so the two truncations agree.
    assert_same(model, clone(model).set_params(truncation="entrants").fit(X, later))


@dataclass(frozen=True)
class GompertzBasis(Basis):
    unit: float
    names = ("log(scale)", "rate")
    constant = np.array([1.0, 0.0])

    def columns(self, times):
        return np.column_stack([np.ones(len(times)), times / self.unit])

    def to_user(self, values):
        return values / [1, self.unit]


class GompertzBaseline(SmoothForm):
    _name = "gompertz"

    def _basis(self, events):
        return GompertzBasis(events.end)


def test_a_new_baseline_needs_only_its_classes_and_two_lines(monkeypatch):
    monkeypatch.setitem(SMOOTH_FORMS, "gompertz", GompertzBaseline)
    monkeypatch.setattr("skjoint._model.baselines.GompertzBasis", GompertzBasis, raising=False)
    monkeypatch.setitem(RECORDS, "GompertzBasis", ("_model.baselines:GompertzBasis", "unit"))
    X, y = cohort()
    model = joint(None, association=None, baseline="gompertz").fit(X, y)
    record_names.cache_clear()
    try:
        model = pickle.loads(pickle.dumps(model))
    finally:
        record_names.cache_clear()
    y = by_subject(X, y)[1]

    def deviance(p):
        cumulative = np.exp(p[0]) * np.expm1(p[1] * y["time"]) / p[1]
        return (cumulative - y["event"] * (p[0] + p[1] * y["time"])).sum()

    best = optimize.minimize(deviance, [-1, 0.1]).x
    np.testing.assert_allclose(model.params_["baseline"], best, atol=1e-4)
