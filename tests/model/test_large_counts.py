"""Distribution functions and draws of huge counts, against sums over every count."""

import numpy as np
import pytest
from scipy import special, stats

from skjoint._model.families import FAMILIES, Predictors

SHARES = [1e-12, 1e-4, 0.1, 0.5, 0.9, 1 - 1e-5]


def assert_cdf(name, at, cumulative):
    y = np.append(np.searchsorted(cumulative, SHARES), [250, len(cumulative) - 2])
    y = y[y < len(cumulative)]
    found = FAMILIES[name].cdf(y.astype(float), at)
    np.testing.assert_allclose(found, cumulative[y], rtol=2e-7, atol=1e-16)


@pytest.mark.parametrize(
    ("n", "a", "b"),
    [(10**6, 30, 9), (300, 0.01, 0.02), (5000, 0.3, 40), (5000, 40, 0.3), (5000, 2e6, 1e6)],
)
def test_beta_binomial_distribution_function(n, a, b):
    at = Predictors(np.log([a / b]), np.log([a + b]), given={"trials": np.array([float(n)])})
    assert_cdf("betabinomial", at, stats.betabinom.pmf(np.arange(n + 1), n, a, b).cumsum())


@pytest.mark.parametrize(
    ("mean", "zeta"), [(1e6, 0.5), (1e6, -0.99), (2e4, -0.4), (1e5, 60), (300, 70), (900, 0.0)]
)
def test_generalised_poisson_distribution_function_and_draws(mean, zeta):
    k = np.arange(mean + 30 * np.sqrt(mean) * (1 + zeta) + 60 * (1 + zeta) ** 2)
    rate = (mean + zeta * k) / (1 + zeta)
    logs = np.log(mean / (1 + zeta)) + (k - 1) * np.log(rate) - rate - special.gammaln(k + 1)
    cumulative = np.exp(logs).cumsum()
    assert_cdf("genpois", Predictors(np.log([mean]), np.array([zeta])), cumulative)

    at = Predictors(np.full(10_000, np.log(mean)), np.full(10_000, zeta))
    drawn = FAMILIES["genpois"].sample(np.random.default_rng(0), at).astype(int)
    shares = np.bincount(drawn, minlength=len(k)).cumsum() / len(drawn)
    assert np.abs(shares - cumulative).max() < 0.018  # Kolmogorov's limit at the level 0.003
