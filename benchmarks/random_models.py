"""Random small models and cohorts, for robustness.py and the property tests."""

import numpy as np
import pandas as pd

from skjoint.datasets import make_joint_data

COUNTS = ["poisson", "negbin", "genpois", "zip", "zinb"]
FAMILIES = ["gaussian", "student", "gamma", "beta", "binomial", "betabinomial", "ordinal", *COUNTS]
WITHOUT_DISPERSION = ["binomial", "poisson", "ordinal"]
WITH_RANDOM_DISPERSION = ["gaussian", "student", "gamma", "beta", "zip"]
ASSOCIATION_FORMULAS = [
    "value + value:x2",
    "value + value:time",
    "value(lag=1)",
    "average",
    "average(half_life=1)",
]
VISIT_COVARIATES = {
    "n": lambda rng, size: rng.integers(2, 20, size),
    "weeks": lambda rng, size: rng.uniform(0.5, 2, size),
}


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def random_marker(rng, name, family, with_options):
    """Return a marker's formula, its dispersion formula and its association."""
    has_slope = family not in ("binomial", "ordinal") and rng.random() < 0.4
    has_option = with_options and rng.random() < 0.4
    left, terms = name, "time + x1"
    if family == "betabinomial" or (family == "binomial" and has_option):
        left += " | trials(n)" if has_option else " | trials(10)"
    elif family in ("gaussian", "student") and has_option:
        left += pick(rng, [" | limits(lower=0.5)", " | limits(lower=0, upper=3)"])
    elif family in COUNTS and has_option:
        terms += " + offset(log(weeks))"
    varying = "~ 1 + (1 | id)" if family in WITH_RANDOM_DISPERSION else None
    dispersion = pick(rng, [None, None, None, "~ time", varying])
    kinds = [
        "latent",
        "shared",
        "value",
        None,
        "area",
        ("value", "slope") if has_slope else "value",
    ]
    if with_options and rng.random() < 0.4:
        kinds = ASSOCIATION_FORMULAS
    return (
        f"{left} ~ {terms} + (1{' + time' * has_slope} | id)",
        None if family in WITHOUT_DISPERSION else dispersion,
        pick(rng, kinds),
    )


def with_rows_at(X, y, ids, times, markers, **values):
    """Add a row without measurements at each of these times that is within follow-up."""
    first = pd.Series(np.arange(len(X)), X["id"]).groupby(level=0).first()[ids].to_numpy()
    start = X["entry"].to_numpy()[first] if "entry" in X else 0
    end = y["left" if "left" in y.dtype.names else "time"][first]
    kept = (times > start) & (times < end)
    rows = X.iloc[first[kept]].drop(columns=markers).assign(time=times[kept], **values)
    return pd.concat([X, rows], ignore_index=True), np.concatenate([y, y[first[kept]]])


def with_recurrences(rng, X, y, markers):
    """Add recurrent events, whose frailty has no variance in one cohort of three."""
    ids = X["id"].unique()
    frailty = pick(rng, [0, 0.5, 1]) * rng.standard_normal(len(ids))
    ids = np.repeat(ids, rng.poisson(2 * np.exp(frailty)))
    return with_rows_at(
        X.assign(relapse=0), y, ids, rng.uniform(0, 5, len(ids)), markers, relapse=1
    )


def with_moves(rng, X, y, markers):
    """Add a move from "well" to "ill"."""
    ids = X["id"].unique()
    X, y = with_rows_at(X, y, ids, rng.exponential(3, len(ids)), markers, moved=True)
    moved_at = X["time"].where(X.pop("moved").notna()).groupby(X["id"]).transform("min")
    return X.assign(state=np.where(X["time"] >= moved_at, "ill", "well")), y


def random_cohort(seed, sizes=(30, 200), with_options=False):
    """Return ``X``, ``y`` and an estimator of the true form. Events may be few.

    The options are trials, limits, offsets, association formulas, smooth baselines, late entry
    under either truncation, interval censoring, strata, recurrences, states, and a column
    ``weight`` to be passed as ``sample_weight``.
    """
    rng = np.random.default_rng(seed)
    families = [pick(rng, FAMILIES) for _ in range(pick(rng, [1, 1, 1, 2, 2, 3]))]
    drawn = [random_marker(rng, f"y{k}", one, with_options) for k, one in enumerate(families)]
    markers, dispersion, association = map(list, zip(*drawn, strict=True))
    n_values = sum(kind not in ("latent", "shared", None) for kind in association)
    enters_late, in_intervals, is_smooth, is_weighted = with_options & (rng.random(4) < 0.2)
    X, y, truth = make_joint_data(
        int(rng.integers(*sizes)),
        markers=markers,
        families=families,
        dispersion=dispersion,
        association=association,
        survival=pick(rng, [None, "x1", "x1 + x2"]),
        baseline=[pick(rng, [0.02, 0.05, 0.15]) * 0.5**n_values] * pick(rng, [1, 1, 2]),
        visit_covariates=VISIT_COVARIATES,
        visits=np.linspace(0, 5, rng.integers(3, 9)),
        irregular=bool(rng.integers(2)),
        entry=(lambda rng, size: rng.uniform(0, 0.9, size)) if enters_late else None,
        interval_censored=bool(in_intervals),
        return_truth=True,
        random_state=seed,
    )
    if is_smooth:
        truth.model.set_params(baseline=pick(rng, ["weibull", "piecewise", "spline"]))
    if is_weighted:
        X["weight"] = rng.uniform(0.5, 2, X["id"].max())[X["id"] - 1]
        truth.model.set_params(se="robust")
    has_strata, has_recurrences, has_states = with_options & (rng.random(3) < 0.12)
    names = [f"y{k}" for k in range(len(markers))]
    if has_strata:
        X["centre"] = X["id"] % pick(rng, [2, 3, 5])
        truth.model.set_params(strata="centre")
    if has_recurrences:
        X, y = with_recurrences(rng, X, y, names)
        truth.model.set_params(recurrent="relapse")
    if has_states:
        X, y = with_moves(rng, X, y, names)
        truth.model.set_params(state_col="state")
    if enters_late and (has_states or rng.random() < 0.5):
        truth.model.set_params(truncation="entrants")
    return X, y, truth.model
