"""A model's association terms, as ``fit`` freezes them."""

from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np

from skjoint._design.associations.base import CONSTANT
from skjoint._design.associations.current import Value
from skjoint._design.curves import Curves
from skjoint._model.nonlinear import Function, NonlinearPart, SignalColumns, evaluate_functions
from skjoint._typing import Array

NO_MARKER = -1


@dataclass(frozen=True)
class AssociationTerm:
    """One term of the log hazard. The engine sees it divided by ``unit``."""

    name: str
    marker: int
    in_dispersion: bool
    kind: str  # the association's label
    unit: float
    fixed: Curves | None  # the predictor's fixed columns, unless the term leaves them out
    modifier: Curves | None = None  # the column that multiplies it
    nonlinear: int | None = None  # the place in ``Associations.nonlinear`` of its signal
    centre: float = 0.0  # what is taken off such a term
    spread: float | None = None  # between subjects, if a penalty needs it

    @property
    def plain_name(self) -> str:
        """The name without the modifier's."""
        return self.name.removesuffix(suffix_of(self.modifier))


def suffix_of(modifier: Curves | None) -> str:
    return f":{modifier.design.names[0]}" if modifier else ""


@dataclass(frozen=True)
class NonlinearSignal:
    """A marker's value, or the like, with all the functions of it that some hazards have.

    The plain term is one of them. The signal is in the user's units, and is not centred.
    """

    name: str
    fixed: Curves
    random: Curves
    fixed_loadings: Array  # (its fixed columns, fixed effects)
    random_loadings: Array  # (its random columns, the markers' effects)
    functions: list[Function]
    modifiers: list[Curves | None]  # one for each function
    to_terms: Array  # (outputs of the functions, terms): a spline's terms have R's basis
    usual: Array  # the 1st, 50th and 99th percentiles of its fitted values
    spread: Array | None = None  # (terms, terms) root of their covariance, if a penalty needs it

    def terms_at(self, values: Array) -> Array:
        """Return (values, terms), without their modifiers."""
        return np.column_stack(evaluate_functions(self.functions, values, 0)[0]) @ self.to_terms

    @property
    def constant(self) -> Curves:
        return Curves.raw(CONSTANT, Value(), self.random.time_col, self.random.follow_up)

    @property
    def multipliers(self) -> list[Curves]:
        """A column for each output of the functions."""
        return [
            replace(self.constant, modifier=modifier, transform=np.ones((1, function.width)))
            for function, modifier in zip(self.functions, self.modifiers, strict=True)
        ]


@dataclass(frozen=True)
class Associations:
    """All the terms, with the loadings that ``Structure`` describes."""

    terms: list[AssociationTerm]
    random_curves: list[Curves]
    fixed_loadings: Array
    random_loadings: Array
    in_process: Array  # (processes, terms): which have a coefficient to estimate
    # (terms, terms). The engine's terms are combinations of these, each a column, so that none is
    # nearly collinear with the others. It takes the engine's coefficients to those of these terms.
    mixing: Array
    # For each column that a modifier reads, where to show hazard ratios by default.
    modifier_values: dict[str, list[Any]] = field(default_factory=dict)
    nonlinear: list[NonlinearSignal] = field(default_factory=list)

    @property
    def fixed_curves(self) -> list[Curves]:
        return [term.fixed for term in self.terms if term.fixed is not None]

    @property
    def hazard_curves(self) -> tuple[list[Curves], list[Curves]]:
        """All the fixed and all the random columns: the linear terms', and then the signals'."""
        fixed = self.fixed_curves + [one.constant for one in self.nonlinear[:1]]
        fixed += [curves for one in self.nonlinear for curves in (one.fixed, *one.multipliers)]
        return fixed, self.random_curves + [one.random for one in self.nonlinear]

    def terms_of_signal(self, signal: int) -> list[int]:
        return [at for at, term in enumerate(self.terms) if term.nonlinear == signal]

    def for_engine(self) -> tuple[Array, Array, NonlinearPart | None]:
        """Return the loadings of ``Structure``, over all of ``hazard_curves``."""
        loadings = self.fixed_loadings, self.random_loadings
        linear = [np.tensordot(self.mixing.T, one, 1) for one in loadings]
        if not self.nonlinear:
            return linear[0], linear[1], None
        sizes = [sum(one.transform.shape[1] for one in group) for group in self.hazard_curves]
        fixed, random = (
            np.pad(one, [(0, 0), (0, size - one.shape[1]), (0, 0)])
            for one, size in zip(linear, sizes, strict=True)
        )
        of_x, of_z = np.zeros(fixed.shape[1:]), np.zeros(random.shape[1:])
        of_terms = np.zeros(fixed.shape[:2])
        constant, units = linear[0].shape[1], np.array([term.unit for term in self.terms])
        of_terms[:, constant] = [-term.centre for term in self.terms]
        m, z, signals = slice(constant + 1), slice(linear[1].shape[1]), []
        for at, one in enumerate(self.nonlinear):
            x = slice(m.stop, m.stop + len(one.fixed_loadings))
            m = slice(x.stop, x.stop + len(one.to_terms))
            z = slice(z.stop, z.stop + len(one.random_loadings))
            of_x[x] = one.fixed_loadings
            of_z[z, : one.random_loadings.shape[1]] = one.random_loadings
            of_terms[self.terms_of_signal(at), m] = one.to_terms.T
            signals.append(SignalColumns(one.functions, x, m, z))
        of_terms = self.mixing.T @ (of_terms / units[:, None])
        return fixed, random, NonlinearPart(signals, constant, of_x, of_z, of_terms)

    def of(self, process: int) -> list[AssociationTerm]:
        return list(compress(self.terms, self.in_process[process]))

    def scaling(self, process: int) -> Array:
        """Map the engine's coefficients to the user's, whose modifiers are not centred."""
        terms = self.of(process)
        scaling, names = np.diag([1 / term.unit for term in terms]), [term.name for term in terms]
        for at, term in enumerate(terms):
            if term.modifier and term.modifier.shift is not None:
                scaling[names.index(term.plain_name), at] = -term.modifier.shift[0] / term.unit
        own = self.in_process[process]
        return np.asarray(scaling @ self.mixing[np.ix_(own, own)])
