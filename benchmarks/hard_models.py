"""Time realistic models that need many dimensions of integration, on one thread.

Usage: python benchmarks/hard_models.py FOLDER [MODEL ...]

FOLDER holds nafld.csv and renal.csv, plain or compressed, in long form with the columns "id",
"time", "event" and "event_time". The PBC data come with skjoint. Whatever is missing is skipped.
"""

import argparse
from pathlib import Path

from markdown_table import print_row, print_table
from processes import in_python

# The data, the estimator and its arguments.
MODELS = {
    "spline_slope": (
        "pbc, two causes",
        "MultivariateJointModel",
        {
            "markers": "log(bili) ~ ns(time, 3) + (ns(time, 3) | id)",
            "survival": "age",
            "association": [["value", "slope"]],
        },
    ),
    "three_variances": (
        "pbc",
        "HeterogeneousVarianceJointModel",
        {
            "markers": [f"{y} ~ time + (1 | id)" for y in ("log(bili)", "albumin", "log(protime)")],
            "survival": "age",
        },
    ),
    "nafld_variance": (
        "nafld",
        "HeterogeneousVarianceJointModel",
        {
            "markers": "hdl ~ time + age + male + (time | id)",
            "survival": "age + male",
            "variance": "~ male + (1 | id)",
        },
    ),
    "renal": (
        "renal",
        "GLMMJointModel",
        {
            "markers": [
                "gfr ~ ns(time, 2) + (ns(time, 2) | id)",
                "haematocrit ~ ns(time, 2) + (ns(time, 2) | id)",
                "proteinuria ~ time + (time | id)",
            ],
            "survival": "age + weight + gender",
            "families": ["gaussian", "gaussian", "binomial"],
            "association": "value",
        },
    ),
}


def model_row(name, data, estimator, params):
    default, without = (
        in_python("fit_case", data=data, estimator=estimator, params=params | extra, repeats=5)
        for extra in ({}, {"se": None})
    )
    return [
        name,
        f"{default['subjects']:,}",
        f"{default['rows']:,}",
        f"{default['seconds']:.3g}",
        default["MiB"],
        f"{without['seconds']:.3g}",
        f"{default['seconds'] / without['seconds']:.2f}x",
        f"{default['log_likelihood']:.2f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("models", nargs="*")
    options, skipped = parser.parse_args(), []
    if not set(options.models) <= set(MODELS):
        parser.error(f"the models are {', '.join(MODELS)}")
    figures = ["fit (s)", "MiB", "se=None (s)", "cost of errors", "log likelihood"]
    print_table(["model", "subjects", "rows", *figures])
    for name in options.models or MODELS:
        data, estimator, params = MODELS[name]
        source = data if data.startswith("pbc") else next(options.folder.glob(f"{data}.csv*"), None)
        if source is None:
            skipped.append(f"{name}: {data}.csv is missing")
            continue
        try:
            print_row(model_row(name, str(source), estimator, params))
        except RuntimeError as error:
            skipped.append(f"{name}: {str(error).strip().splitlines()[-1]}")
    for reason in skipped:
        print(f"\nSkipped {reason}")


if __name__ == "__main__":
    main()
