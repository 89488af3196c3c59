"""Reading a nonlinear function of an association, such as ``I(value^2)`` or ``ns(slope, 3)``."""

import ast
from dataclasses import dataclass

from skjoint._design.associations import ASSOCIATIONS, read_association
from skjoint._design.associations.base import Association
from skjoint._formula.expressions import Expression
from skjoint._formula.spelling import hide_names

TRANSFORMATIONS = ("I", "exp", "expit", "ns")
_HIGHEST_POWER = 6
_USAGE = "I(value^2), exp(value), expit(value) or ns(value, 3)"


@dataclass(frozen=True)
class Transformation:
    """A function as it was written, before ``fit`` has placed any knots."""

    text: str
    name: str  # that of ``Function``
    power: int = 1
    spline: Expression | None = None  # with a column called "value" in the association's place


def _is_association(node: ast.AST) -> bool:
    named = node.func if isinstance(node, ast.Call) else node
    return isinstance(named, ast.Name) and named.id in ASSOCIATIONS


def _tree(factor: Expression) -> ast.expr:
    return ast.parse(hide_names(factor.text)[0], mode="eval").body


def holds_association(factor: Expression) -> bool:
    """Say whether an expression has an association's name anywhere inside it."""
    return not factor.is_name and any(map(_is_association, ast.walk(_tree(factor))))


def read_transformation(factor: Expression) -> tuple[Association, Transformation]:
    """Return the association inside a factor, and what is done to it."""
    call = _tree(factor)

    def refusal(reason: str) -> ValueError:
        return ValueError(f"Cannot read the association {factor.text!r}: {reason}.")

    if not isinstance(call, ast.Call) or ast.unparse(call.func) not in TRANSFORMATIONS:
        raise refusal(f"the functions of an association are {_USAGE}")
    name, inner, power = ast.unparse(call.func), (call.args or [call])[0], 1
    if name == "I" and isinstance(inner, ast.BinOp) and isinstance(inner.op, ast.Pow):
        exponent = inner.right.value if isinstance(inner.right, ast.Constant) else None
        if exponent not in range(2, _HIGHEST_POWER + 1):
            raise refusal(
                f"a power must be a whole number from 2 to {_HIGHEST_POWER}, since a marker's "
                "predictor can be negative. For another shape, use ns()"
            )
        name, inner, power = "power", inner.left, int(str(exponent).partition(".")[0])
    has_more = name != "ns" and (call.args[1:] or call.keywords)
    if name == "I" or has_more or not _is_association(inner):
        raise refusal(f"a function takes one association as it stands, as in {_USAGE}")
    association = read_association(ast.unparse(inner))
    if not association.has_level:
        raise refusal("only value, slope, area and average can stand inside a function")
    if name != "ns":
        return association, Transformation(factor.text, name, power)
    spline = Expression(factor.text.replace(ast.unparse(inner), "value", 1), False)
    try:
        if spline.columns != ["value"]:
            raise refusal("its knots must be numbers")
    except SyntaxError as error:
        raise refusal(str(error)) from None
    return association, Transformation(factor.text, name, spline=spline)
