"""Likelihoods and predictions against the brute-force oracle."""

import numpy as np
import pytest

from skjoint import GLMMJointModel, HeterogeneousVarianceJointModel, MultivariateJointModel
from tests.cases import BILIRUBIN, first_subjects
from tests.oracle import Oracle


def bilirubin(v, b, p):
    yield "gaussian", np.log(v["bili"]), p[0] + b[0] + (p[1] + b[1]) * v["time"], p[2]


def by_age(v, b, p):
    eta = p[0] + b[0] + (p[1] + b[1] + p[3] * v["age"]) * v["time"] + p[2] * v["age"]
    yield "gaussian", np.log(v["bili"]), eta, p[4]


def three_intercepts(v, b, p):
    yield "gaussian", np.log(v["bili"]), p[0] + b[0], p[3]
    yield "gaussian", v["albumin"], p[1] + b[1], p[4]
    yield "gaussian", np.log(v["ast"]), p[2] + b[2], p[5]


def random_dispersion(family, name):
    def markers(v, b, p):
        yield family, v[name], p[0] + p[1] * v["time"] + b[0], p[2] + p[3] * v["time"] + b[1]

    return markers


def mixed(v, b, p):
    yield "poisson", v["platelet"], p[0] + p[1] * v["time"] + b[0], None
    yield "binomial", v["hepato"], p[2] + p[3] * v["time"] + b[1], None


CASES = {
    "latent": (
        MultivariateJointModel(BILIRUBIN, "age"),
        bilirubin,
        lambda s, t, b, p, g: g[0] * s["age"] + g[1] * (b[0] + b[1] * t),
    ),
    "shared": (
        MultivariateJointModel(BILIRUBIN, "age", association="shared"),
        bilirubin,
        lambda s, t, b, p, g: g[0] * s["age"] + g[1] * b[0] + g[2] * b[1],
    ),
    "value": (
        MultivariateJointModel("log(bili) ~ time * age + (1 + time | id)", association="value"),
        by_age,
        lambda s, t, b, p, g: (
            g[0] * (p[0] + b[0] + (p[1] + b[1] + p[3] * s["age"]) * t + p[2] * s["age"])
        ),
    ),
    "closed form in one of three dimensions": (
        MultivariateJointModel([f"{y} ~ (1 | id)" for y in ("log(bili)", "albumin", "log(ast)")]),
        three_intercepts,
        lambda s, t, b, p, g: g @ b,
    ),
    "mixed families": (
        GLMMJointModel(
            ["platelet ~ time + (1 | id)", "hepato ~ time + (1 | id)"],
            families=["poisson", "binomial"],
        ),
        mixed,
        lambda s, t, b, p, g: g @ b,
    ),
    "random variance, by value": (
        HeterogeneousVarianceJointModel(
            "albumin ~ time + (1 | id)", variance="~ time + (1 | id)", association="value"
        ),
        random_dispersion("gaussian", "albumin"),
        lambda s, t, b, p, g: g[0] * (p[0] + p[1] * t + b[0]) + g[1] * (p[2] + p[3] * t + b[1]),
    ),
    **{
        f"random {family} dispersion": (
            GLMMJointModel(
                f"{name} ~ time + (1 | id)", families=family, dispersion="~ time + (1 | id)"
            ),
            random_dispersion(family, name),
            lambda s, t, b, p, g: g @ b,
        )
        for family, name in [("gamma", "ast"), ("negbin", "alk_phos")]
    },
}


def assert_matches_oracle(model, oracle, X, y):
    assert model.converged_
    assert model.log_likelihood_ == pytest.approx(oracle.log_likelihood(X, y), abs=0.03)
    for subject in X["id"].unique()[[1, 6, 20]]:
        visits = X[X["id"] == subject]
        predicted = model.predict_cumulative_incidence(visits, landmark=2, times=[1, 4, 9])[0]
        np.testing.assert_allclose(predicted, oracle.probabilities(visits, 2, [1, 4, 9]), atol=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_likelihood_and_predictions(case, competing):
    X, y = first_subjects(competing, 110)
    # Early patients had few transplants, so late deaths stand in for a second cause.
    y["event"] = np.where((y["event"] > 0) & (X["id"] % 3 == 0), 2, y["event"] > 0)
    model, markers, hazard = CASES[case]
    model.fit(X, y)
    n_points = 15 if model.random_effects_.shape[1] == 3 else 31
    assert_matches_oracle(model, Oracle(model, markers, hazard, n_points), X, y)


def test_random_effects_are_the_posterior_moments(model, pbc):
    X, y = pbc
    oracle = Oracle(
        model,
        bilirubin,
        lambda s, t, b, p, g: g[0] * s["age"] + g[1] * s["drug"] + g[2] * (b[0] + b[1] * t),
    )
    for subject in (1, 2, 10):
        visits, (event, end) = X[X["id"] == subject], y[X["id"] == subject][0]
        new = model.predict_random_effects(visits, landmark=0.1).iloc[0]
        for mean, sd, posterior in [
            (
                model.random_effects_.loc[subject],
                model.random_effects_sd_.loc[subject],
                oracle.posterior(visits, int(event), end),
            ),
            (new["mean"], new["sd"], oracle.posterior(visits[:1], 0, 0.1)),
        ]:
            b, weights, _ = posterior
            np.testing.assert_allclose(mean, b @ weights, atol=2e-4)
            np.testing.assert_allclose(
                sd**2, np.diag(np.cov(b, aweights=weights, bias=True)), rtol=2e-3
            )
        age, drug, link = oracle.coefficients[0]
        expected = (
            age * visits["age"].iloc[0]
            + drug * visits["drug"].iloc[0]
            + link * new["mean"] @ [1, 0.1]
        )
        assert model.predict(visits, landmark=0.1)[0] == pytest.approx(expected)
