"""The ways in which a marker can enter the hazard, and their registry."""

import ast
from dataclasses import fields
from math import isfinite

from skjoint._design.associations.base import Association
from skjoint._design.associations.cumulative import Area, Average
from skjoint._design.associations.current import Latent, Shared, Slope, Value
from skjoint._messages import check_choice

ASSOCIATIONS: dict[str, type[Association]] = {
    kind.name: kind for kind in (Latent, Shared, Value, Slope, Area, Average)
}


def _number(node: ast.expr) -> float:
    """Read a number, which may be a fraction such as 6 / 12."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
        return _number(node.left) / (_number(node.right) or float("nan"))
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return -_number(node.operand)
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        return float(str(node.value))
    return float("nan")


def _options(kind: type[Association], call: ast.expr) -> dict[str, float]:
    if not isinstance(call, ast.Call):
        return {}
    valid = [field.name for field in fields(kind)]
    options = {str(keyword.arg): _number(keyword.value) for keyword in call.keywords}
    if call.args or not set(options) <= set(valid) or len(options) < len(call.keywords):
        if not valid:
            raise ValueError(f"{kind.name} takes no options")
        raise ValueError(
            f"{kind.name} takes only {' and '.join(valid)}, by name, as in "
            f"{kind.name}({valid[0]}=1)"
        )
    for name, value in options.items():
        if not isfinite(value):
            raise ValueError(f"{name} must be a finite number, in the units of the time column")
    return options


def read_association(label: str) -> Association:
    """Return the association with this label, whether a user wrote it or a model stored it."""
    name = label.split("(")[0]
    check_choice("association", name, tuple(ASSOCIATIONS))
    try:
        return ASSOCIATIONS[name](
            **_options(ASSOCIATIONS[name], ast.parse(label, mode="eval").body)
        )
    except (ValueError, SyntaxError) as error:
        raise ValueError(f"Cannot read the association {label!r}: {error}.") from None
