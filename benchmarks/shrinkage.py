"""Cross-validate seven PBC markers with and without a penalty, on all patients and on a third.

Usage: python benchmarks/shrinkage.py
"""

import time
import warnings

from markdown_table import print_row, print_table

from skjoint import MultivariateJointModel
from skjoint.datasets import load_pbc
from skjoint.model_selection import SubjectKFold, cross_validate_dynamic

NAMES = ["log(bili)", "albumin", "log(protime)", "log(ast)", "log(platelet)", "log(alk_phos)"]
MARKERS = [f"{name} ~ time + (1 + time | id)" for name in [*NAMES, "log(chol)"]]


def main():
    warnings.simplefilter("ignore")  # fourteen random effects are always singular
    X, y = load_pbc(all_columns=True)
    print_table(["patients", "markers", "penalty", "log loss", "AUC", "one fit (s)"])
    for step in (3, 1):
        kept = (X["id"] % step == 0).to_numpy()
        data = X[kept], y[kept]
        for n_markers, penalty in [(3, None), (7, None), (7, "auto")]:
            model = MultivariateJointModel(
                MARKERS[:n_markers], "age", association="value + slope", penalty=penalty
            )
            start = time.perf_counter()
            model.fit(*data)
            seconds = time.perf_counter() - start
            scores = cross_validate_dynamic(
                model,
                *data,
                landmarks=[2, 3, 5],
                windows=3,
                metrics=["log_loss", "auc"],
                cv=SubjectKFold(5, id_col="id", random_state=0),
                verbose=False,
            ).groupby("metric")["score"]
            means = (f"{mean:.3f}" for mean in scores.mean()[["log_loss", "auc"]])
            print_row([data[0]["id"].nunique(), n_markers, penalty, *means, f"{seconds:.1f}"])


if __name__ == "__main__":
    main()
