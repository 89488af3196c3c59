"""The suite is complete: a new argument or public name fails here until it joins or is excused."""

import importlib
import inspect
import pkgutil
from fnmatch import fnmatchcase
from itertools import combinations, product

import pytest
from sklearn.base import BaseEstimator

import skjoint
from tests.conformance.calls import CALLS, NOT_CALLED
from tests.conformance.cases import Fitted
from tests.conformance.covering import RULES, completed
from tests.conformance.exceptions import EXCEPTIONS, matches
from tests.conformance.options import NOT_VARIED, PLAIN, REFUSED, SET_BY, TABLES, holds
from tests.conformance.plan import LAWS, quick_trials
from tests.conformance.studies import draw_study

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PREDICTORS = [level for table in TABLES.values() for level in table["predictor"]]
SUBMODULES = [one.name for one in pkgutil.iter_modules(skjoint.__path__) if one.name[0] != "_"]
MODULES = [skjoint, *(importlib.import_module(f"skjoint.{name}") for name in SUBMODULES)]
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}
ESTIMATORS = {name: kind for name, kind in PUBLIC.items() if hasattr(kind, "fit")}
REGISTERED = {word for name in CALLS for word in name.split(" (")[0].split(", ")}


def unregistered(names):
    excused = [name for name in names if any(fnmatchcase(name, one) for one in NOT_CALLED)]
    return sorted(set(names) - REGISTERED - set(excused))


def test_every_estimator_and_each_of_its_arguments_is_an_option():
    assert set(ESTIMATORS) <= set(PREDICTORS)
    for name, kind in ESTIMATORS.items():
        table = next(table for table in TABLES.values() if name in table["predictor"])
        varied = {*table, *(argument for argument, option in SET_BY.items() if option in table)}
        assert set(inspect.signature(kind).parameters) - varied - set(NOT_VARIED) == set(), name


def test_every_public_function_is_called():
    assert unregistered(set(PUBLIC) - set(ESTIMATORS)) == []


@pytest.mark.parametrize("predictor", PREDICTORS)
def test_every_method_and_fitted_attribute_is_called(predictor):
    case = PLAIN | {"predictor": predictor}
    model = Fitted.to(case, draw_study(case, 60, 0)).model
    names = {name for name in dir(model) if name[0] != "_"}
    names -= {*dir(BaseEstimator), *inspect.signature(type(model)).parameters}
    assert unregistered(names) == []
    # A call that suits only other predictors would leave this one's untried.
    suited = [
        key for key, call in CALLS.items() if predictor in call.needs.get("predictor", [predictor])
    ]
    assert (names & REGISTERED) - {key.split(" (")[0] for key in suited} <= {"features_"}


def test_the_default_run_has_every_allowed_pair_every_call_and_every_law():
    trials = quick_trials()
    for name, table in TABLES.items():
        cases = [trial.case for trial in trials if trial.name.startswith(name)]
        cases = [{option: case[option] for option in table} for case in cases]
        assert not any(holds(rule, case) for rule in RULES for case in cases)
        for one, other in combinations(table, 2):
            seen = {(case[one], case[other]) for case in cases}
            for pair in set(product(table[one], table[other])) - seen:
                assert completed(table, {one: pair[0], other: pair[1]}) is None, (one, other, pair)
    for name, call in CALLS.items():
        assert any(holds(call.needs, one.case) and name not in one.skipped for one in trials), name
    assert {law for trial in trials for law in trial.laws} == set(LAWS)


def test_every_exception_names_a_call():
    for exception in EXCEPTIONS:
        for pattern in exception.calls.split("|"):
            assert any(matches(name, pattern) for name in CALLS), pattern


@pytest.mark.parametrize(("rule", "reason"), REFUSED, ids=["-".join(rule) for rule, _ in REFUSED])
def test_fit_refuses_what_has_no_meaning(rule, reason):
    others = [other for other in RULES if other is not rule]
    table = TABLES[
        "landmarks" if "predictor" in rule else "events" if "causes" in rule else "joint"
    ]
    for levels in product(*rule.values()):
        levels = dict(zip(rule, levels, strict=True))
        case = PLAIN | (completed(table, levels, others) or levels)
        with pytest.raises(ValueError, match=reason):
            Fitted.to(case, draw_study(case, 30, 0))
