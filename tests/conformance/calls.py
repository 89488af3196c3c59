"""How to call each public name on a fitted case. The laws run over this registry.

A key is a public name, or several with commas, and then any words in brackets. A call takes the
fitted case ``f`` and its study ``s``, and returns anything that ``as_answer`` can read.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
from sklearn.base import clone

import skjoint
from skjoint import effects, metrics, model_selection, plotting
from tests.conformance.answers import as_answer, by_subject
from tests.conformance.cases import ONE_FOLD, Fitted
from tests.conformance.exceptions import matches
from tests.conformance.options import JOINT, SMOOTH, holds

# What a call reads, which decides the laws that apply to it.
FIT = "the fit alone"
HISTORY = "a few subjects' visits up to the landmark"
SCORE = "some subjects' visits up to the landmark, and their outcomes"
SAMPLE = "some subjects' visits and outcomes"
COHORT = "everyone's visits and outcomes"
DATA = "the study, and no model"
REFIT = "the fit, or its data, many times over"

IS_JOINT = {"predictor": JOINT["predictor"]}
HAS_EFFECTS = IS_JOINT | {"random": JOINT["random"][:-1], "has_marker": [True]}
IS_CURVED = IS_JOINT | {"shape": JOINT["shape"][1:]}
DRAWS = {"n_draws": 2, "random_state": 0}


class Call(NamedTuple):
    reads: str
    run: Callable
    needs: dict  # a rule that the case must meet
    unit: str | None  # see ``laws/units.py``; None for pure numbers
    noise: float  # the Monte Carlo error, if that is more than the laws' tolerances


CALLS = {}

NOT_CALLED = {
    "DataWarning": "it is a category of warning",
    "AdaptiveQuadrature": "it is what method='auto' stands for",
    "Laplace": "it is what method='laplace' stands for",
    "PiecewiseBaseline": "it is what baseline='piecewise' stands for",
    "SplineBaseline": "it is what baseline='spline' stands for",
    "MonteCarloEM": "every case with algorithm='mcem' is fitted by it",
    "fit": "every case starts with it",
    "make_target": "every study's y is made by it",
    "nest_visits": "it makes the nested form, for the law of layout",
    "set_*_request": "they are scikit-learn's",
    "load_pbc": "it takes no model and no study",
    "make_*_data": "they take no model and no study",
}


# A model that lacks the one or the other refuses these; see ``tests/events/test_events_alone.py``.
ABOUT_A_MARKER = (
    "predict_*trajectory*|marker_residuals|quantile_residuals|*_mean_trajectories|*population_means*"
    "|plot_residuals (fitted)|plot_residuals (time)|plot_residuals (q*)"
    "|plot_predictive_check (distribution)|plot_predictive_check (mean)"
    "|plot_predictive_check (variance)"
)
ABOUT_A_CAUSE = (
    "predict_cumulative_hazard_function|predict_interval*|predict_contrast|*_scorer|*_dynamic"
    "|cross_validate*|plot_risk_updates|*_risks*|*(cox_snell)|*_score|roc_curve|*_roc_curve"
    "|*calibration*|net_benefit|plot_decision_curve"
)


def register(name, reads, run, needs=None, unit=None, noise=0):
    needs = dict(needs or {})
    if matches(name, ABOUT_A_MARKER):
        needs["has_marker"] = [True]
    if matches(name, ABOUT_A_CAUSE):
        needs["causes"] = [1, 2]
    CALLS[name] = Call(reads, run, needs, unit, noise)


def calls_for(fitted, *reads):
    """List the calls that suit a case and read one of these things, or anything."""
    return [
        name
        for name, call in CALLS.items()
        if holds(call.needs, fitted.case) and name not in fitted.skipped
        if not reads or call.reads in reads
    ]


def answer(fitted, name):
    """Make a call, once."""
    if name not in fitted.answers:
        call = CALLS[name]
        part = {HISTORY: "few", SCORE: "sample", SAMPLE: "sample"}.get(call.reads)
        study = getattr(fitted.study, part) if part else fitted.study
        fitted.answers[name] = as_answer(call.run(fitted, study), study)
    return fitted.answers[name]


def window(s):
    return {"landmark": s.landmark, "horizon": s.horizon}


def curve(s):
    return {"landmark": s.landmark, "times": s.times}


def weights(s):
    return {"sample_weight": s.column("weight")}


# Fitted attributes and tables


def attribute(name, needs=IS_JOINT, unit=None, read=lambda value: value):
    register(name, FIT, lambda f, s: read(getattr(f.inner, name)), needs, unit)


def _covariances(table):
    """Return the variances and the correlations, which each have a size of their own."""
    deviations = np.sqrt(np.diag(table))
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "sd": deviations,
            "correlation": table.to_numpy() / np.outer(deviations, deviations),
        }


AT_LANDMARKS = {"predictor": ["LandmarkModel", "LandmarkModel with features", "StackedModel"]}
attribute("feature_names_in_", needs={})
attribute("n_features_in_", needs={})
attribute("unique_times_", needs={}, unit="time", read=lambda times: times[times > 0])
attribute("landmarks_", AT_LANDMARKS, unit="time")
attribute("estimators_", AT_LANDMARKS, read=len)
attribute("features_", {"predictor": ["LandmarkModel with features"]}, "mixed", lambda m: m.params_)
attribute("weights_", {"predictor": ["StackedModel"]})
attribute("converged_")
attribute("processes_")
attribute("states_", IS_JOINT | {"state_col": ["state"]})
attribute("n_iter_")
attribute("history_", unit="mixed")
attribute("params_", unit="mixed")
attribute("params_covariance_", unit="mixed", read=_covariances)
attribute("log_likelihood_", unit="mixed")
attribute("aic_", unit="mixed")
attribute("bic_", unit="mixed")
attribute("penalty_", read=lambda p: list(p.values()) if isinstance(p, dict) else p or 0)
attribute("random_effects_", HAS_EFFECTS, unit="by column")
attribute("random_effects_sd_", HAS_EFFECTS, unit="by column")
attribute("random_effects_covariance_", HAS_EFFECTS, unit="mixed", read=_covariances)
attribute("cumulative_baseline_hazard_")


def _z_values(f, s):
    """Return the tests of the parameters that units only multiply."""
    z = f.inner.summary()["z"]
    return z[
        z.index.isin(["mean", "hazard", "association", "covariance"], level="block")
    ].to_numpy()


def _ratios(table):
    """Return hazard ratios as logs, on which scale their errors are even."""
    with np.errstate(divide="ignore"):
        return np.log(table[["hazard_ratio", "lower", "upper"]])


register("summary", FIT, lambda f, s: f.inner.summary().drop(columns=["z", "p"]), IS_JOINT, "mixed")
register("summary (z)", FIT, _z_values, IS_JOINT | {"has_marker": [True]})
register("hazard_ratios", FIT, lambda f, s: _ratios(f.inner.hazard_ratios()), HAS_EFFECTS, "mixed")
register(
    "hazard_ratios (per sd)",
    FIT,
    lambda f, s: _ratios(f.inner.hazard_ratios(per="sd")).reset_index(drop=True),
    HAS_EFFECTS | {"modifier": [None], "shape": [None]},
)
register(
    "association_hazard_ratios",
    FIT,
    lambda f, s: _ratios(f.inner.association_hazard_ratios()),
    HAS_EFFECTS,
    "mixed",
)
register(
    "baseline_hazard",
    FIT,
    lambda f, s: f.inner.baseline_hazard(s.times, typical=True) * s.clock.scale,
    IS_JOINT | {"baseline": SMOOTH},
)
register(
    "hazard_ratio_curve",
    FIT,
    lambda f, s: _ratios(skjoint.hazard_ratio_curve(f.model)).reset_index(drop=True).iloc[::11],
    IS_CURVED,
)
register(
    "linearity_test",
    FIT,
    lambda f, s: skjoint.linearity_test(f.model)["statistic"].to_numpy(),
    IS_CURVED,
)
register("__str__", FIT, lambda f, s: str(f.inner), unit="mixed")
register("__repr__", FIT, lambda f, s: repr(f.model), unit="mixed")
register("_repr_html_", FIT, lambda f, s: f.inner._repr_html_(), IS_JOINT, "mixed")


# Predictions


def prediction(name, options, needs=IS_JOINT, unit=None):
    def run(f, s):
        result = f.call(name.split()[0], s.X, **options(f, s))
        if isinstance(result, pd.DataFrame):
            return result
        if result.dtype == object:  # step functions
            result = [np.atleast_1d(function(s.times)) for function in result]
        return by_subject(result, s)

    register(name, HISTORY, run, needs, unit)


def older(s):
    return replace(s, visits=s.visits.assign(age=s.visits["age"] + s.covariate.scale))


def _contrast(f, s):
    return curve(s) | DRAWS | {"X_other": f.seen(older(s).X), "cause": f.cause}


prediction("predict", lambda f, s: window(s) | {"cause": f.cause}, needs={})
prediction("predict (score)", lambda f, s: {"landmark": s.landmark}, needs={}, unit="by column")
prediction("predict_survival_function", lambda f, s: {"landmark": s.landmark}, needs={})
prediction("predict_cumulative_incidence", lambda f, s: curve(s), needs={})
prediction("predict_cumulative_hazard_function", lambda f, s: curve(s) | {"cause": f.cause})
prediction("predict_restricted_mean", lambda f, s: window(s), unit="duration")
prediction(
    "predict_random_effects", lambda f, s: {"landmark": s.landmark}, HAS_EFFECTS, unit="by column"
)
prediction("predict_interval", lambda f, s: curve(s) | DRAWS | {"cause": f.cause})
prediction("predict_contrast", _contrast)
prediction("predict_trajectory", lambda f, s: curve(s) | DRAWS, unit="marker")
prediction(
    "predict_trajectory (measurement)",
    lambda f, s: curve(s) | DRAWS | {"band": "measurement"},
    unit="marker",
)
prediction("predict_mean_trajectory", lambda f, s: {"times": s.times}, unit="marker")
prediction("predict_expected_events", lambda f, s: curve(s), IS_JOINT | {"recurrent": ["relapse"]})
prediction(
    "predict_state_probabilities", lambda f, s: curve(s), IS_JOINT | {"state_col": ["state"]}
)


def _wide_band(f, s):
    """The limits of 1,000 draws are each within about 0.01 of their true values."""
    asked = {"landmark": s.landmark, "times": [s.horizon], "level": 0.8, "n_draws": 100}
    return f.call("predict_interval", s.one.X, **asked)


def _wide_forecast(f, s):
    """Check that no wild draws have carried the band far past all the measurements."""
    band = f.call("predict_trajectory", s.one.X, landmark=s.landmark, times=s.times[:1], n_draws=40)
    largest = s.visits[["y", "z"]].abs().max().max()
    assert not f.has_maximum or band.abs().max().max() < 100 * largest, band.to_numpy().tolist()
    return band["estimate"]


register("predict_trajectory (many draws)", REFIT, _wide_forecast, IS_JOINT, "marker")
register("predict_interval (many draws)", REFIT, _wide_band, IS_JOINT, noise=0.06)


# Residuals and simulation


def _marker_residuals(f, s):
    table = f.call("marker_residuals", s.X, s.y)
    is_first = table.index.get_level_values("marker") == "y"
    table.loc[is_first, ["residual", "population_residual"]] /= s.marker.scale
    levels = ["observed", "fitted", "population_fitted"]
    table.loc[is_first, levels] = s.marker.back(table.loc[is_first, levels])
    return table


def _event_residuals(f, s):
    table = f.call("event_residuals", s.X, s.y)
    return table.assign(time=s.clock.back(table["time"]))


def _simulated(f, s):
    X, y = f.call("simulate", s.X, s.y, random_state=0)
    table = f.inner.event_residuals(X, y)  # the model must be able to read its own simulation
    return table.assign(time=s.clock.back(table["time"]))


register("marker_residuals", SAMPLE, _marker_residuals, IS_JOINT)
register("event_residuals", SAMPLE, _event_residuals, IS_JOINT)
register(
    "quantile_residuals", SAMPLE, lambda f, s: f.call("quantile_residuals", s.X, s.y), IS_JOINT
)
register("simulate", SAMPLE, _simulated, IS_JOINT)


# Metrics and scorers


def scored(f, s):
    """Return the arguments that every metric takes after the outcomes and the risks."""
    follow_up = {"entry": s.column("entry") if f.case["entry_col"] else None} | weights(s)
    follow_up = {k: v.loc[s.ids] if isinstance(v, pd.Series) else v for k, v in follow_up.items()}
    return {"landmark": s.landmark, "cause": f.case["causes"]} | follow_up


def metric(function, risks=lambda own: own["risk"], read=lambda result: result):
    def run(f, s):
        return read(function(s.outcomes, risks(s.by_subject), horizon=s.horizon, **scored(f, s)))

    register(function.__name__, DATA, run)


def _integrated_brier(f, s):
    risks = np.outer(s.by_subject["risk"], np.linspace(0.3, 1, len(s.times)))
    return metrics.integrated_brier_score(s.outcomes, risks, times=s.times, **scored(f, s))


def scorer(make):
    def run(f, s):
        return make(s.landmark, s.horizon, f.cause)(f.model, s.X, s.y, **weights(s))

    register(make.__name__, SCORE, run)


SCORERS = {
    metrics.auc_scorer: metrics.auc_score,
    metrics.brier_scorer: metrics.brier_score,
    metrics.concordance_scorer: metrics.concordance_score,
    metrics.ici_scorer: metrics.ici_score,
    metrics.log_loss_scorer: metrics.log_loss_score,
    metrics.mape4_scorer: metrics.mape_score,
}
for make, function in SCORERS.items():
    scorer(make)
    metric(function)
scorer(metrics.integrated_brier_scorer)
metric(
    metrics.roc_curve,
    read=lambda curves: {"false": curves[0], "true": curves[1], "cuts": curves[2][1:]},
)
metric(metrics.compare_risks, risks=lambda own: own[["risk", "rival"]])
metric(metrics.calibration_summary)
register(
    "net_benefit",
    DATA,
    lambda f, s: metrics.net_benefit(**_risks(f, s), thresholds=[0.1, 0.3, 0.5]),
)
register("integrated_brier_score", DATA, _integrated_brier)
register("score", SCORE, lambda f, s: f.call("score", s.X, s.y, **weights(s), **window(s)))
register("score (by default)", SAMPLE, lambda f, s: f.call("score", s.X, s.y, s.column("weight")))


# Resampling and tests


def held_out(f, s):
    """Return the arguments that every kind of cross-validation takes after the estimator."""
    folds = {"cv": ONE_FOLD, "groups": s.column("group"), "verbose": False} | weights(s)
    return {"X": s.X, "y": s.y, "landmarks": s.landmark, "horizons": s.horizon} | folds


def _folds(f, s):
    splitter = model_selection.SubjectKFold(3, s.id_col)
    ids = s.ids if s.form == "nested" else s.visits["id"].to_numpy()
    folds = pd.Series(splitter.get_n_splits(), s.by_subject.index)
    for number, (_, test) in enumerate(splitter.split(s.X, s.y)):
        folds.loc[ids[test]] = number
    return folds


def _cross_validated(f, s):
    table = model_selection.cross_validate_dynamic(f.model, **held_out(f, s))
    ax = plotting.plot_accuracy(table, cause=f.cause)
    return {"table": table.set_index(["metric", "cause"])["score"], "plot": ax}


def _held_out_risks(f, s):
    table = model_selection.cross_val_predict_dynamic(f.model, **held_out(f, s))
    return table.set_index("cause", append=True)["risk"]


def _bootstrap(f, s):
    result = skjoint.bootstrap(f.model, s.X, s.y, 2, random_state=0, verbose=False, **weights(s))
    # One of two replicates of a small cohort may well fail, and then there is no standard error.
    assert result.n_failed < 2 or f.case["algorithm"] != "auto", result.failures
    estimates = result.summary()["estimate"]
    return {
        "estimates": estimates,
        "replicates": result.replicates.to_numpy(),
        "text": repr(result),
    }


def _likelihood_ratio(f, s):
    reduced = Fitted.to(f.case | {"hazard": None, "se": None}, s)
    return skjoint.likelihood_ratio_test(reduced.model, f.model)._asdict()


register("SubjectKFold", DATA, _folds)
register("cross_validate_dynamic, plot_accuracy", REFIT, _cross_validated, unit="by column")
register("cross_val_predict_dynamic", REFIT, _held_out_risks)
register(
    "compare_dynamic",
    REFIT,
    lambda f, s: model_selection.compare_dynamic({"own": f.model}, **held_out(f, s)),
)
register("bootstrap, BootstrapResult", REFIT, _bootstrap, IS_JOINT, "mixed")
register(
    "likelihood_ratio_test",
    REFIT,
    _likelihood_ratio,
    IS_JOINT | {"hazard": JOINT["hazard"][:-1], "shrinkage": [None]},
)


# Another hospital


def through_a_file(model):
    with TemporaryDirectory() as folder:
        skjoint.save_model(model, Path(folder, "model.json"))
        return skjoint.load_model(Path(folder, "model.json"))


def _band_of(model, f, s):
    if not f.case["causes"]:
        return by_subject(model.predict(f.seen(s.few.X), **window(s)), s.few)
    asked = window(s) | DRAWS | {"cause": f.cause}
    return model.predict_interval(f.seen(s.few.X), **asked)


def _recalibrated(f, s):
    model = skjoint.recalibrate(f.model, s.X, s.y, slope=True, **weights(s))
    return _band_of(through_a_file(model[-1] if f.case["pipeline"] else model), f, s)


register("recalibrate", REFIT, _recalibrated, IS_JOINT)
register(
    "save_model, load_model",
    HISTORY,
    lambda f, s: _band_of(through_a_file(f.inner), f, s),
    IS_JOINT,
)


# What a trial asks


def by_sex(f, s):
    return {"model": f.model, "X": s.X, "by": "sex", "times": s.times} | weights(s)


def _risks_by(column):
    return lambda f, s: by_sex(f, s) | {"by": column, "cause": f.cause}


def _means(f, s):
    table = effects.population_means(**by_sex(f, s))
    gaps = table[["difference", "difference_lower", "difference_upper"]].to_numpy()
    # Added to the level's own mean, a difference takes the marker's units.
    shifted = table[["estimate"] * 3].to_numpy() + gaps
    return table[["estimate", "lower", "upper"]].assign(
        difference=shifted[:, 0], difference_lower=shifted[:, 1], difference_upper=shifted[:, 2]
    )


def effect(function, arguments, needs, words=""):
    register(function.__name__ + words, COHORT, lambda f, s: function(**arguments(f, s)), needs)


def _sum_of_hazards(f, s):
    is_hazard = f.inner.params_.index.isin(["hazard"], level="block")
    return skjoint.linear_combination(f.model, 1.0 * is_hazard)


def _whole_terms(f, s):
    """Return each term's test by position, since a lag's name holds the clock's unit."""
    return skjoint.wald_test(f.model).iloc[:, :2].reset_index(drop=True) ** 0.5


def _from_start_stop(f, s):
    """Refit the events to the rows between one visit and the next."""
    visits = s.visits.sort_values("time").groupby(["id", "time"], as_index=False).last()
    visits = visits.join(s.subjects[["time", "event"]].add_prefix("last_"), on="id")
    rows = visits[visits["time"] < visits["last_time"]]
    stop = rows.groupby("id")["time"].shift(-1)
    rows = rows.assign(stop=stop.fillna(rows["last_time"]), died=rows["last_event"] * stop.isna())
    X, y = skjoint.from_start_stop(rows, id_col="id", start="time", stop="stop", event="died")
    X = X.rename(columns={"id": s.id_col, "time": s.time_col})
    own = s.subjects.get("weight")
    refitted = clone(f.inner).fit(f.seen(X), y, sample_weight=own)
    return (refitted.params_ - f.inner.params_).to_numpy()


HAS_ERRORS = IS_JOINT | {"se": JOINT["se"][:-1]}
SEX_IN_HAZARD = IS_JOINT | {"hazard": ["age + sex"]}
SEX_IN_MEAN = IS_JOINT | {"mean": ["ns(time, 2) + sex", "time * sex"]}
MEDIATED = SEX_IN_MEAN | {"link": ["value", "area", "average"]}
HAS_TERMS = HAS_ERRORS | {"hazard": JOINT["hazard"][:-1]}
ONLY_CAUSES = {"recurrent": [None], "state_col": [None], "intervals": [False]}
register("population_means", COHORT, _means, SEX_IN_MEAN, "marker")
effect(effects.population_risks, _risks_by("sex"), SEX_IN_HAZARD)
effect(effects.population_risks, _risks_by("centre"), {"strata": ["centre"]}, " (by stratum)")
effect(effects.mediated_risks, _risks_by("sex"), MEDIATED)
register("linear_combination", FIT, _sum_of_hazards, HAS_TERMS, "mixed")
register("wald_test", FIT, _whole_terms, HAS_TERMS)
register(
    "pool", FIT, lambda f, s: skjoint.pool([f.model] * 2)[["estimate", "se"]], HAS_ERRORS, "mixed"
)
register(
    "from_start_stop",
    REFIT,
    _from_start_stop,
    IS_JOINT | ONLY_CAUSES | {"has_marker": [False]},
)


# Plots


def _few_draws(estimator):
    """Lower the default number of draws in a band, which a plot has no argument for."""
    stack = ExitStack()
    for name in ("predict_interval", "_forecast"):
        if method := getattr(estimator, name, None):
            stack.enter_context(patch.dict(method.__kwdefaults__, n_draws=DRAWS["n_draws"]))
    return stack


def plot(name, reads, arguments, needs=IS_JOINT, unit="by column"):
    function = getattr(plotting, name.split()[0])

    def run(f, s):
        with _few_draws(type(f.inner)):
            return function(**arguments(f, s))

    register(name, reads, run, needs, unit)


def _model(f, s):
    return {"model": f.model}


def _patient(f, s):
    return {"model": f.model, "X": s.one.X} | window(s)


def _updates(f, s):
    landmarks = [s.clock.to(1.1), s.landmark]
    return {"model": f.model, "X": s.one.X, "landmarks": landmarks, "horizon": s.horizon}


def _risks(f, s):
    return {"y": s.outcomes, "risk": s.by_subject["risk"], "horizon": s.horizon} | scored(f, s)


def _check(**options):
    return lambda f, s: {"model": f.model, "X": s.X, "y": s.y} | weights(s) | options


def _observed(f, s):
    columns = {"id_col": s.id_col, "time_col": s.time_col}
    return {"X": s.X, "y": s.y, "marker": "y", "max_subjects": len(s.ids)} | columns


plot("plot_hazard_ratios", FIT, _model, HAS_EFFECTS, "mixed")
plot(
    "plot_association_hazard_ratios", FIT, _model, IS_JOINT | {"modifier": ["sex", "time"]}, "mixed"
)
plot("plot_hazard_ratio_curve", FIT, _model, IS_CURVED, "mixed")
plot("plot_baseline_hazards", FIT, lambda f, s: {"model": f.model, "typical": True})
plot("plot_convergence", FIT, _model, unit="mixed")
plot("plot_random_effects", FIT, _model, HAS_EFFECTS)
plot("plot_dynamic_prediction", HISTORY, _patient)
plot("plot_risk_updates", HISTORY, _updates)
plot("plot_expected_events", HISTORY, _patient, IS_JOINT | {"recurrent": ["relapse"]})
plot("plot_state_probabilities", HISTORY, _patient, IS_JOINT | {"state_col": ["state"]})
plot("plot_mean_trajectories", HISTORY, lambda f, s: {"model": f.model, "X": s.one.X})
plot("plot_population_means", COHORT, by_sex, SEX_IN_MEAN)
plot("plot_population_risks", COHORT, lambda f, s: by_sex(f, s) | {"y": s.y}, SEX_IN_HAZARD)
plot("plot_mediated_risks", COHORT, by_sex, MEDIATED)
plot("plot_calibration", DATA, _risks, needs={}, unit=None)
plot("plot_decision_curve", DATA, _risks, needs={}, unit=None)
plot("plot_roc_curve", DATA, _risks, needs={}, unit=None)
plot("plot_trajectories", DATA, _observed, needs={})
for kind in ["fitted", "time", "qq", "quantile", "martingale", "cox_snell"]:
    plot(f"plot_residuals ({kind})", COHORT, _check(kind=kind))
for kind in ["distribution", "mean", "variance", "survival"]:
    plot(f"plot_predictive_check ({kind})", COHORT, _check(kind=kind, n_replicates=2))
