"""Measure the coverage of a treatment's effects in trials with informative dropout, and their time.

The trials and the true effects are drawn here, with no code of skjoint's.

Usage: python benchmarks/trials.py [--replicates 300] [--jobs 2] [--subjects 100000]
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from markdown_table import print_table
from scipy import special

from skjoint import GLMMJointModel, make_target
from skjoint.effects import mediated_risks, population_means, population_risks

N_SUBJECTS, N_CENTRES, END, WHEN = 500, 50, 5, 4
DEVIATIONS = np.array([1.0, 0.3])  # of the random intercept and slope
CENTRES_SHARE = 0.2  # of their variances
RATE, LINK = 0.1, 0.6
QUANTITIES = ["difference in means", "difference in risks", "indirect effect"]
# The marker's family, whether centres are randomised whole, and the model's own arguments.
STUDIES = {
    "Gaussian marker": ("gaussian", False, {}),
    "binary marker, Weibull baseline": ("binomial", False, {"baseline": "weibull"}),
    "50 centres, clustered": ("gaussian", True, {"se": "robust", "cluster_col": "centre"}),
    "50 centres, ignored": ("gaussian", True, {}),
}


def ages(n):
    """Return the same standardised ages for every trial, since effects take them as fixed."""
    return special.ndtri((np.arange(n) + 0.5) / n)


def course(effects, age, arm):
    """Return each subject's level and slope."""
    return effects[:, 0] + 0.3 * age, effects[:, 1] + 0.2 - 0.25 * arm


def dropout_times(effects, age, in_hazard, in_marker, exponentials):
    """Invert the cumulative hazard, which grows exponentially along a straight course."""
    level, slope = course(effects, age, in_marker)
    rate, growth = RATE * np.exp(LINK * level + 0.2 * age - 0.2 * in_hazard), LINK * slope
    ratio = exponentials * growth / rate
    return np.where(ratio > -1, np.log1p(np.maximum(ratio, -1 + 1e-12)) / growth, np.inf)


def true_effects(family, n_copies=8000):
    """Draw every subject many times over, under each arm."""
    rng, age = np.random.default_rng(0), np.tile(ages(N_SUBJECTS), n_copies)
    effects = DEVIATIONS * rng.standard_normal((len(age), 2))
    exponentials = rng.exponential(size=len(age))
    means = []
    for arm in (0, 1):
        level, slope = course(effects, age, arm)
        curve = level + slope * WHEN
        means.append((special.expit(curve) if family == "binomial" else curve).mean())
    control, direct, treated = (
        (dropout_times(effects, age, *arms, exponentials) <= WHEN).mean()
        for arms in [(0, 0), (1, 0), (1, 1)]
    )
    return np.array([means[1] - means[0], treated - control, treated - direct])


def draw_trial(n, family, by_centre, seed):
    rng = np.random.default_rng(seed)
    age, centre = ages(n), rng.permutation(n) % N_CENTRES
    arm = (centre if by_centre else rng.permutation(n)) % 2
    share = CENTRES_SHARE * by_centre
    effects = np.sqrt(1 - share) * rng.standard_normal((n, 2))
    effects = DEVIATIONS * (effects + np.sqrt(share) * rng.standard_normal((N_CENTRES, 2))[centre])
    dropout = dropout_times(effects, age, arm, arm, rng.exponential(size=n))
    end = np.minimum(dropout, END)
    subject, visit = np.nonzero(np.arange(0, END, 0.5) < end[:, None])
    level, slope = course(effects, age, arm)
    curve = level[subject] + slope[subject] * visit / 2
    values = (
        rng.binomial(1, special.expit(curve)) if family == "binomial" else rng.normal(curve, 0.7)
    )
    columns = {"age": age[subject], "arm": arm[subject], "centre": centre[subject], "y": values}
    X = pd.DataFrame({"id": subject, "time": visit / 2, **columns})
    return X, make_target(dropout <= END, end)[subject]


def model_for(family, **options):
    markers = "y ~ time * arm + age + (1 + time | id)"
    return GLMMJointModel(markers, "arm + age", families=family, association="value", **options)


def estimates(study, seed):
    """Return each quantity's estimate, standard error and limits in one trial."""
    family, by_centre, options = STUDIES[study]
    X, y = draw_trial(N_SUBJECTS, family, by_centre, seed)
    asked = {"by": "arm", "times": WHEN}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a binary marker's fit is sometimes singular
        model = model_for(family, **options).fit(X, y)
        arms = [table(model, X, **asked).iloc[-1] for table in (population_means, population_risks)]
        indirect = mediated_risks(model, X, **asked).loc[WHEN, "indirect"]
    gaps = ["difference", "difference_se", "difference_lower", "difference_upper"]
    return [*(row[gaps] for row in arms), indirect]


def coverage_rows(study, n_replicates, n_jobs):
    truth = true_effects(STUDIES[study][0])
    found = Parallel(n_jobs)(delayed(estimates)(study, seed) for seed in range(1, n_replicates + 1))
    estimate, se, lower, upper = np.moveaxis(np.array(found, dtype=float), -1, 0)
    covered = ((lower <= truth) & (truth <= upper)).mean(axis=0)
    for at, name in enumerate(QUANTITIES):
        figures = truth[at], estimate[:, at].mean(), estimate[:, at].std(), se[:, at].mean()
        yield [study, name, *(f"{figure:.3f}" for figure in figures), f"{covered[at]:.1%}"]


def time_rows(n_subjects):
    for family in ("gaussian", "binomial"):
        X, y = draw_trial(n_subjects, family, False, 0)
        marks = [time.perf_counter()]
        model = model_for(family).fit(X, y)
        marks.append(time.perf_counter())
        for table in (population_means, population_risks, mediated_risks):
            table(model, X, by="arm", times=[1, 2, 3, 4])
            marks.append(time.perf_counter())
        yield [family, *(f"{seconds:.2f}" for seconds in np.diff(marks))]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=300, help="0 to skip the coverage")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--subjects", type=int, default=100_000, help="0 to skip the times")
    options = parser.parse_args()
    if options.replicates:
        rows = (
            row for one in STUDIES for row in coverage_rows(one, options.replicates, options.jobs)
        )
        print_table(["study", "effect", "truth", "mean", "SD", "mean SE", "coverage"], rows)
    if options.subjects:
        header = ["marker", "fit (s)", "means (s)", "risks (s)", "mediation (s)"]
        print_table(header, time_rows(options.subjects))


if __name__ == "__main__":
    main()
