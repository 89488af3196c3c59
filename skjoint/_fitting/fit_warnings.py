"""Warnings about a fit, each with what to try."""

from functools import partial

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skjoint._engine.likelihood.evaluation import Evaluation
from skjoint._engine.optimise.boundaries import Reached
from skjoint._engine.optimise.divergence import Singularity
from skjoint._engine.optimise.progress import Ending, Frailty, Run
from skjoint._engine.optimise.ridges import has_lost_frailty
from skjoint._fitting.nonlinear_curves import warn_of_steep_tails
from skjoint._fitting.result import Fit
from skjoint._fitting.verdict import Verdict
from skjoint._messages import few, warn

_SIMPLIFY = "simplify the random effects, or set covariance='block'"
_MOST_NAMED = 4  # random effects, in the warning of a singular fit


def _offer_of_penalty(run: Run) -> str:
    """Offer a penalty if it is the hazard's coefficients that run off."""
    assert run.divergence is not None
    structure, sizes = run.problem.structure, np.abs(run.divergence)
    is_moving = sizes[structure.spans.hazard] >= 0.3 * sizes.max()
    if not is_moving.any():
        return ""
    only_associations = structure.is_association[is_moving].all()
    penalty = "'auto'" if only_associations else "{'association': 'auto', 'hazard': 'auto'}"
    return f" With few events, penalty={penalty} gives a finite answer."


def _why_not_converged(fit: Fit, verdict: Verdict, run: Run) -> str:
    if verdict.ending is Ending.UNDETERMINED_BASELINE:
        names = "; ".join(fit.labels.describe(at) for at in verdict.undetermined[:4])
        return (
            f"the data do not determine {names}{' and more' * (len(verdict.undetermined) > 4)}. "
            "Their standard errors are NaN, and risks over those times are arbitrary. Use fewer "
            "knots, at times when subjects were examined, or baseline='weibull', or merge strata."
        )
    if verdict.ending is Ending.BELOW_START:
        return (
            "it ended at a lower likelihood than the separate fits of the markers and the events "
            f"have. Look for extreme values, {_SIMPLIFY}."
        )
    if verdict.ending is Ending.ROUGH_GRID:
        return (
            "some hazards are too steep for their integrals over time, so the likelihood cannot "
            "be trusted. Look for a term that all but defines the event, or merge small strata."
        )
    if run.divergence is not None:
        names = " and ".join(fit.labels.name_direction(run.divergence))
        return (
            f"the likelihood has no finite maximum in {names}, or one too far out to find, so "
            "standard errors are meaningless or NaN. The usual causes are separation (a term that "
            "predicts the events or a binary marker perfectly), subjects with constant values "
            "under a random variance, a group whose counts are all zero, and too few events for "
            f"the terms. Remove or merge the term, or correct those values.{_offer_of_penalty(run)}"
        )
    if verdict.ending is Ending.UNSETTLED_INTEGRAL:
        return (
            "the finest integration rule still moves the estimates. Pass "
            f"method=AdaptiveQuadrature(n_draws=16384), {_SIMPLIFY}."
        )
    if verdict.ending is Ending.STOPPED_SHORT:
        return (
            "the stopping rule was met more than half a standard error from the maximum, because "
            "EM moves slowly here. Use method='auto', or a longer MonteCarloEM(burn_in=...)."
        )
    progress = f"after {len(run.history)} iterations"
    if run.history and fit.method != "mcem":
        progress += f" the score is still {run.history[-1].distance:.2g} standard errors from zero"
    else:
        progress += " the stopping rule is not met"
    if verdict.ending is Ending.STALLED:
        other = "method='auto', " if fit.method != "auto" else ""
        return (
            f"{progress}, but the likelihood no longer rises, so the data may not determine every "
            f"parameter. Try {other}penalty='auto' or fewer associations, {_SIMPLIFY}."
        )
    return f"{progress}. Raise max_iter, {_SIMPLIFY}."


def _warn_of_families(fit: Fit, run: Run, evaluation: Evaluation) -> None:
    specification = fit.specification
    effects = evaluation.by_subject("mean")
    places, measurements = specification.structure.markers, run.problem.cohort.markers
    for marker, place, data in zip(specification.markers, places, measurements, strict=True):
        predictors = partial(place.predictors, data, fit.parameters.fixed, effects)
        if caution := place.family.caution(marker.name, predictors):
            warn(caution)


def _warn_of_boundaries(fit: Fit, reached: list[Reached]) -> None:
    """Say which simpler family the data mean."""
    for number, marker in enumerate(fit.specification.markers):
        own = [one for one in reached if one.marker == number]
        if whole := [one.boundary for one in own if one.share == 1]:
            simpler = marker.response.distribution.simplest if whole[1:] else whole[0].simpler
            warn(
                f"{marker.name} shows {' and '.join(one.finding for one in whole)}, so its "
                f"{marker.response.family!r} fit is on the boundary where it equals {simpler!r}. "
                f"The estimates of its {' and '.join(one.block for one in whole)} stand for "
                "infinity, and their standard errors are NaN; the other results hold. Use the "
                f"family {simpler!r}."
            )
        for part in (one for one in own if one.share < 1):
            names = few([fit.labels.describe(at) for at in fit.labels.moved_by(part.axes)])
            warn(
                f"{part.share:.0%} of the measurements of {marker.name} show "
                f"{part.boundary.finding}, so for them the fit is on the boundary where it equals "
                f"{part.boundary.simpler!r}. The estimates of {names} stand for infinity, and "
                "their standard errors are NaN; the other results hold. You may simplify the "
                "dispersion formula."
            )


def _warn_of_frailty(column: str | None, is_lost: bool) -> None:
    if is_lost:
        warn(
            f"The fit is singular: the frailty of {column!r} has a variance of zero, as the "
            "subjects' counts vary no more than the other terms explain. Its associations cannot "
            "be estimated, so they are held at 0. These standard errors are NaN; the other results "
            "are those of the model without a frailty. Check that the events are not scheduled "
            "visits."
        )
    else:
        warn(
            f"The frailty of {column!r} varies too little to estimate its associations, which grew "
            "without limit. They are held at 0 and their standard errors are NaN. The other "
            "results assume that the frailty acts on the recurrences alone."
        )


def _warn_of_singularity(fit: Fit, singular: Singularity) -> None:
    names = np.array(fit.specification.effect_names)[singular.effects]
    where = f"{few(names)} are perfectly correlated or have no variance"
    if len(names) == 1:
        where = f"{few(names)} has a variance of zero"
    elif len(names) > _MOST_NAMED:
        where = "some combinations of them have no variance, as is usual with many markers"
    warn(
        f"The fit is singular: the covariance of the {len(singular.effects)} random effects has "
        f"rank {singular.rank}, on its boundary, where {where}. Predictions hold, and let subjects "
        f"differ in {singular.rank} independent ways. The covariance's standard errors are "
        "unreliable, and the data may not determine associations with those effects. You may set "
        f"penalty='auto', {_SIMPLIFY}."
    )


def warn_of_trouble(
    fit: Fit,
    verdict: Verdict,
    run: Run,
    evaluation: Evaluation,
    singular: Singularity,
    reached: list[Reached],
) -> None:
    """Warn of non-convergence, a singular covariance and missing standard errors."""
    if not fit.converged:
        warn(
            f"The fit did not converge: {_why_not_converged(fit, verdict, run)}", ConvergenceWarning
        )
    if run.divergence is not None:
        return
    if run.frailty is Frailty.HELD:
        singular = singular._replace(effects=np.append(singular.effects[:-1], False))
        _warn_of_frailty(fit.specification.schema.recurrent, has_lost_frailty(evaluation))
    if singular.effects.any():
        _warn_of_singularity(fit, singular)
    for ridge in run.ridges:
        moving = " and ".join(fit.labels.name_direction(ridge.direction))
        warn(
            f"The data do not determine {moving}. The likelihood is all but level as the "
            "association grows and the variance of its random effects shrinks, and the fit is one "
            "point on that ridge. Do not report the estimates with large standard errors; the "
            "predictions hold. You may drop that association, or set penalty='auto'."
        )
    warn_of_steep_tails(fit)
    _warn_of_families(fit, run, evaluation)
    _warn_of_boundaries(fit, reached)
    _warn_of_missing_se(fit)
    _warn_of_unsettled_se(fit, run)


def _warn_of_unsettled_se(fit: Fit, run: Run) -> None:
    """Name the coefficients whose errors no rule settled, unless a warning has covered them."""
    if not fit.converged or fit.se is None or run.information is None or run.ridges:
        return
    structure = run.problem.structure
    is_unsettled = np.isin(np.arange(structure.n_parameters), run.information.unsettled)
    is_unsettled[structure.spans.covariance] = False  # those are in its root, and say little of it
    if is_unsettled.any():
        warn(
            f"The standard error of {' and '.join(fit.labels.name_direction(1.0 * is_unsettled))} "
            "is rough: the finest integration rule still moved it by over a tenth, as the data "
            "say little there. The estimates and predictions hold. Use the bootstrap, or "
            "penalty='auto'."
        )


def _warn_of_missing_se(fit: Fit) -> None:
    if not fit.converged or fit.user_covariance is None:
        return
    explained = np.zeros(0) if fit.on_boundary is None else fit.on_boundary
    unknown = np.setdiff1d(np.flatnonzero(np.isnan(np.diag(fit.user_covariance))), explained)
    if len(unknown):
        remedy = (
            "It needs more subjects than parameters; try se='observed',"
            if fit.se == "empirical"
            else "Try" + " method='auto'," * (fit.method != "auto")
        )
        warn(
            f"{len(unknown)} standard errors are NaN, such as that of "
            f"{fit.labels.describe(unknown[0])}, because the {fit.se} information is not positive "
            f"definite. {remedy} the bootstrap or a smaller model."
        )
