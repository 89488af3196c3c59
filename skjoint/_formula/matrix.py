"""A design matrix with its columns, knots and levels frozen."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby, product
from math import prod

import numpy as np
import pandas as pd
from formulaic import model_matrix

from skjoint._formula.expressions import Expression
from skjoint._formula.factors import Data, Factor
from skjoint._formula.parser import FormulaTerm
from skjoint._formula.transforms import MAX_COLUMNS
from skjoint._typing import Array


def _codings(terms: list[FormulaTerm], factors: list[Factor]) -> list[list[list[tuple[int, bool]]]]:
    """Return, for each term, its blocks of columns as (factor, use its reduced coding) pairs.

    Which codings keep the design at full rank is formulaic's decision, asked of a stand-in frame.
    """
    index = {factor.expression: position for position, factor in enumerate(factors)}
    plain = [[index[expression] for expression in term.factors] for term in terms]
    if all(factor.reduced is None for factor in factors):
        return [[[(position, False) for position in term]] for term in plain]
    stand_in = pd.DataFrame(
        {
            f"f{position}": [0.0, 1.0] if factor.reduced is None else pd.Categorical(["a", "b"])
            for position, factor in enumerate(factors)
        }
    )
    text = " + ".join(":".join(f"f{position}" for position in term) or "1" for term in plain)
    structure = model_matrix(f"0 + {text}", stand_in, context={}).model_spec.structure
    return [
        [
            [(int(part.factor.expr[1:]), part.reduced) for part in scoped.factors]
            for scoped in entry.scoped_terms
        ]
        for entry in structure
    ]


@dataclass(frozen=True)
class Design:
    """Each column is a multiplier times a product of (factor, column of that factor) pairs."""

    factors: list[Factor]
    columns: list[list[list[int]]]
    multipliers: list[float]
    groups: list[int] | None = None  # by column, if some random effects are uncorrelated

    @classmethod
    def fit(cls, terms: list[FormulaTerm], fit_factor: Callable[[Expression], Factor]) -> "Design":
        expressions = dict.fromkeys(factor for term in terms for factor in term.factors)
        factors = [fit_factor(expression) for expression in expressions]
        columns: list[list[list[int]]] = []
        multipliers: list[float] = []
        groups: list[int] = []
        parts = [list(part) for _, part in groupby(terms, lambda term: term.part)]
        codings = [blocks for part in parts for blocks in _codings(part, factors)]
        for term, blocks in zip(terms, codings, strict=True):
            for block in [] if term.is_absorbed else blocks:
                choices = [
                    [
                        [at, column]
                        for column in (factors[at].reduced if cut else factors[at].full) or []
                    ]
                    for at, cut in reversed(block)
                ]
                if len(columns) + prod(map(len, choices)) > MAX_COLUMNS:
                    names = ":".join(factor.text for factor in term.factors)
                    raise ValueError(
                        f"The term {names} takes the design past the limit of {MAX_COLUMNS:,} "
                        "columns. Merge levels or drop interactions."
                    )
                columns += [list(reversed(pairs)) for pairs in product(*choices)]
            multipliers += [term.multiplier] * (len(columns) - len(multipliers))
            groups += [term.group] * (len(columns) - len(groups))
        return cls(factors, columns, multipliers, groups if any(groups) else None)

    @property
    def names(self) -> list[str]:
        return [
            ":".join(self.factors[at].names[column] for at, column in pairs) or "Intercept"
            for pairs in self.columns
        ]

    @property
    def terms(self) -> list[str]:
        """The term of the formula that each column belongs to."""
        return [
            ":".join(self.factors[at].expression.text for at, _ in pairs) or "Intercept"
            for pairs in self.columns
        ]

    @property
    def variables(self) -> list[str]:
        """The data's columns that the design reads."""
        names = (name for factor in self.factors for name in factor.expression.columns)
        return list(dict.fromkeys(names))

    @property
    def may_correlate(self) -> Array:
        """Flag the pairs of columns whose random effects have a free covariance."""
        groups = np.array(self.groups or [0] * len(self.columns))
        return np.asarray(groups[:, None] == groups)

    def without_intercept(self) -> "Design":
        return self.select([position for position, pairs in enumerate(self.columns) if pairs])

    def select(self, positions: list[int]) -> "Design":
        """Return the design of some of the columns."""
        used = sorted({at for position in positions for at, _ in self.columns[position]})
        return Design(
            [self.factors[at] for at in used],
            [[[used.index(at), column] for at, column in self.columns[p]] for p in positions],
            [self.multipliers[position] for position in positions],
        )

    def matrix(self, data: Data, n_rows: int, only: list[bool] | None = None) -> Array:
        """Return the (rows, columns) design, or the part that ``only`` some factors give."""
        values = {
            at: factor.evaluate(data)
            for at, factor in enumerate(self.factors)
            if only is None or only[at]
        }
        matrix = np.empty((len(self.columns), n_rows))
        for row, pairs in zip(matrix, self.columns, strict=True):
            parts = [values[at][:, column] for at, column in pairs if at in values]
            row[:] = parts[0] if parts else 1
            for part in parts[1:]:
                row *= part
        if only is None and any(multiplier != 1 for multiplier in self.multipliers):
            matrix *= np.array(self.multipliers)[:, None]
        return matrix.T
