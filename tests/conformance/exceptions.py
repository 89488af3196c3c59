"""Where a law does not hold, and why. A fault is no reason.

Laws, calls and columns are given by patterns, with ``|`` between alternatives.
"""

from fnmatch import fnmatchcase
from typing import NamedTuple

from tests.conformance.options import holds


class Excuse(NamedTuple):
    reason: str
    laws: str
    calls: str
    columns: str = "*"
    cases: dict | None = None  # a rule, as in ``options.py``


REFITS = "weights|layout_of_the_fit|units|origins"
LIMITS = "lower|upper|marks y *"
ROBUST = {"se": ["robust"]}

EXCEPTIONS = [
    Excuse(
        "two fits may take different paths to one maximum",
        REFITS,
        "n_iter_|history_|plot_convergence|__str__|_repr_html_",
    ),
    Excuse(
        "a seed's numbers are dealt out to the subjects in an order that depends on the data",
        f"{REFITS}|layout",
        "simulate|*quantile*|*(cox_snell)|plot_predictive_check *|bootstrap*",
    ),
    Excuse(
        "a seed's numbers are dealt out to the new measurements in turn",
        f"{REFITS}|layout|company",
        "predict_trajectory (measurement)",
        LIMITS,
    ),
    Excuse(
        "a seed's numbers become other parameters in another fit; the bands of many draws agree",
        REFITS,
        "predict_interval|predict_contrast|predict_trajectory|plot_dynamic_*|plot_risk_updates"
        "|recalibrate|save_model*",
        LIMITS,
    ),
    Excuse(
        "it has no landmark, and follows the covariates given", "no_future", "*_mean_trajector*"
    ),
    Excuse("its outcomes are in the later rows", "no_future", "score", cases={"causes": [0]}),
    Excuse("it takes no weights", "weights", "SubjectKFold|plot_trajectories"),
    Excuse("each subject is drawn once", "weights", "plot_random_effects"),
    Excuse("each subject is drawn once", "weights", "plot_residuals *", "marks *"),
    Excuse(
        "copies fall in different folds",
        "weights",
        "*",
        cases={"predictor": ["StackedModel"], "folds": ["by subject"]},
    ),
    Excuse(
        "robust errors read weights as sampling weights",
        "weights",
        "params_covariance_|summary (z)|plot_*hazard_ratio*|plot_mean_trajectories|linearity_test"
        "|wald_test|plot_population_*|plot_mediated_risks",
        cases=ROBUST,
    ),
    Excuse(
        "robust errors read weights as sampling weights",
        "weights",
        "summary|*hazard_ratio*|baseline_hazard|predict_mean_trajectory|*(many draws)"
        "|population_*|mediated_risks|linear_combination|pool",
        "*se|z|p|*lower|*upper",
        ROBUST,
    ),
    Excuse(
        "they describe the origin",
        "origins",
        "summary (z)|cumulative_baseline_hazard_|*random_effects*|hazard_ratios (per sd)|wald_test",
    ),
    Excuse(
        "a Cox baseline is flat from time 0, which lies outside the axes",
        "origins",
        "plot_baseline_hazards",
        "line * x *",
        {"baseline": ["cox"], "entry_col": ["entry"]},
    ),
    Excuse(
        "in a small sample, nobody may be left to move after the landmark",
        "closure",
        "score*",
        "value",
        {"causes": [0], "recurrent": [None]},
    ),
    Excuse("a small fold may have a single case", "closure", "compare_dynamic", "se|lower|upper"),
    Excuse("the first model is compared with none", "closure", "compare_*", "difference*|p"),
    Excuse("the first arm is compared with none", "closure", "population_*", "difference*|p"),
    Excuse(
        "their intervals need errors",
        "closure",
        "population_*|mediated_risks",
        "se|lower|upper",
        {"se": [None]},
    ),
    Excuse(
        "its interval needs errors", "closure", "predict_mean_trajectory", LIMITS, {"se": [None]}
    ),
]


def matches(text, patterns):
    return any(fnmatchcase(text, pattern) for pattern in patterns.split("|"))


def is_excused(laws, call, case, column=None):
    """Say whether any of these laws excuses a column of a call's answer, or else the whole call."""
    return any(
        matches(call, one.calls)
        and any(matches(law, one.laws) for law in laws)
        and (one.columns == "*" or (column is not None and matches(column, one.columns)))
        and holds(one.cases or {}, case)
        for one in EXCEPTIONS
    )
