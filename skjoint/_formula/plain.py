"""The expressions that a saved model may have: those that can only compute on columns."""

import ast
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from skjoint._formula.spelling import hide_names
from skjoint._formula.transforms import FUNCTIONS, NAMESPACES, STATEFUL

_NUMPY = """abs absolute arcsin arcsinh arctan cbrt ceil clip cos cosh exp exp2 expm1 floor log
log10 log1p log2 maximum minimum power round sign sin sinh sqrt square tan tanh where"""
_CONTRASTS = "treatment sum helmert diff poly SAS"
_QUALIFIED = {f"np.{name}" for name in _NUMPY.split()} | {f"contr.{n}" for n in _CONTRASTS.split()}
_CONSTANTS = {"np.pi", "np.e", "np.inf", "np.nan"}
_SYNTAX = (
    *(ast.Expression, ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple, ast.keyword),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.unaryop, ast.boolop, ast.cmpop),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr),
)
_LONGEST = 50_000  # characters, which leaves room for the longest list of knots
_LARGEST_POWER = 400  # of a constant: Python's whole numbers would grow for ever

is_enforced = ContextVar("plain_expressions_only", default=False)


@contextmanager
def plain_only() -> Iterator[None]:
    """Have every expression checked before it is compiled."""
    token = is_enforced.set(True)
    try:
        yield
    finally:
        is_enforced.reset(token)


def _reads_columns(node: ast.AST) -> bool:
    parts = (
        [*node.args, *node.keywords] if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    )
    return isinstance(node, ast.Name) or any(map(_reads_columns, parts))


def _is_small_number(node: ast.expr) -> bool:
    node = node.operand if isinstance(node, ast.UnaryOp) else node
    value = node.value if isinstance(node, ast.Constant) else None
    return isinstance(value, float) or (isinstance(value, int) and value <= _LARGEST_POWER)


def _is_plain_arithmetic(node: ast.BinOp) -> bool:
    """Refuse what could fill the memory: repeating a text or a list, and towers of powers."""
    for side in node.left, node.right:
        is_text = isinstance(side, ast.Constant) and isinstance(side.value, str)
        if is_text or isinstance(side, ast.List | ast.Tuple):
            return False
    if not isinstance(node.op, ast.Pow) or _reads_columns(node):
        return True
    return _is_small_number(node.left) and _is_small_number(node.right)


def _is_plain(node: ast.AST, hidden: dict[str, str]) -> bool:
    if isinstance(node, ast.Attribute):  # a constant, a contrast, or a column such as age.years
        name = ast.unparse(node)
        if name.split(".")[0] in NAMESPACES:
            return name in _QUALIFIED | _CONSTANTS
        return bool(re.fullmatch(r"[^\W_][\w.]*", name)) and "__" not in name
    if isinstance(node, ast.Call):
        name = ast.unparse(node.func)
        is_own = isinstance(node.func, ast.Name) and hidden.get(name, name) in {
            "Q",
            *FUNCTIONS,
            *STATEFUL,
        }
        return is_own or name in _QUALIFIED
    if isinstance(node, ast.keyword):
        name = hidden.get(node.arg or "", node.arg or "_")
        return not name.startswith("_") and name != "out"
    if isinstance(node, ast.Constant):
        return isinstance(node.value, bool | int | float | str | None)
    return isinstance(node, _SYNTAX) and (
        not isinstance(node, ast.BinOp) or _is_plain_arithmetic(node)
    )


def check_plain(text: str) -> None:
    """Refuse an expression with anything but columns, constants, operators and known functions."""
    if len(text) > _LONGEST:
        raise ValueError(f"A saved model's terms have at most {_LONGEST:,} characters each.")
    readable, hidden = hide_names(text)
    for node in ast.walk(ast.parse(readable, mode="eval")):
        if not _is_plain(node, hidden):
            raise ValueError(
                f"The term {text[:200]!r} cannot be in a saved model, whose formulas may use only "
                "columns, numbers, operators and the documented functions. Compute it as a column "
                "first."
            )
