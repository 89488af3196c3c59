"""The options, their levels, and the combinations that cannot be fitted.

The first level of an option is the plain one. An option that is named as a constructor's argument
reaches the constructor as it is, so it needs only its line here. The others are turned into
arguments in ``cases.py``, and into data in ``studies.py``.
"""

from skjoint._model.families import FAMILIES

EITHER = [False, True]
SMOOTH = ["weibull", "piecewise", "spline"]

SHARED = {
    "pipeline": EITHER,
    "causes": [1, 2],
    "named_causes": EITHER,
    "renamed_columns": EITHER,
    "entry_col": [None, "entry"],
    "weights": [None, "counts", "fractions"],
    "default_window": EITHER,
    "after_event": ["raise", "drop", "keep"],
}

JOINT = SHARED | {
    "predictor": ["GLMMJointModel", "MultivariateJointModel", "HeterogeneousVarianceJointModel"],
    "family": list(FAMILIES),
    "known": [None, "trials", "limits"],
    "offset": EITHER,
    "mean": ["time + age", "ns(time, 2) + sex", "time * sex", "time + dose"],
    "random": ["(1 | id)", "(1 + time | id)", "(1 + time || id)", None],
    "scatter": [None, "~ time", "~ 1 + (1 | id)"],
    "second_marker": [None, "gaussian", "poisson"],
    "covariance": ["full", "block"],
    "link": ["latent", "shared", "value", "area", "average"],
    "memory": EITHER,  # a lag for the value, or a half-life for the average
    "shape": [None, "square", "expit", "spline"],
    "slope": EITHER,
    "modifier": [None, "sex", "time"],
    "hazard": ["age + sex", "ns(age, 2)", "scale(age) + dose", None],
    "by_process": EITHER,
    "shrinkage": [None, 4, "auto", "both blocks"],
    "baseline": ["cox", *SMOOTH],
    "strata": [None, "centre"],
    "truncation": ["entrants", "population"],
    "intervals": EITHER,
    "recurrent": [None, "relapse"],
    "state_col": [None, "state"],
    "se": ["observed", "robust", "empirical", None],
    "cluster_col": [None, "clinic"],
    "algorithm": ["auto", "laplace", "mcem"],
    "warm_start": EITHER,
    "n_jobs": [None, 2],
}

# The predictors that are fitted at landmarks. A joint model is their feature or their member.
AT_LANDMARKS = SHARED | {
    "predictor": ["LandmarkModel", "LandmarkModel with features", "StackedModel"],
    "learner": ["cox", "boosting"],
    "family": ["gaussian", "poisson", "ordinal"],
    "offset": EITHER,
    "baseline": ["cox", "weibull"],
    "intervals": EITHER,
    "recurrent": [None, "relapse"],
    "state_col": [None, "state"],
    "folds": ["by group", "by subject"],
}

# Models without markers, or without a terminal event, meet every option of the hazard.
_OF_THE_HAZARD = ["hazard", "by_process", "shrinkage", "baseline", "strata", "truncation"]
_OF_THE_HAZARD += ["intervals", "recurrent", "state_col", "se", "cluster_col", "algorithm"]
EVENTS = SHARED | {option: JOINT[option] for option in ["predictor", *_OF_THE_HAZARD]}
EVENTS |= {"has_marker": [False, True], "causes": [1, 2, 0]}

TABLES = {"joint": JOINT, "landmarks": AT_LANDMARKS, "events": EVENTS}
PLAIN = {option: levels[0] for option, levels in (AT_LANDMARKS | JOINT).items()}
PLAIN["has_marker"] = True

# The constructors' arguments that are not options under their own names.
SET_BY = {
    "markers": "mean",
    "families": "family",
    "dispersion": "scatter",
    "variance": "scatter",
    "association": "link",
    "survival": "hazard",
    "penalty": "shrinkage",
    "method": "algorithm",
    "cause_names": "named_causes",
    "id_col": "renamed_columns",
    "time_col": "renamed_columns",
    "landmark": "default_window",
    "horizon": "default_window",
    "features": "predictor",
    "estimators": "predictor",
    "estimator": "learner",
    "cv": "folds",
}
NOT_VARIED = {
    "columns": "every landmark model reads a marker, a number and a label",
    "landmarks": "every case has the same two",
    "horizons": "it is another way to write windows",
    "windows": "every stack has the same one",
    "max_iter": "the laws are about finished fits",
    "tol": "the laws' tolerances are for the default",
    "random_state": "every case is seeded",
    "n_jobs": "a stack would start processes, which take seconds; the joint models vary theirs",
    "verbose": "it only prints",
}


def families_but(*names):
    return [name for name in FAMILIES if name not in names]


NO_DISPERSION = [name for name, family in FAMILIES.items() if not family.has_dispersion]
GAUSSIAN_ONLY = ["MultivariateJointModel", "HeterogeneousVarianceJointModel"]
# A few counts say little about a subject's own dispersion.
FAINT_SCATTER = {"scatter": ["~ 1 + (1 | id)"], "family": ["negbin", "betabinomial", "zip", "zinb"]}

# A rule holds for a case that has one of the listed levels of each option that the rule names.
# These have no meaning, and ``fit`` must say so in these words.
REFUSED = [
    ({"known": ["trials"], "family": families_but("binomial", "betabinomial")}, "cannot take"),
    ({"known": ["limits"], "family": families_but("gaussian", "student")}, "cannot take"),
    ({"known": [None], "family": ["betabinomial"]}, "needs its trials"),
    ({"scatter": JOINT["scatter"][1:], "family": NO_DISPERSION}, "has no dispersion"),
    ({"truncation": ["population"], "entry_col": [None]}, "needs entry_col"),
    ({"truncation": ["population"], "baseline": ["cox"]}, "the hazard before entry"),
    ({"truncation": ["population"], "state_col": ["state"]}, "states before entry"),
    ({"truncation": ["population"], "algorithm": ["laplace", "mcem"]}, "use method='auto'"),
    ({"intervals": [True], "algorithm": ["laplace", "mcem"]}, "use method='auto'"),
    ({"intervals": [True], "baseline": ["cox"]}, "interval"),
    ({"intervals": [True], "predictor": AT_LANDMARKS["predictor"][:2]}, "exact event times"),
    ({"recurrent": ["relapse"], "algorithm": ["laplace"]}, "cannot fit recurrent"),
    ({"causes": [0], "recurrent": [None], "state_col": [None]}, "no events"),
    ({"causes": [0], "named_causes": [True]}, "nothing to name"),
]

# These cannot be written, ask the data for what they do not hold, or are in docs/limits.md.
LEFT_OUT = [
    ({"predictor": GAUSSIAN_ONLY, "family": families_but("gaussian")}, "it has no families="),
    ({"predictor": GAUSSIAN_ONLY, "second_marker": ["poisson"]}, "it has no families="),
    ({"predictor": GAUSSIAN_ONLY[:1], "scatter": JOINT["scatter"][1:]}, "it has no dispersion="),
    ({"memory": [True], "link": ["latent", "shared", "area"]}, "they have no such option"),
    ({"slope": [True], "random": ["(1 | id)", None]}, "everyone would have the same slope"),
    ({"slope": [True], "link": ["shared"]}, "the random slope would be there twice"),
    ({"random": [None], "link": ["value", "area", "average"]}, "it would repeat the covariates"),
    ({"family": ["genpois"], "scatter": ["~ 1 + (1 | id)"]}, "it can cross the family's bound"),
    (FAINT_SCATTER | {"modifier": ["sex", "time"]}, "a small cohort cannot determine the terms"),
    (FAINT_SCATTER | {"algorithm": ["laplace"]}, "it stops short on so flat a likelihood"),
    ({"random": [None], "modifier": ["sex", "time"]}, "there is no term to modify"),
    ({"shape": JOINT["shape"][1:], "link": ["latent", "shared"]}, "a function needs a level"),
    ({"causes": [0], "intervals": [True]}, "there is no event to widen"),
    ({"has_marker": [True], "causes": [1, 2]}, "it is in the joint models' own table"),
]

# What a level adds to the cost of a fit: about the log of the factor by which it slows it.
COSTS = [
    ({"random": JOINT["random"][1:3]}, 2),
    ({"scatter": ["~ 1 + (1 | id)"]}, 2),
    ({"second_marker": ["gaussian", "poisson"]}, 2),
    ({"recurrent": ["relapse"]}, 2),
    ({"predictor": ["StackedModel"]}, 3),
    ({"family": ["student"], "known": ["limits"]}, 2),
    ({"random": JOINT["random"][1:3], "modifier": ["sex", "time"]}, 1),
    ({"shape": JOINT["shape"][1:]}, 1),
    ({"causes": [2]}, 1),
    ({"state_col": ["state"]}, 1),
    ({"strata": ["centre"]}, 1),
    ({"intervals": [True]}, 2),
    ({"truncation": ["population"]}, 1),
    ({"algorithm": ["mcem"]}, 1),
]


def holds(rule, levels):
    """Say whether a rule holds for some levels, which need not be a whole case."""
    return all(option in levels and levels[option] in rule[option] for option in rule)
