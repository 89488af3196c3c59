"""The rules, from coarse to fine, that an exact fit may use, and when it has gone far enough."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from skjoint._engine.likelihood.evaluation import AskedRule, Problem, UsedRule
from skjoint._engine.likelihood.rules import (
    FifthDegreeRule,
    ModeRule,
    Rule,
    SobolRule,
    hermite_rule,
)
from skjoint._engine.likelihood.tailoring import (
    MOST_DIMENSIONS,
    ProductTailoring,
    SampleTailoring,
    TailoredRule,
    Tailoring,
)

# Times the root of the number of subjects. The error that a tolerance t leaves in the estimates
# was measured at up to 0.2 t sqrt(n) standard errors. So the first should do, and the next checks.
_TOLERANCES = 0.06 / 4 ** np.arange(5)
_PER_UNMET = 1.0  # the same for the mean error of subjects at the limit of nodes, when censored
_DRAWS = (64, 256, 1024, 4096)


class Move(NamedTuple):
    """A difference between the fits under two rules."""

    estimates: float  # the largest, in standard errors
    log_likelihood: float


def first_rule(n_dimensions: int, n_subjects: int) -> Rule:
    """Return a cheap rule that suits any parameters, as a tailored one does not."""
    if n_dimensions == 0:
        return ModeRule(0)
    if n_dimensions > MOST_DIMENSIONS:
        # Errors of one shared set would add up over subjects; with a set each they average out.
        return SobolRule.seeded(n_subjects, n_dimensions, _DRAWS[0])
    return hermite_rule((5,)) if n_dimensions == 1 else FifthDegreeRule((3,) * n_dimensions)


def default_rules(problem: Problem, stands_for: float = 1) -> list[AskedRule]:
    """Return the ladder for a cohort each of whose subjects stands for so many."""
    n_dimensions, n_subjects = problem.n_dimensions, problem.cohort.n_subjects
    first = first_rule(n_dimensions, len(problem.cohort))
    if isinstance(first, SobolRule):
        return [first, *(SampleTailoring(replace(first, n_nodes=draws)) for draws in _DRAWS[1:])]
    tolerances = _TOLERANCES / np.sqrt(n_subjects * stands_for) if n_dimensions else []
    return [first, *map(ProductTailoring, tolerances)]


@dataclass
class Ladder:
    """A fit's way up a list of rules."""

    rules: list[AskedRule]
    n_subjects: int
    used: list[UsedRule]  # the rungs so far, as they turned out
    moves: list[Move]  # from each of those to the next
    stands_for: float = 1  # times its own subjects, in a pilot or under frequency weights

    @property
    def is_sampled(self) -> bool:
        return isinstance(self.rules[0], SobolRule | SampleTailoring)

    @property
    def is_at_top(self) -> bool:
        return len(self.used) == len(self.rules)

    def next_rule(self) -> AskedRule:
        rule, last = self.rules[len(self.used)], self.used[-1]
        if isinstance(rule, Tailoring) and isinstance(last, TailoredRule):
            return rule.after(last)
        return rule

    @property
    def remaining_error(self) -> Move:
        """The sum of the moves still to come, as a geometric series that is not too hopeful."""
        if not self.moves:
            return Move(0, 0)
        last = np.array(self.moves[-1])
        ratio = 0.4
        if len(self.moves) > 1:
            ratio = np.clip(last / (np.array(self.moves[-2]) + 1e-300), 0.2, 0.6)
        return Move(*last * ratio / (1 - ratio))

    @property
    def final_error(self) -> float:
        """The error in the estimates, also from subjects whom no further rung would change."""
        last = self.used[-1]
        unmet = last.unmet if isinstance(last, TailoredRule) else 0
        return max(self.remaining_error.estimates, _PER_UNMET * unmet / self.n_subjects**0.5)

    def _allows(self, error: Move) -> bool:
        """Say whether an error is under a third of what the reference fits allow."""
        allowed = Move(0.04, 0.2) if self.is_sampled else Move(0.015, 0.05)
        # A quadrature's error is the same for each subject, while sampling errors partly cancel.
        times = 1 if self.is_sampled else self.stands_for
        size = max(1, np.sqrt(self.n_subjects * times / 1000))
        return bool(
            error.estimates * np.sqrt(times) < allowed.estimates
            and error.log_likelihood * times < allowed.log_likelihood * size
        )

    @property
    def is_settled(self) -> bool:
        # The first tailored orders may be no finer than the first rule's, so agreeing shows little.
        if len(self.moves) < (1 if self.is_sampled else 2):
            return self.is_at_top
        return self._allows(self.remaining_error)

    @property
    def rules_confirmed(self) -> list[AskedRule]:
        """What a pilot leaves to the whole fit: the one rule that will do, or those left to try."""
        last = len(self.used) - 1
        if self.is_sampled or not self.is_settled:
            return self.rules[max(last - 1, 0) :]
        rung = last - (last > 1 and self._allows(self.moves[-1]))
        asked, used = self.rules[rung], self.used[rung]
        if isinstance(asked, ProductTailoring) and isinstance(used, TailoredRule):
            return [asked.like(used)]
        return [asked]
