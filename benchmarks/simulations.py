"""Rerun the three papers' simulation studies, and print bias, standard errors and coverage.

Usage: python benchmarks/simulations.py [--replicates 500] [--jobs 2] [--all-rows] [STUDY ...]
"""

import argparse
import warnings
from functools import partial

import pandas as pd
from joblib import Parallel, delayed
from markdown_table import print_table

from skjoint.datasets import make_hickey_data, make_jmh_data, make_murray_philipson_data

# Bias, standard deviation, mean standard error and coverage, by position within a block.
MURRAY_TABLE_2 = {
    ("mean", 16): (-0.109, 0.137, 0.129, 84.0),
    ("mean", 17): (0.016, 0.042, 0.048, 95.8),
    ("mean", 18): (0.034, 0.086, 0.091, 95.6),
    ("mean", 19): (-0.035, 0.170, 0.162, 93.8),
    ("hazard", 0): (-0.010, 0.175, 0.184, 96.2),
    ("association", 0): (0.004, 0.094, 0.099, 94.0),
    ("association", 1): (0.007, 0.107, 0.114, 96.0),
    ("association", 2): (0.029, 0.137, 0.148, 96.0),
    ("association", 3): (0.002, 0.085, 0.092, 96.0),
    ("association", 4): (-0.036, 0.093, 0.099, 94.6),
    ("covariance", 44): (-0.304, 0.210, 0.267, 78.4),
}
# The slopes in time are published per visit, and stand here times four.
JMH_MODEL_1 = {
    ("mean", 0): (0.004, 0.051, 0.048, 93.8),
    ("mean", 4): (0.000, 0.012, 0.012, 95.2),
    ("dispersion", 0): (0.000, 0.051, 0.052, 94.0),
    ("dispersion", 4): (0.000, 0.012, 0.012, 95.6),
    ("hazard", 0): (0.007, 0.144, 0.144, 95.8),
    ("hazard", 1): (0.007, 0.118, 0.119, 94.8),
    ("hazard", 2): (0.003, 0.042, 0.042, 96.4),
    ("hazard", 3): (-0.003, 0.156, 0.153, 94.4),
    ("hazard", 4): (0.002, 0.133, 0.130, 94.2),
    ("hazard", 5): (0.002, 0.040, 0.040, 95.2),
    ("association", 0): (-0.001, 0.200, 0.195, 94.4),
    ("association", 1): (0.013, 0.153, 0.163, 97.2),
    ("association", 2): (-0.015, 0.187, 0.188, 95.8),
    ("association", 3): (-0.018, 0.165, 0.172, 96.0),
    ("covariance", 0): (-0.005, 0.050, 0.047, 91.6),
    ("covariance", 1): (-0.002, 0.036, 0.035, 93.2),
    ("covariance", 2): (-0.004, 0.044, 0.044, 94.6),
}
JMH_MODEL_2 = {
    ("mean", 0): (0.000, 0.055, 0.066, 97.0),
    ("mean", 4): (-0.004, 0.016, 0.016, 89.4),
    ("hazard", 0): (-0.085, 0.133, 0.134, 90.0),
    ("hazard", 1): (-0.007, 0.111, 0.110, 95.8),
    ("hazard", 2): (-0.031, 0.039, 0.038, 85.2),
    ("hazard", 3): (-0.006, 0.166, 0.156, 94.0),
    ("hazard", 4): (0.018, 0.135, 0.131, 94.2),
    ("hazard", 5): (0.002, 0.041, 0.041, 96.2),
    ("association", 0): (0.045, 0.190, 0.162, 90.0),
    ("association", 1): (-0.360, 0.266, 0.222, 66.8),
    ("covariance", 0): (-0.015, 0.059, 0.052, 89.8),
}
BINARY_MARKER = dict.fromkeys([("mean", 8), ("covariance", 14)])
FIVE_MARKERS = partial(make_murray_philipson_data, scenario=2)
STUDIES = {
    "hickey": (make_hickey_data, {}, {}),
    "murray1-auto": (make_murray_philipson_data, {}, BINARY_MARKER),
    "murray1-laplace": (make_murray_philipson_data, {"method": "laplace"}, BINARY_MARKER),
    "murray2-auto": (FIVE_MARKERS, {}, MURRAY_TABLE_2),
    "murray2-laplace": (FIVE_MARKERS, {"method": "laplace"}, MURRAY_TABLE_2),
    "jmh-model1": (make_jmh_data, {}, JMH_MODEL_1),
    "jmh-model2": (make_jmh_data, {"dispersion": None}, JMH_MODEL_2),
}


def replicate(design, arguments, seed):
    """Return one replicate's table beside the truth, or None if its fit failed."""
    X, y, truth = design(return_truth=True, random_state=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            model = truth.model.set_params(se="empirical", **arguments).fit(X, y)
        except ValueError:
            return None
    table = model.summary()
    table["truth"] = truth.params
    if "dispersion" in arguments:  # a wrongly constant variance has no true value
        table = table.drop("dispersion")
    return table if model.converged_ and table["se"].notna().all() else None


def report(name, tables, published, all_rows):
    fits = pd.concat(table for table in tables if table is not None)
    fits["covered"] = 100 * fits["truth"].between(fits["lower"], fits["upper"])
    groups = fits.groupby(level=[0, 1, 2], sort=False)
    rows = pd.DataFrame(
        {
            "true": groups["truth"].first(),
            "bias": groups["estimate"].mean() - groups["truth"].first(),
            "SD": groups["estimate"].std(),
            "SE": groups["se"].mean(),
            "coverage": groups["covered"].mean(),
        }
    )
    coverage = rows["coverage"]
    print(
        f"\n### {name}\n\n{sum(table is None for table in tables)} of {len(tables)} fits failed. "
        f"Over all {len(rows)} parameters, coverage averages {coverage.mean():.1f}% and runs from "
        f"{coverage.min():.1f} to {coverage.max():.1f}%; {coverage.between(92, 98).sum()} lie "
        "within 92 to 98%.\n"
    )
    has_figures = any(published.values())
    lines = []
    positions = rows.groupby(level=0, sort=False).cumcount()
    for ((block, outcome, term), row), position in zip(rows.iterrows(), positions, strict=True):
        shown = block in ("hazard", "association") or (block, position) in published
        if all_rows or shown or not 92 <= row["coverage"] <= 98:
            cells = [f"{block}, {outcome}, {term}", f"{row['true']:.3g}"]
            cells += [f"{value:.3f}" for value in row.iloc[1:4]] + [f"{row['coverage']:.1f}"]
            figures = published.get((block, position))
            theirs = "{:.3f} / {:.3f} / {:.3f} / {:.1f}".format(*figures) if figures else ""
            lines.append(cells + [theirs] * has_figures)
    print_table(["parameter", *rows.columns] + ["published"] * has_figures, lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}")
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--all-rows", action="store_true")
    options = parser.parse_args()
    for name in options.studies or STUDIES:
        design, arguments, published = STUDIES[name]
        tasks = (delayed(replicate)(design, arguments, s) for s in range(options.replicates))
        report(name, Parallel(options.jobs)(tasks), published, options.all_rows)


if __name__ == "__main__":
    main()
