"""A brute-force joint model that shares no code with skjoint.

It reads a fit's estimates from the public tables, sums the hazard over every event time and
integrates over a dense grid of the random effects.
"""

import itertools

import numpy as np
from scipy import special, stats


def genpois_logpmf(y, mean, phi):
    rate = mean + phi * y
    return (
        np.log(mean) + (y - 1) * np.log(rate) - y * np.log1p(phi) - rate / (1 + phi)
    ) - special.gammaln(y + 1)


def beta_shapes(eta, zeta):
    return special.expit(eta) * np.exp(zeta), special.expit(-eta) * np.exp(zeta)


def with_extra_zeros(y, log_density, zeta):
    extra = np.where(y == 0, special.log_expit(zeta), -np.inf)
    return np.logaddexp(extra, special.log_expit(-zeta) + log_density)


def ordinal_logpmf(y, eta, zeta, *thresholds):
    edges = np.array([-np.inf, *thresholds, np.inf])
    lower, upper = (edges[np.asarray(y, dtype=int) + k] - eta for k in (0, 1))
    return np.log(special.expit(upper) - special.expit(lower))


LOG_DENSITY = {
    "gaussian": lambda y, eta, zeta: stats.norm.logpdf(y, eta, np.exp(zeta / 2)),
    "binomial": lambda y, eta, zeta: stats.bernoulli.logpmf(y, special.expit(eta)),
    "poisson": lambda y, eta, zeta: stats.poisson.logpmf(y, np.exp(eta)),
    "negbin": lambda y, eta, zeta: stats.nbinom.logpmf(y, np.exp(zeta), special.expit(zeta - eta)),
    "gamma": lambda y, eta, zeta: stats.gamma.logpdf(y, np.exp(zeta), scale=np.exp(eta - zeta)),
    "genpois": lambda y, eta, zeta: genpois_logpmf(y, np.exp(eta), zeta),
    "student": lambda y, eta, zeta, log_df: stats.t.logpdf(
        y, np.exp(log_df), eta, np.exp(zeta / 2)
    ),
    "ordinal": ordinal_logpmf,
    "beta": lambda y, eta, zeta: stats.beta.logpdf(y, *beta_shapes(eta, zeta)),
    "betabinomial": lambda y, eta, zeta, trials: stats.betabinom.logpmf(
        y, trials, *beta_shapes(eta, zeta)
    ),
    "zip": lambda y, eta, zeta: with_extra_zeros(y, LOG_DENSITY["poisson"](y, eta, None), zeta),
    "zinb": lambda y, eta, zeta, log_size: with_extra_zeros(
        y, LOG_DENSITY["negbin"](y, eta, log_size), zeta
    ),
}


class Oracle:
    """``markers(v, b, p)`` yields (family, y, eta, zeta) and ``hazard(past, t, b, p, g)`` a log
    relative hazard, with ``v`` a subject's visits, ``past`` the covariates in force at times ``t``,
    ``p`` the mean and dispersion estimates and ``g`` the cause's coefficients.
    """

    def __init__(self, model, markers, hazard, n_points=31, stratum=None):
        self.markers, self.hazard, self.stratum = markers, hazard, stratum
        params = model.params_
        blocks = params.index.get_level_values("block")
        outcomes = params.index.get_level_values("outcome")
        self.fixed = params[blocks.isin(["mean", "dispersion"])].to_numpy()
        self.baseline = model.cumulative_baseline_hazard_
        in_hazard = blocks.isin(["hazard", "association"])
        self.coefficients = [params[in_hazard & (outcomes == c)].to_numpy() for c in self.baseline]
        self.times = model.unique_times_
        covariance = model.random_effects_covariance_.to_numpy()
        self.prior = stats.multivariate_normal(cov=covariance)
        self.root = np.linalg.cholesky(covariance)
        axis = np.linspace(-7, 7, n_points)
        self.unit = np.array(list(itertools.product(axis, repeat=len(covariance)))).T
        self.cell = (axis[1] - axis[0]) ** len(covariance)

    def jumps(self, visits, b):
        """Return the (causes, times, points) jumps of one subject's hazards."""
        position = np.maximum(np.searchsorted(visits["time"], self.times, side="left") - 1, 0)
        past = {name: visits[name].to_numpy()[position, None] for name in visits}
        past["visits"] = visits
        if self.stratum is None:
            base = np.diff(self.baseline.to_numpy(), axis=0, prepend=0)
        else:
            labels = [f"{value:g}" for value in past[self.stratum][:, 0]]
            steps = self.baseline.groupby(level=0).diff().fillna(self.baseline)
            base = steps.loc[list(zip(labels, self.times, strict=True))].to_numpy()
        t = self.times[:, None]
        return np.array(
            [
                base[:, [c]] * np.exp(self.hazard(past, t, b, self.fixed, g)) * np.ones(b.shape[1])
                for c, g in enumerate(self.coefficients)
            ]
        )

    def log_joint(self, visits, event, end, b):
        total = self.prior.logpdf(b.T)
        columns = {name: visits[name].to_numpy()[:, None] for name in visits}
        for family, y, eta, zeta in self.markers(columns, b, self.fixed):
            density = np.nan_to_num(LOG_DENSITY[family](y, eta, zeta), nan=-np.inf)
            total = total + density[~np.isnan(y[:, 0])].sum(axis=0)
        jumps = self.jumps(visits, b)
        total -= jumps[:, self.times <= end].sum(axis=(0, 1))
        return total + (np.log(jumps[event - 1, self.times == end][0]) if event else 0)

    def posterior(self, visits, event, end):
        """Return points, weights and the log marginal likelihood, zooming in on the mass."""
        centre, root = np.zeros(len(self.root)), self.root
        for _ in range(4):
            b = centre[:, None] + root @ self.unit
            with np.errstate(all="ignore"):
                log_joint = np.nan_to_num(self.log_joint(visits, event, end, b), nan=-np.inf)
            weights = special.softmax(log_joint)
            marginal = special.logsumexp(log_joint) + np.log(self.cell * np.linalg.det(root))
            centre = b @ weights
            spread = np.atleast_2d(np.cov(b, aweights=weights, bias=True))
            root = np.linalg.cholesky(spread + 0.03 * root @ root.T)
        return b, weights, marginal

    def log_likelihood(self, X, y):
        return sum(
            self.posterior(X.iloc[at], int(y["event"][at[0]]), y["time"][at[0]])[2]
            for at in X.groupby("id").indices.values()
        )

    def probabilities(self, visits, landmark, times):
        """Return (1 + causes, times) survival and incidences."""
        visits = visits[visits["time"] <= landmark]
        b, weights, _ = self.posterior(visits, 0, landmark)
        jumps = self.jumps(visits, b) * (self.times > landmark)[:, None]
        total = jumps.sum(axis=0)
        alive = np.exp(-np.cumsum(total, axis=0))
        fall = -np.diff(alive, axis=0, prepend=1)
        incidence = np.cumsum(fall * jumps / np.maximum(total, 1e-300), axis=1)
        at = np.searchsorted(self.times, times, side="right") - 1
        return (np.concatenate([alive[None], incidence]) @ weights)[:, at]
