"""Run the papers' simulation studies and two more, and print each one's worst coverage and bias.

Usage: python benchmarks/simulations.py [--replicates 300] [--jobs 2] [--all-rows] [STUDY ...]
"""

import argparse
import warnings
from functools import partial

import pandas as pd
from joblib import Parallel, delayed
from markdown_table import print_row, print_table

from skjoint.datasets import (
    make_hickey_data,
    make_illness_death_data,
    make_jmh_data,
    make_murray_philipson_data,
    make_recurrent_data,
)

FIVE_MARKERS = partial(make_murray_philipson_data, scenario=2)
AS_PUBLISHED = {"method": "laplace", "se": "empirical"}
STUDIES = {
    "hickey": (make_hickey_data, {}),
    "murray1": (make_murray_philipson_data, {}),
    "murray2": (FIVE_MARKERS, {}),
    "jmh": (make_jmh_data, {}),
    "recurrent": (partial(make_recurrent_data, 400), {}),
    "states": (partial(make_illness_death_data, 400, recovery=True), {}),
    "murray1-laplace": (make_murray_philipson_data, AS_PUBLISHED),
    "murray2-laplace": (FIVE_MARKERS, AS_PUBLISHED),
    "jmh-constant": (make_jmh_data, {"dispersion": None}),
}


def replicate(design, arguments, seed):
    """Return one replicate's table beside the truth, or None if its fit failed."""
    X, y, truth = design(return_truth=True, random_state=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            model = truth.model.set_params(**arguments).fit(X, y)
        except ValueError:
            return None
    table = model.summary()
    table["truth"] = truth.params
    if "dispersion" in arguments:  # a wrongly constant variance has no true value
        table = table.drop("dispersion")
    return table if model.converged_ and table["se"].notna().all() else None


def by_parameter(tables):
    fits = pd.concat(table for table in tables if table is not None)
    fits["covered"] = 100 * fits["truth"].between(fits["lower"], fits["upper"])
    groups = fits.groupby(level=[0, 1, 2], sort=False)
    return pd.DataFrame(
        {
            "true": groups["truth"].first(),
            "bias": groups["estimate"].mean() - groups["truth"].first(),
            "SD": groups["estimate"].std(),
            "SE": groups["se"].mean(),
            "coverage": groups["covered"].mean(),
        }
    )


def summary_cells(rows):
    coverage, bias = rows["coverage"], (rows["bias"] / rows["SD"]).abs()
    return [
        len(rows),
        f"{coverage.mean():.1f}",
        f"{coverage.min():.1f} ({', '.join(coverage.idxmin())})",
        f"{coverage.max():.1f}",
        f"{bias.max():.2f} ({', '.join(bias.idxmax())})",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}")
    parser.add_argument("--replicates", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--all-rows", action="store_true")
    options = parser.parse_args()
    coverages = ["mean coverage", "lowest", "highest"]
    print_table(["study", "failed", "parameters", *coverages, "largest bias (SD)"])
    studies = {}
    for name in options.studies or STUDIES:
        tasks = (delayed(replicate)(*STUDIES[name], seed) for seed in range(options.replicates))
        tables = Parallel(options.jobs)(tasks)
        studies[name] = by_parameter(tables)
        print_row([name, sum(table is None for table in tables), *summary_cells(studies[name])])
    if options.all_rows:
        print(pd.concat(studies).round(3).to_string())


if __name__ == "__main__":
    main()
