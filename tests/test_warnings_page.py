"""docs/warnings.md quotes every warning of the package, and none that is gone."""

import ast
from pathlib import Path

ROOT = Path(__file__).parents[1]
# Each text that these functions return is a warning of its own.
WRITERS = {"caution", "_why_not_converged", "_describe_extrapolation", "_describe_unseen_past"}
# Calls that only pass on a text from elsewhere.
RELAYS = {
    ("_parallel.py", "run_all"),
    ("fit_warnings.py", "_warn_of_families"),
    ("hazard_review.py", "_warn_of_unmeasured_times"),
}


def literal_text(node):
    """Join an expression's strings, without the values that an f-string fills in."""
    if isinstance(node, ast.Constant):
        return node.value if isinstance(node.value, str) else ""
    if isinstance(node, ast.FormattedValue):
        return "…"
    return "".join(literal_text(child) for child in ast.iter_child_nodes(node))


def messages_of(function):
    nodes = list(ast.walk(function))
    assigned = {ast.unparse(n.targets[0]): n.value for n in nodes if isinstance(n, ast.Assign)}
    for node in nodes:
        if isinstance(node, ast.Call) and ast.unparse(node.func) in {"warn", "warnings.warn"}:
            yield literal_text(assigned.get(ast.unparse(node.args[0]), node.args[0]))
        elif isinstance(node, ast.Return) and function.name in WRITERS and literal_text(node):
            prefix = "The fit did not converge: " if function.name == "_why_not_converged" else ""
            yield prefix + literal_text(node)


def package_messages():
    for path in ROOT.glob("skjoint/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            is_caller = isinstance(node, ast.FunctionDef) and node.name != "warn"
            if is_caller and (path.name, node.name) not in RELAYS:
                # The reasons that complete this opening are checked one by one.
                yield from set(messages_of(node)) - {"The fit did not converge: …"}


def is_quoted(message, quote):
    return all(words.strip() in message for words in quote.split("…"))


def test_the_page_and_the_package_have_the_same_warnings():
    lines = (ROOT / "docs" / "warnings.md").read_text("utf-8").splitlines()
    quotes = [line.removeprefix("> ") for line in lines if line.startswith("> ")]
    messages = list(package_messages())
    assert messages
    assert [m for m in messages if not any(is_quoted(m, q) for q in quotes)] == []
    assert [q for q in quotes if not any(is_quoted(m, q) for m in messages)] == []
