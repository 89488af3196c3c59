"""Student's t, trials and limits against SciPy and numerical derivatives, far into the tails."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from skjoint._model.families import FAMILIES, WITH_OPTION, Predictors
from skjoint._model.families.special import rising_derivatives

LIMITS = {"lower": np.array(-0.5), "upper": np.array(1.0)}
TRIALS = {"trials": np.array(12.0)}
CASES = {
    "student": (FAMILIES["student"], {}),
    "censored gaussian": (WITH_OPTION["limits"]["gaussian"], LIMITS),
    "censored student": (WITH_OPTION["limits"]["student"], LIMITS),
    "binomial": (WITH_OPTION["trials"]["binomial"], TRIALS),
    "betabinomial": (FAMILIES["betabinomial"], TRIALS),
}
DF = 7.0


def reference(name, eta, zeta):
    if name == "binomial":
        return stats.binom(12, special.expit(eta))
    if name == "betabinomial":
        return stats.betabinom(12, *(special.expit(side * eta) * np.exp(zeta) for side in (1, -1)))
    scale = np.exp(zeta / 2)
    return stats.t(DF, eta, scale) if "student" in name else stats.norm(eta, scale)


def grid(name):
    """Every kind of value, with predictors from the centre to far beyond it."""
    values = [0, 1, 7, 12] if "binomial" in name else [-0.5, 0.2, 1]
    centres = [-15, -2, 0.1, 3, 15] if "binomial" in name else [-500, -35, -4, 0.1, 2, 29, 1e4]
    y, eta, zeta = (part.ravel() * 1.0 for part in np.meshgrid(values, centres, [-2, 0, 3, 9]))
    return y, Predictors(eta, zeta, np.log([DF]), CASES[name][1])


@pytest.mark.parametrize("name", CASES)
def test_densities_and_probabilities(name):
    (family, given), (y, at) = CASES[name], grid(name)
    exact = reference(name, at.eta, at.zeta)
    logs = exact.logpmf(y) if given is TRIALS else exact.logpdf(y)
    below, through = exact.cdf(y - (given is TRIALS)), exact.cdf(y)
    if given is LIMITS:
        logs = np.select([y == -0.5, y == 1], [exact.logcdf(y), exact.logsf(y)], logs)
        below, through = np.where(y == -0.5, 0, below), np.where(y == 1, 1, through)
    density = family.evaluate(y, at)[0] + family.constant(y, given)
    np.testing.assert_allclose(density, logs, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(family.probability_range(y, at), (below, through), atol=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_derivatives(name):
    family, (y, at) = CASES[name][0], grid(name)
    slopes, curvature = family.evaluate(y, at)[1], family.curvature(y, at)
    for i, field in enumerate(at._fields[: len(slopes)]):
        up, down = (family.evaluate(y, at._replace(**{field: at[i] + h})) for h in (1e-4, -1e-4))
        np.testing.assert_allclose(slopes[i], (up[0] - down[0]) / 2e-4, rtol=1e-5, atol=1e-6)
        for j in range(i, len(slopes)):
            numerical = (down[1][j] - up[1][j]) / 2e-4
            np.testing.assert_allclose(curvature[i, j], numerical, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_samples_have_the_moments_of_the_residuals(name):
    (family, given), rng = CASES[name], np.random.default_rng(0)
    at = Predictors(*rng.uniform(-1, 1, (2, 40_000)), np.log([DF]), given)
    y, (mean, variance) = family.sample(rng, at), family.recorded_moments(at)
    assert abs(np.mean((y - mean) / np.sqrt(variance))) < 0.02
    assert np.mean((y - mean) ** 2 / variance) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("df", [0.7, 50, 1e4, 1e12])
def test_a_student_tail_too_small_for_floating_point(df):
    at = Predictors(np.array([60.0]), np.zeros(1), np.log([df]), {"lower": np.zeros(1)})
    start = stats.t.logpdf(60, df)
    rest = integrate.quad(lambda x: np.exp(stats.t.logpdf(60 + x, df) - start), 0, np.inf)[0]
    density = WITH_OPTION["limits"]["student"].evaluate(np.zeros(1), at)[0]
    assert density == pytest.approx(start + np.log(rest), rel=1e-7)


@pytest.mark.parametrize("a", [1e-8, 0.3, 999, 1001, 1e7, 1e15])
def test_rising_factorials_against_their_products(a):
    factors = a + np.arange(25)
    found = rising_derivatives(np.array(a), np.array(25))
    exact = [a / factors, a * np.arange(25) / factors**2]
    np.testing.assert_allclose(found, np.sum(exact, axis=1), rtol=1e-11, atol=1e-10)
