"""Parsing formulas: formulaic's grammar plus lme4's ``(terms | id)``."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from formulaic import Formula

from skjoint._design.expressions import Expression

_CLOSERS = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Term:
    """A product of factors; the intercept has none."""

    factors: tuple[Expression, ...]
    multiplier: float = 1.0


@dataclass(frozen=True)
class MixedFormula:
    """``response ~ fixed + (random | group)``, of which any part may be absent."""

    text: str
    response: Expression | None
    fixed: list[Term]
    random: list[Term]
    group: str | None

    @property
    def expressions(self) -> list[Expression]:
        """The factors of the right-hand side."""
        return [factor for term in self.fixed + self.random for factor in term.factors]


class _Malformed(Exception):
    pass


def _outside_quotes(text: str) -> Iterator[tuple[int, str, int]]:
    """Yield the position, character and bracket depth of all that is not quoted."""
    expected: list[str] = []
    quote = ""
    for position, character in enumerate(text):
        if quote or character in "`'\"":
            quote = "" if character == quote else quote or character
            continue
        if character in _CLOSERS.values() and (not expected or expected.pop() != character):
            raise _Malformed(f"the {character!r} closes nothing")
        yield position, character, len(expected)
        if character in _CLOSERS:
            expected.append(_CLOSERS[character])
    if quote or expected:
        raise _Malformed(f"a closing {quote or expected[-1]!r} is missing")


def _split(text: str, separator: str) -> list[str]:
    cuts = [at for at, found, depth in _outside_quotes(text) if found == separator and not depth]
    return [text[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def _take_random_parts(text: str) -> tuple[str, list[list[str]]]:
    """Cut each ``(terms | group)`` out of a right-hand side."""
    fixed, parts, opened, resume = "", [], 0, 0
    for position, character, depth in _outside_quotes(text):
        if depth == 0 and character == "|":
            raise _Malformed("random effects need parentheses, as in (1 + time | id)")
        if depth == 0 and character == "(":
            opened = position
        if depth == 0 and character == ")":
            inside = _split(text[opened + 1 : position], "|")
            before, after = text[resume:opened].rstrip(), text[position + 1 :].lstrip()
            if len(inside) == 1 or re.search(r"[\w`]$", before):
                continue
            if before[-1:] not in ("", "+") or after[:1] not in ("", "+", "-"):
                raise _Malformed("join random effects to the other terms with +")
            parts.append(inside)
            fixed, resume = fixed + before.removesuffix("+"), position + 1
    return (fixed + text[resume:]).strip().removeprefix("+") or "1", parts


def _terms(text: str) -> list[Term]:
    try:
        parsed = Formula(text)
    except Exception as error:  # formulaic raises many types, its own and Python's
        reason = str(error).strip().split("\n")[0].rstrip(".")
        raise _Malformed(reason or f"{text!r} is not a sum of terms") from error
    terms = []
    for term in parsed:
        if not hasattr(term, "factors"):
            raise _Malformed("a | or ~ is out of place")
        factors, multiplier = [], 1.0
        for factor in term.factors:
            if factor.eval_method.value != "literal":
                factors.append(Expression(factor.expr, factor.eval_method.value == "lookup"))
            elif re.fullmatch(r"\d+\.?\d*|\.\d+", factor.expr):
                multiplier *= float(factor.expr)
            else:
                raise _Malformed(f"{factor.expr} is not a term; quote column names in backticks")
        terms.append(Term(tuple(factors), multiplier))
    return terms


def _random_terms(parts: list[list[str]]) -> tuple[list[Term], str | None]:
    if not parts:
        return [], None
    if any(len(part) > 2 for part in parts):
        raise _Malformed("write one | in (terms | id); uncorrelated effects (||) are not supported")
    groups = list(dict.fromkeys(group.strip() for _, group in parts))
    if len(groups) > 1 or re.search(r"^[^`]*[/:+*]", groups[0]):
        raise _Malformed(
            f"there is one grouping factor, the subject, but found {' and '.join(groups)}; "
            "enter the others as fixed effects"
        )
    if len(parts) > 1:
        raise _Malformed("put all the random effects in one (terms | id)")
    if not re.fullmatch(r"`[^`]+`|[\w.]+", groups[0]):
        raise _Malformed("the | must be followed by the id column, as in (1 | id)")
    terms = _terms(parts[0][0]) if parts[0][0].strip() else []
    if not terms:
        raise _Malformed("(terms | id) has no terms")
    return terms, groups[0].strip("`")


def _response(text: str) -> Expression:
    operators = [c for _, c, depth in _outside_quotes(text) if c in "+-*/:^" and not depth]
    terms = [] if operators else [term for term in _terms(text) if term.factors]
    if len(terms) != 1 or len(terms[0].factors) != 1 or terms[0].multiplier != 1:
        raise _Malformed(
            "the left of ~ must be one marker; wrap arithmetic in I(), as in I(y / 10)"
        )
    return terms[0].factors[0]


def parse(text: object, argument: str, *, response: bool, random: bool = True) -> MixedFormula:
    """Parse the formula given as ``argument``, which may allow a response and random effects."""
    if not isinstance(text, str):
        raise ValueError(f"{argument} takes formulas as text; got {text!r}.")
    try:
        *left, right = _split(text, "~")
        if len(left) > 1:
            raise _Malformed("it has more than one ~")
        named = bool(left and left[0].strip())
        if response and not named:
            raise _Malformed("it needs a marker and a ~, as in 'y ~ time + (1 | id)'")
        if named and not response:
            raise _Malformed("it takes terms only, with nothing to the left of ~")
        if not right.strip():
            raise _Malformed("it has no terms; write 1 for an intercept alone")
        fixed, parts = _take_random_parts(right)
        if parts and not random:
            raise _Malformed("it cannot hold random effects; they enter through association=")
        marker = _response(left[0]) if response else None
        formula = MixedFormula(text, marker, _terms(fixed), *_random_terms(parts))
        for expression in formula.expressions + ([marker] if marker else []):
            expression.compile()
    except (_Malformed, SyntaxError) as error:
        raise ValueError(f"Cannot read the {argument} formula {text!r}: {error}.") from None
    return formula
