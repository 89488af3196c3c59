"""Two public routes to the same quantity agree.

Each function yields a name, and then what two routes give.
"""

from dataclasses import replace

import numpy as np
from scipy.integrate import trapezoid
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from skjoint import effects, metrics, recalibrate
from tests.conformance.answers import ONE_FIT, TWO_RISKS
from tests.conformance.calls import (
    DRAWS,
    SCORERS,
    answer,
    by_sex,
    calls_for,
    curve,
    older,
    scored,
    weights,
    window,
)
from tests.conformance.laws.comparing import explain
from tests.conformance.studies import TIMES


def _values(f, name, column="value"):
    return np.array(list(answer(f, name)[column].values()))


def _incidences(f, s):
    """Return (subjects, 1 + causes, times) chances, which closure may have asked for already."""
    if s is not f.study.few:
        return f.call("predict_cumulative_incidence", s.X, **curve(s))
    return _values(f, "predict_cumulative_incidence").reshape(len(s.ids), -1, len(s.times))


def _risks(f, s):
    if not f.case["causes"]:
        return
    both = _incidences(f, s)
    yield "survival is not negative", both[:, 0].clip(max=0), 0
    yield "the chances add up to one", both.sum(axis=1), 1
    yield "no incidence falls", np.diff(both[:, 1:], prepend=0).clip(max=0), 0
    yield "predict", _values(f, "predict"), both[:, -1, -1]
    yield "whole curves", _values(f, "predict_survival_function"), both[:, 0].ravel()
    one = f.call("predict_survival_function", s.X, return_array=True, **curve(s), cause=f.cause)
    yield "a cause's curve", one, both[:, -1]
    functions = f.call("predict_survival_function", s.X, landmark=s.landmark, times=[s.horizon])
    yield "a time that was not asked for", [one(s.times[1]) for one in functions], both[:, 0, 1]


def _defaults(f, s):
    if not f.case["default_window"]:
        return
    for method in ["predict", "predict_restricted_mean"][: 1 + f.is_joint]:
        yield f"{method} by default", f.call(method, s.X), f.call(method, s.X, **window(s))


def _joint_curves(f, s):
    if not f.is_joint or not f.case["causes"]:
        return
    both = _incidences(f, s)
    hazards = [
        f.call(
            "predict_cumulative_hazard_function", s.X, return_array=True, **curve(s), cause=cause
        )
        for cause in [None, *range(1, f.case["causes"] + 1)]
    ]
    yield "the cumulative hazard", np.exp(-hazards[0]), both[:, 0]
    yield "the causes' hazards", sum(hazards[1:]), hazards[0]
    yield (
        "a band's estimate",
        _values(f, "predict_interval", "estimate"),
        both[:, -1].ravel(),
    )
    band = f.call("predict_interval", s.X, **window(s), n_draws=2)
    yield "a band at a horizon", band["estimate"], f.call("predict", s.X, **window(s))
    contrast = _values(f, "predict_contrast", "estimate")
    yield "a contrast", contrast, (both - _incidences(f, older(s)))[:, -1].ravel()
    if f.case["state_col"]:
        states = f.call("predict_state_probabilities", s.X, **curve(s))
        yield "the living states", states[:, :2].sum(axis=1), both[:, 0]
        yield "the terminal states", states[:, 2:], both[:, 1:]


def _restricted_mean(f, s):
    if not f.is_joint:
        return
    # The midpoint rule is exact between the Cox baseline's jumps.
    edges = np.append(np.linspace(s.landmark, s.horizon, 40), f.inner.unique_times_)
    edges = np.unique(edges.clip(s.landmark, s.horizon))
    middles = {"landmark": s.landmark, "times": (edges[1:] + edges[:-1]) / 2}
    survival = f.call("predict_survival_function", s.X, return_array=True, **middles)
    yield (
        "the restricted mean",
        _values(f, "predict_restricted_mean"),
        survival @ np.diff(edges),
    )


def _tables(f, s):
    if not f.is_joint:
        return
    model = f.inner
    table = model.summary()
    yield "the estimates", table["estimate"], model.params_
    yield "the errors", table["se"], np.sqrt(np.diag(model.params_covariance_))
    ratios = model.hazard_ratios()["hazard_ratio"]
    yield "the hazard ratios", ratios, np.exp(model.params_[ratios.index])
    if not f.case["shrinkage"]:
        yield "the AIC", model.aic_ / 2 + model.log_likelihood_, len(table)
    if f.case["baseline"] == "weibull" and not f.case["strata"]:
        cumulative = model.cumulative_baseline_hazard_.loc[s.landmark : s.horizon].iloc[:, 0]
        times = np.linspace(*cumulative.index[[0, -1]], 200)
        hazard = model.baseline_hazard(times)["estimate"].iloc[: len(times)]
        yield "the baseline's integral", trapezoid(hazard, times), np.ptp(cumulative.to_numpy())


def _random_effects(f, s):
    """For the censored, the whole history and survival to its end are all that the fit knew."""
    if not f.is_joint or f.case["algorithm"] != "auto" or f.case["after_event"] == "keep":
        return
    subjects = f.study.subjects
    s = f.study.only(subjects.index[subjects["event"] == 0][:4])
    predicted = f.call("predict_random_effects", s.X, landmark=s.column("time"))
    if predicted.size:
        # The fit's rule is chosen for sums over subjects, so allow each 0.02 of its deviation.
        errors = (predicted["mean"] - f.inner.random_effects_.loc[s.ids]) / predicted["sd"].clip(
            lower=1e-3
        )
        yield "the random effects, in deviations", errors.where(errors.abs() > 0.02, 0), 0


def _by_age(X):
    return X.sort_values("age", kind="stable")


def _scores(f, s):
    s = replace(f.study.sample, form="by id")
    if not any(make.__name__ in calls_for(f) for make in SCORERS):
        return
    risk = f.call("predict", s.X, **window(s), cause=f.cause)
    for make, metric in SCORERS.items():
        if make.__name__ in calls_for(f):
            direct = metric(s.outcomes, risk, horizon=s.horizon, **scored(f, s))
            yield make.__name__, abs(answer(f, make.__name__)["value"][0]), direct
    if "brier_scorer" not in calls_for(f):
        return
    sorting = Pipeline([("sort", FunctionTransformer(_by_age)), ("model", f.model)])
    brier = metrics.brier_score(s.outcomes, risk, horizon=s.horizon, **scored(f, s))
    scorer = metrics.brier_scorer(s.landmark, s.horizon, f.cause)
    yield "a scorer after a step that sorts", -scorer(sorting, s.X, s.y, **weights(s)), brier


def _cross_validation(f, s):
    names = "cross_val_predict_dynamic", "cross_validate_dynamic, plot_accuracy", "compare_dynamic"
    if not set(names) <= set(calls_for(f)):
        return
    risks, folds, compared = (answer(f, name) for name in names)
    code = f.case["causes"]
    risks = {who: risk for (who, cause), risk in risks["value"].items() if cause == code}
    s = f.study.only(list(risks))
    direct = metrics.brier_score(
        s.outcomes, [risks[who] for who in s.ids], horizon=s.horizon, **scored(f, s)
    )
    yield "a fold's Brier score", folds["table value"]["brier", code], direct
    pooled = [value for labels, value in compared["estimate"].items() if "brier" in labels]
    yield "the pooled Brier score", pooled[-1], direct


def _another_hospital(f, s):
    if "save_model, load_model" in calls_for(f) and f.case["causes"]:
        band = f.call("predict_interval", s.X, **window(s), **DRAWS, cause=f.cause)
        for column in band:
            yield f"a file's {column}", _values(f, "save_model, load_model", column), band[column]
    if "recalibrate" in calls_for(f) and f.case["algorithm"] == "auto":
        whole = f.study
        same = recalibrate(f.model, whole.X, whole.y, **weights(whole))
        change = same.predict(s.X, **window(s)) - f.call("predict", s.X, **window(s))
        yield "recalibrating to the training data", np.where(abs(change) > TWO_RISKS, change, 0), 0


def _unmeasured(f, sex):
    """Return each subject's first covariates with nothing measured, and the subjects' weights."""
    s = f.study
    firsts = s.visits.drop_duplicates("id").assign(sex=sex, y=np.nan, z=np.nan, relapse=0)
    return replace(s, visits=firsts).X, s.column("weight")


def _effects(f, s):
    whole = f.study
    if "population_risks" in calls_for(f):
        X, shares = _unmeasured(f, "m")
        risks = f.call(
            "predict", X, landmark=whole.column("entry"), horizon=s.horizon, cause=f.cause
        )
        found = answer(f, "population_risks")["estimate"][TIMES[-1], "m"]
        gap = found - np.average(risks, weights=shares)
        yield "the mean of the predicted risks", gap * (abs(gap) > TWO_RISKS / 3), 0
    if "mediated_risks" in calls_for(f):
        alone = by_sex(f, whole) | {"times": s.horizon, "cause": f.cause}
        parts = answer(f, "mediated_risks")
        arms = effects.population_risks(**alone).iloc[-1]
        yield "the total effect", parts["estimate"][TIMES[-1], "total"], arms["difference"]
        yield "its error", parts["se"][TIMES[-1], "total"], arms["difference_se"]
    if "from_start_stop" in calls_for(f) and f.has_maximum:
        yield "start-stop rows", _values(f, "from_start_stop"), 0
    if "pool" in calls_for(f):
        yield "a pool of copies", _values(f, "pool", "se"), f.inner.summary()["se"]


def _stack(f, s):
    if f.case["predictor"] == "StackedModel":
        shares = f.inner.weights_.loc[s.landmark]
        members = f.inner.estimators_.items()
        parts = [
            shares[k] * one.predict_cumulative_incidence(f.seen(s.X), **curve(s))
            for k, one in members
        ]
        yield "the stack", _incidences(f, s), sum(parts)


ROUTES = [
    _risks,
    _defaults,
    _joint_curves,
    _restricted_mean,
    _tables,
    _random_effects,
    _scores,
    _cross_validation,
    _another_hospital,
    _effects,
    _stack,
]


def one_number(fitted):
    for routes in ROUTES:
        try:
            for name, one, other in routes(fitted, fitted.study.few):
                one, other = np.broadcast_arrays(np.asarray(one, float), np.asarray(other, float))
                if not np.allclose(one, other, rtol=ONE_FIT, atol=ONE_FIT, equal_nan=True):
                    worst = np.nan_to_num(np.abs(one - other), nan=np.inf).argmax()
                    yield f"{name}: {one.flat[worst]:.6g} against {other.flat[worst]:.6g}"
        except Exception as error:
            yield f"{routes.__name__} raises {explain(error)}"
