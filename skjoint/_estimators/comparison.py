"""Comparing two nested fits."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from skjoint._estimators.wrappers import unwrap
from skjoint._fitting.fingerprints import compare_fingerprints
from skjoint._fitting.result import Fit
from skjoint._messages import DataWarning, few, warn

_INTEGRATION_ERROR = 1.0  # in twice the log-likelihood


class LikelihoodRatioResult(NamedTuple):
    """Twice the gain in log-likelihood, its degrees of freedom and its p-value."""

    statistic: float
    df: int
    p: float


def _baselines(fit: Fit) -> list[bytes]:
    """Describe each stratum by its events, whatever its label."""
    slots = fit.events.slots
    table = np.column_stack([slots.process, slots.time, fit.events.counts])
    order = np.argsort(slots.stratum, kind="stable")
    parts = np.split(table[order], np.flatnonzero(np.diff(slots.stratum[order])) + 1)
    return sorted(part.tobytes() for part in parts)


def _terms(fit: Fit) -> set[tuple[str, ...]]:
    """Return the parameters' labels, with each covariance's pair of effects in one order."""
    return {
        (block, *(sorted(names) if block == "covariance" else names))
        for block, *names in fit.labels.index
    }


def _check_comparable(small: Fit, large: Fit) -> None:
    if not small.same_data(large.subjects.digests[:, 0], large.n_measurements, large.marker_sums):
        raise ValueError(
            "The models were fitted to different subjects or markers, so their likelihoods cannot "
            "be compared. To test a marker, keep it in both and give it association None in one."
        )
    if _baselines(small) != _baselines(large):
        raise ValueError(
            "The models differ in their causes or strata, so their baselines are not nested."
        )
    changed, rescaled = compare_fingerprints(small.fingerprints, large.fingerprints)
    if changed:
        raise ValueError(
            f"The models were fitted to different data: the values of {few(changed)} differ, so "
            "their likelihoods cannot be compared. Fit both to the same X and y."
        )
    if rescaled:
        warn(
            f"The models' data have {few(rescaled)} in different units or codes. The test holds "
            "only if the larger model still contains the smaller; fit both to the same X.",
            DataWarning,
        )
    if (small.method == "laplace") != (large.method == "laplace"):
        raise ValueError(
            "One likelihood is a Laplace approximation. Fit both with the same method."
        )
    if len(small.vector) == len(large.vector):
        raise ValueError(
            "The models have equally many parameters, so neither is nested. Compare aic_."
        )
    if not (small.converged and large.converged):
        warn("A model did not converge, so the test may be wrong.")


def likelihood_ratio_test(reduced: Any, full: Any) -> LikelihoodRatioResult:
    """Test a model against a larger one that contains it, both fitted to the same data.

    Parameters
    ----------
    reduced, full : fitted joint models, Pipelines or searches
        The one with fewer parameters is the null, in whichever order they are given.

    Returns
    -------
    named tuple
        ``statistic``, ``df`` and ``p``, from the chi-squared distribution. If the larger model
        adds a random effect, the null is on a boundary; a warning then says that the p-value is
        only approximate.
    """
    fits = [unwrap(model)[1]._fitted for model in (reduced, full)]
    small, large = sorted(fits, key=lambda fit: len(fit.vector))
    _check_comparable(small, large)
    statistic = 2 * (large.log_likelihood - small.log_likelihood)
    if statistic < -_INTEGRATION_ERROR:
        raise ValueError(
            "The smaller model fits better, so it is not nested in the larger. Compare aic_."
        )
    families = [
        {m.name: m.response.family for m in fit.specification.markers} for fit in (small, large)
    ]
    missing = [" ".join(label) for label in sorted(_terms(small) - _terms(large))]
    if missing or families[0] != families[1]:
        what = f"has no term {few(missing)}" if missing else "has other families"
        warn(f"The larger model {what}. The test holds only if it still contains the smaller.")
    if large.specification.structure.n_effects > small.specification.structure.n_effects:
        warn("The null has a variance of zero, so the chi-squared p-value is only approximate.")
    statistic, df = max(statistic, 0.0), len(large.vector) - len(small.vector)
    return LikelihoodRatioResult(statistic, df, float(special.chdtrc(df, statistic)))
