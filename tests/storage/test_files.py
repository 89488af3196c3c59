"""The JSON files of ``save_model``: whole, without patients, and never code."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skjoint import (
    AdaptiveQuadrature,
    MultivariateJointModel,
    PiecewiseBaseline,
    bootstrap,
    likelihood_ratio_test,
    load_model,
    save_model,
)
from skjoint._storage.json_files import _checksum
from skjoint.datasets import load_pbc
from tests.cases import first_subjects

MARKER = "log(bili) ~ poly(time, 2) + cr(age.10, df=3, constraints='center') + (1 | id)"


@pytest.fixture(scope="module")
def cohort():
    pbc = load_pbc()
    X, y = first_subjects(pbc, 90)
    arm = np.where(X["drug"] == 1, "Ärm", "placebo")
    return X.assign(id="patient-" + X["id"].astype(str), arm=arm, **{"age.10": X["age"] / 10}), y


@pytest.fixture(scope="module")
def model(cohort):
    return MultivariateJointModel(
        {"bilirubin": MARKER},
        "C(arm, contr.sum) + np.sqrt(age) + ifelse(age > 50 & female == 1, 1, 0)",
        association="ns(value, 2)",
        cause_names={1: "death"},
        baseline=PiecewiseBaseline(knots=np.array([2, 5])),
        method=AdaptiveQuadrature(9),
        penalty={"hazard": "auto"},
        random_state=0,
    ).fit(*cohort)


@pytest.fixture
def path(model, tmp_path):
    save_model(model, tmp_path / "model.json")
    return tmp_path / "model.json"


def test_a_loaded_model_answers_as_the_original(model, cohort, path):
    path.write_text(json.dumps(json.loads(path.read_text()), indent=1, sort_keys=True))
    loaded, (X, y) = load_model(path), cohort
    assert "patient-" not in path.read_text()
    assert str(loaded) == str(model)
    assert repr(clone(loaded)) == repr(clone(model))
    assert loaded.score(X, y) == model.score(X, y)
    for method in "predict_interval", "predict_trajectory":
        answers = (getattr(one, method)(X[:20], times=[12], n_draws=4) for one in (loaded, model))
        pd.testing.assert_frame_equal(*answers, check_exact=True)


def test_what_needs_the_training_subjects_says_so(model, cohort, path):
    loaded = load_model(path)
    with pytest.raises(AttributeError, match="needs the training subjects"):
        _ = loaded.random_effects_
    with pytest.raises(ValueError, match="needs the training subjects"):
        bootstrap(loaded, *cohort, 2)
    plain = MultivariateJointModel("albumin ~ (1 | id)").fit(*cohort)
    save_model(plain, path)
    with pytest.raises(ValueError, match="needs the training subjects"):
        likelihood_ratio_test(load_model(path), plain)


@pytest.mark.parametrize("term", ["age.clip(30, 60)", "np.float64(age)", "I(age[:])"])
def test_saving_refuses_other_expressions(term, cohort, tmp_path):
    model = MultivariateJointModel("albumin ~ (1 | id)", term).fit(*cohort)
    with pytest.raises(ValueError, match="cannot be in a saved model"):
        save_model(model, tmp_path / "model.json")
    assert not list(tmp_path.iterdir())


def test_saving_refuses_a_pipelines_steps(model, tmp_path):
    with pytest.raises(ValueError, match="steps and a subclass are code"):
        save_model(make_pipeline(FunctionTransformer(), model), tmp_path / "model.json")


def rewrite(path, old, new):
    """Edit a file as someone would who also mends its checksum."""
    assert old in path.read_text()
    content = json.loads(path.read_text().replace(old, new))
    del content["sha256"]
    path.write_text(json.dumps(content | {"sha256": _checksum(content)}))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"text":"np.sqrt(age)"', '"text":"np.save(\'written\', age)"'),
        ('"text":"np.sqrt(age)"', '"text":"age.to_csv(\'written\')"'),
        ('"text":"np.sqrt(age)"', '"text":"I(age + 9 ** 9 ** 9)"'),
        ("+ np.sqrt(age) +", "+ I([age][0]) +"),
        # A limit without a column is computed as the formula is read.
        ("log(bili) ~", "log(bili) | limits(lower=np.save('written', 1)) ~"),
    ],
)
def test_loading_refuses_them_without_running_them(path, old, new, monkeypatch):
    monkeypatch.chdir(path.parent)
    rewrite(path, old, new)
    with pytest.raises(ValueError, match="cannot be in a saved model"):
        load_model(path)
    assert not list(Path().glob("written*"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"skjoint_format":3', '"skjoint_format":99', "newer version"),
        ('"MultivariateJointModel"', '"bootstrap"', "names no joint model"),
        ('"n_strata":1', '"n_strata":1000000000000', "do not match"),
        ('"dtype":"float64"', '"dtype":"V1000000000"', "unknown type"),
        ('"__type__":"AdaptiveQuadrature"', '"__type__":"save_model"', "malformed"),
        ('"max_iter"', '"predict"', "entries that no model has"),
    ],
)
def test_a_forged_file_gets_a_clear_error(path, old, new, message):
    rewrite(path, old, new)
    with pytest.raises(ValueError, match=message):
        load_model(path)


@pytest.mark.parametrize("text", ["", "[]", "{}", "[" * 10**6, "9" * 10**6, "\x80\x04"], ids=len)
def test_other_files_are_refused(text, tmp_path):
    (tmp_path / "other").write_bytes(text.encode("latin-1"))
    with pytest.raises(ValueError, match="Cannot load a model"):
        load_model(tmp_path / "other")


def test_an_oversized_file_is_not_read(path):
    with path.open("ab") as file:
        file.truncate(2**29)
    with pytest.raises(ValueError, match="larger than 256 MiB"):
        load_model(path)


def test_no_mutation_loads_as_another_model(model, path):
    text, rng, n_refused = path.read_bytes(), np.random.default_rng(0), 0
    for _ in range(200):
        start = rng.integers(len(text))
        stop = start + rng.choice([1, 1, 8, 300, len(text)])
        patch = rng.choice([b"", b"7", b"-", b"null", b'"', b"[]", text[start : stop + 9][:400]])
        path.write_bytes(text[:start] + patch + text[stop:])
        try:
            loaded = load_model(path)
        except ValueError as error:
            n_refused += str(error).startswith("Cannot load a model")
        else:  # as when a digit is added past a number's precision
            assert loaded.summary().equals(model.summary())
    assert n_refused > 185


def test_levels_may_be_the_intervals_of_a_cut(pbc, tmp_path):
    X, y = pbc
    X = X.assign(band=pd.cut(X["age"], [0, 45.5, 60, np.inf]))
    model = MultivariateJointModel([], "band").fit(X, y)
    save_model(model, tmp_path / "model.json")
    found, wanted = (
        one.predict(X, landmark=0, horizon=5)
        for one in (load_model(tmp_path / "model.json"), model)
    )
    np.testing.assert_array_equal(found, wanted)
