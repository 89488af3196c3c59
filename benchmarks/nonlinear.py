"""Time nonlinear associations on the PBC data, beside the same models with a linear one.

Usage: python benchmarks/nonlinear.py
"""

from markdown_table import print_row, print_table
from processes import in_python

BILIRUBIN = {"markers": "log(bili) ~ time + (1 + time | id)", "survival": "age"}
MODELS = {
    "value + I(value^2)": BILIRUBIN | {"survival": "age + drug"},
    "ns(value, knots=c(1), Boundary.knots=c(-0.5, 3))": BILIRUBIN | {"baseline": "weibull"},
    "expit(value)": {
        "markers": "hepato ~ time + (1 + time | id)",
        "survival": "age",
        "families": "binomial",
    },
}


def seconds(params):
    job = {"data": "pbc", "estimator": "GLMMJointModel", "params": params}
    return in_python("fit_case", **job, repeats=5)["seconds"]


def main():
    print_table(["association", "seconds", "linear (s)", "ratio"])
    for association, params in MODELS.items():
        own, linear = (seconds(params | {"association": one}) for one in (association, "value"))
        print_row([association, f"{own:.2f}", f"{linear:.2f}", f"{own / linear:.1f}"])


if __name__ == "__main__":
    main()
