"""Store a model of each estimator in the current format, beside what it must go on giving.

Run ``python -m tests.store_models`` once for each new format. Never replace an older one's files.
"""

import json
import pickle
from pathlib import Path

from skjoint import (
    AdaptiveQuadrature,
    GLMMJointModel,
    HeterogeneousVarianceJointModel,
    MultivariateJointModel,
)
from skjoint._storage.schema import FORMAT
from skjoint.datasets import load_pbc

MODELS = [
    MultivariateJointModel(
        "log(bili) ~ ns(time, 2) * arm + bs(age, df=4) + (1 + time | id)",
        {"death": "poly(age, 2) + albumin", "transplant": "scale(age)"},
        association=("value", "slope", "area"),
        cause_names=["death", "transplant"],
        strata="drug",
    ),
    GLMMJointModel(
        ["platelet ~ time + (1 | id)", "large ~ time + (1 | id)"],
        "arm",
        families=["negbin", "binomial"],
        covariance="block",
        method=AdaptiveQuadrature(9),
    ),
    HeterogeneousVarianceJointModel("albumin ~ time + (1 | id)", "age", se="observed", landmark=2),
]


def stored_data():
    X, y = load_pbc(competing_risks=True)
    return X.assign(
        arm=X["id"].mod(2).map({0: "even", 1: "odd"}), large=X["hepato"].map({0: "no", 1: "yes"})
    ), y


def describe(model):
    X = stored_data()[0].query("id in (2, 5, 100)")
    results = {
        "summary": model.summary()[["estimate", "se"]].to_numpy(),
        "random_effects": model.random_effects_[:3].to_numpy(),
        "baseline": model.cumulative_baseline_hazard_[::40].to_numpy(),
        "risk": model.predict(X),
        "incidence": model.predict_cumulative_incidence(X, landmark=1, times=[3, 8]),
    }
    return {name: values.tolist() for name, values in results.items()}


if __name__ == "__main__":
    for model in MODELS:
        path = (
            Path(__file__).parent / "storage" / "stored" / f"format{FORMAT}_{type(model).__name__}"
        )
        with path.with_suffix(".pickle").open("xb") as file:
            pickle.dump(model.fit(*stored_data()), file)
        path.with_suffix(".json").write_text(json.dumps(describe(model)) + "\n")
