"""Parsing formulas: formulaic's grammar plus lme4's ``(terms | id)``."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from formulaic import Formula

from skjoint._formula.expressions import Expression
from skjoint._formula.spelling import NAME, STRING, standard_spelling
from skjoint._messages import warn

_OPTIONS = {"trials": ["trials"], "limits": ["lower", "upper"]}  # with their arguments
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_STAND_IN = r"_factor_\d+_"
_QUOTED = re.compile(rf"{STRING}|`[^`]*`")
_FACTOR_START = re.compile(rf"{STRING}|%in%|(?P<factor>`[^`]*`|{NAME}|(?=\{{))")


@dataclass(frozen=True)
class FormulaTerm:
    """A product of factors; the intercept has none."""

    factors: tuple[Expression, ...]
    multiplier: float = 1.0
    part: int = 0  # which (terms | id) it stands in; each is coded on its own
    group: int = 0  # random effects of different groups are uncorrelated
    is_absorbed: bool = False  # it shapes the other terms' coding, but has no columns


@dataclass(frozen=True)
class MixedFormula:
    """``response ~ fixed + (random | group)``, of which any part may be absent."""

    text: str
    response: Expression | None
    fixed: list[FormulaTerm]
    random: list[FormulaTerm]
    group: str | None
    option: str | None = None  # what follows the response and a bar: "trials" or "limits"
    known: tuple[tuple[str, Expression | float], ...] = ()  # its arguments, and the offsets

    @property
    def expressions(self) -> list[Expression]:
        """All that is read from the data, but for the response."""
        factors = [factor for term in self.fixed + self.random for factor in term.factors]
        return factors + [source for _, source in self.known if isinstance(source, Expression)]


class _Malformed(Exception):
    pass


def _outside_quotes(text: str) -> Iterator[tuple[int, str, int]]:
    """Yield the position, character and bracket depth of all that is not quoted."""
    expected: list[str] = []
    quoted = {at for match in _QUOTED.finditer(text) for at in range(*match.span())}
    for position, character in enumerate(text):
        if position in quoted:
            continue
        if character in "`'\"":
            raise _Malformed(f"a closing {character!r} is missing")
        if character in _CLOSERS.values() and (not expected or expected.pop() != character):
            raise _Malformed(f"the {character!r} closes nothing")
        yield position, character, len(expected)
        if character in _CLOSERS:
            expected.append(_CLOSERS[character])
    if expected:
        raise _Malformed(f"a closing {expected[-1]!r} is missing")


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


def _end_of_calls(text: str, end: int) -> int:
    """Return where the brackets and methods that start at ``end`` stop."""
    closers = [at for at, found, _ in _outside_quotes(text) if found in ")]}"]
    depths = {at: depth for at, _, depth in _outside_quotes(text)}
    while opening := re.compile(r"(\.[\w.]+)?[(\[{]").match(text, end):
        start = opening.end() - 1
        end = 1 + next(at for at in closers if at > start and depths[at] == depths[start])
    return end


def _hide_factors(text: str) -> tuple[str, dict[str, Expression]]:
    """Give each factor a plain name, so that formulaic reads only the operators between them."""
    stand_ins: dict[Expression, str] = {}
    plain, resume, position = "", 0, 0
    while match := _FACTOR_START.search(text, position):
        start, position = match.span()
        if match["factor"] is None:
            continue
        position = _end_of_calls(text, position)
        typed = text[start:position]
        if position == match.end():
            factor = Expression(typed.strip("`"), True)
        else:
            factor = Expression(standard_spelling(re.sub(r"(?s)^{(.*)}$", r"\1", typed)), False)
        stand_in = stand_ins.setdefault(factor, f"_factor_{len(stand_ins)}_")
        plain, resume = f"{plain}{text[resume:start]} {stand_in} ", position
    return plain + text[resume:], {name: factor for factor, name in stand_ins.items()}


@lru_cache(maxsize=1024)  # markers often share their terms, and refits share them all
def _terms(text: str) -> tuple[FormulaTerm, ...]:
    plain, hidden = _hide_factors(text)
    try:
        parsed = Formula(plain)
    except Exception as error:  # formulaic raises many types, its own and Python's
        reason = str(error).strip().split("\n")[0].rstrip(".")
        for stand_in, expression in hidden.items():
            reason = reason.replace(stand_in, expression.text)
        raise _Malformed(reason or f"{text!r} is not a sum of terms") from error
    terms = []
    for term in parsed:
        if not hasattr(term, "factors"):
            raise _Malformed("a | or ~ is out of place")
        factors, multiplier = [], 1.0
        for factor in term.factors:
            if factor.eval_method.value != "literal":
                is_name = factor.eval_method.value == "lookup"
                factors.append(hidden.get(factor.expr, Expression(factor.expr, is_name)))
            elif re.fullmatch(r"\d+\.?\d*|\.\d+", factor.expr):
                multiplier *= float(factor.expr)
            else:
                raise _Malformed(f"{factor.expr} is not a term; quote column names in backticks")
        terms.append(FormulaTerm(tuple(factors), multiplier))
    return tuple(terms)


def _base_of_power(plain: str, end: int) -> str:
    """Return the factor, or the group in brackets, that stops at ``end``."""
    before = plain[:end].rstrip()
    if not before.endswith(")"):
        return re.split(r"\W", before)[-1]
    brackets = [(at, depth) for at, found, depth in _outside_quotes(plain) if found in "()"]
    inner = dict(brackets)[len(before) - 1]
    return before[max(at for at, depth in brackets if at < len(before) - 1 and depth == inner) :]


def lost_powers(text: str) -> list[str]:
    """Return the factors that a valid formula multiplies by themselves, which changes nothing.

    Outside a function ``^`` crosses terms, as in R: ``(a + b)^2`` is meant, but ``a^2`` is ``a``.
    """
    plain, hidden = _hide_factors(text)
    plain = re.sub(r"\s", "", plain).replace("**", "^")
    lost = []
    for power in re.finditer(r"\^(?!1\b)", plain):
        base = _base_of_power(plain, power.start())
        factors = re.findall(_STAND_IN, base)
        if len(set(factors)) == 1 or not re.search(r"[+*/]", base):
            lost += factors
    for product in re.findall(rf"{_STAND_IN}(?:[:*]{_STAND_IN})+", plain):
        factors = re.findall(_STAND_IN, product)
        lost += [name for name in factors if factors.count(name) > 1]
    return [hidden[name].text for name in dict.fromkeys(lost)]


def summands(text: str, argument: str) -> list[tuple[str, list[FormulaTerm]]]:
    """Return the text and the terms of each part of a sum, in the order written."""
    try:
        parts = [part.strip() for part in _split(text.strip().removeprefix("~"), "+")]
        if not all(parts):
            raise _Malformed("a term is missing")
        if any(len(_split(part, sign)) > 1 for part in parts for sign in "-~|"):
            raise _Malformed("it takes only terms joined by +, : and *")
        return [(part, list(_terms(part))) for part in parts]
    except (_Malformed, SyntaxError) as error:
        raise ValueError(f"Cannot read the {argument} formula {text!r}: {error}.") from None


def _random_terms(parts: list[list[str]]) -> tuple[list[FormulaTerm], str | None]:
    if not parts:
        return [], None
    if any(part[1:-1] not in ([], [""]) for part in parts):
        raise _Malformed("write one | in (terms | id), or || for uncorrelated effects")
    groups = list(dict.fromkeys(re.sub(r"^`(\w+)`$", r"\1", part[-1].strip()) for part in parts))
    if len(groups) > 1 or re.search(r"^[^`]*[/:+*]", groups[0]):
        raise _Malformed(
            f"there is one grouping factor, the subject, but found {' and '.join(groups)}; "
            "enter the others as fixed effects"
        )
    if not re.fullmatch(r"`[^`]+`|[\w.]+", groups[0]):
        raise _Malformed("the | must be followed by the id column, as in (1 | id)")
    terms: list[FormulaTerm] = []
    for index, part in enumerate(parts):
        own = _terms(part[0]) if part[0].strip() else ()
        if not own:
            raise _Malformed("(terms | id) has no terms")
        if {frozenset(t.factors) for t in own} & {frozenset(t.factors) for t in terms}:
            raise _Malformed(
                "two (terms | id) share a term. Each has an intercept unless it starts with 0, as "
                "in (1 | id) + (0 + time | id)"
            )
        first = len(terms)
        is_split = len(part) == 3
        terms += [replace(t, part=index, group=first + at * is_split) for at, t in enumerate(own)]
    return terms, groups[0].strip("`")


def _response(text: str) -> Expression:
    operators = [c for _, c, depth in _outside_quotes(text) if c in "+-*/:^" and not depth]
    terms = [] if operators else [term for term in _terms(text) if term.factors]
    if len(terms) != 1 or len(terms[0].factors) != 1 or terms[0].multiplier != 1:
        raise _Malformed(
            "the left of ~ must be one marker; wrap arithmetic in I(), as in I(y / 10)"
        )
    return terms[0].factors[0]


def _as_call(text: str) -> tuple[str, str]:
    """Return the name and the inside of ``name(inside)``, or blanks for anything else."""
    match = re.fullmatch(r"(?s)(\w+)\s*\((.*)\)", text := text.strip())
    closers = [at for at, found, depth in _outside_quotes(text) if found == ")" and not depth]
    return (match[1], match[2]) if match and len(closers) == 1 else ("", "")


def _source(text: str) -> Expression | float:
    """Read a column, an expression over columns, or a constant such as ``log(0.5)``."""
    text = standard_spelling(text.strip())
    probe = Expression(f"({text}) + _zero_", False)
    if probe.columns != ["_zero_"]:
        is_name = text.strip("`") in probe.columns
        return Expression(text.strip("`") if is_name else text, is_name)
    try:
        (value,) = np.asarray(probe.evaluate({"_zero_": np.zeros(1)}, {}), dtype=float)
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        raise _Malformed(f"{text} is neither a finite number nor a column")
    return float(value)


def _option(text: str, marker: Expression) -> tuple[str, dict[str, Expression | float]]:
    """Read what follows the marker's bar."""
    option, inside = _as_call(text)
    usage = _Malformed(
        "the marker's | must be followed by trials(n) or by limits(lower=, upper=), with numbers "
        "or columns, and with one limit or both"
    )
    if option not in _OPTIONS:
        raise usage
    names, sources = _OPTIONS[option], {}
    for argument in _split(inside, ","):
        named = re.fullmatch(r"(?s)\s*(\w+)\s*=(?!=)(.*)", argument)
        # A limit must name its side.
        name, value = named.groups() if named else (option, argument)
        if name not in names or name in sources or not value.strip():
            raise usage
        if value.strip() != "None":
            sources[name] = source = _source(value)
            if isinstance(source, Expression) and set(source.columns) >= set(marker.columns):
                raise _Malformed(
                    f"{option}() must be known before the marker is, so it cannot read "
                    f"{marker.text}. Compute {source.text} as a column of its own"
                )
    if not sources:
        raise usage
    return option, sources


def _take_offsets(text: str) -> tuple[list[FormulaTerm], list[Expression | float]]:
    """Separate the ``offset()`` terms from the others."""
    kept, offsets = [], []
    used = {factor for term in _terms(text) for factor in term.factors}
    for factor in set(_hide_factors(text)[1].values()) - used:
        if not factor.is_name and _as_call(factor.text)[0] == "offset":
            raise _Malformed("a minus removes a term; to subtract x, write + offset(-x)")
    for term in _terms(text):
        is_call = len(term.factors) == 1 and term.multiplier == 1 and not term.factors[0].is_name
        name, inside = _as_call(term.factors[0].text) if is_call else ("", "")
        if name == "offset" and inside.strip():
            offsets.append(_source(inside))
        else:
            kept.append(term)
    return kept, offsets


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
        measured, *options = _split(left[0], "|") if response else [""]
        marker = _response(measured) if response else None
        option, known = _option("|".join(options), marker) if marker and options else (None, {})
        terms, offsets = _take_offsets(fixed)
        if offsets and not response:
            raise _Malformed(
                "offset() belongs in a marker's formula. Here, enter it as an ordinary term, whose "
                "coefficient is estimated"
            )
        sources = (*known.items(), *(("offset", source) for source in offsets))
        formula = MixedFormula(text, marker, terms, *_random_terms(parts), option, sources)
        for expression in formula.expressions + ([marker] if marker else []):
            expression.compile()
    except (_Malformed, SyntaxError) as error:
        raise ValueError(f"Cannot read the {argument} formula {text!r}: {error}.") from None
    for name in lost_powers(right):
        warn(
            f"In {argument}, a power of {name}, or its product with itself, is just {name}, since "
            f"^, : and * cross terms in a formula. For its square, write I({name}^2)."
        )
    return formula
