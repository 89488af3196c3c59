"""Fit equation 8 of Murray and Philipson (2023), and print it beside their Table 3.

Usage: python benchmarks/pbc_five_markers.py
"""

import time

from markdown_table import print_table

from skjoint import GLMMJointModel
from skjoint.datasets import load_pbc

MARKERS = [
    "log(bili) ~ drug * (time + I(time**2)) + (1 + time + I(time**2) | id)",
    "albumin ~ drug * time + (1 + time | id)",
    "log(ast) ~ drug * time + (1 + time | id)",
    "platelet ~ drug * ns(time, 3) + (1 + ns(time, 3) | id)",
    "hepato ~ drug * time + (1 | id)",
]
TABLE_3 = {
    ("association", "event", "log(bili): latent"): "1.195 (0.241)",
    ("association", "event", "albumin: latent"): "-2.344 (0.805)",
    ("association", "event", "log(ast): latent"): "-0.684 (0.530)",
    ("association", "event", "platelet: latent"): "-0.502 (0.307)",
    ("association", "event", "hepato: latent"): "0.027 (0.156)",
    ("hazard", "event", "drug"): "-0.256 (0.374)",
    ("mean", "log(bili)", "time"): "0.164 (0.045)",
    ("mean", "albumin", "time"): "-0.091 (0.010)",
    ("mean", "log(ast)", "drug"): "-0.149 (0.065)",
    ("mean", "platelet", "Intercept"): "5.521 (0.044)",
    ("mean", "platelet", "ns(time, 3)[2]"): "-0.980 (0.417)",
    ("mean", "hepato", "Intercept"): "0.285 (0.213)",
    ("mean", "hepato", "time"): "0.131 (0.026)",
    ("covariance", "log(bili): Intercept", "log(bili): Intercept"): "1.005 (0.150)",
    ("covariance", "platelet: ns(time, 3)[3]", "platelet: ns(time, 3)[3]"): "16.350 (3.369)",
    ("covariance", "hepato: Intercept", "hepato: Intercept"): "4.293 (0.953)",
}


def main():
    X, y = load_pbc()
    complete = X.notna().all(axis=1).to_numpy()  # as in the paper
    families = ["gaussian"] * 3 + ["poisson", "binomial"]
    rows = [[", ".join(label), published] for label, published in TABLE_3.items()]
    for method in ("laplace", "auto"):
        start = time.perf_counter()
        model = GLMMJointModel(MARKERS, "drug", families=families, method=method, se="empirical")
        table = model.fit(X[complete], y[complete]).summary()
        print(f"{method}: converged {model.converged_} in {time.perf_counter() - start:.1f} s")
        for row, label in zip(rows, TABLE_3, strict=True):
            row.append("{estimate:.3f} ({se:.3f})".format(**table.loc[label]))
    print_table(["parameter", "Table 3", "laplace", "auto"], rows)


if __name__ == "__main__":
    main()
