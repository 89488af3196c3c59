"""The rules of a prediction. Each is the same for all subjects, so a batch changes nothing."""

import numpy as np

from skjoint._engine.likelihood.rules import ModeRule, Rule, SobolRule, hermite_rule

_PREDICTION_ORDERS = {1: (7, 11, 41), 2: (7, 11, 17), 3: (7, 11)}
_WIDEST_SPREADS = {1: (4.5,), 2: (3.0, 5.0), 3: (2.0, 3.5)}


def prediction_rules(n_dimensions: int) -> list[Rule]:
    """Return rules from coarse to fine."""
    if n_dimensions == 0:
        return [ModeRule(0)]
    if n_dimensions in _PREDICTION_ORDERS:
        return [hermite_rule((order,) * n_dimensions) for order in _PREDICTION_ORDERS[n_dimensions]]
    return [SobolRule.seeded(1, n_dimensions, 2048)]


def reserve_rules(n_dimensions: int, n_draws: int = 8192) -> list[Rule]:
    """Return rules, if there are any, for the few whom the finest of those does not serve.

    The first is for heavy tails. Sobol points then follow a cliff that no product rule can.
    """
    if n_dimensions == 1:
        return [hermite_rule((255,))]
    if order := {2: 45, 3: 23}.get(n_dimensions):
        return [hermite_rule((order,) * n_dimensions), SobolRule.seeded(1, n_dimensions, n_draws)]
    return []


def widest_spread(n_dimensions: int, n_reserves: int) -> float:
    """Return the largest posterior deviation of a log hazard or log odds that a rule can follow.

    The rule is the finest of ``prediction_rules``, or so many reserves after it. A probability
    falls from 1 to 0 within about 1 / spread deviations, and at these limits a rule can miss that
    cliff by 0.002. The last rule must do for all.
    """
    limits = _WIDEST_SPREADS.get(n_dimensions, ())
    return limits[n_reserves] if n_reserves < len(limits) else np.inf
