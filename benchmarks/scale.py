"""Measure how time and memory grow with the number of subjects.

Usage: python benchmarks/scale.py [SIZE ...]    (by default 10000 100000 1000000)
"""

import sys
import tempfile
from pathlib import Path

from markdown_table import print_row, print_table
from processes import in_python


def fit_row(design, size, path):
    repeats = 3 if size <= 100_000 else 1
    one, two = (in_python("fit_cohort", path=path, repeats=repeats, n_jobs=n) for n in (1, 2))
    assert one["converged"]
    assert one["estimate"] == two["estimate"], "threads changed the result"
    threads = f"{two['seconds']:.3g} ({one['seconds'] / two['seconds']:.2f}x)"
    return [
        design,
        f"{size:,}",
        f"{one['seconds']:.3g}",
        one["MiB"],
        threads,
        f"{one['worst']:.1f}",
    ]


def use_row(design, size, path):
    observed = in_python("fit_cohort", path=path, repeats=1, se="observed")["seconds"]
    used = in_python("use_cohort", path=path)
    seconds = [f"{value:.3g}" for value in (observed, used["everyone"], used["metrics"])]
    return [design, f"{size:,}", *seconds, f"{1000 * used['one']:.0f}"]


def main():
    sizes = [int(size) for size in sys.argv[1:]] or [10_000, 100_000, 1_000_000]
    cohorts = [(design, size) for design in ("JMH", "two markers") for size in sizes]
    print_table(["design", "subjects", "fit (s)", "MiB", "n_jobs=2 (s)", "largest error (SE)"])
    uses = []
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "cohort.pickle"))
        for design, size in [*cohorts, ("ten markers", 1000)]:
            in_python("simulate", design=design, n_subjects=size, path=path)
            print_row(fit_row(design, size, path))
            if size <= 100_000 and design != "ten markers":
                uses.append(use_row(design, size, path))
    print()
    header = [
        'fit with se="observed" (s)',
        "predict all (s)",
        "four metrics (s)",
        "one patient (ms)",
    ]
    print_table(["design", "subjects", *header], uses)


if __name__ == "__main__":
    main()
