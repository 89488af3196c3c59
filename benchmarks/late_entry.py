"""Show the bias of ignoring late entry, and which truncation suits which cohort.

Usage: python benchmarks/late_entry.py [--replicates 60]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from markdown_table import print_table

from skjoint import MultivariateJointModel, make_target

N_SUBJECTS, SHAPE, SCALE, EFFECT, ASSOCIATION = 500, 1.5, 0.1, 0.5, 1.0
TRUTH = {
    "marker's mean": (("mean", "y", "Intercept"), 0),
    "its variance": (("covariance", "y: Intercept", "y: Intercept"), 1),
    "association": (("association", "event", "y: latent"), ASSOCIATION),
    "covariate": (("hazard", "event", "x"), EFFECT),
    "log shape": (("baseline", "event", "log(shape)"), np.log(SHAPE)),
}
FITS = {
    "entry ignored": {},
    '`"entrants"`': {"entry_col": "entry"},
    '`"population"`': {"entry_col": "entry", "truncation": "population"},
}


def cohort(normal_at, seed):
    """Draw a cohort whose effects are normal at "time 0", or at "entry"."""
    rng, size = np.random.default_rng(seed), 10 * N_SUBJECTS
    effect, x, entry = rng.normal(size=size), rng.integers(2, size=size), rng.uniform(0, 5, size)
    rate = SCALE * np.exp(EFFECT * x + ASSOCIATION * effect)
    start = entry if normal_at == "entry" else 0
    time = (start**SHAPE + rng.exponential(size=size) / rate) ** (1 / SHAPE)
    own = np.repeat(np.flatnonzero(time > entry)[:N_SUBJECTS], 8)
    visit = entry[own] + np.tile(0.5 * np.arange(8), N_SUBJECTS)
    own, visit = own[visit < time[own]], visit[visit < time[own]]
    marker = effect[own] + 0.2 * visit + rng.normal(0, 0.5, len(own))
    X = pd.DataFrame({"id": own, "time": visit, "entry": entry[own], "x": x[own], "y": marker})
    return X, make_target(time < entry + 4, np.minimum(time, entry + 4))[own]


def errors(X, y, arguments):
    model = MultivariateJointModel("y ~ time + (1 | id)", "x", baseline="weibull", se=None)
    with warnings.catch_warnings(action="ignore"):  # ignoring entry is warned of
        params = model.set_params(**arguments).fit(X, y).params_
    assert model.converged_
    return [params[label] - true for label, true in TRUTH.values()]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=60)
    count, rows, noise = parser.parse_args().replicates, [], 0
    for normal_at in ("time 0", "entry"):
        cohorts = [cohort(normal_at, seed) for seed in range(count)]
        for name, arguments in FITS.items():
            found = np.array([errors(X, y, arguments) for X, y in cohorts])
            rows.append([normal_at, name, *(f"{bias:.2f}" for bias in found.mean(axis=0))])
            noise = max(noise, found.std(axis=0).max() / np.sqrt(count))
    names = [f"{name} ({true:.2g})" for name, (_, true) in TRUTH.items()]
    print_table(["effects normal at", "fit", *names], rows)
    print(f"\nThe simulation's standard error is at most {noise:.3f}.")


if __name__ == "__main__":
    main()
