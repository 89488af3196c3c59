"""Imports run one way, and only the intended names are public."""

import ast
import importlib
from pathlib import Path

import pytest

import skjoint
from skjoint._model.families import FAMILIES

PACKAGE = Path(skjoint.__file__).parent
LAYERS = [
    "_typing", "_version", "_messages", "_parallel", "_concordance", "_storage",
    "_model", "_engine", "_data", "_formula", "_design",
    "_fitting", "_prediction", "_simulation", "_estimators",
    "datasets", "effects", "metrics", "model_selection", "plotting", "__init__",
]  # fmt: skip


def test_no_layer_imports_one_above_it():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("skjoint."):
                assert LAYERS.index(node.module.split(".")[1]) <= LAYERS.index(own), path


def sources(*layers):
    return [path for layer in layers for path in (PACKAGE / layer).rglob("*.py")]


def nodes(path, kind):
    return [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, kind)]


def test_frames_stop_before_the_engine():
    for path in sources("_model", "_engine"):
        assert "pandas" not in path.read_text("utf-8"), path
    for path in sources("_data", "_formula", "_design"):
        assert "skjoint._engine" not in path.read_text("utf-8"), path


def test_no_family_is_named_outside_its_package():
    names = {*FAMILIES, *(type(family).__name__ for family in FAMILIES.values())}
    for path in sources(*LAYERS[LAYERS.index("_engine") : LAYERS.index("_estimators")]):
        used = {node.value for node in nodes(path, ast.Constant)}
        used |= {node.id for node in nodes(path, ast.Name)} - {"zip"}  # Python's own function
        assert not names & used, path


def test_the_engine_creates_attributes_in_constructors_only():
    def assigned(node):
        found = (one for one in ast.walk(node) if isinstance(one, ast.Attribute))
        stored = (one for one in found if isinstance(one.ctx, ast.Store))
        return {one.attr for one in stored if ast.unparse(one.value) == "self"}

    for path in sources("_model", "_engine"):
        for kind in nodes(path, ast.ClassDef):
            methods = {one.name: one for one in kind.body if isinstance(one, ast.FunctionDef)}
            inits = [methods[name] for name in ("__init__", "__post_init__") if name in methods]
            text = " ".join(map(ast.unparse, inits))
            inits += [method for name, method in methods.items() if f"self.{name}(" in text]
            assert assigned(kind) == set().union(*map(assigned, inits)), kind.name


@pytest.mark.parametrize(
    "name", ["", ".datasets", ".effects", ".metrics", ".model_selection", ".plotting"]
)
def test_public_names_are_listed_and_documented(name):
    module = importlib.import_module(f"skjoint{name}")
    assert {key for key in vars(module) if not key.startswith("_")} - set(LAYERS) == set(
        module.__all__
    )
    assert all(getattr(module, key).__doc__ for key in module.__all__)
