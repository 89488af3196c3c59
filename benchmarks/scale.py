"""Measure how fits at the defaults, and predictions, grow with the subjects and the markers.

Usage: python benchmarks/scale.py [SIZE ...] [--designs NAME ...] [--n-jobs N ...] [--no-predict]
"""

import argparse
import tempfile
from pathlib import Path

from markdown_table import print_row, print_table
from processes import in_python

SIZES = {
    "JMH": [10_000, 100_000, 1_000_000],
    "two markers": [10_000, 100_000, 1_000_000],
    "recurrent": [10_000, 100_000],
    "states": [10_000, 100_000],
    "ten markers": [10_000, 100_000],
    "twenty markers": [10_000],
}
LARGEST_PREDICTION = 100_000


def fit_cells(path, n_jobs):
    fits = [in_python("fit_cohort", path=path, repeats=3, n_jobs=n) for n in n_jobs]
    assert all(fit["estimate"] == fits[0]["estimate"] for fit in fits), "threads changed the result"
    cells = [cell for fit in fits for cell in (f"{fit['seconds']:.3g}", fit["MiB"])]
    gain = f"{fits[0]['seconds'] / fits[-1]['seconds']:.2f}x" if len(fits) > 1 else ""
    return [*cells, gain, f"{fits[0]['worst']:.1f}"]


def prediction_cells(path):
    used = in_python("use_cohort", path=path)
    return [
        f"{used['fit']:.3g}",
        f"{used['everyone']:.3g}",
        f"{used['everyone'] / used['fit']:.2f}",
        f"{used['metrics']:.3g}",
        f"{1000 * used['one']:.0f}",
        f"{1000 * used['whole_curve']:.0f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sizes", nargs="*", type=int, help="by default, each design's own")
    parser.add_argument("--designs", nargs="+", choices=SIZES, default=list(SIZES))
    parser.add_argument("--n-jobs", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--no-predict", action="store_true")
    options, predictions = parser.parse_args(), []
    figures = [cell for n in options.n_jobs for cell in (f"n_jobs={n} (s)", "MiB")]
    print_table(["design", "subjects", *figures, "gain", "largest error (SE)"])
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "cohort.pickle"))
        for design in options.designs:
            for size in options.sizes or SIZES[design]:
                names = [design, f"{size:,}"]
                in_python("simulate", design=design, n_subjects=size, path=path)
                print_row([*names, *fit_cells(path, options.n_jobs)])
                if size <= LARGEST_PREDICTION and not options.no_predict:
                    predictions.append([*names, *prediction_cells(path)])
    if predictions:
        everyone = ["fit (s)", "predict all (s)", "share of a fit", "four metrics (s)"]
        one = ["one patient (ms)", "one whole curve (ms)"]
        print()
        print_table(["design", "subjects", *everyone, *one], predictions)


if __name__ == "__main__":
    main()
