"""A few combinations of options that hold every allowed pair of levels between them."""

import random
from itertools import combinations, product

from tests.conformance.options import COSTS, LEFT_OUT, REFUSED, holds

RULES = [rule for rule, _ in REFUSED + LEFT_OUT]
_CANDIDATES = 3


def completed(table, levels, rules=RULES):
    """Return the plainest whole case that has these levels and breaks no rule, or None."""
    case = {option: levels.get(option, table[option][0]) for option in table}
    broken = next((rule for rule in rules if holds(rule, case)), None)
    if broken is None:
        return case
    for option in (option for option in broken if option not in levels):
        for level in (level for level in table[option] if level not in broken[option]):
            if found := completed(table, levels | {option: level}, rules):
                return found
    return None


def pairs_in(levels):
    return {frozenset(pair) for pair in combinations(levels.items(), 2)}


def allowed_pairs(table):
    """List the pairs of levels that some case can have, those of the longest options first."""
    options = sorted(table, key=lambda option: -len(table[option]))
    return [
        frozenset(pair)
        for one, other in combinations(options, 2)
        for pair in product(product([one], table[one]), product([other], table[other]))
        if completed(table, dict(pair))
    ]


def cost(case):
    return sum(added for rule, added in COSTS if holds(rule, case))


def _best_level(table, case, option, missing, budget):
    """Return the level that adds most missing pairs within the budget, the plainest of equals."""
    ranks = {}
    for level in table[option]:
        if whole := completed(table, case | {option: level}):
            gain = sum(frozenset([(option, level), one]) in missing for one in case.items())
            ranks[level] = max(cost(whole), budget), -gain
    return min(ranks, key=ranks.get)


def _candidate(table, missing, budget, rng):
    """Start from a missing pair, and give the other options levels in a random order."""
    case = dict(next(iter(missing)))
    for option in rng.sample(list(table), len(table)):
        if option not in case:
            case[option] = _best_level(table, case, option, missing, budget)
    return {option: case[option] for option in table}


def covering_array(table, seed, budget):
    """Add the best of a few candidates until no pair is missing."""
    rng = random.Random(seed)
    missing = dict.fromkeys(allowed_pairs(table))
    cases = []
    while missing:
        candidates = [_candidate(table, missing, budget, rng) for _ in range(_CANDIDATES)]
        cases.append(max(candidates, key=lambda case: len(missing.keys() & pairs_in(case))))
        for pair in pairs_in(cases[-1]):
            missing.pop(pair, None)
    return cases
