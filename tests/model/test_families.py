"""Each family against SciPy or a direct formula, numerical derivatives and its own sampler."""

import pickle
from decimal import Decimal, localcontext
from itertools import product

import numpy as np
import pytest
from scipy import integrate, special

from skjoint import GLMMJointModel
from skjoint._model.families import FAMILIES, Predictors
from skjoint._model.families.gaussian import Gaussian
from skjoint._model.families.special import trigamma
from tests.cases import first_subjects
from tests.oracle import LOG_DENSITY

COUNTS, LOGS = [0, 1, 7, 300, 20_000], [-25, -6, -0.3, 1.5, 6, 14]
NUMBERS = [-1e4, -30, 0.2, 5, 700]
# Measurements, mean predictors and dispersion predictors, to be tried in every combination.
GRIDS = {
    "gaussian": (NUMBERS, NUMBERS, [-12, 0, 15]),
    "student": (NUMBERS, NUMBERS, [-3, 0, 15]),
    "binomial": ([0, 1], [-100, -20, 0.4, 12], [0]),
    "betabinomial": ([0, 1, 7, 12], [-20, -3, 0.4, 12], [-6, 0.5, 9]),
    "ordinal": ([0, 1, 2], [-15, -2, 0.4, 15], [0]),
    "poisson": (COUNTS, LOGS, [0]),
    "negbin": (COUNTS, LOGS[1:], [-8, 0.5, 7.5]),
    "genpois": (COUNTS, LOGS[1:], [0.01, 0.5, 30]),
    "zip": (COUNTS, LOGS, [-40, -3, 0.5, 30]),
    "zinb": (COUNTS, LOGS[1:], [-40, -3, 0.5, 30]),
    "gamma": ([1e-30, 0.01, 2, 1e6], LOGS, [-8, 0.5, 9]),
    "beta": ([1e-200, 1e-6, 0.4, 1 - 1e-12], [-30, -4, 0.3, 25], [-6, 0.5, 10]),
}
SHAPES = {"student": [np.log(9)], "zinb": [0.7], "ordinal": [0.5, 2.5]}
GIVEN = {"betabinomial": {"trials": np.array(12.0)}}


def predictors(name, eta, zeta):
    return Predictors(eta, zeta, np.array(SHAPES.get(name, [])), GIVEN.get(name, {}))


def log_density(family, y, at):
    return family.evaluate(y, at)[0] + family.constant(y, at.given)


@pytest.mark.parametrize("name", FAMILIES)
def test_density_and_derivatives_far_into_the_tails(name):
    family, (y, eta, zeta) = FAMILIES[name], np.array(list(product(*GRIDS[name])), dtype=float).T
    at = predictors(name, eta, zeta)
    wanted = LOG_DENSITY[name](y, eta, zeta, *at.shape, **at.given)
    np.testing.assert_allclose(log_density(family, y, at), wanted, rtol=1e-8, atol=1e-8)

    # How each parameter moves the predictors; a shape may reach them through a design.
    fields = ["eta", "zeta"][: 1 + family.has_dispersion]
    designs = family.shape_designs(y, len(at.shape))
    unit = np.eye(len(fields) + len(designs))
    moves = [(field, 1.0, unit[k]) for k, field in enumerate(fields)] + [
        ("shape", step, [0] * len(fields) + [design @ step for design in designs])
        for step in np.eye(len(at.shape))
    ]
    (density, slopes), curvature = family.evaluate(y, at), family.curvature(y, at)
    for field, step, shares in moves:
        up, down = (
            family.evaluate(y, at._replace(**{field: getattr(at, field) + h * step}))
            for h in (1e-5, -1e-5)
        )
        slope = sum(share * one for share, one in zip(shares, slopes, strict=True))
        # Differences lose the digits that the values' own size takes up.
        noise = 1e-6 + 1e-8 * (np.abs(density) + np.abs(y))
        assert (np.abs(slope - (up[0] - down[0]) / 2e-5) < noise + 1e-5 * np.abs(slope)).all()
        for i in range(len(slopes)):
            bend = sum(s * curvature.get((min(i, j), max(i, j)), 0) for j, s in enumerate(shares))
            error = np.abs(bend - (down[1][i] - up[1][i]) / 2e-5)
            assert (error < noise + 1e-5 * np.abs(bend)).all(), (field, i)


@pytest.mark.parametrize("name", FAMILIES)
def test_samples_have_the_moments_and_the_distribution_function(name):
    family, rng = FAMILIES[name], np.random.default_rng(0)
    at = predictors(name, rng.uniform(0.5, 1.5, 20_000), rng.uniform(0.8, 1.5, 20_000))
    y = family.sample(rng, at)
    pearson = (y - family.mean(at)) / np.sqrt(family.variance(at))
    assert not family.outside_support(y, at.given).any()
    assert abs(pearson.mean()) < 0.03
    assert pearson.var() == pytest.approx(1, abs=0.08)

    at, top = predictors(name, np.array([0.7]), np.array([1.2])), np.quantile(y, 0.8)

    def density(value):
        return np.exp(log_density(family, np.array([float(value)]), at)).item()

    if family.is_continuous:
        bottom = 0 if family.outside_support(np.array(-1.0), {}) else -np.inf
        wanted = integrate.quad(density, bottom, top)[0]
    else:
        wanted = sum(map(density, range(int(top) + 1)))
    assert family.cdf(np.array([top]), at).item() == pytest.approx(wanted, rel=1e-6)


def test_trigamma_against_scipy():
    values = np.geomspace(1e-100, 1e100, 4001)
    np.testing.assert_allclose(trigamma(values), special.polygamma(1, values), rtol=1e-13)


@pytest.mark.parametrize("log_size", [6.5, 7.5, 15, 22])
def test_a_negative_binomial_near_its_boundary_against_long_decimals(log_size):
    def kernel(step):
        size, mean = (Decimal(log_size) + Decimal(step)).exp(), Decimal(1).exp()
        return (
            sum(((size + k) / (size + mean)).ln() for k in range(9))
            + 9
            - size * (1 + mean / size).ln()
        )

    with localcontext(prec=60):
        down, here, up = map(kernel, ("-1e-6", "0", "1e-6"))
        wanted = [here, (up - down) * 500_000, (2 * here - up - down) * 10**12]
    family, y, at = (
        FAMILIES["negbin"],
        np.array([9.0]),
        Predictors(np.ones(1), np.full(1, log_size)),
    )
    density, slopes = family.evaluate(y, at)
    found = np.concatenate([density, slopes[1], family.curvature(y, at)[1, 1]])
    np.testing.assert_allclose(found, np.array(wanted, dtype=float), rtol=1e-4)


class VarianceAsShape(Gaussian):
    has_dispersion = is_normal = False

    def shape_names(self, levels):
        return ["log variance"]

    def evaluate(self, y, at):
        return super().evaluate(y, at._replace(zeta=at.shape))

    def curvature(self, y, at):
        exact = super().curvature(y, at._replace(zeta=at.shape))
        return {pair: values + 0 * at.eta for pair, values in exact.items()}


def test_a_family_brings_a_shape_block_with_no_edit_elsewhere(pbc, monkeypatch):
    monkeypatch.setitem(FAMILIES, "toy", VarianceAsShape())
    X, y = first_subjects(pbc, 100)
    usual, toy = (
        GLMMJointModel("albumin ~ time + (1 | id)", "age", families=family).fit(X, y)
        for family in ("gaussian", "toy")
    )
    table = pickle.loads(pickle.dumps(toy)).summary()
    assert table.index[2] == ("shape", "albumin", "log variance")
    np.testing.assert_allclose(table[["estimate", "se"]], usual.summary()[["estimate", "se"]], 2e-3)
    np.testing.assert_allclose(toy.predict(X), usual.predict(X), atol=1e-2)
