"""The skjoint side of the timings. Usage: python workers.py FUNCTION JOB RESULT"""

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
from skjoint.datasets import (
    load_pbc,
    make_hickey_data,
    make_illness_death_data,
    make_jmh_data,
    make_joint_data,
    make_recurrent_data,
)
from skjoint.metrics import auc_score, brier_score, concordance_score, mape_score

PATIENCE = 10  # seconds, after which a measurement is not repeated
PBC = {"pbc": load_pbc, "pbc, two causes": partial(load_pbc, competing_risks=True)}


def many_markers(count):
    """Return a simulator of Gaussian markers, each with a random slope and an association."""
    return partial(
        make_joint_data,
        markers=[f"y{k} ~ time + x1 + x2 + (1 + time | id)" for k in range(count)],
        params={"dispersion": [-1.5] * count, "association": [0.3, -0.3] * (count // 2)},
    )


DESIGNS = {
    "JMH": make_jmh_data,
    "two markers": make_hickey_data,
    "recurrent": make_recurrent_data,
    "states": partial(make_illness_death_data, recovery=True),
    "ten markers": many_markers(10),
    "twenty markers": many_markers(20),
}


def timed(function, repeats=1):
    """Return the median seconds of up to ``repeats`` calls, and the last result."""
    seconds = []
    while len(seconds) < repeats and sum(seconds) < PATIENCE:
        start = time.perf_counter()
        result = function()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def _read(data):
    if data in PBC:
        return PBC[data]()
    X = pd.read_csv(data)
    return X, skjoint.make_target(X.pop("event"), X.pop("event_time"))


def _argument(given):
    """Read {"class": name, ...} as that public object of skjoint."""
    if not (isinstance(given, dict) and "class" in given):
        return given
    arguments = dict(given)
    return getattr(skjoint, arguments.pop("class"))(**arguments)


def fit_case(data, estimator, params, repeats, n_nodes=None):
    X, y = _read(data)
    arguments = {name: _argument(given) for name, given in params.items()}
    model = getattr(skjoint, estimator)(**arguments, random_state=0)
    if n_nodes:
        model.set_params(method__n_nodes=n_nodes, tol=1e-4)
    seconds, table = timed(lambda: model.fit(X, y).summary(), repeats)
    assert model.converged_, "the fit did not converge"
    # Each package has its own parameters for a baseline.
    table = table[table.index.get_level_values("block") != "baseline"]
    return {
        "seconds": seconds,
        "estimate": table["estimate"].tolist(),
        "se": table["se"].tolist(),
        "log_likelihood": model.log_likelihood_,
        "subjects": X["id"].nunique(),
        "rows": len(X),
    }


def write_large_case(path):
    X, y = make_jmh_data(100_000, constant_variance=True, random_state=0)
    X.assign(event=y["event"], event_time=y["time"]).to_csv(path, index=False)
    return {}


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
    assert model.converged_, "the fit did not converge"
    table = model.summary()
    worst = ((table["estimate"] - truth.params) / table["se"]).abs().max()
    return {"seconds": seconds, "worst": worst, "estimate": table["estimate"].tolist()}


def use_cohort(path):
    X, y, truth = _load(path)
    fit, model = timed(lambda: truth.model.fit(X, y), 3)
    one = X[X["id"] == X["id"][y["time"] > 3].iloc[0]]
    options, outcomes = {"landmark": 1, "times": [2, 3, 4]}, y[~X["id"].duplicated()]
    everyone, curves = timed(lambda: model.predict_cumulative_incidence(X, **options), 3)
    metrics = (mape_score, brier_score, auc_score, concordance_score)
    return {
        "fit": fit,
        "everyone": everyone,
        "one": timed(lambda: model.predict_cumulative_incidence(one, **options), 9)[0],
        "whole_curve": timed(lambda: model.predict_survival_function(one, landmark=1), 9)[0],
        "metrics": timed(
            lambda: [f(outcomes, curves[:, 1, 2], landmark=1, horizon=4) for f in metrics]
        )[0],
    }


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The fit is singular")
    name, job, result = sys.argv[1:]
    Path(result).write_text(json.dumps(globals()[name](**json.loads(Path(job).read_text()))))
