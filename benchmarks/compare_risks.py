"""Time the comparison of two models' risks, with competing risks and censoring.

Usage: python benchmarks/compare_risks.py [SIZE ...]
"""

import sys
import timeit
from functools import partial

import numpy as np
from markdown_table import print_row, print_table

from skjoint import make_target
from skjoint.metrics import compare_risks


def simulate(n):
    rng = np.random.default_rng(0)
    rate = 0.3 * rng.lognormal(sigma=0.8, size=n)
    times = rng.exponential([np.full(n, 2.5), 1 / rate, np.full(n, 6.0)])  # censoring comes first
    risks = {"sharp": rate / (1 + rate), "noisy": rate / (rng.lognormal(size=n) + rate)}
    return make_target(times.argmin(axis=0), times.min(axis=0)), risks


def main():
    print_table(["subjects", "compare_risks, two models (s)"])
    for size in map(int, sys.argv[1:] or [10_000, 100_000]):
        run = partial(compare_risks, *simulate(size), landmark=0, horizon=2)
        print_row([f"{size:,}", f"{min(timeit.repeat(run, number=1, repeat=3)):.2g}"])


if __name__ == "__main__":
    main()
