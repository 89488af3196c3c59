"""A new kind of association needs only its class and its registration."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from skjoint import MultivariateJointModel
from skjoint._design.associations import ASSOCIATIONS
from skjoint._design.associations.base import Association
from tests.cases import BILIRUBIN, first_subjects
from tests.design.test_rich_hazards import BY_ALBUMIN, with_albumin
from tests.engine.test_brute_force import assert_matches_oracle
from tests.oracle import Oracle


class Delayed(Association):
    """The mean one unit of time ago, with the covariates of that time."""

    name = "delayed"
    looks_back = True

    def apply(self, course, times):
        return course.at(np.maximum(times - 1, 0))

    def carry(self, within, segments):
        def delayed(segment, times):
            while (too_late := segments.start[segment] >= np.maximum(times - 1, 0)).any():
                segment = segment - too_late
            return within(segment, times)

        return delayed


class Change(Association):
    """The change since time 0 in a subject's deviation from the mean."""

    name = "change"
    drops_constants = True

    def signals(self, mean, dispersion):
        return [replace(mean, fixed=None)]

    def apply(self, course, times):
        return course.at(times) - course.at(0 * times)


@pytest.fixture(autouse=True)
def _register(monkeypatch):
    for kind in (Delayed, Change):
        monkeypatch.setitem(ASSOCIATIONS, kind.name, kind)


def delayed_hazard(past, t, b, p, g):
    visits, then = past["visits"], np.maximum(t - 1, 0)
    albumin = visits["albumin"].to_numpy()[np.maximum(np.searchsorted(visits["time"], then) - 1, 0)]
    return g[0] * (p[0] + b[0] + p[1] * then + (p[2] + b[1]) * albumin)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Time 9 is beyond")
def test_a_new_kind_that_looks_back_equals_a_brute_force_integral(pbc):
    X, y = first_subjects(pbc, 100)
    model = MultivariateJointModel(BY_ALBUMIN, association="delayed").fit(X, y)
    model = pickle.loads(pickle.dumps(model))
    assert list(model.params_["association", "event"].index) == ["log(bili): delayed"]
    assert_matches_oracle(model, Oracle(model, with_albumin, delayed_hazard), X, y)


def test_a_new_kind_reads_only_the_columns_of_its_signals(pbc):
    X, y = first_subjects(pbc, 100)
    # Two albumins at one time are refused only if the hazard reads that column.
    X = X.assign(time=np.floor(X["time"]))
    marker = "log(bili) ~ time + albumin + (time | id)"
    assert MultivariateJointModel(marker, association="change", se=None).fit(X, y).converged_
    with pytest.raises(ValueError, match="'albumin' has two values at one time"):
        MultivariateJointModel(marker, association="delayed").fit(X, y)


def test_a_new_kind_is_checked_against_the_other_terms(pbc):
    with pytest.raises(ValueError, match=r"change' cannot be estimated.*latent"):
        MultivariateJointModel(
            "log(bili) ~ time + (0 + time | id)", association=("latent", "change")
        ).fit(*pbc)
    with pytest.raises(ValueError, match="repeats a term"):
        MultivariateJointModel(BILIRUBIN, association=("change", "change")).fit(*pbc)
