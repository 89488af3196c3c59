"""The random effects of subjects whom a weight of 0 kept out of the fit."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from skjoint._design.training import TrainingSet
from skjoint._fitting.result import Fit, FittedSubjects
from skjoint._messages import holding_warnings
from skjoint._prediction.residuals import posteriors_of, with_unseen_times
from skjoint._typing import Array


def _posterior_moments(fit: Fit, training: TrainingSet) -> Array:
    """Return the means and standard deviations, as (2, subjects, effects)."""
    specification = fit.specification
    if training.outcomes.event.max() > len(specification.cause_names):
        raise ValueError("The fit has no hazard for their cause.")
    cohort = with_unseen_times(fit, training)
    parts = [
        (*nodes.posterior.moments_of(specification.effect_scaling), nodes.posterior.log_likelihood)
        for nodes in posteriors_of(fit, training, cohort)
    ]
    means, variances, log_likelihood = map(np.concatenate, zip(*parts, strict=True))
    if cohort.copies:
        average = cohort.copies.averaging(log_likelihood)
        variances = average @ (variances + means**2) - (average @ means) ** 2
        means = average @ means
    return np.stack([means, np.sqrt(np.maximum(variances, 0))])


def with_weightless(fit: Fit, everyone: TrainingSet) -> Fit:
    """Add their effects, which are NaN if the model cannot read them, as with a level of theirs."""
    is_counted = everyone.restore(everyone.outcomes.weights > 0)
    others = everyone.take(np.flatnonzero(everyone.outcomes.weights == 0))
    assert fit.subjects is not None
    moments = np.full((2, len(is_counted), fit.subjects.effects.shape[1]), np.nan)
    moments[:, is_counted] = fit.subjects.effects, fit.subjects.deviations
    with holding_warnings(), suppress(ValueError):
        moments[:, others.order] = _posterior_moments(fit, others)
    ids = everyone.restore(everyone.visits.ids)
    return replace(
        fit, with_weightless=FittedSubjects(ids, moments[0], moments[1], np.zeros((0, 3)))
    )
