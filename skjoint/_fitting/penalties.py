"""From ``penalty=`` to the engine's penalty, and back."""

from collections.abc import Mapping

import numpy as np
from scipy.linalg import block_diag

from skjoint._data.frequencies import are_counts
from skjoint._design.arguments import Request
from skjoint._design.specification import Specification
from skjoint._engine.information.observed import LEVEL, Observed
from skjoint._engine.likelihood.evaluation import Evaluation
from skjoint._messages import warn
from skjoint._model.penalty import Penalty
from skjoint._typing import Array

_FIRST_STRENGTH = 2.0  # from which "auto" sets out


def _association_roots(specification: Specification) -> Array:
    """Return the map from the engine's coefficients to those per standard deviation.

    The penalty on a nonlinear signal's is the variance of their whole curve, whatever its basis.
    """
    associations = specification.associations
    spreads = np.diag([term.spread or 0.0 for term in associations.terms])
    for at, signal in enumerate(associations.nonlinear):
        if signal.spread is not None:
            own = associations.terms_of_signal(at)
            spreads[np.ix_(own, own)] = signal.spread
    units = np.array([term.unit for term in associations.terms])
    return np.asarray(spreads / units @ associations.mixing)


def _form(specification: Specification, block: str) -> Array:
    """Return the matrix that gives the sum of (s a)^2 over one block's coefficients."""
    parts, associations = [], _association_roots(specification) * (block == "association")
    for formula, own in zip(
        specification.formula_of_process, specification.associations.in_process, strict=True
    ):
        transform = specification.covariates[formula].transform
        covariates = np.zeros(transform.shape)
        if block == "hazard":
            assert specification.spreads is not None
            covariates = specification.spreads[formula][:, None] * transform
        parts += [root.T @ root for root in (covariates, associations[np.ix_(own, own)])]
    size = int(specification.structure.in_hazard.sum())
    return np.asarray(block_diag(np.zeros((0, 0)), *parts)).reshape(size, size)


def _used(asked: Mapping[str, float | str]) -> list[str]:
    return [block for block, strength in asked.items() if strength != 0]


def engine_penalty(
    asked: Mapping[str, float | str], specification: Specification, weights: Array
) -> Penalty | None:
    """Return the penalty for a cohort with these weights, unless it is zero."""
    blocks, mean = _used(asked), float(weights.mean())
    forms = np.array([_form(specification, block) for block in blocks])
    if not forms.any():
        return None
    worth = mean if are_counts(weights) else mean**2 / float(np.mean(weights**2))
    is_open = np.array([asked[block] == "auto" for block in blocks])
    strengths = [
        _FIRST_STRENGTH * form.any() / worth if own else float(asked[block]) / mean
        for block, own, form in zip(blocks, is_open, forms, strict=True)
    ]
    return Penalty(forms, np.array(strengths), is_open, worth)


def strengths_used(
    asked: Mapping[str, float | str], penalty: Penalty | None, mean_weight: float
) -> dict[str, float]:
    """Return each block's strength. With nothing to shrink, "auto" gives 0."""
    chosen = (
        dict(zip(_used(asked), penalty.strengths * mean_weight, strict=True)) if penalty else {}
    )
    return {
        block: float(chosen.get(block, 0) if strength == "auto" else strength)
        for block, strength in asked.items()
    }


def parameters_saved(evaluation: Evaluation, information: Observed) -> float:
    """Return trace((I + P)^-1 P), by which the effective parameters are fewer than all."""
    if not information.is_finite:
        return np.nan
    own, penalty = evaluation.form.structure.spans.hazard, evaluation.penalty_matrix
    shares = np.linalg.eigvals(information.inverse(LEVEL)[own, own] @ penalty).real
    return float(shares.clip(0, 1).sum())


def warn_of_idle_penalty(request: Request, specification: Specification) -> None:
    is_idle = not request.markers and not specification.associations.terms
    if is_idle and _used(request.penalty) == ["association"]:
        warn(
            "A penalty shrinks the associations, and a model without markers has none. To shrink "
            "its covariates, give penalty={'hazard': ...}."
        )
