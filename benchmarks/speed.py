"""Time skjoint beside each R peer that is installed, on the same data, one thread each.

Usage: python benchmarks/speed.py FOLDER [CASE ...]

FOLDER holds CASE.json files, each with "estimator", "params", "data", "query",
"first_cause_only" and the exact fit's "estimate" and "se_empirical" by block, and data/DATA.csv
with the columns "event" and "event_time". The case "large" is simulated. Whatever is missing is
skipped by name.
"""

import argparse
import json
import re
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from markdown_table import print_row, print_table
from processes import in_python, measure

from skjoint.datasets import make_jmh_data

# The case, skjoint's method, and the peer's package and function.
COMPARISONS = [
    ("pbc_trivariate", "auto", "gmvjoint", "joint"),
    ("pbc_trivariate", "mcem", "joineRML", "mjoint"),
    ("jmh_example", "auto", "FastJM", "JMMLSM"),
    ("fastjm_example", "auto", "FastJM", "jmcs"),
    ("sim_mixed3", "auto", "gmvjoint", "joint"),
    ("sim_mixed3", "laplace", "gmvjoint", "joint"),
    ("sim_mixed5", "auto", "gmvjoint", "joint"),
    ("sim_mixed5", "laplace", "gmvjoint", "joint"),
    ("large", "auto", "FastJM", "jmcs"),
]
MIXED = re.compile(r"(?P<response>.*?)\s*~(?P<fixed>.*)\+\s*\((?P<random>.*)\|\s*id\)")


def large_case(data):
    """Simulate 100,000 subjects. A far finer quadrature stands in for their exact fit."""
    X, y = make_jmh_data(100_000, constant_variance=True, random_state=0)
    X.assign(event=y["event"], event_time=y["time"]).to_csv(data, index=False)
    params = {
        "markers": ["y ~ x1 + x2 + x3 + time + (1 | id)"],
        "survival": "x1 + x2 + x3",
        "association": "shared",
    }
    job = {"data": data, "estimator": "MultivariateJointModel", "params": params}
    exact = in_python("fit_case", **job, repeats=1, n_nodes=41)
    return job, np.array(exact["estimate"]), np.array(exact["se"])


@cache
def load_case(folder, name, scratch):
    """Return the job, with its data written where both sides can read it, and the exact fit."""
    data = str(Path(scratch, f"{name}.csv"))
    if name == "large":
        return large_case(data)
    case = json.loads(Path(folder, f"{name}.json").read_text())
    frame = pd.read_csv(Path(folder, "data", f"{case['data']}.csv"))
    frame = frame.query(case["query"]) if case["query"] else frame
    if case["first_cause_only"]:
        frame = frame.assign(event=(frame["event"] == 1).astype(int))
    frame.to_csv(data, index=False)
    job = {"data": data, "estimator": case["estimator"], "params": case["params"]}
    return job, *(np.concatenate(list(case[key].values())) for key in ("estimate", "se_empirical"))


@cache
def is_installed(package):
    check = f"library({package}); library(jsonlite)"
    return (
        shutil.which("Rscript")
        and not subprocess.run(["Rscript", "-e", check], capture_output=True).returncode
    )


@cache
def run_peer(case, package, fitter):
    job = load_case(*case)[0]
    params = job["params"]
    description = {
        "package": package,
        "fitter": fitter,
        "data": job["data"],
        "markers": [MIXED.fullmatch(text).groupdict() for text in params["markers"]],
        "families": params.get("families", ["gaussian"] * len(params["markers"])),
        "survival": params["survival"],
        "variance": MIXED.fullmatch(params["variance"][0])["fixed"] if "variance" in params else "",
    }
    return measure(["Rscript", Path(__file__).with_name("peers.R")], description)


def describe(result, exact, se):
    off = (
        np.abs((result["estimate"] - exact) / se).max()
        if len(result["estimate"]) == len(exact)
        else np.nan
    )
    return [f"{result['seconds']:.3g}", result["MiB"], f"{off:.3f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder")
    parser.add_argument("cases", nargs="*")
    options, skipped = parser.parse_args(), []
    figures = ["seconds", "MiB", "off (SE)"]
    print_table(["case", "method", *figures, "peer", *figures, "ratio"])
    with tempfile.TemporaryDirectory() as scratch:
        for name, method, package, fitter in COMPARISONS:
            if options.cases and name not in options.cases:
                continue
            case = options.folder, name, scratch
            try:
                job, *exact = load_case(*case)
            except FileNotFoundError as error:
                skipped.append(f"{name}: {error.filename} is missing")
                continue
            job = job | {"params": job["params"] | {"method": method}}
            ours = in_python("fit_case", **job, repeats=1 if method == "mcem" else 3)
            theirs = [""] * 4
            if not is_installed(package):
                skipped.append(f"{package}: not installed, or jsonlite is not")
            else:
                try:
                    peer = run_peer(case, package, fitter)
                    theirs = [*describe(peer, *exact), f"{peer['seconds'] / ours['seconds']:.0f}x"]
                except RuntimeError as error:
                    skipped.append(f"{package} on {name}: it failed with {error}")
            print_row([name, method, *describe(ours, *exact), f"{package}::{fitter}", *theirs])
    for reason in dict.fromkeys(skipped):
        print(f"\nSkipped {reason}")


if __name__ == "__main__":
    main()
