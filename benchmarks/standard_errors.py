"""Find the worst coverage of each kind of standard error, in a true model and in two wrong ones.

Usage: python benchmarks/standard_errors.py [--replicates 400] [--jobs 2]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from markdown_table import print_table

from skjoint.datasets import make_joint_data

KINDS = ("observed", "robust", "empirical")
RESIDUAL_VARIANCE = 0.5
DESIGN = {
    "markers": "y ~ time + x2 + (1 + time | id)",
    "survival": "x2",
    "baseline": 0.15,
    "params": {
        "mean": [1, 0.3, 0.5],
        "dispersion": -30,  # the residuals are added below
        "association": 1.5,
        "covariance": [1, 0.25],
    },
}
# Each gives residuals of variance one, for rows that belong to these subjects.
RESIDUALS = {
    "true model": lambda rng, ids: rng.standard_normal(len(ids)),
    "t3 residuals": lambda rng, ids: rng.standard_t(3, len(ids)) / np.sqrt(3),
    "uneven variances": lambda rng, ids: (
        rng.standard_normal(len(ids)) * np.exp(rng.normal(-0.5, 1, ids.max() + 1) / 2)[ids]
    ),
}


def covered(scenario, seed):
    X, y, truth = make_joint_data(600, **DESIGN, return_truth=True, random_state=seed)
    noise = RESIDUALS[scenario](np.random.default_rng([seed, 1]), X["id"].to_numpy())
    X["y"] += np.sqrt(RESIDUAL_VARIANCE) * noise
    truth.params.loc["dispersion"] = np.log(RESIDUAL_VARIANCE)
    with warnings.catch_warnings(action="ignore"):
        tables = {se: truth.model.set_params(se=se).fit(X, y).summary() for se in KINDS}
    return pd.DataFrame(
        {se: truth.params.between(t["lower"], t["upper"]) for se, t in tables.items()}
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    rows = []
    for scenario in RESIDUALS:
        hits = Parallel(args.jobs)(delayed(covered)(scenario, s) for s in range(args.replicates))
        coverage = 100 * sum(hit.astype(int) for hit in hits) / len(hits)
        worst = [f"{own.min():.1f} ({', '.join(own.idxmin())})" for _, own in coverage.items()]
        rows.append([scenario, *worst])
    print_table(["data", *KINDS], rows)


if __name__ == "__main__":
    main()
