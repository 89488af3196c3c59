"""The factors of a formula: a column's name, or a Python expression over columns."""

import ast
import builtins
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, reduce
from types import CodeType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skjoint._data.columns import label_key
from skjoint._formula.plain import check_plain, is_enforced
from skjoint._formula.r_functions import SUMMARIES
from skjoint._formula.spelling import hide_names
from skjoint._formula.transforms import FUNCTIONS, NAMESPACES, STATEFUL
from skjoint._messages import few, suggest
from skjoint._typing import Array

_BUILTINS = {
    name: getattr(builtins, name) for name in ("int", "float", "bool", "str", "list", "range")
}
_FROM_R = {
    "strata": "Use the argument strata=",
    "Surv": "The outcome is y",
    "cbind": "For successes out of n trials, write y | trials(n) ~",
    "trials": "It follows the marker and a bar, as in y | trials(n) ~",
    "limits": "It follows the marker and a bar, as in y | limits(lower=0.1) ~",
    "offset": "It is a fixed term of its own, as in y ~ time + offset(log(weeks))",
}
_LABELLING = ("C", "factor", "as.factor", "relevel")
_LOGIC = {
    "_And": lambda *tests: reduce(np.logical_and, tests),
    "_Or": lambda *tests: reduce(np.logical_or, tests),
    "_Not": np.logical_not,
}
# What cannot carry a value from one row to another, once a spline's knots are frozen.
_ROW_FUNCTIONS = {"I", "log", "log10", "log2", "log1p", "exp", "sqrt", "abs", "ns", "bs"}
_ROW_SYNTAX = (
    *(ast.Expression, ast.Call, ast.Name, ast.Load, ast.Constant, ast.BinOp, ast.UnaryOp),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub),
)


def depends_on_other_rows(text: str) -> ValueError:
    """Return the error for an expression whose value would change with the batch."""
    return ValueError(
        f"{text} depends on the other rows, so predictions would change with the batch. Use "
        "center(), scale(), mean() or quantile(), which fit freezes, or compute the column "
        "first."
    )


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


class Compiled(NamedTuple):
    code: CodeType | None
    columns: dict[str, str]  # by placeholder
    functions: dict[str, str]  # by placeholder
    labels: frozenset[str]  # columns that the expression declares to be labels
    is_row_by_row: bool  # plainly so, from its syntax; other expressions must be tried


class _Renamer(ast.NodeTransformer):
    """Gives columns and functions placeholders, so that a column may be called ``log`` or ``C``."""

    def __init__(self, quoted: dict[str, str]) -> None:
        self.quoted = {stand_in: name.strip("`") for stand_in, name in quoted.items()}
        self.columns: dict[str, str] = {}
        self.functions: dict[str, str] = {}
        self.labels: set[str] = set()
        self.in_setting = False  # within an argument, such as knots, that only ``fit`` reads

    def _column(self, name: str) -> ast.Name:
        placeholder = f"_column_{len(self.columns)}"
        self.columns[placeholder] = name
        return ast.Name(placeholder, ast.Load())

    def _declare(self, node: ast.AST) -> None:
        if isinstance(node, ast.Name) and node.id in self.columns:
            self.labels.add(self.columns[node.id])

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return self._column(self.quoted.get(node.id, node.id))

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        dotted = ast.unparse(node)
        if dotted.split(".")[0] in NAMESPACES:
            return node
        is_name = re.fullmatch(r"[\w.]+", dotted) and not dotted.startswith("_quoted")
        return self._column(dotted) if is_name else self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        sides = [node.left, *node.comparators]
        if any(isinstance(side, ast.Constant) and isinstance(side.value, str) for side in sides):
            for side in sides:
                self._declare(side)
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, (ast.Add, ast.Sub)):
            # NumPy would add two comparisons as an "or"; users mean a count.
            node.left = ast.BinOp(node.left, ast.Mult(), ast.Constant(1))
        return node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        return _call(f"_{type(node.op).__name__}", *map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        return _call("_Not", node.operand) if isinstance(node.op, ast.Not) else node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        n_columns = len(self.columns)
        self.generic_visit(node)
        return self._watched(node, n_columns)

    def _watched(self, node: ast.expr, n_columns: int) -> ast.expr:
        """Have ``fit`` check that a step which reads columns keeps a value for each row."""
        reads_columns = len(self.columns) > n_columns
        return _call("_per_row", node) if reads_columns and not self.in_setting else node

    def _argument(self, node: ast.expr) -> Any:
        return node if isinstance(node, ast.Name) and node.id in _BUILTINS else self.visit(node)

    def _visit_keywords(self, node: ast.Call) -> None:
        for keyword in node.keywords:
            if self.quoted.get(keyword.arg or "") == "Boundary.knots":
                keyword.arg = "boundary_knots"
            elif keyword.arg in self.quoted:
                raise SyntaxError(f"there is no argument {self.quoted[keyword.arg]!r}")
            keyword.value = self._argument(keyword.value)

    def _own_function(self, node: ast.Call, name: str) -> ast.AST:
        if name == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return self._column(str(node.args[0].value))
        if name not in FUNCTIONS | STATEFUL:
            hint = _FROM_R.get(name, suggest(name, FUNCTIONS | STATEFUL).rstrip(".?"))
            raise SyntaxError(f"there is no function {name!r}. {hint}")
        placeholder = f"_function_{len(self.functions)}"
        self.functions[placeholder] = name
        node.func = ast.Name(placeholder, ast.Load())
        if name in SUMMARIES:  # the rows that they see have no gaps
            node.keywords = [k for k in node.keywords if self.quoted.get(k.arg or "") != "na.rm"]
        if name in ("min", "max") and len(node.args) > 1:
            raise SyntaxError(f"{name}() summarises one column; for each row, use p{name}()")
        node.args[:1] = map(self.visit, node.args[:1])
        outer = self.in_setting
        self.in_setting |= bool(node.args) and (name in STATEFUL or name in _LABELLING)
        node.args[1:] = map(self.visit, node.args[1:])
        self._visit_keywords(node)
        self.in_setting = outer
        if name in _LABELLING and node.args:
            self._declare(node.args[0])
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        n_columns = len(self.columns)
        if isinstance(function, ast.Name):
            return self._own_function(node, self.quoted.get(function.id, function.id))
        if isinstance(function, ast.Attribute):
            if ast.unparse(function).split(".")[0] not in NAMESPACES:
                function.value = self.visit(function.value)
            node.args = [self._argument(argument) for argument in node.args]
        self._visit_keywords(node)
        return self._watched(node, n_columns)


@lru_cache(maxsize=1024)
def _compile(text: str) -> Compiled:
    readable, hidden = hide_names(text)
    renamer = _Renamer(hidden)
    tree = renamer.visit(ast.parse(readable, mode="eval"))
    code = compile(ast.fix_missing_locations(tree), "<formula>", "eval")
    if not renamer.columns:
        raise SyntaxError(f"{text} uses no column")
    is_row_by_row = set(renamer.functions.values()) <= _ROW_FUNCTIONS and all(
        isinstance(node, _ROW_SYNTAX) for node in ast.walk(tree)
    )
    labels = frozenset(renamer.labels)
    return Compiled(code, renamer.columns, renamer.functions, labels, is_row_by_row)


def _as_in_fit(column: pd.Categorical, frozen: dict[str, Any]) -> tuple[pd.Categorical, list[Any]]:
    """Give labels the levels and order that they had in ``fit``, and return any new ones too."""
    levels = frozen.setdefault("levels", column.categories.tolist())
    ordered = frozen.setdefault("ordered", bool(column.ordered))
    position = {label_key(level): index for index, level in enumerate(levels)}
    column = column.remove_unused_categories()
    unseen = [label for label in column.categories if label_key(label) not in position]
    position |= {label_key(label): len(levels) + index for index, label in enumerate(unseen)}
    codes = np.array([*(position[label_key(label)] for label in column.categories), -1])
    # A new label has no place in the order, so comparing by size then fails.
    dtype = pd.CategoricalDtype(pd.Index(levels + unseen, dtype=object), ordered and not unseen)
    return pd.Categorical.from_codes(codes[column.codes], dtype=dtype), unseen


def _with_state(
    function: Callable[..., Any], state: dict[str, Any], copies: Array | None
) -> Callable[..., Any]:
    """Give a function its state, and the copies of the rows that its first argument holds."""

    def call(x: Any, *arguments: Any, **options: Any) -> Any:
        own = copies
        if copies is not None and np.shape(x)[:1] != copies.shape:  # as in knots=median(x[x > 0])
            own = copies[x.index] if isinstance(x, pd.Series) else None
        return function(x, *arguments, _state=state, _copies=own, **options)

    return call


@dataclass(frozen=True)
class Expression:
    """One factor, as written in the formula."""

    text: str
    is_name: bool

    def compile(self) -> Compiled:
        if self.is_name:
            return Compiled(None, {"": self.text}, {}, frozenset(), True)
        if is_enforced.get():
            check_plain(self.text)
        return _compile(self.text)

    @property
    def columns(self) -> list[str]:
        if self.is_name:
            return [self.text]
        return list(dict.fromkeys(self.compile().columns.values()))

    def _functions(
        self, state: dict[str, Any], copies: Array | None
    ) -> dict[str, Callable[..., Any]]:
        return {
            placeholder: _with_state(
                STATEFUL[name], state.setdefault(f"{name}#{index}", {}), copies
            )
            if name in STATEFUL
            else FUNCTIONS[name]
            for index, (placeholder, name) in enumerate(self.compile().functions.items())
        }

    def evaluate(
        self,
        data: Mapping[str, Any],
        state: dict[str, Any],
        check: bool = False,
        copies: Array | None = None,
    ) -> Any:
        """Evaluate on equally long columns. Knots, levels and the like live in ``state``.

        With ``check``, refuse any step that summarises rows, such as ``x.mean()``. What the state
        has yet to learn, it learns from rows that count as often as their ``copies``.
        """
        compiled = self.compile()
        if compiled.code is None:
            return data[self.text]
        columns, hint = {name: data[name] for name in self.columns}, ""
        for name, column in columns.items():
            if isinstance(column, pd.Categorical):
                columns[name], unseen = _as_in_fit(column, state.setdefault(f"labels:{name}", {}))
                hint = hint or f" Column {name!r} holds labels, not numbers."
                if unseen:
                    hint = f" Column {name!r} has the level {few(unseen)}, which fit did not see."
                    if re.search(r"\.codes\b", self.text):
                        raise ValueError(f"Cannot evaluate {self.text}.{hint}")
        shapes = []

        def per_row(value: Any) -> Any:
            if check and (np.isscalar(value) or hasattr(value, "shape")):
                shapes.append(np.shape(value))
            return value

        scope = {"__builtins__": _BUILTINS, "_per_row": per_row, **NAMESPACES, **_LOGIC}
        scope |= self._functions(state, copies)
        for placeholder, name in compiled.columns.items():
            scope[placeholder] = pd.Series(columns[name], copy=False)
        try:
            # Only the formula is code. Cell values reach it as data, through the placeholders.
            with np.errstate(all="ignore"):
                result = eval(compiled.code, scope)
        except Exception as error:
            raise ValueError(f"Cannot evaluate {self.text}: {error}.{hint}") from error
        if any(len(data[self.columns[0]]) not in shape for shape in shapes):
            raise depends_on_other_rows(self.text)
        return result
