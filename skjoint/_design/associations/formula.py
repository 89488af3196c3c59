"""Reading an association formula, such as ``value + I(value^2) + slope(lag=1) + value:drug``."""

import re
from dataclasses import dataclass
from typing import Any

from skjoint._design.associations import ASSOCIATIONS, read_association
from skjoint._design.associations.base import Association
from skjoint._design.associations.transformations import (
    Transformation,
    holds_association,
    read_transformation,
)
from skjoint._formula.expressions import Expression
from skjoint._formula.parser import FormulaTerm, lost_powers, summands
from skjoint._messages import check_choice, warn


@dataclass(frozen=True)
class RequestedTerm:
    """An association times a product of covariates and functions of time, which may be empty."""

    association: Association
    modifier: FormulaTerm
    is_crossed: bool = False  # written with *, which implies a main effect of the modifier
    transformation: Transformation | None = None

    @property
    def quantity(self) -> tuple[Association, Transformation | None]:
        """What the modifier multiplies."""
        return self.association, self.transformation

    def holds(self, other: "RequestedTerm") -> bool:
        """Say whether this is a spline alone, and the other a multiple of the line within it."""
        is_spline = self.transformation is not None and self.transformation.spline is not None
        return (
            is_spline and not self.modifier.factors and other.quantity == (self.association, None)
        )

    @property
    def key(self) -> tuple[Association, Transformation | None, frozenset[Expression]]:
        return *self.quantity, frozenset(self.modifier.factors)


def _is_association(factor: Expression) -> bool:
    match = re.fullmatch(r"(?s)(\w+)(\(.*\))?", factor.text)
    return match is not None and match[1] in ASSOCIATIONS


def _read_summand(text: str, terms: list[FormulaTerm]) -> list[RequestedTerm]:
    """Read what stands between two plus signs, which * or brackets may make several terms."""
    found, bare = [], []
    for term in terms:
        kinds = [factor for factor in term.factors if _is_association(factor)]
        is_plain = bool(kinds)  # beside which a function reads a column of such a name
        kinds = kinds or [factor for factor in term.factors if holds_association(factor)]
        if len(kinds) > 1:
            raise ValueError(
                f"The association {text!r} multiplies {kinds[0].text} by {kinds[1].text}, but a "
                "term takes one association. If one is a column of X, wrap it in I() or C()."
            )
        if term.multiplier != 1:
            raise ValueError(f"The association {text!r} has a number as a factor. Remove it.")
        if kinds:
            modifier = FormulaTerm(tuple(factor for factor in term.factors if factor not in kinds))
            own = (read_association(kinds[0].text), None) if is_plain else None
            found.append((own or read_transformation(kinds[0]), modifier))
        elif term.factors:
            bare.append(term.factors)
    modifiers = {frozenset(modifier.factors) for _, modifier in found}
    strays = [factors[0].text for factors in bare if frozenset(factors) not in modifiers]
    if strays or not found:
        try:
            check_choice("association", (strays or [text])[0].split("(")[0], tuple(ASSOCIATIONS))
        except ValueError as error:
            raise ValueError(
                f"{error} A covariate alone belongs in survival=; here it can only multiply an "
                "association, as in 'value + value:drug'."
            ) from None
        raise ValueError(f"The association {text!r} has no terms.")
    for factor in (factor for _, modifier in found for factor in modifier.factors):
        factor.compile()
    crossed = set(map(frozenset, bare))
    return [
        RequestedTerm(kind, by, frozenset(by.factors) in crossed, transformation)
        for (kind, transformation), by in found
    ]


def _warn_of_lost_powers(text: str) -> None:
    for name in lost_powers(text):
        warn(
            f"In association, a power of {name}, or its product with itself, is just {name}, since "
            f"^, : and * cross terms in a formula. Write I({name}^2) for a square."
        )


def read_formula(entry: Any) -> tuple[RequestedTerm, ...]:
    """Return one marker's terms in the order written, from a formula, several of them or None."""
    texts = entry if isinstance(entry, (list, tuple)) else () if entry is None else (entry,)
    terms: dict[Any, RequestedTerm] = {}
    written_alone = set()
    for text in texts:
        if not isinstance(text, str):
            check_choice("association", text, tuple(ASSOCIATIONS))
        for summand in summands(text, "association"):
            own = _read_summand(*summand)
            # As in any formula, value*drug + value*sex has the value once.
            if len(own) == 1:
                if own[0].key in written_alone:
                    raise ValueError(f"The association {entry!r} repeats a term.")
                written_alone.add(own[0].key)
            for term in own:
                terms.setdefault(term.key, term)
        _warn_of_lost_powers(text)
    return tuple(terms.values())
