"""Fit random models to 80 to 400 subjects, and count how each fit ends and how long it takes.

Usage: python benchmarks/robustness.py [--fits 300] [--jobs 2]
"""

import argparse
import re
import time
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from markdown_table import print_table
from random_models import random_cohort

REFUSALS = ["no event", "too few to estimate", "faster than any Weibull"]
WARNINGS = {
    "no finite maximum": "warned: no finite maximum",
    "did not converge": "warned: did not converge",
    "on that ridge": "converged; warned of a ridge",
    "singular": "converged; warned of a singular fit",
    "on the boundary where it equals": "converged; named a simpler family",
    "": "converged; warned otherwise",
}


def ending(model, X, y):
    """Return how the fit ended, and its seconds."""
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model.fit(X, y, sample_weight=X.get("weight"))
        except ValueError as error:
            is_refusal = any(reason in str(error) for reason in REFUSALS)
            label = "refused, with the reason" if is_refusal else f"FAILED: {error}"
            return label, time.process_time() - start
        except Exception as error:
            return f"FAILED: {error!r}", time.process_time() - start
    seconds, messages = time.process_time() - start, " ".join(str(one.message) for one in caught)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            curves = model.predict_cumulative_incidence(X, landmark=1, times=[y["time"].max()])
    except Exception as error:
        return f"FAILED to predict: {error!r}", seconds
    has_nan = model.summary().isna().any(axis=None) and not re.search("NaN|not converge", messages)
    if has_nan or not np.allclose(curves.sum(axis=1), 1) or "encountered" in messages:
        return "FAILED: silent NaN or overflow", seconds
    label = next(label for key, label in WARNINGS.items() if key in messages)
    return label if caught else "converged", seconds


def one_fit(seed):
    X, y, model = random_cohort(seed, (80, 401), with_options=True)
    result, seconds = ending(model, X, y)
    events = np.count_nonzero(y["event"][~X["id"].duplicated()])
    return {"seed": seed, "ending": result, "seconds": seconds, "events": events}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fits", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    fits = pd.DataFrame(
        Parallel(options.jobs)(delayed(one_fit)(seed) for seed in range(options.fits))
    )
    rows = [
        [
            label,
            len(group),
            f"{group['events'].median():.0f}",
            f"{group['seconds'].median():.2f}",
            f"{group['seconds'].max():.1f}",
            ", ".join(map(str, group["seed"][:5])),
        ]
        for label, group in fits.groupby("ending")
    ]
    print_table(
        ["ending", "fits", "median events", "median seconds", "longest", "first seeds"], rows
    )
    slow = fits[fits["seconds"] > 8].sort_values("seconds")
    print(f"Median {fits['seconds'].median():.2f} s. Over 8 s: {len(slow)}, with these seeds:")
    print(", ".join(f"{fit.seed} ({fit.seconds:.0f} s)" for fit in slow.itertuples()))


if __name__ == "__main__":
    main()
