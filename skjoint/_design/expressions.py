"""The factors of a formula: a column's name, or a Python expression over columns."""

import ast
import builtins
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from types import CodeType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skjoint._design.transforms import FUNCTIONS, NAMESPACES, STATEFUL
from skjoint._messages import suggest

_QUOTED = re.compile(r"""('[^']*'|"[^"]*")|`([^`]*)`""")
_BUILTINS = {
    name: getattr(builtins, name) for name in ("int", "float", "bool", "str", "list", "range")
}
_FROM_R = {"factor": "Use C()", "strata": "Use the argument strata=", "Surv": "The outcome is y"}


class Compiled(NamedTuple):
    code: CodeType | None
    columns: dict[str, str]  # by placeholder
    functions: dict[str, str]  # by placeholder
    labels: frozenset[str]  # columns that the expression declares to be labels


class _Renamer(ast.NodeTransformer):
    """Gives columns and functions placeholders, so that a column may be called ``log`` or ``C``."""

    def __init__(self, quoted: dict[str, str]) -> None:
        self.quoted = quoted
        self.columns: dict[str, str] = {}
        self.functions: dict[str, str] = {}
        self.labels: set[str] = set()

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
        if isinstance(node.op, ast.BitXor):
            raise SyntaxError("inside a function, write a power as **, not ^")
        if isinstance(node.op, (ast.Add, ast.Sub)):
            # NumPy would add two comparisons as an "or"; users mean a count.
            node.left = ast.BinOp(node.left, ast.Mult(), ast.Constant(1))
        return node

    def _argument(self, node: ast.expr) -> Any:
        return node if isinstance(node, ast.Name) and node.id in _BUILTINS else self.visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        if isinstance(function, ast.Name):
            if function.id == "Q" and node.args and isinstance(node.args[0], ast.Constant):
                return self._column(str(node.args[0].value))
            if function.id not in FUNCTIONS | STATEFUL:
                hint = suggest(function.id, FUNCTIONS | STATEFUL).rstrip(".?")
                hint = _FROM_R.get(function.id, hint)
                raise SyntaxError(f"there is no function {function.id!r}. {hint}")
            placeholder = f"_function_{len(self.functions)}"
            self.functions[placeholder] = function.id
            node.func = ast.Name(placeholder, ast.Load())
            node.args = [self.visit(argument) for argument in node.args]
            if function.id == "C" and node.args:
                self._declare(node.args[0])
        elif isinstance(function, ast.Attribute):
            if ast.unparse(function).split(".")[0] not in NAMESPACES:
                function.value = self.visit(function.value)
            node.args = [self._argument(argument) for argument in node.args]
        for keyword in node.keywords:
            keyword.value = self._argument(keyword.value)
        return node


@lru_cache(maxsize=1024)
def _compile(text: str) -> Compiled:
    quoted: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        quoted[f"_quoted_{len(quoted)}"] = match[2]
        return f"_quoted_{len(quoted) - 1}"

    renamer = _Renamer(quoted)
    tree = renamer.visit(ast.parse(_QUOTED.sub(hide, text).strip(), mode="eval"))
    code = compile(ast.fix_missing_locations(tree), "<formula>", "eval")
    if not renamer.columns:
        raise SyntaxError(f"{text} uses no column")
    return Compiled(code, renamer.columns, renamer.functions, frozenset(renamer.labels))


@dataclass(frozen=True)
class Expression:
    """One factor, as written in the formula."""

    text: str
    is_name: bool

    def compile(self) -> Compiled:
        if self.is_name:
            return Compiled(None, {"": self.text}, {}, frozenset())
        return _compile(self.text)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(self.compile().columns.values()))

    def evaluate(self, data: Mapping[str, Any], state: dict[str, Any]) -> Any:
        """Evaluate on equally long columns. Knots and the like live in ``state``."""
        compiled = self.compile()
        if compiled.code is None:
            return data[self.text]
        scope: dict[str, Any] = {"__builtins__": _BUILTINS, **NAMESPACES}
        for placeholder, name in compiled.columns.items():
            scope[placeholder] = pd.Series(data[name], copy=False)
        for index, (placeholder, name) in enumerate(compiled.functions.items()):
            function: Callable[..., Any]
            if name in STATEFUL:
                function = partial(STATEFUL[name], _state=state.setdefault(f"{name}#{index}", {}))
            else:
                function = FUNCTIONS[name]
            scope[placeholder] = function
        try:
            # Only the formula is code. Cell values reach it as data, through the placeholders.
            with np.errstate(all="ignore"):
                return eval(compiled.code, scope)
        except Exception as error:
            labels = [name for name in self.columns if isinstance(data[name], pd.Categorical)]
            hint = f" Column {labels[0]!r} holds labels, not numbers." if labels else ""
            raise ValueError(f"Cannot evaluate {self.text}: {error}.{hint}") from error
