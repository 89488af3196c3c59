"""The skjoint side of speed.py and scale.py. Usage: python workers.py FUNCTION JOB RESULT"""

import json
import pickle
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import skjoint
from skjoint.datasets import make_hickey_data, make_jmh_data, make_joint_data
from skjoint.metrics import auc_score, brier_score, concordance_score, mape_score

DESIGNS = {
    "JMH": make_jmh_data,
    "two markers": make_hickey_data,
    "ten markers": partial(
        make_joint_data,
        markers=[f"y{k} ~ time + x1 + x2 + (1 + time | id)" for k in range(10)],
        params={"dispersion": [-1.5] * 10, "association": [0.3, -0.3] * 5},
    ),
}


def timed(function, repeats=1):
    """Return the median seconds of some calls, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def fit_case(data, estimator, params, repeats, n_nodes=None):
    X = pd.read_csv(data)
    y = skjoint.make_target(X.pop("event"), X.pop("event_time"))
    model = getattr(skjoint, estimator)(**params, random_state=0)
    if n_nodes:
        model.set_params(method__n_nodes=n_nodes, tol=1e-4)
    seconds, table = timed(lambda: model.fit(X, y).summary(), repeats)
    return {"seconds": seconds, "estimate": table["estimate"].tolist(), "se": table["se"].tolist()}


def simulate(design, n_subjects, path):
    with open(path, "wb") as file:
        pickle.dump(DESIGNS[design](n_subjects, return_truth=True, random_state=0), file)
    return {}


def _load(path):
    with open(path, "rb") as file:
        return pickle.load(file)


def fit_cohort(path, repeats, **arguments):
    X, y, truth = _load(path)
    seconds, model = timed(lambda: truth.model.set_params(**arguments).fit(X, y), repeats)
    table = model.summary()
    worst = ((table["estimate"] - truth.params) / table["se"]).abs().max()
    return {
        "seconds": seconds,
        "worst": worst,
        "converged": model.converged_,
        "estimate": table["estimate"].tolist(),
    }


def use_cohort(path):
    X, y, truth = _load(path)
    model, one = truth.model.fit(X, y), X[X["id"] == X["id"][y["time"] > 3].iloc[0]]
    options, outcomes = {"landmark": 1, "times": [2, 3, 4]}, y[~X["id"].duplicated()]
    everyone, curves = timed(lambda: model.predict_cumulative_incidence(X, **options))
    metrics = (mape_score, brier_score, auc_score, concordance_score)
    return {
        "everyone": everyone,
        "one": timed(lambda: model.predict_cumulative_incidence(one, **options), 9)[0],
        "metrics": timed(
            lambda: [f(outcomes, curves[:, 1, 2], landmark=1, horizon=4) for f in metrics]
        )[0],
    }


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The fit is singular")
    name, job, result = sys.argv[1:]
    Path(result).write_text(json.dumps(globals()[name](**json.loads(Path(job).read_text()))))
