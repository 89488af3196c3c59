"""From a case's levels to an estimator, and a fitted one that remembers its answers."""

import inspect
import re
from dataclasses import dataclass, field, replace

import pandas as pd
from sklearn.model_selection import GroupShuffleSplit
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from sksurv.ensemble import GradientBoostingSurvivalAnalysis

import skjoint
from tests.conformance.options import JOINT, PLAIN
from tests.conformance.studies import Study

# One fold, of whole groups, so that it costs one fit and a subject's copies stay together.
ONE_FOLD = GroupShuffleSplit(1, test_size=1, random_state=0)
SHORT_MCEM = skjoint.MonteCarloEM(
    "sobol", n_draws=32, max_draws=128, burn_in=10, absolute_tol=0.02, relative_tol=0.02
)
SHAPES = {None: "{0}", "square": "{0} + I({0}^2)", "expit": "expit({0})", "spline": "ns({0}, 2)"}
PENALTIES = {"both blocks": {"association": 2, "hazard": "auto"}}


def describe(case):
    """Name the levels that are not the plain ones."""
    return ", ".join(f"{name}={level!r}" for name, level in case.items() if level != PLAIN[name])


def _formula(text, study):
    if text is None:
        return None
    return re.sub(r"\bid\b", study.id_col, re.sub(r"\btime\b", study.time_col, text))


def _markers(case):
    if not case["has_marker"]:
        return []
    left = {None: "y", "trials": "y | trials(trials)", "limits": "y | limits(lower=limit)"}
    terms = [case["mean"], case["offset"] and "offset(known)", case["random"]]
    first = f"{left[case['known']]} ~ {' + '.join(filter(None, terms))}"
    return [first, "z ~ time + (1 | id)"] if case["second_marker"] else [first]


def _association(case, study):
    term = case["link"]
    if case["memory"]:
        term += f"({'lag' if term == 'value' else 'half_life'}={0.75 * study.clock.scale})"
    shaped = SHAPES[case["shape"]].format(term)
    terms = [shaped, case["slope"] and "slope", case["modifier"] and f"{term}:{case['modifier']}"]
    return _formula(" + ".join(filter(None, terms)), study)


def _by_process(case, first, others):
    """Give the first cause one entry, and every other process another."""
    keys = [case["causes"] == 2 and 2, case["state_col"] and "well -> ill", case["recurrent"]]
    keys = list(filter(None, [case["causes"] and 1, *keys]))
    return {keys[0]: first} | dict.fromkeys(keys[1:], others)


def _construct(name, case, study, **arguments):
    """Call a constructor with those of the options and arguments that it takes."""
    kind = getattr(skjoint, name)
    arguments = case | {"id_col": study.id_col, "time_col": study.time_col} | arguments
    if case["named_causes"]:
        arguments["cause_names"] = ["death", "transplant"][: max(case["causes"], 1)]
    if case["default_window"]:
        arguments |= {"landmark": study.landmark, "horizon": study.horizon}
    taken = inspect.signature(kind).parameters
    return kind(**{name: value for name, value in arguments.items() if name in taken})


def _joint_model(name, case, study):
    markers = [_formula(text, study) for text in _markers(case)]
    scatter = [_formula(case["scatter"], study), None][: len(markers)]
    association = [_association(case, study), "latent"][: len(markers)]
    survival = case["hazard"]
    association = association or "latent"  # the default, which a model without markers ignores
    if case["by_process"]:
        association = _by_process(case, association, None)
        survival = _by_process(case, survival, "age")
    return _construct(
        name,
        case,
        study,
        markers=markers,
        families=[case["family"], case["second_marker"]][: len(markers)] or "gaussian",
        dispersion=scatter or None,
        variance=scatter or None,
        association=association,
        survival=survival,
        penalty=PENALTIES.get(case["shrinkage"], case["shrinkage"]),
        method=SHORT_MCEM if case["algorithm"] == "mcem" else case["algorithm"],
        max_iter=500 if case["algorithm"] == "auto" else 80,  # the others can crawl
        random_state=0,
    )


def _predictor(case, study):
    if case["predictor"] in JOINT["predictor"]:
        return _joint_model(case["predictor"], case, study)
    joint = _joint_model("GLMMJointModel", case, study)
    landmarks = [study.clock.to(1.1), study.landmark]
    boosting = GradientBoostingSurvivalAnalysis(n_estimators=5, max_depth=1, random_state=0)
    rival = _construct(
        "LandmarkModel",
        case,
        study,
        columns=["y", "age", "sex"],
        estimator=boosting if case["learner"] == "boosting" else None,
        features=joint if case["predictor"].endswith("features") else None,
        landmarks=landmarks,
    )
    if case["predictor"] != "StackedModel":
        return rival
    if case["intervals"]:  # which a landmark model refuses
        rival = _joint_model("GLMMJointModel", case | {"hazard": None}, study)
    return _construct(
        "StackedModel",
        case,
        study,
        estimators={"joint": joint, "rival": rival},
        landmarks=landmarks,
        windows=study.horizon - study.landmark,
        cv=ONE_FOLD if case["folds"] == "by group" else 2,
    )


def _negate_age(X):
    """Change a covariate, so that a route which skips the Pipeline's step gives another answer."""
    return X.assign(age=-X["age"]) if isinstance(X, pd.DataFrame) else X.with_columns(-X["age"])


def build(case, study):
    """Return the case's estimator, not yet fitted."""
    model = _predictor(case, study)
    if not case["pipeline"]:
        return model
    return Pipeline([("step", FunctionTransformer(_negate_age)), ("model", model)])


@dataclass(frozen=True)
class Fitted:
    """A case's fitted estimator, and the study to ask it about."""

    case: dict
    study: Study
    model: object
    skipped: frozenset = frozenset()  # calls that are left to other cases
    answers: dict = field(default_factory=dict)

    @classmethod
    def to(cls, case, study):
        given = {"sample_weight": study.column("weight")}
        if case["predictor"] == "StackedModel" and case["folds"] == "by group":
            given["groups"] = study.column("group")
        prefix = "model__" if case["pipeline"] else ""
        given = {prefix + name: value for name, value in given.items() if value is not None}
        return cls(case, study, build(case, study).fit(study.X, study.y, **given))

    def on(self, study):
        """Return the same fit, to be asked about another study."""
        return replace(self, study=study, answers={})

    @property
    def inner(self):
        return self.model[-1] if self.case["pipeline"] else self.model

    @property
    def is_joint(self):
        return self.case["predictor"] in JOINT["predictor"]

    @property
    def has_maximum(self):
        """Say whether the fit reached a maximum. A published algorithm may stop without one."""
        if not self.is_joint:
            return True
        has_no_errors = self.case["se"] and self.inner.summary()["se"].isna().all()
        return self.inner.converged_ and not has_no_errors

    @property
    def cause(self):
        """The last cause, by its name if it has one."""
        code = max(self.case["causes"], 1)
        return ["death", "transplant"][code - 1] if self.case["named_causes"] else code

    def seen(self, X):
        """Return a frame as the predictor sees it, after any Pipeline's steps."""
        return self.model[:-1].transform(X) if self.case["pipeline"] else X

    def call(self, method, X, *arguments, **options):
        """Call a method that takes X, through the Pipeline if that passes its options on."""
        if hasattr(self.model, method) and not (method == "score" and options):
            return getattr(self.model, method)(X, *arguments, **options)
        return getattr(self.inner, method)(self.seen(X), *arguments, **options)
