"""From an expression as typed, in R's or Python's manner, to one spelling that Python can parse."""

import ast
import keyword
import re
import unicodedata

STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
NAME = r"(?<![\w.])\.?[^\W\d][\w.]*"

_TOKEN = re.compile(rf"{STRING}|`[^`]*`|{NAME}")
_PYTHON_WORDS = {"True", "False", "None", "and", "or", "not", "in", "is", "if", "else"}
_R_LOGIC = {"&": " and ", "|": " or ", "!": " not "}
_R_ARGUMENTS = {"Boundary.knots", "na.rm"}
_SWITCHES = {"raw", "intercept", "include_intercept", "center", "scale"}


def _python_reads(name: str) -> bool:
    """Whether Python takes a dotted name as it stands; it would turn a micro sign into a mu."""
    parts = name.removesuffix(".").split(".")
    legal = all(part.isidentifier() and not keyword.iskeyword(part) for part in parts)
    return name in _PYTHON_WORDS or (legal and unicodedata.is_normalized("NFKC", name))


def hide_names(text: str) -> tuple[str, dict[str, str]]:
    """Replace the names that Python cannot read, and return them as typed by their stand-ins."""
    hidden: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        token = match[0]
        is_method = token[0] == "." and text[: match.start()].rstrip().endswith(tuple(")]`'\""))
        if token[0] in "'\"" or is_method or (_python_reads(token) and token not in _R_ARGUMENTS):
            return token
        hidden[f"_quoted_{len(hidden)}"] = token
        return f" _quoted_{len(hidden) - 1} "

    return _TOKEN.sub(hide, text).strip(), hidden


def _outside_strings(pattern: str, replacements: dict[str, str], text: str) -> str:
    return re.sub(f"{STRING}|{pattern}", lambda match: replacements.get(match[0], match[0]), text)


def _needs_r_logic(text: str) -> bool:
    """Whether Python would fail, or read ``a > 1 & b > 2`` as ``a > (1 & b) > 2``."""
    try:
        tree = ast.parse(text, mode="eval")
    except SyntaxError:
        return True
    return any(
        isinstance(side, ast.BinOp)
        and isinstance(side.op, (ast.BitAnd, ast.BitOr))
        and not _is_bracketed(side, text)
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare)
        for side in (node.left, *node.comparators)
    )


def _is_bracketed(node: ast.expr, line: str) -> bool:
    before, after = line.encode()[: node.col_offset], line.encode()[node.end_col_offset :]
    return before.rstrip().endswith(b"(") and after.lstrip().startswith(b")")


class _Constants(ast.NodeTransformer):
    """Reads R's constants. T, F and NA also name columns, so their place decides."""

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.Constant(node.id == "TRUE") if node.id in ("TRUE", "FALSE") else node

    def visit_keyword(self, node: ast.keyword) -> ast.AST:
        if node.arg in _SWITCHES and ast.unparse(node.value) in ("T", "F"):
            node.value = ast.Constant(ast.unparse(node.value) == "T")
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if ast.unparse(node.func) == "ifelse":
            node.args[1:] = [
                ast.Constant(None) if ast.unparse(result) == "NA" else result
                for result in node.args[1:]
            ]
        return self.generic_visit(node)


def standard_spelling(text: str) -> str:
    """Return an expression with Python's operators and spacing, and its names as typed."""
    text, hidden = hide_names(text)
    # Swapped as text, because Python's ^, & and | have another precedence than R's.
    text = _outside_strings(r"\^|\n", {"^": "**", "\n": " "}, text)
    if _needs_r_logic(text):
        text = _outside_strings(r"!=|[&|!]", _R_LOGIC, text).strip()
    tree = _Constants().visit(ast.parse(text, mode="eval"))
    return _outside_strings(r"\b_quoted_\d+", hidden, ast.unparse(tree))
