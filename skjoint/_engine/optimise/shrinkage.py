"""Choosing a penalty's strengths by the marginal likelihood, in Laplace's approximation.

A penalty P is a normal prior on the hazard's coefficients a. Near the estimates their profile log
likelihood is b'a - a'Ia / 2, and integrating a out leaves, give or take a constant,

    b'(I + P)^-1 b / 2 - log det(I + P) / 2 + sum over blocks of rank x log(strength) / 2.

Maximising that and climbing in turn is Gu's (1992) performance iteration.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import minimize_scalar

from skjoint._engine.information.observed import LEVEL, Observed
from skjoint._engine.likelihood.evaluation import Evaluation
from skjoint._model.penalty import Penalty
from skjoint._typing import Array

# From a prior SD of 5 on a log hazard ratio per SD, which keeps a separated term finite, to 0.03.
_WEAKEST, _STRONGEST = np.log(0.04), np.log(1000)
# The most by which one round lowers a log strength. The estimates then move outwards, where the
# quadratic is least to be trusted.
_LOOSENING = np.log(4)
_STEP = 0.25  # between the log strengths that are tried first
_SWEEPS = 3  # over the blocks, if there are two


def _quadratic(evaluation: Evaluation, information: Observed, held: Array) -> tuple[Array, Array]:
    """Return b and I of the coefficients that are not held."""
    structure, penalty = evaluation.form.structure, evaluation.penalty_matrix[np.ix_(~held, ~held)]
    own = structure.hazard_positions(~held)
    covariance = information.holding(structure.hazard_positions(held)).inverse(LEVEL)
    values, axes = np.linalg.eigh(np.linalg.inv(covariance[np.ix_(own, own)]) - penalty)
    curvature = (axes * np.maximum(values, LEVEL)) @ axes.T
    gradient = information.profiled(evaluation.gradient)
    gradient[structure.hazard_positions(held)] = 0
    peak = evaluation.parameters.hazard[structure.in_hazard][~held] + covariance[own] @ gradient
    return (curvature + penalty) @ peak, curvature


def _nearest_minimum(deviance: Callable[[float], float], start: float) -> float:
    """Walk downhill from a log strength, and refine the lowest point.

    Where the likelihood is not concave, as near a singular covariance, its quadratic promises a
    gain without limit from a weak penalty. So the lowest point of all may be a false one.
    """
    low, high = max(start - _LOOSENING, _WEAKEST), _STRONGEST
    step = _STEP if deviance(start + _STEP) < deviance(start - _STEP) else -_STEP
    best = start
    while low <= best + step <= high and deviance(best + step) < deviance(best):
        best += step
    return float(
        minimize_scalar(deviance, bounds=np.clip([best - _STEP, best + _STEP], low, high)).x
    )


def choose_strengths(
    evaluation: Evaluation, information: Observed, held: Array
) -> tuple[Penalty, float]:
    """Return the best penalty, and by how many standard errors it will move the estimates."""
    penalty = evaluation.penalty
    assert penalty is not None
    # In units in which the weights count subjects.
    b, curvature = (penalty.worth * part for part in _quadratic(evaluation, information, held))
    forms, strengths = penalty.forms[:, ~held][:, :, ~held], penalty.worth * penalty.strengths
    present = strengths.copy()
    before = np.linalg.solve(curvature + np.tensordot(strengths, forms, 1), b)

    def deviance(block: int, log_strength: float) -> float:
        strengths[block] = np.exp(log_strength)
        precision = curvature + np.tensordot(strengths, forms, 1)
        prior = np.linalg.matrix_rank(forms[block], hermitian=True) * log_strength
        return float(np.linalg.slogdet(precision)[1] - b @ np.linalg.solve(precision, b) - prior)

    blocks = np.flatnonzero(penalty.is_open & forms.any(axis=(1, 2))).tolist()
    for block in blocks * (_SWEEPS if len(blocks) > 1 else 1):
        nearest = _nearest_minimum(partial(deviance, block), np.log(present[block]))
        strengths[block] = np.exp(nearest)
    precision = curvature + np.tensordot(strengths, forms, 1)
    move = np.linalg.solve(precision, b) - before
    chosen = replace(penalty, strengths=strengths / penalty.worth)
    return chosen, float(np.sqrt(move @ precision @ move))
