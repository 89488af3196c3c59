"""Bad input gets a message that names the column, the subjects and the remedy."""

import functools
import io

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from skjoint import (
    AdaptiveQuadrature,
    GLMMJointModel,
    MultivariateJointModel,
    bootstrap,
    make_target,
)
from skjoint._engine.likelihood.evaluation import Problem
from skjoint.datasets import make_joint_data
from skjoint.metrics import auc_scorer
from tests.cases import BILIRUBIN, by_subject
from tests.data.test_inputs import MODELS, every_model, split, table


def put(column, value, subject=4, visit=None):
    def change(frame):
        rows = frame.index[frame["id"] == subject]
        frame = frame.astype({column: object if isinstance(value, str) else float})
        frame.loc[rows if visit is None else rows[visit], column] = value
        return frame

    return change


BAD_VISITS = {
    r"'albumin' has text .*'1,5'.* subject 4.*decimal=','": put("albumin", "1,5", visit=1),
    r"'albumin' has text .*'<0.1'.* subject 4": put("albumin", "<0.1", visit=1),
    r"'age' has text .*'n/a'.* subject 4": put("age", "n/a"),
    r"'age' has text .*years": lambda f: f.assign(age=f["age"].astype(str) + " years"),
    r"'time' holds dates": lambda f: f.assign(time=pd.to_datetime(f["time"], unit="D")),
    r"'time' holds dates or": lambda f: f.assign(time="31/12/2020"),
    r"'id' has no id in the rows labelled": put("id", np.nan, visit=1),
    r"'id' has values that differ only by .*'4 '": put("id", "4 ", visit=1),
    r"'id' holds floats too large": lambda f: f.assign(id=f["id"] + 2.0**60),
    r"'time' is missing or infinite for subject 4": put("time", np.nan, visit=1),
    r"'age' has no value for subject 4": put("age", np.nan),
    r"'age' is infinite for subject 4": put("age", np.inf),
    r"'age' changes over time and has gaps for subject 4": lambda f: put("age", np.nan, visit=1)(
        f.assign(age=f["age"] + f["time"])
    ),
    r"albumin is not finite for subject 4": put("albumin", np.inf, visit=1),
    r"no column 'albumin'. Did you mean 'Albumin '": lambda f: f.rename(
        columns={"albumin": "Albumin "}
    ),
    r"more than one column called 'age'": lambda f: pd.concat([f, f["age"]], axis=1),
}


@pytest.mark.slow
@every_model
def test_bad_visits_in_every_method(name):
    X, y = split(table())
    fitted = clone(MODELS[name]).fit(X, y)
    calls = [
        lambda X: clone(fitted).fit(X, y),
        lambda X: fitted.predict(X),
        lambda X: fitted.score(X, y, landmark=2),
        lambda X: bootstrap(fitted, X, y, 2),
    ]
    for message, change in BAD_VISITS.items():
        for call in calls:
            with pytest.raises(ValueError, match=message):
                call(change(X))


def with_outcome(field, value, rows):
    def change(y):
        y = y.astype([("event", float), ("time", float)])
        y[field][rows] = value
        return y

    return change


@every_model
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y[:-1], "one record per row, or one per subject"),
        (with_outcome("time", 9, 0), "differs between the rows of subject 1"),
        (with_outcome("time", -1, [0, 1]), "negative for subject 1"),
        (with_outcome("time", np.nan, [0, 1]), "missing, infinite or negative for subject 1"),
        (with_outcome("time", np.inf, [0, 1]), "missing, infinite or negative for subject 1"),
        (with_outcome("event", 0, slice(None)), "no events"),
        (with_outcome("event", 3, [0, 1]), "no event of cause 2"),
        (with_outcome("event", 0.5, [0, 1]), "is 0.5 for subject 1"),
        (with_outcome("event", 33, [0, 1]), "at most 32 causes"),
        (lambda y: y[["time", "event"]], "event first"),
        (lambda y: y["time"], "make_target"),
        (lambda y: pd.DataFrame(y).set_axis(np.arange(len(y)) + 1), "index is neither"),
        (
            lambda y: pd.DataFrame(y[:5]).set_axis(pd.Index(range(1, 6), name="id")),
            "no record for subjects 6",
        ),
        (
            lambda y: make_target(y["event"], y["time"] / 12),
            "time units.*another order.*after_event=",
        ),
    ],
)
def test_bad_outcomes(name, change, message):
    X, y = split(table())
    with pytest.raises(ValueError, match=message):
        clone(MODELS[name]).fit(X, change(y))


@pytest.mark.slow
@every_model
def test_measurements_after_the_event(name):
    frame = table()
    late = pd.concat(
        [
            frame,
            frame[:1].assign(time=5.0, albumin=2.0),
            frame[:1].assign(id=999, time=3.0, albumin=2.0),
        ]
    )
    blank = pd.concat([frame, frame[:1].assign(id=999, albumin=np.nan, hepato=np.nan)])
    dropped, kept = (
        clone(MODELS[name]).set_params(after_event=rule).fit(*split(late))
        for rule in ("drop", "keep")
    )
    assert dropped.log_likelihood_ == pytest.approx(
        clone(MODELS[name]).fit(*split(blank)).log_likelihood_, abs=1e-3
    )
    assert kept.log_likelihood_ < dropped.log_likelihood_ - 1


@pytest.mark.parametrize(
    ("marker", "family", "value", "message"),
    [
        ("log(bili)", "gaussian", 0, r"log\(bili\) is not finite for subject 4.*log of a zero"),
        ("platelet", "poisson", -1, "whole numbers.* -1.0 for subject 4"),
        ("platelet", "negbin", 2.5, "whole numbers.* 2.5 for subject 4"),
        ("ast", "gamma", 0, "positive numbers"),
        ("hepato", "binomial", 2, "0 or 1.* 2.0 for subject 4"),
    ],
)
def test_values_that_a_family_cannot_produce(marker, family, value, message, pbc):
    X = put(marker.removeprefix("log(").removesuffix(")"), value, visit=1)(pbc[0])
    with pytest.raises(ValueError, match=message):
        GLMMJointModel(f"{marker} ~ (1 | id)", families=family).fit(X, pbc[1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"survival": "agee"}, "Did you mean 'age'"),
        ({"families": "gausian"}, "Did you mean 'gaussian'"),
        ({"association": "vaule"}, "Did you mean 'value'"),
        ({"covariance": "blocks"}, "Did you mean 'block'"),
        ({"se": "Observed"}, "Did you mean 'observed'"),
        ({"asociation": None}, "Did you mean 'association'"),
        ({"survival": "lg(age)"}, "Did you mean 'log'"),
        ({"markers": "bili ~ (1 | id) + (1 | drug)"}, "one grouping factor"),
        ({"markers": ["bili ~ (1 | id)", "ast ~ (1 | drug)"]}, "one grouping factor"),
        ({"markers": "bili / 10 ~ (1 | id)"}, r"wrap arithmetic in I\(\)"),
        ({"markers": "bili ~ (1 | id) + (time | id)"}, "share a term"),
        ({"markers": None}, "markers must be a formula"),
        ({"families": ["gaussian"] * 2}, "2 entries for 1 markers"),
        ({"families": "poisson", "dispersion": "~ time"}, "no dispersion"),
        ({"survival": "age + one"}, "'one' is constant"),
        ({"survival": "age + time"}, "'time' is constant or changes with time alone"),
        ({"survival": "age + I(12 * age)"}, "collinear with 'age'"),
        ({"survival": "drug", "strata": "drug"}, "within strata, 'drug' is constant"),
        ({"markers": "bili ~ one + (1 | id)"}, "'one' is constant"),
        ({"markers": "bili ~ drug + I(1 - drug) + (1 | id)"}, "collinear with 'Intercept', 'drug'"),
        ({"markers": "one ~ (1 | id)"}, "one is constant"),
        ({"survival": "I(age - age.mean())"}, "depends on the other rows"),
        ({"survival": "sex"}, "'sex' has values that differ only by case.*'F' and 'f '"),
        ({"markers": "bili ~ (1 | id)", "association": "slope"}, "random slope"),
        ({"association": ("latent", "value")}, "adds nothing"),
        ({"markers": "bili ~ (0 + C(id) | id)"}, "at most 64"),
        ({"survival": "C(id):C(hepato):ns(age, 5)", "markers": "bili ~ (1 | id)"}, "2,000 columns"),
        ({"method": AdaptiveQuadrature(100), "dispersion": "~ (time | id)"}, "memory allows"),
        ({"survival": "strata(drug)"}, "Use the argument strata="),
        ({"max_iter": 0}, "max_iter must be a whole number, at least 1"),
    ],
)
def test_bad_models(arguments, message, pbc):
    X = pbc[0].assign(
        one=1.0, hepato=pbc[0]["id"] % 2, sex=np.array(["F", "f ", "m"])[pbc[0]["id"] % 3]
    )
    with pytest.raises(ValueError, match=message):
        GLMMJointModel(BILIRUBIN).set_params(**arguments).fit(X, pbc[1])


def test_an_unseen_level(pbc):
    X = pbc[0].assign(arm=pbc[0]["drug"].map({0: "placebo", 1: "active"}))
    for arguments in ({"survival": "arm"}, {"strata": "arm"}):
        model = MultivariateJointModel(BILIRUBIN, **arguments).fit(X, pbc[1])
        with pytest.raises(
            ValueError, match=r"subject 1, .*arm has the level 'Placebo'.*Did you mean 'placebo'"
        ):
            model.predict(X[:2].assign(arm="Placebo"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lambda f: f.to_csv(index=False, sep=";"), "right sep="),
        (lambda f: f.to_csv(index=False, sep="\t"), "right sep="),
        (lambda f: f.to_csv(index=False, decimal=","), "decimal=','"),
        (lambda f: "PBC trial,,,,,\n" + f.to_csv(index=False), "skiprows="),
        (
            lambda f: f.to_csv(index=False, na_rep="."),
            r"'albumin' has text that is not a number \('.'\)",
        ),
        (
            lambda f: f.assign(id=f["id"].mask(f["id"].duplicated())).to_csv(index=False),
            r"\.ffill\(\)",
        ),
    ],
)
def test_files_that_pandas_defaults_misread(text, message):
    X, y = split(table())
    with pytest.raises(ValueError, match=message):
        clone(MODELS["glmm"]).fit(pd.read_csv(io.StringIO(text(X))), y)


def test_arrays_are_refused_with_the_pipeline_remedy(model, pbc):
    with pytest.raises(TypeError, match="set_output"):
        model.predict(pbc[0].to_numpy())


def test_cells_are_never_evaluated(tmp_path):
    X, y = make_joint_data(100, random_state=0)
    code = f"open({str(tmp_path / 'made')!r}, 'w')"
    X = X.assign(arm=np.where(X["x2"] == 1, code, "{1/0}"), id=code + X["id"].astype(str))
    model = MultivariateJointModel("y ~ time + arm + (1 | id)", "C(arm) + x1").fit(X, y)
    assert ("mean", "y", "arm[T.{1/0}]") in model.params_.index
    assert len(model.predict(X)) == 100
    assert not list(tmp_path.iterdir())


def test_an_interrupted_fit_changes_nothing(model, pbc, monkeypatch):
    X, y = pbc
    fitted, unfitted, before = clone(model).fit(X, y), clone(model), X.copy()
    evaluate, calls = Problem.evaluate, iter(range(100))

    def interrupted(*arguments, **options):
        if next(calls) % 8 == 7:
            raise KeyboardInterrupt
        return evaluate(*arguments, **options)

    monkeypatch.setattr(Problem, "evaluate", interrupted)
    for one in (fitted, unfitted):
        with pytest.raises(KeyboardInterrupt):
            one.fit(X[:900].drop(columns="ast"), y[:900])
    assert fitted.summary().equals(model.summary())
    assert fitted.n_features_in_ == X.shape[1]
    assert vars(unfitted) == vars(clone(model))
    assert X.equals(before)


@pytest.mark.parametrize("twin", ["fe\u0301minin", "féminin\u200b", "féminin\u00a0"])
def test_labels_that_only_look_the_same(twin, pbc):
    X = pbc[0].assign(sex=np.array(["féminin", twin, "masculin"])[pbc[0]["id"] % 3])
    with pytest.raises(ValueError, match="'sex' has values that differ only by"):
        MultivariateJointModel(BILIRUBIN, "sex").fit(X, pbc[1])


def test_time_as_a_label_cannot_enter_the_hazard():
    with pytest.raises(ValueError, match="time cannot be a label here"):
        MultivariateJointModel("y ~ C(time) + (1 | id)", association="value").fit(
            *make_joint_data(random_state=0)
        )


def test_scores_refuse_outcomes_in_another_order(model, pbc):
    reversed_outcomes = by_subject(*pbc)[1][::-1]
    for score in (model.score, functools.partial(auc_scorer(2, 6), model)):
        with pytest.raises(ValueError, match="y in another order"):
            score(pbc[0], reversed_outcomes)


def test_suspicious_results_warn(pbc):
    X, y = pbc
    with pytest.warns(UserWarning, match="If 1 means censored"):
        MultivariateJointModel(BILIRUBIN).fit(X, make_target(y["event"] + 1, y["time"]))
    model = MultivariateJointModel(BILIRUBIN, "I(age / 1e5)").fit(X, y)
    with pytest.warns(UserWarning, match="Use per='sd'"):
        model.hazard_ratios()
    with pytest.warns(UserWarning, match="beyond the last follow-up"):
        model.predict_survival_function(X[:2], landmark=180)
    with pytest.warns(UserWarning, match="Raise max_iter"):
        model.set_params(max_iter=1).fit(X, y)
    with pytest.warns(UserWarning, match="bands may be meaningless"):
        model.predict_interval(X[:2], n_draws=2)
