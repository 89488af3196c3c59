"""Fit random models at the defaults and under far finer rules, and compare the two summaries.

Usage: python benchmarks/accuracy.py [--fits 300] [--jobs 2]

Fits that warn of a ridge or do not converge are left out, since their numbers are not determined.
"""

import argparse
import warnings
from contextlib import contextmanager
from unittest import mock

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from markdown_table import print_table
from random_models import random_cohort

from skjoint._engine.information import choice, differences
from skjoint._engine.optimise import exact


def finest_rule(run, rules, tolerance, fit=exact.fit_by_rules):
    """Take only 4,096 draws, or a tolerance 16 times below that at which most fits end."""
    return fit(run, rules[:5][-1:], tolerance)


def checked_information(problem, evaluation, se, least):
    """Go on to the score's differences, since Louis's identity can be 20% off under a fine rule."""
    is_sampled = problem.n_dimensions > choice.MOST_DIMENSIONS
    return choice.final_information(problem, evaluation, se, least if is_sampled else None)


@contextmanager
def far_finer_rules():
    with (
        mock.patch("skjoint._fitting.methods.fit_by_rules", finest_rule),
        mock.patch.object(exact, "final_information", checked_information),
        mock.patch.multiple(
            choice, _TOLERANCES=np.array([4e-3, 5e-5, 2e-5]), _much_cancels=lambda *_: True
        ),
        mock.patch.multiple(differences, _DOUBTFUL=0.01, _MOST_DIRECTIONS=8),
    ):
        yield


def one_fit(seed):
    X, y, model = random_cohort(seed, (80, 401), with_options=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = model.fit(X, y, sample_weight=X.get("weight")).summary()
        except ValueError:
            return {}
        if not model.converged_ or any("on that ridge" in str(one.message) for one in caught):
            return {}
        with far_finer_rules():
            try:
                model.set_params(warm_start=True).fit(X, y, sample_weight=X.get("weight"))
            except ValueError as error:
                print(f"Seed {seed} is refused under the finer rules: {error}", flush=True)
                return {}
    wanted = model.summary()
    return {
        "seed": seed,
        "estimate": (np.abs(found["estimate"] - wanted["estimate"]) / wanted["se"]).max(),
        "error": 100 * np.abs(found["se"] / wanted["se"] - 1).max(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fits", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    results = Parallel(options.jobs)(delayed(one_fit)(seed) for seed in range(options.fits))
    fits = pd.DataFrame(results).dropna().astype({"seed": int}).set_index("seed")
    rows = [
        [label, *(f"{value:.3g}" for value in fits[name].quantile([0.5, 0.9, 0.99, 1]))]
        for name, label in [("estimate", "an estimate (SE)"), ("error", "a standard error (%)")]
    ]
    print_table(["largest change in", "median fit", "9 in 10", "99 in 100", "worst"], rows)
    print(f"{len(fits)} fits were compared. The worst, by seed:")
    print(pd.concat([fits.nlargest(5, name) for name in fits]).drop_duplicates().round(3))


if __name__ == "__main__":
    main()
