"""Imports run one way, and only the intended names are public."""

import ast
import importlib
from pathlib import Path

import pytest

import skjoint

PACKAGE = Path(skjoint.__file__).parent
LAYERS = [
    "_typing", "_messages", "_threads", "_parallel", "_concordance", "_storage",
    "_model", "_engine", "_data", "_formula", "_design",
    "_fitting", "_prediction", "_estimators", "datasets", "metrics", "model_selection", "plotting",
    "__init__",
]  # fmt: skip


def test_no_layer_imports_one_above_it():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("skjoint."):
                assert LAYERS.index(node.module.split(".")[1]) <= LAYERS.index(own), path


@pytest.mark.parametrize("name", ["", ".datasets", ".metrics", ".model_selection", ".plotting"])
def test_public_names_are_listed_and_documented(name):
    module = importlib.import_module(f"skjoint{name}")
    assert {key for key in vars(module) if not key.startswith("_")} - set(LAYERS) == set(
        module.__all__
    )
    assert all(getattr(module, key).__doc__ for key in module.__all__)
