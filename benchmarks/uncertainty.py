"""Check the bootstrap against observed standard errors, and the coverage of prediction bands.

Usage: python benchmarks/uncertainty.py [--replicates 200] [--jobs 2]
"""

import argparse
import time
import warnings

import numpy as np
from joblib import Parallel, delayed
from markdown_table import print_table

from skjoint import MultivariateJointModel, bootstrap
from skjoint.datasets import load_pbc, make_hickey_data, make_joint_data

LANDMARK, HORIZON = 2, 4
RATES, LINKS = np.array([0.1, 0.05]), np.array([1.0, -0.5])
DESIGN = {
    "markers": "y ~ time + (1 + time | id)",
    "survival": None,
    "baseline": list(RATES),
    "params": {"mean": [1, 0.2], "dispersion": -1, "association": LINKS, "covariance": [0.5, 0.05]},
    "return_truth": True,
}


def true_curves(level, slope):
    """Return each subject's true survival and incidence of cause 1 over the window."""
    edges = np.linspace(LANDMARK, HORIZON, 401)
    latent = level[:, None] + slope[:, None] * (edges[1:] + edges[:-1]) / 2
    hazards = RATES * np.exp(latent[:, :, None] * LINKS) * (edges[1] - edges[0])
    alive = np.exp(-hazards.sum(axis=2).cumsum(axis=1))
    falls = -np.diff(alive, prepend=1)
    return alive[:, -1], (falls * hazards[:, :, 0] / hazards.sum(axis=2)).sum(axis=1)


def covered(n_subjects, seed):
    """Fit one cohort, and return the share of new subjects inside each 95% band."""
    X, y, truth = make_joint_data(n_subjects, **DESIGN, random_state=2 * seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a small cohort's fit is sometimes singular
        model = truth.model.fit(X, y)
    X, y, truth = make_joint_data(25, **DESIGN, random_state=2 * seed + 1)
    X = X[y["time"] > LANDMARK]
    level, slope = truth.random_effects.loc[X["id"].unique()].to_numpy().T
    mean = 1 + level + (0.2 + slope) * HORIZON
    measured = np.random.default_rng(seed).normal(mean, np.exp(-0.5))
    options = {"landmark": LANDMARK, "times": [HORIZON], "random_state": seed, "n_draws": 100}
    frames = [
        model.predict_interval(X, **options),
        model.predict_interval(X, cause=1, **options),
        model.predict_trajectory(X, **options),
        model.predict_trajectory(X, band="measurement", **options),
    ]
    pairs = zip(frames, [*true_curves(level, slope), mean, measured], strict=True)
    return [np.mean((frame["lower"] <= true) & (true <= frame["upper"])) for frame, true in pairs]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()

    X, y = load_pbc()
    markers = [
        f"{name} ~ time + (1 + time | id)"
        for name in ("log(bili)", "albumin", "I((0.1*protime)**-4)")
    ]
    placebo = X["drug"] == 0
    model = MultivariateJointModel(markers, "age").fit(X[placebo], y[placebo])
    start = time.perf_counter()
    result = bootstrap(model, X[placebo], y[placebo], 100, options.jobs, 0)
    print(f"Three PBC markers: {result} in {time.perf_counter() - start:.1f} s")

    X, y, truth = make_hickey_data(1000, return_truth=True, random_state=0)
    model = truth.model.set_params(se="observed").fit(X, y)
    result = bootstrap(model, X, y, 2 * options.replicates, options.jobs, 0)
    ratios = result.summary()["se"] / model.summary()["se"]
    print(
        f"Two simulated markers: {result}; bootstrap over observed SE has median "
        f"{ratios.median():.2f}, from {ratios.min():.2f} to {ratios.max():.2f}\n"
    )

    rows = []
    for n_subjects in (150, 1000):
        shares = Parallel(options.jobs)(
            delayed(covered)(n_subjects, seed) for seed in range(options.replicates)
        )
        rows.append([n_subjects, *(f"{100 * share:.1f}" for share in np.mean(shares, axis=0))])
    print_table(["training subjects", "survival", "incidence", "marker mean", "measurement"], rows)


if __name__ == "__main__":
    main()
