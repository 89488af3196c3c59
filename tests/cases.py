"""Formulas and helpers that several test files use."""

import numpy as np

BILIRUBIN = "log(bili) ~ time + (1 + time | id)"
ALBUMIN = "albumin ~ time + (1 + time | id)"
TRIVARIATE = [BILIRUBIN, ALBUMIN, "I((0.1*protime)**-4) ~ time + (1 + time | id)"]


def rows(data, keep):
    X, y = data
    keep = np.asarray(keep)
    return X[keep], y[keep]


def first_subjects(data, n):
    return rows(data, data[0]["id"] <= n)


def placebo(data):
    return rows(data, data[0]["drug"] == 0)


def by_subject(X, y):
    first = ~X["id"].duplicated().to_numpy()
    return X[first], y[first]


def shift_in_se(model, other):
    table = model.summary()
    return np.abs((other.params_.to_numpy() - table["estimate"]) / table["se"]).max()


def assert_recovers(X, y, truth):
    table = truth.model.fit(X, y).summary()
    z = (table["estimate"] - truth.params) / table["se"]
    assert truth.model.converged_
    assert z.abs().max() < 3.7
    assert (z**2).mean() < 2.2
