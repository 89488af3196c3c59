"""Time skjoint beside each R peer that is installed, on the same data, one thread each.

Usage: python benchmarks/speed.py FOLDER [CASE ...] [--peer-results FILE] [--peers-only]

skjoint is timed twice: like for like, with the peer's method and kind of standard errors, and at
its own defaults. A peer's result is kept in FILE, and reused while its job and data are the same.

FOLDER holds CASE.json files, each with "estimator", "params", "data", "query",
"first_cause_only" and the exact fit's "estimate" and "se_empirical" or "se_observed" by block, and
data/DATA.csv with the columns "event" and "event_time". The case "large" is simulated. Whatever is
missing is skipped by name.
"""

import argparse
import hashlib
import json
import re
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from markdown_table import print_row, print_table
from processes import in_python, measure


class Peer(NamedTuple):
    """An R function, and the arguments under which skjoint does the same work."""

    package: str
    fitter: str
    method: str
    se: str


GMVJOINT = Peer("gmvjoint", "joint", "laplace", "empirical")
JMCS = Peer("FastJM", "jmcs", "auto", "empirical")
WITHOUT_PEER = [
    "pbc_student",
    "pbc_detection_limit",
    "pbc_ordinal",
    "pbc_interaction",
    "pbc_lag",
    "pbc_average",
    "pbc_states",
    "colorectal_recurrent",
]
COMPARISONS = [
    ("pbc_trivariate", GMVJOINT),
    ("pbc_trivariate", Peer("joineRML", "mjoint", "mcem", "empirical")),
    ("jmh_example", Peer("FastJM", "JMMLSM", "auto", "empirical")),
    ("fastjm_example", JMCS),
    ("sim_mixed3", GMVJOINT),
    ("sim_mixed5", GMVJOINT),
    # Under a Cox baseline JM diverges with its adaptive rule, which it has for the other two.
    ("pbc_current_value", Peer("JM", "Cox-PH-GH", "auto", "observed")),
    ("pbc_weibull", Peer("JM", "weibull-PH-aGH", "auto", "observed")),
    ("pbc_spline", Peer("JM", "spline-PH-aGH", "auto", "observed")),
    # No peer fits these by maximum likelihood; their yardstick is pbc_current_value.
    *((name, None) for name in WITHOUT_PEER),
    ("large", JMCS),
]
FIRST_CAUSE_ONLY = {"pbc_current_value"}  # JM has no competing risks under a Cox baseline
LARGE = {
    "markers": ["y ~ x1 + x2 + x3 + time + (1 | id)"],
    "survival": "x1 + x2 + x3",
    "association": "shared",
}
MIXED = re.compile(r"(?P<response>.*?)\s*~(?P<fixed>.*)\+\s*\((?P<random>.*)\|\s*id\)")


@cache
def load_case(folder, name, scratch):
    """Return the job, with its data written where both sides can read it, and any exact fit."""
    data = str(Path(scratch, f"{name}.csv"))
    if name == "large":
        in_python("write_large_case", path=data)
        return {"data": data, "estimator": "MultivariateJointModel", "params": LARGE}, None
    case = json.loads(Path(folder, f"{name}.json").read_text())
    frame = pd.read_csv(Path(folder, "data", f"{case['data']}.csv"))
    frame = frame.query(case["query"]) if case["query"] else frame
    if case["first_cause_only"] or name in FIRST_CAUSE_ONLY:
        frame = frame.assign(event=(frame["event"] == 1).astype(int))
    frame.to_csv(data, index=False)
    job = {"data": data, "estimator": case["estimator"], "params": case["params"]}
    if name in FIRST_CAUSE_ONLY:
        return job, None
    blocks = [block for block in case["estimate"] if block != "baseline"]
    parts = {"estimate": case["estimate"], "se": case.get("se_empirical") or case["se_observed"]}
    return job, {key: np.concatenate([part[b] for b in blocks]) for key, part in parts.items()}


@cache
def exact_fit(case):
    """Where a case has no exact fit, one under a far finer quadrature stands in."""
    job, exact = load_case(*case)
    return exact or in_python("fit_case", **job, repeats=1, n_nodes=41)


@cache
def run_skjoint(case, **arguments):
    job = load_case(*case)[0]
    return in_python("fit_case", **job | {"params": job["params"] | arguments}, repeats=5)


@cache
def is_installed(package):
    check = f"library({package}); library(jsonlite)"
    return (
        shutil.which("Rscript")
        and not subprocess.run(["Rscript", "-e", check], capture_output=True).returncode
    )


def describe_for_r(params, peer):
    baseline = params.get("baseline")
    return {
        "package": peer.package,
        "fitter": peer.fitter,
        "markers": [MIXED.fullmatch(text).groupdict() for text in params["markers"]],
        "families": params.get("families", ["gaussian"] * len(params["markers"])),
        "survival": params["survival"],
        "variance": MIXED.fullmatch(params["variance"][0])["fixed"] if "variance" in params else "",
        "slope": "slope" in params.get("association", ""),
        "knots": baseline["knots"] if isinstance(baseline, dict) else None,
    }


def run_peer(name, job, peer, store):
    """Return the peer's result from the file ``store``, or else run it and add it there."""
    description = describe_for_r(job["params"], peer)
    digest = hashlib.sha256(json.dumps(description).encode() + Path(job["data"]).read_bytes())
    key = f"{name} {peer.package} {peer.fitter} {digest.hexdigest()[:12]}"
    results = json.loads(store.read_text()) if store.exists() else {}
    if key not in results:
        if not is_installed(peer.package):
            raise RuntimeError("it is not installed, or jsonlite is not")
        command = ["Rscript", Path(__file__).with_name("peers.R")]
        results[key] = measure(command, description | {"data": job["data"]})
        store.write_text(json.dumps(results, indent=1))
    return results[key]


def figures(result, exact):
    """Return the seconds, the memory and the largest distance from the exact fit."""
    off = np.abs(np.subtract(result["estimate"], exact["estimate"]) / exact["se"]).max()
    return [f"{result['seconds']:.3g}", result["MiB"], f"{off:.3f}"]


def compare(case, peer, theirs):
    """Return a row's cells after its names. Without the peer's result, those that need none."""
    exact = exact_fit(case)
    if peer is None:
        return [*[""] * 7, *figures(run_skjoint(case), exact), ""]
    ours = run_skjoint(case, method=peer.method, se=peer.se), run_skjoint(case)
    cells = figures(theirs, exact) if theirs else [""] * 3
    for result in ours:
        ratio = f"{theirs['seconds'] / result['seconds']:.3g}x" if theirs else ""
        cells += [*figures(result, exact), ratio]
    return cells


def parse_options():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder")
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--peer-results", type=Path, metavar="FILE")
    parser.add_argument("--peers-only", action="store_true", help="fill FILE, and time no skjoint")
    options, known = parser.parse_args(), dict(COMPARISONS)
    if not set(options.cases) <= set(known):
        parser.error(f"the cases are {', '.join(known)}")
    return options


def main():
    options, skipped = parse_options(), []
    header = ["case", "peer", "seconds", "MiB", "off (SE)"]
    for side in ("like for like", "defaults"):
        header += [f"{side} (s)", "MiB", "off (SE)", "ratio"]
    print_table(header[:4] if options.peers_only else header)
    with tempfile.TemporaryDirectory() as scratch:
        store = options.peer_results or Path(scratch, "peers.json")
        for name, peer in COMPARISONS:
            if options.cases and name not in options.cases:
                continue
            case, theirs = (options.folder, name, scratch), None
            names = [name, f"{peer.package} {peer.fitter}" if peer else "none"]
            try:
                job = load_case(*case)[0]
                theirs = run_peer(name, job, peer, store) if peer else None
            except FileNotFoundError as error:
                skipped.append(f"{name}: {error.filename} is missing")
                continue
            except RuntimeError as error:
                skipped.append(f"{peer.package} on {name}: {error}")
            if options.peers_only:
                print_row([*names, *([theirs["seconds"], theirs["MiB"]] if theirs else ["", ""])])
                continue
            try:
                print_row([*names, *compare(case, peer, theirs)])
            except RuntimeError as error:
                skipped.append(f"skjoint on {name}: {str(error).strip().splitlines()[-1]}")
    for reason in dict.fromkeys(skipped):
        print(f"\nSkipped {reason}")


if __name__ == "__main__":
    main()
