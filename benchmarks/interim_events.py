"""Measure bias and coverage with recurrent events, and in an illness-death model with recovery.

Usage: python benchmarks/interim_events.py [--replicates 100] [--subjects 400]
"""

import argparse
from functools import partial

import numpy as np
from markdown_table import print_table

from skjoint.datasets import make_illness_death_data, make_recurrent_data

DESIGNS = {
    "Recurrent events": make_recurrent_data,
    "Illness and death, with recovery": partial(make_illness_death_data, recovery=True),
}


def study(simulate, n_subjects, count):
    """Return a row for each parameter, and how many of the fits converged."""
    tables, converged = [], 0
    for seed in range(count):
        X, y, truth = simulate(n_subjects, return_truth=True, random_state=seed)
        tables.append(truth.model.fit(X, y).summary().loc[truth.params.index])
        converged += truth.model.converged_
    errors = np.array([table["estimate"] - truth.params for table in tables])
    se = np.array([table["se"] for table in tables])
    figures = np.column_stack([errors.mean(axis=0), errors.std(axis=0, ddof=1), se.mean(axis=0)])
    coverage = 100 * (np.abs(errors) < 1.96 * se).mean(axis=0)
    rows = [
        [", ".join(label), f"{true:g}", *(f"{value:.3f}" for value in own), f"{covered:.0f}"]
        for (label, true), own, covered in zip(truth.params.items(), figures, coverage, strict=True)
    ]
    return rows, converged


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--subjects", type=int, default=400)
    options = parser.parse_args()
    for name, simulate in DESIGNS.items():
        rows, converged = study(simulate, options.subjects, options.replicates)
        print(f"\n### {name}\n\nOf {options.replicates} fits, {converged} converged.\n")
        print_table(["parameter", "true", "bias", "SD", "mean SE", "coverage (%)"], rows)


if __name__ == "__main__":
    main()
