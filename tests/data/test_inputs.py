"""Data as people bring it: each change gives the clean frame's answer, for every estimator."""

import functools
import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import clone

from skjoint import (
    GLMMJointModel,
    HeterogeneousVarianceJointModel,
    MultivariateJointModel,
    bootstrap,
    make_target,
)
from skjoint.datasets import load_pbc
from skjoint.model_selection import SubjectKFold, nest_visits
from tests.cases import first_subjects

MODELS = {
    "multivariate": MultivariateJointModel(
        "albumin ~ time + age + (1 + time | id)", "age + female", association="value"
    ),
    "glmm": GLMMJointModel(
        ["albumin ~ time + (1 | id)", "hepato ~ female + (1 | id)"],
        "age",
        families=["gaussian", "binomial"],
    ),
    "variance": HeterogeneousVarianceJointModel(
        "albumin ~ time + (1 | id)", "age + female", variance="~ age + (1 | id)"
    ),
}
every_model = pytest.mark.parametrize("name", MODELS)


def table():
    X, y = first_subjects(load_pbc(), 90)
    X = X[["id", "time", "age", "female", "albumin", "hepato"]].copy()
    X.loc[::7, "albumin"] = np.nan
    return X.assign(event=y["event"].astype(int), end=y["time"])


def split(frame):
    return frame.drop(columns=["event", "end"]), make_target(frame["event"], frame["end"])


def answers(model, X, y, unit=1):
    """Return results that depend on neither the units nor the order of the subjects."""
    model = pickle.loads(pickle.dumps(clone(model).fit(X, y)))
    landmark = 2.01 * unit
    curves = model.predict_survival_function(X, True, landmark=landmark, times=[5 * unit])
    z = model.summary()["z"]
    slopes = ~z.index.isin(["Intercept"], level="term")
    links = (
        bootstrap(model, X, y, 2, random_state=0).replicates["association"]
        / model.params_["association"]
    )
    return [np.abs(z[slopes]), np.sort(curves[:, 0]), model.score(X, y, landmark=landmark), links]


@functools.cache
def clean(name):
    return answers(MODELS[name], *split(table()))


def assert_clean(name, X, y, model=None, unit=1):
    for got, expected in zip(answers(model or MODELS[name], X, y, unit), clean(name), strict=True):
        np.testing.assert_allclose(got, expected, rtol=2e-3, atol=2e-4)


def first_visit_only(frame):
    return frame.assign(age=frame["age"].mask(frame["id"].duplicated()))


def with_empty_rows(frame):
    return frame.reindex([-1, *frame.index[:50], -2, *frame.index[50:], -3]).assign(notes=None)


def through_csv(frame, **options):
    return pd.read_csv(io.BytesIO(frame.to_csv(index=False, **options).encode("utf-8-sig")))


CHANGES = {
    "shuffled": lambda f: f.sample(frac=1, random_state=0).iloc[:, ::-1],
    "duplicated index": lambda f: f.set_axis(f["id"].to_numpy() % 3),
    "id in the index": lambda f: f.set_index("id"),
    "text ids": lambda f: f.assign(id="P-" + f["id"].astype(str)),
    "float ids": lambda f: f.assign(id=f["id"] + 0.5),
    "categorical ids": lambda f: f.assign(id=pd.Categorical(f["id"], range(500, 0, -1))),
    "ids past 2**53": lambda f: f.assign(id=f["id"] + 2**62),
    "marker times 1e6": lambda f: f.assign(albumin=f["albumin"] * 1e6),
    "marker times 1e-6": lambda f: f.assign(albumin=f["albumin"] * 1e-6),
    "calendar year": lambda f: f.assign(age=f["age"] + 1980),
    "nullable": lambda f: f.convert_dtypes(),
    "arrow": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "float32": lambda f: f.astype("float32"),
    "booleans": lambda f: f.astype({"female": bool, "hepato": "boolean", "event": bool}),
    "numbers as text": lambda f: (
        f.astype(str).replace("nan", " ").assign(age=lambda t: " " + t["age"])
    ),
    "yes and no": lambda f: f.assign(
        hepato=f["hepato"].map({0: "no", 1: "yes"}), female=f["female"].map({0: "f0", 1: "f1"})
    ),
    "categorical": lambda f: f.assign(
        hepato=pd.Categorical(
            f["hepato"].map({0: "normal", 1: "large"}), ["normal", "unused", "large"]
        )
    ),
    "float events": lambda f: f.astype({"event": float}),
    "empty rows": with_empty_rows,
    "first visit only": first_visit_only,
    "spreadsheet": lambda f: through_csv(
        with_empty_rows(f).assign(hepato=f["hepato"].map({0: "FALSE", 1: "TRUE"})),
        lineterminator="\r\n",
        na_rep="#N/A",
    ),
}


@pytest.mark.slow
@every_model
@pytest.mark.parametrize("change", CHANGES)
def test_the_same_answer_as_the_clean_frame(name, change):
    assert_clean(name, *split(CHANGES[change](table())))


@pytest.mark.slow
@every_model
@pytest.mark.parametrize("unit", [365.25, 365.25 * 86400])
def test_time_in_days_or_seconds(name, unit):
    frame = table()
    frame[["time", "end"]] *= unit
    assert_clean(name, *split(frame), unit=unit)


@pytest.mark.slow
@every_model
def test_polars(name):
    X, y = split(CHANGES["yes and no"](table()))
    assert_clean(name, pl.from_pandas(X).with_columns(pl.col("female").cast(pl.Categorical)), y)


@pytest.mark.slow
@every_model
def test_the_forms_of_y(name):
    frame = CHANGES["shuffled"](table())
    X, subjects = split(frame)[0], frame.drop_duplicates("id")
    by_id = subjects.set_index("id")[["event", "end"]].sort_index(ascending=False)
    renamed = np.array(split(subjects)[1].tolist(), [("dead", int), ("years", float)])
    for y in (renamed, by_id, by_id.rename_axis(None), frame[["event", "end"]]):
        assert_clean(name, X, y)


@pytest.mark.slow
@every_model
@pytest.mark.parametrize(
    "names",
    [
        {
            "albumin": "`sérum albumin`",
            "age": "`age.years`",
            "time": "`visit (y)`",
            "id": "`patient no`",
        },
        {"albumin": "log", "age": "C", "female": "class", "hepato": "I", "time": "np"},
    ],
)
def test_awkward_column_names(name, names):
    def rename(text):
        if isinstance(text, list):
            return [rename(one) for one in text]
        for old, new in names.items():
            text = text.replace(old, new)
        return text

    model = clone(MODELS[name])
    formulas = {
        key: rename(value)
        for key, value in model.get_params().items()
        if key in ("markers", "survival", "variance")
    }
    X, y = split(table())
    model.set_params(**formulas, time_col=names["time"].strip("`"))
    assert_clean(
        name, X.rename(columns={old: new.strip("`") for old, new in names.items()}), y, model
    )


def test_columns_named_like_functions_inside_functions(model, pbc):
    X = pbc[0].rename(columns={"bili": "log", "age": "I", "drug": "C"})
    renamed = MultivariateJointModel("log(log) ~ time + (1 + time | id)", "I(I) + C(C)").fit(
        X, pbc[1]
    )
    np.testing.assert_allclose(renamed.params_, model.params_, rtol=1e-6)


@pytest.mark.parametrize(
    ("no", "yes"), [("no", "yes"), ("nein", "ja"), ("negative", "Positive"), ("absent", "present")]
)
def test_the_summary_says_which_level_is_one(no, yes):
    X, y = split(table())
    model = clone(MODELS["glmm"]).fit(X.assign(hepato=X["hepato"].map({0: no, 1: yes})), y)
    assert model.params_["mean", f"hepato={yes}", "Intercept"] > 0


def as_arrow(frame):
    return pytest.importorskip("pyarrow").Table.from_pandas(frame, preserve_index=False)


def as_polars(frame):
    ordered = frame.select_dtypes("category")
    return pl.DataFrame({name: column.tolist() for name, column in frame.items()}).cast(
        {name: pl.Enum(list(column.cat.categories)) for name, column in ordered.items()}
    )


FORMS = {
    "pandas": lambda frame: frame,
    "arrow": as_arrow,
    "arrow in pandas": lambda frame: as_arrow(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": as_polars,
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_ordered_categories_keep_their_order(form):
    X, y = first_subjects(load_pbc(), 90)
    grade = np.digitize(X["bili"], [1, 3])
    X = X[["id", "time", "albumin"]].assign(
        grade=pd.Categorical.from_codes(grade, ["lo", "mid", "hi"], ordered=True), up=grade >= 1
    )
    marker = "albumin ~ time + (1 | id)"
    expected = MultivariateJointModel(marker, "up").fit(X, y)
    model = MultivariateJointModel(marker, "I(grade >= 'mid')")
    for data in [(FORMS[form](X), y), nest_visits(FORMS[form](X), y)]:
        np.testing.assert_allclose(model.fit(*data).params_, expected.params_, rtol=1e-4)
    one = X[X["id"] == 1]
    for grades in (one["grade"], one["grade"].astype(str), pd.Categorical(list(one["grade"]))):
        found = model.predict(FORMS[form](one.assign(grade=grades)))
        np.testing.assert_allclose(found, expected.predict(one), rtol=1e-4)
    with pytest.raises(ValueError, match="'grade' has the level 'high'"):
        model.predict(one.assign(grade="high"))


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_unused_lists_and_records_do_no_harm(form):
    X, y = split(table())
    extra = FORMS[form](
        X.assign(
            notes=[["a"] * (1 + row % 3) for row in range(len(X))],
            doses=[[1.0] * (row % 3) for row in range(len(X))],
            record=[{"a": row, "b": "x"} for row in range(len(X))],
        )
    )
    model = clone(MODELS["multivariate"])
    expected = model.fit(X, y).predict(X)
    for data, target in [(extra, y), nest_visits(extra, y)]:
        np.testing.assert_allclose(model.fit(data, target).predict(data), expected, atol=1e-8)
    folds = [[test.tolist() for _, test in SubjectKFold(3).split(data, y)] for data in (X, extra)]
    assert folds[0] == folds[1]


def test_strata_whose_labels_print_alike_stay_apart():
    X, y = split(table())
    odd = X["id"] % 2 == 1
    X = X.assign(odd=odd, a=np.where(odd, "x | y", "x"), b=np.where(odd, "z", "y | z"))
    first, second = (
        MultivariateJointModel("albumin ~ time + (1 | id)", "age", strata=strata).fit(X, y)
        for strata in ("odd", ["a", "b"])
    )
    np.testing.assert_allclose(first.log_likelihood_, second.log_likelihood_)


@pytest.mark.parametrize("column", ["id", "time"])
def test_a_missing_id_or_time_column_names_its_argument(column):
    X, y = split(table())
    with pytest.raises(ValueError, match=f"{column}_col="):
        clone(MODELS["multivariate"]).fit(X.rename(columns={column: "other"}), y)
