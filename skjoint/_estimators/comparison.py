"""Comparing two nested fits."""

from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from skjoint._data.frequencies import are_frequencies
from skjoint._design.associations.terms import suffix_of
from skjoint._estimators.nesting import check_known_numbers, warn_of_moved_knots
from skjoint._estimators.wrappers import unwrap
from skjoint._fitting.fingerprints import follow_up_of
from skjoint._fitting.result import Fit
from skjoint._messages import DataWarning, few, warn

_INTEGRATION_ERROR = 1.0  # in twice the log-likelihood


class LikelihoodRatioResult(NamedTuple):
    """Twice the gain in log-likelihood, its degrees of freedom and its p-value."""

    statistic: float
    df: int
    p: float


def _strata(fit: Fit) -> dict[int, bytes]:
    """Describe each stratum by its events, whatever its label."""
    slots = fit.events.slots
    # Single precision hides the order in which weights were added up.
    table = np.column_stack([slots.process, slots.time, fit.events.counts.astype(np.float32)])
    return {code: table[slots.stratum == code].tobytes() for code in np.unique(slots.stratum)}


def _check_baselines(small: Fit, large: Fit) -> None:
    inner, outer = small.specification.smooth, large.specification.smooth
    if (inner is None) != (outer is None):
        raise ValueError(
            "One model has the Cox baseline and the other a smooth one. Their likelihoods are on "
            "different scales, so neither this test nor aic_ compares them. Use one kind in both."
        )
    strata, large_strata = _strata(small), _strata(large)
    is_pooled = inner is not None and not small.specification.strata.labels
    if not is_pooled and sorted(strata.values()) != sorted(large_strata.values()):
        raise ValueError(
            "The models differ in their causes or strata, so their baselines are not nested."
        )
    if inner is None or outer is None:
        return
    slots = large.events.slots
    for curve, part in product(outer.curves, inner.curves):
        same_stratum = is_pooled or strata[part.stratum] == large_strata[curve.stratum]
        if part.process != curve.process or not same_stratum:
            continue
        seen = slots.time[(slots.process == curve.process) & (slots.stratum == curve.stratum)]
        times = np.union1d(seen, np.linspace(seen.min(), seen.max(), 1000))
        if not replace(outer, curves=[curve]).spans(part.basis.columns(times), times).all():
            raise ValueError(
                f"The smaller model's {inner.name} baseline is not nested in the larger's "
                f"{outer.name} baseline. Give the larger every knot of the smaller, or use aic_."
            )


def _check_events(small: Fit, large: Fit) -> None:
    """Refuse fits of different recurrences or moves, whatever their columns are called."""
    kinds, columns = [], []
    for fit in small, large:
        processes, schema = fit.specification.processes, fit.specification.schema
        own = zip(processes.cause, processes.origin, processes.target, strict=True)
        kinds.append([] if processes.is_plain else list(own))
        outcomes = [one for one in fit.fingerprints or [] if one.role == "outcome"]
        columns.append([one for one in outcomes[1:] if one.name in schema.event_columns])
    if kinds[0] != kinds[1] or not all(a.matches(b) for a, b in zip(*columns, strict=True)):
        raise ValueError(
            "The models describe different events during follow-up, so neither this test nor aic_ "
            "compares them. Give both the same X, recurrent= and state_col=. To test a process's "
            "terms, give it None in one model's survival= or association= dict."
        )


def _check_follow_up(small: Fit, large: Fit, changed: list[str]) -> None:
    own = follow_up_of(small.fingerprints)
    if differing := [name for name in own if name in changed]:
        raise ValueError(
            f"The models were fitted to different data: the values of {few(differing)} differ, so "
            "their likelihoods cannot be compared. Give both the same weights, entry and y."
        )
    if own["entry"].mean and small.specification.truncation != large.specification.truncation:
        raise ValueError(
            "The models differ in truncation, so neither contains the other. Use the same in both."
        )


def _has_sampling_weights(fit: Fit) -> bool:
    totals = np.append(fit.events.counts, fit.n_subjects * np.array(fit.weights))
    return fit.is_weighted and not are_frequencies(totals, fit.se)


def _terms(fit: Fit, with_lines: bool = False) -> set[tuple[str, ...]]:
    """Return the parameters' labels, with each covariance's pair of effects in one order.

    ``with_lines`` adds the plain association that a spline of it contains.
    """
    labels = {
        (block, *(sorted(names) if block == "covariance" else names))
        for block, *names in fit.labels.index
        if block != "baseline"  # judged by what it spans
    }
    associations = fit.specification.associations
    for at, process in enumerate(fit.specification.processes.names if with_lines else []):
        for term in associations.of(at):
            if term.nonlinear is not None and term.plain_name.endswith("]"):
                plain = associations.nonlinear[term.nonlinear].name + suffix_of(term.modifier)
                labels.add(("association", process, plain))
    return labels


def _check_comparable(small: Fit, large: Fit) -> None:
    if any(fit.is_penalised or fit.recalibration for fit in (small, large)):
        raise ValueError(
            "A penalised or recalibrated fit is not at the maximum of its likelihood, so the test "
            "does not hold. Refit both models without a penalty, or compare aic_."
        )
    signatures = [fit.signature("likelihood_ratio_test") for fit in (small, large)]
    in_subjects, changed, rescaled = signatures[0].differences(signatures[1])
    if in_subjects:
        raise ValueError(
            "The models were fitted to different subjects or markers, so their likelihoods cannot "
            "be compared. To test a marker, keep it in both and give it association None in one."
        )
    _check_follow_up(small, large, changed)
    _check_events(small, large)
    _check_baselines(small, large)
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
    check_known_numbers(small, large)
    warn_of_moved_knots(small, large)
    if (small.method == "laplace") != (large.method == "laplace"):
        raise ValueError(
            "One likelihood is a Laplace approximation. Fit both with the same method."
        )
    if len(small.vector) == len(large.vector):
        raise ValueError(
            "The models have equally many parameters, so neither is nested. Compare aic_."
        )
    if _has_sampling_weights(small) or _has_sampling_weights(large):
        warn(
            "The test reads weights as frequencies, and its p-value is not valid for sampling "
            "weights. Use the Wald tests of summary() with se='robust', or the bootstrap."
        )
    if small.n_clusters or large.n_clusters:
        warn("The test takes the subjects to be independent. For clusters, use wald_test.")
    if not (small.converged and large.converged):
        warn("A model did not converge, so the test may be wrong.")


def likelihood_ratio_test(reduced: Any, full: Any) -> LikelihoodRatioResult:
    """Test a model against a larger one that contains it, both fitted to the same data.

    They must share their weights, entry times, truncation, intervals, recurrent events and states,
    and each marker's trials and censored values. An offset that only one has brings a warning,
    unless the larger has it as a term. Both baselines are Cox's, or else both are smooth and the
    larger contains the smaller. Weights are read as frequencies, with a warning if they are
    fractions or a model has ``se="robust"``.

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

    Examples
    --------
    >>> from skjoint import MultivariateJointModel, likelihood_ratio_test
    >>> from skjoint.datasets import load_pbc
    >>> X, y = load_pbc()
    >>> marker = "log(bili) ~ time + (1 | id)"
    >>> reduced = MultivariateJointModel(marker).fit(X, y)
    >>> full = MultivariateJointModel(marker, "age").fit(X, y)
    >>> likelihood_ratio_test(reduced, full).df
    1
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
    missing = [" ".join(label) for label in sorted(_terms(small) - _terms(large, True))]
    if missing or families[0] != families[1]:
        what = f"has no term {few(missing)}" if missing else "has other families"
        warn(f"The larger model {what}. The test holds only if it still contains the smaller.")
    if large.specification.structure.n_effects > small.specification.structure.n_effects:
        warn("The null has a variance of zero, so the chi-squared p-value is only approximate.")
    statistic = max(statistic, 0.0)
    df = len(large.vector) - len(small.vector)
    return LikelihoodRatioResult(statistic, df, float(special.chdtrc(df, statistic)))
