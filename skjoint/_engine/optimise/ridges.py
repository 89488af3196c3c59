"""Recognising associations that grow without limit while the variance of their effects shrinks.

The hazard then has a frailty of finite variance, which the markers do not show. The likelihood
levels off along such a ridge, and so do the predictions, but a climb would follow it for ever.
"""

from typing import NamedTuple

import numpy as np

from skjoint._engine.information.observed import LEVEL, Observed
from skjoint._engine.likelihood.evaluation import Evaluation
from skjoint._typing import Array

# A log hazard ratio for one standard deviation of a marker. No random model whose association the
# data determined had one above 8.
FAR_OUT = 10.0
# The standard deviation of a log hazard. One that grows past the first is on no ridge, though it
# may yet come to a maximum. The second is a hazard ratio of 400 between ordinary subjects.
_WIDEST_SPREAD, _SEPARATING_SPREAD = 3.0, 6.0
# What the slope and the curvature along a ridge may make of the log likelihood over a doubling.
_LEVEL_SLOPE, _LEVEL_CURVATURE = 0.25, 1.0
_RISING_SLOPE = 1.0  # the same for a slope outwards, in hazards that are all but separated already
_LOST_FRAILTY = 1e-3  # a million subjects would be needed to tell this share from none


class Ridge(NamedTuple):
    leader: Array  # flags the largest of its associations among the hazard's coefficients
    direction: Array  # over all parameters but the baseline


def association_sizes(evaluation: Evaluation, held: Array) -> Array:
    """Return the size of each hazard coefficient that is a free association, and 0 for the rest."""
    structure = evaluation.form.structure
    sizes = np.abs(evaluation.parameters.hazard[structure.in_hazard])
    return np.asarray(sizes * (structure.is_association & ~held))


def find_ridge(
    evaluation: Evaluation, information: Observed, held: Array, spreads: Array
) -> Ridge | None:
    """Say whether the profile likelihood of the largest association is level, if that is far out.

    ``spreads`` is the standard deviation of each process's log hazard.
    """
    return _level_profile(evaluation, information, held, spreads < _WIDEST_SPREAD, _LEVEL_SLOPE)


def find_separation(
    evaluation: Evaluation, information: Observed, held: Array, spreads: Array
) -> Array | None:
    """Return the direction of a level profile along which a marker all but defines an event."""
    if association_sizes(evaluation, held).max(initial=0) < 2 * FAR_OUT:
        return None  # such profiles have still turned down at 11
    is_separated = spreads > _SEPARATING_SPREAD
    found = _level_profile(evaluation, information, held, is_separated, _RISING_SLOPE)
    return None if found is None else found.direction


def _level_profile(
    evaluation: Evaluation, information: Observed, held: Array, processes: Array, most_gain: float
) -> Ridge | None:
    """Follow the largest association of the flagged processes, as the other parameters adjust."""
    structure = evaluation.form.structure
    sizes = association_sizes(evaluation, held) * processes[np.nonzero(structure.in_hazard)[0]]
    if sizes.max(initial=0) < FAR_OUT or not information.is_finite:
        return None
    leader = np.arange(len(sizes)) == sizes.argmax()
    (at,), fixed = structure.hazard_positions(leader), structure.hazard_positions(held | leader)
    direction = -information.holding(fixed).inverse(LEVEL) @ information.profile[at]
    direction[fixed] = fixed == at
    direction *= evaluation.parameters.hazard[structure.in_hazard][leader].item()
    slope = direction @ information.profiled(evaluation.gradient)
    curvature = direction @ information.profile @ direction / 2
    is_level = -_LEVEL_SLOPE < slope < most_gain and abs(curvature) < _LEVEL_CURVATURE
    return Ridge(leader, direction) if is_level else None


def has_lost_frailty(evaluation: Evaluation) -> bool:
    """Say whether the recurrences tell next to nothing of the frailty, the last effect.

    A frailty of variance v adds the share v m to the variance of a count with mean m.
    """
    structure = evaluation.form.structure
    if not structure.is_of_frailty.any():
        return False
    is_recurrence = evaluation.form.baseline.slots.process == structure.n_processes - 1
    mean_count = evaluation.counts[is_recurrence].sum() / evaluation.totals.weight
    return bool(evaluation.parameters.covariance[-1, -1] * mean_count < _LOST_FRAILTY)


def has_runaway_frailty(evaluation: Evaluation) -> bool:
    """Say whether an association of the frailty is far out."""
    sizes = association_sizes(evaluation, ~evaluation.form.structure.is_of_frailty)
    return bool(sizes.max(initial=0) > FAR_OUT)


def is_losing_frailty(evaluation: Evaluation) -> bool:
    return has_lost_frailty(evaluation) or has_runaway_frailty(evaluation)
