"""The difference between the same subjects' risks under two sets of visits."""

import numpy as np
import pandas as pd

from skjoint._data.columns import label_key
from skjoint._data.visits import Visits
from skjoint._engine.likelihood.placement import place_nodes
from skjoint._engine.likelihood.posterior import WeightedNodes
from skjoint._engine.likelihood.rules import ModeRule, SobolRule
from skjoint._engine.likelihood.standard_form import StandardForm, quadrature_dimensions
from skjoint._messages import subjects
from skjoint._parallel import one_blas_thread
from skjoint._prediction.bands import draw_deviations, drawn_form, percentile_limits
from skjoint._prediction.curves import predict_curves, terminal_curves
from skjoint._prediction.histories import Histories
from skjoint._typing import Array

_NODES = 64
_MOST_VALUES = 2**23  # drawn risks held at once


def in_order_of(visits: Visits, other: Visits) -> Visits:
    """Return the other visits with their subjects in the order of the first."""
    own, others = (pd.Index([label_key(label) for label in v.ids]) for v in (visits, other))
    if len(unmatched := [*visits.ids[~own.isin(others)], *other.ids[~others.isin(own)]]):
        raise ValueError(
            f"X and X_other must hold the same subjects, but only one of them has "
            f"{subjects(unmatched)}. Make X_other from X, as in X.assign(drug=0)."
        )
    return other.of_subjects(others.get_indexer(own))


def _risk_shifts(
    histories: Histories, times: Array, outcome: int, deviations: Array, seed: int
) -> Array:
    """Return (subjects, times, draws) changes in a curve, from the estimates to each draw.

    Every draw has the same nodes, so that their error all but cancels in the change.
    """
    fit, histories = histories.fit, histories.reaching(times)
    dimensions = quadrature_dimensions(fit.specification.structure)
    rule = SobolRule.seeded(1, dimensions, _NODES, 0) if dimensions else ModeRule(0)
    blocks = list(histories.blocks(_NODES, extra_rows=len(times)))
    starts = [
        np.nan_to_num(place.posterior.mean)
        for place in (
            WeightedNodes.of(place_nodes(block, histories.form), rule) for block in blocks
        )
    ]

    def curves_under(form: StandardForm) -> Array:
        curves = terminal_curves(histories, form, times, outcome > 0)
        parts = []
        for block, start in zip(blocks, starts, strict=True):
            nodes = WeightedNodes.of(place_nodes(block, form, start), rule)
            own = np.arange(block.subjects.start, block.subjects.stop)
            parts.append(curves(own, nodes.effects(), nodes.weights)[:, outcome])
        return histories.assemble(parts)

    forms = (
        drawn_form(fit, histories.form, deviation, np.random.default_rng([seed, number]))
        for number, deviation in enumerate(deviations)
    )
    drawn = np.concatenate([curves_under(form) for form in forms], axis=2)
    return np.asarray(drawn - curves_under(histories.form))


@one_blas_thread()
def risk_contrast(
    pair: list[Histories], times: Array, outcome: int, level: float, n_draws: int, seed: int
) -> tuple[Array, Array]:
    """Return (subjects, times) differences in risk, and their limits along a further axis."""
    first, second = (predict_curves(histories, times, outcome) for histories in pair)
    sign = 1 if outcome else -1  # the curve for any cause is survival
    estimate = sign * (first - second) + 0.0
    deviations = draw_deviations(pair[0].fit, np.random.default_rng(seed), n_draws)
    size = max(1, _MOST_VALUES // (len(times) * n_draws))
    limits = []
    positions = [np.argsort(histories.order) for histories in pair]
    for start in range(0, len(estimate), size):
        own = slice(start, start + size)
        with np.errstate(all="ignore"):
            first, second = (
                _risk_shifts(histories.take(position[own]), times, outcome, deviations, seed)
                for histories, position in zip(pair, positions, strict=True)
            )
        limits.append(percentile_limits(estimate[own, :, None] + sign * (first - second), level))
    return estimate, np.clip(np.concatenate(limits), -1, 1)
