"""Store models and other objects in the current format, beside what they must go on giving.

Run ``python -m tests.store_models`` when a format is released. Files that exist are left alone.
Only public names are used, so the script also runs against an earlier release.
"""

import json
import pickle
from pathlib import Path

import numpy as np
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skjoint
from skjoint import (
    AdaptiveQuadrature,
    GLMMJointModel,
    HeterogeneousVarianceJointModel,
    Laplace,
    MonteCarloEM,
    MultivariateJointModel,
    bootstrap,
    likelihood_ratio_test,
    make_target,
)
from skjoint.datasets import load_pbc
from skjoint.metrics import auc_scorer, brier_scorer, concordance_scorer, mape4_scorer
from skjoint.model_selection import SubjectKFold, nest_visits

FORMAT = MultivariateJointModel().__getstate__()["skjoint_format"]
FOLDER = Path(__file__).parent / "storage" / "stored"
ALBUMIN = "albumin ~ time + (1 | id)"

MODELS = {
    "MultivariateJointModel": MultivariateJointModel(
        "log(bili) ~ ns(time, 2) * arm + bs(age, df=4) + (1 + time | id)",
        {"death": "poly(age, 2) + albumin", "transplant": "scale(age)"},
        association=("value", "slope", "area"),
        cause_names=["death", "transplant"],
        strata="drug",
    ),
    "GLMMJointModel": GLMMJointModel(
        ["platelet ~ time + (1 | id)", "large ~ time + (1 | id)"],
        "arm",
        families=["negbin", "binomial"],
        covariance="block",
        method=AdaptiveQuadrature(9),
    ),
    "HeterogeneousVarianceJointModel": HeterogeneousVarianceJointModel(
        ALBUMIN, "age", se="observed", landmark=2
    ),
}
# These are fitted to the first 100 subjects, with the number of causes given.
SMALL_MODELS = {
    "contrasts": (1, MultivariateJointModel(
        "albumin ~ time + C(grade, contr.sum) + C(arm, Treatment('odd')) + (1 | id)",
        "C(grade, contr.helmert) + center(age)",
        se="robust" if FORMAT > 1 else "empirical",
    )),
    "splines": (1, MultivariateJointModel(
        "log(bili) ~ bs(time, df=4) + cr(age, df=3, constraints='center') + (poly(time, 1) | id)",
        "standardize(age) + C(grade, contr.poly)",
        association="area",
        se="observed",
    )),
    "strata": (1, MultivariateJointModel(
        "log(bili) ~ time + albumin + (1 | id)",
        "albumin + age:time",
        association="value",
        strata=["arm", "drug"],
        se="empirical",
    )),
    "mcem": (2, MultivariateJointModel(
        ["log(bili) ~ time + (1 | id)", ALBUMIN],
        association=["shared", None],
        method=MonteCarloEM(draws="sobol"),
        se=None,
        random_state=0,
    )),
    "poisson": (1, GLMMJointModel(
        "platelet ~ time + (1 | id)", "age", families="poisson", method=Laplace(7)
    )),
    "gamma": (1, GLMMJointModel(
        "bili ~ time + (1 | id)", families="gamma", dispersion="~ arm", method="laplace"
    )),
    "genpois": (1, GLMMJointModel(
        "platelet ~ time + (1 | id)", families="genpois", association="value", se="observed"
    )),
    "variance": (1, HeterogeneousVarianceJointModel(
        "log(bili) ~ time + (1 | id)", variance="~ time + (1 | id)", association="value"
    )),
}  # fmt: skip


# The arguments of these came with format 2.
LATER_MODELS = {
    "follow_up": {
        "markers": {"bilirubin": "log(bili) | limits(lower=0) ~ time + (1 | id)"},
        "association": "value(lag=1) + average:arm",
        "baseline": "weibull",
        "entry_col": "entry",
        "truncation": "population",
    },
    "grades": {
        "markers": "signs ~ time + (1 | id)",
        "families": "ordinal",
        "association": "average(half_life=2)",
        "baseline": "spline",
    },
    "trials": {"markers": "signs | trials(2) ~ time + (1 | id)", "families": "binomial"},
    "offset": {"markers": "signs ~ offset(log(age)) + (1 | id)", "families": "poisson"},
    "student": {"markers": ALBUMIN, "families": "student", "baseline": "piecewise"},
    "recurrent": {"markers": ALBUMIN, "recurrent": "flare", "baseline": "piecewise"},
    "states": {
        "markers": ALBUMIN,
        "survival": {"event": "age", "0 -> 1": None},
        "association": {"event": "value", "0 -> 1": None},
        "state_col": "spotted",
    },
}


def stored_data(n_subjects=312, n_causes=2):
    X, y = load_pbc(competing_risks=n_causes == 2)
    X = X.assign(
        arm=X["id"].mod(2).map({0: "even", 1: "odd"}),
        large=X["hepato"].map({0: "no", 1: "yes"}),
        grade=X["id"].mod(3).map({0: "c", 1: "a", 2: "b"}).astype("category"),
        entry=X["id"].mod(3) / 20,
        signs=X["hepato"] + X["spiders"],
        flare=X.groupby("id")["bili"].diff() > 1,
        spotted=X["spiders"].fillna(0).groupby(X["id"]).cummax(),
    )
    kept = (X["id"] <= n_subjects).to_numpy()
    return X[kept], y[kept]


def three_subjects(n_causes):
    X, y = stored_data(n_causes=n_causes)
    kept = X["id"].isin([2, 5, 100]).to_numpy()
    event, time = (y[name][kept] for name in y.dtype.names)
    return X[kept], make_target(event, time)


def numbers(frame):
    return frame.select_dtypes("number").to_numpy(float)


def describe(model, n_causes):
    """What a fitted model gives that involves no sampling."""
    X, y = three_subjects(n_causes)
    results = {
        "summary": model.summary()[["estimate", "se"]],
        "criteria": [model.log_likelihood_, model.aic_, model.bic_, model.n_iter_],
        "random_effects": model.random_effects_[:3],
        "covariance": model.random_effects_covariance_,
        "baseline": model.cumulative_baseline_hazard_[::40],
        "risk": model.predict(X),
        "incidence": model.predict_cumulative_incidence(X, landmark=1, times=[3, 8]),
        "new_effects": model.predict_random_effects(X, landmark=1),
        "marker_residuals": numbers(model.marker_residuals(X, y))[::4],
        "event_residuals": numbers(model.event_residuals(X, y)),
    }
    return {name: np.asarray(values, dtype=float).tolist() for name, values in results.items()}


def bands(model, n_causes, n_draws):
    X = three_subjects(n_causes)[0]
    options = {"landmark": 1, "times": [5], "level": 0.8, "n_draws": n_draws, "random_state": 0}
    frames = model.predict_interval(X, **options), model.predict_trajectory(X, **options)
    return np.vstack([frame[["lower", "upper"]] for frame in frames]).tolist()


def other_objects():
    """Whatever else a user may have pickled."""
    X, y = stored_data(60, 1)
    X = X[["id", "time", "age", "grade", "albumin"]]
    small = MultivariateJointModel(ALBUMIN).fit(X, y)
    model = MultivariateJointModel(ALBUMIN, "grade").fit(X, y)
    pipeline = make_pipeline(FunctionTransformer(), MultivariateJointModel(ALBUMIN))
    grid = {"multivariatejointmodel__method": [AdaptiveQuadrature(5), Laplace(3)]}
    scorers = [make(1, 6) for make in (auc_scorer, brier_scorer, concordance_scorer, mape4_scorer)]
    later = {}
    if FORMAT > 1:
        landmark = skjoint.LandmarkModel(["albumin"], features=small, landmarks=[1])
        members = {"joint": small, "landmark": landmark}
        stack = skjoint.StackedModel(members, landmarks=[1], horizons=[6], cv=SubjectKFold(2))
        later = {"predictors": [landmark.fit(X, y), stack.fit(X, y)]}
    return later | {
        "model": model,
        "unfitted": [
            MultivariateJointModel(ALBUMIN, method=MonteCarloEM(burn_in=5)),
            GLMMJointModel(ALBUMIN, method=Laplace(7)),
            HeterogeneousVarianceJointModel(ALBUMIN, landmark=2),
        ],
        "options": [AdaptiveQuadrature(9), Laplace(7), MonteCarloEM(draws="sobol")],
        "search": GridSearchCV(pipeline, grid, scoring=scorers[1], cv=SubjectKFold(2)).fit(X, y),
        "scorers": scorers,
        "folds": SubjectKFold(3, shuffle=True, random_state=0),
        "bootstrap": bootstrap(model, X, y, n_resamples=4, random_state=0),
        "test": likelihood_ratio_test(small, model),
        "curves": model.predict_survival_function(X[X["id"] <= 2], landmark=1),
        "nested": nest_visits(X.assign(visit=(X["time"] > 1).astype("category"))[X["id"] <= 5]),
    }


def describe_others(objects):
    X, y = stored_data(60, 1)
    X, model = X[["id", "time", "age", "grade", "albumin"]], objects["model"]
    results = {
        "search": objects["search"].predict(X)[:5],
        "scorers": [scorer(model, X, y) for scorer in objects["scorers"]],
        "folds": [test.sum() for _, test in objects["folds"].split(X, y)],
        "bootstrap": objects["bootstrap"].summary()[["estimate", "se"]],
        "test": [objects["test"].statistic, objects["test"].df, objects["test"].p],
        "curves": [curve([2, 5, 9]) for curve in objects["curves"]],
        "nested": model.predict(objects["nested"]),
    }
    for position, predictor in enumerate(objects.get("predictors", [])):
        results[f"predictor {position}"] = predictor.predict(X, landmark=1, horizon=6)[:5]
    return {name: np.asarray(values, dtype=float).tolist() for name, values in results.items()}


def _describe_whole(model, n_causes):
    results = describe(model, n_causes) | {"labels": model.params_.index.tolist()}
    return results | ({"bands": bands(model, n_causes, 400)} if model.se else {})


def _write(path, stored, expected):
    path.write_bytes(pickle.dumps(stored))
    path.with_suffix(".json").write_text(json.dumps(expected) + "\n")


def main():
    cases = [(name, 312, 2, model) for name, model in MODELS.items()]
    cases += [(name, 100, *case) for name, case in SMALL_MODELS.items()]
    if FORMAT > 1:
        cases += [(name, 100, 1, GLMMJointModel(**own)) for name, own in LATER_MODELS.items()]
    for name, n_subjects, n_causes, model in cases:
        if not (path := FOLDER / f"format{FORMAT}_{name}.pickle").exists():
            model.fit(*stored_data(n_subjects, n_causes))
            _write(path, model, _describe_whole(model, n_causes) | {"n_causes": n_causes})
    if not (path := FOLDER / f"format{FORMAT}_others.pickle").exists():
        objects = other_objects()
        _write(path, objects, describe_others(objects))


if __name__ == "__main__":
    main()
