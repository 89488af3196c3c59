"""Changes to the question that must leave the answer as it is.

Each function is a law, and makes the change that the law allows. To save time a call is repeated
under all of them at once, and under each alone only if its answer has moved.
"""

import pickle
from dataclasses import replace
from functools import cache, reduce

import numpy as np
import pandas as pd

from tests.conformance.answers import ONE_FIT, SAME_ARITHMETIC
from tests.conformance.calls import CALLS, COHORT, DATA, FIT, HISTORY, SAMPLE, SCORE, calls_for
from tests.conformance.cases import Fitted
from tests.conformance.exceptions import is_excused
from tests.conformance.laws.comparing import disagreements, disagreements_of_fits

FORMS = ["long", "nested", "polars", "by id"]


def layout(fitted):
    """Row order, the ids, the kind of frame and a row split in two change nothing."""
    study = fitted.study
    rng = np.random.default_rng(study.subjects["time"].argsort().tolist())
    form = str(rng.choice(FORMS))
    measured = study.visits[study.visits["y"].notna()]
    halves = [study.visits.assign(y=np.nan), measured.assign(z=np.nan, relapse=0)]
    visits = pd.concat(halves).sample(frac=1, random_state=rng, ignore_index=True)
    ids = study.subjects.index
    names = {old: f"no. {new}" for old, new in zip(ids, rng.permutation(ids), strict=True)}
    visits["id"] = visits["id"].map(names)
    subjects = study.subjects.rename(index=names)
    return fitted.on(replace(study, visits=visits, subjects=subjects, form=form))


def company(fitted):
    """A prediction depends neither on the other subjects nor on the other times asked for."""
    study = fitted.study
    return fitted.on(replace(study, patients=study.patients[-1:], asked=study.asked[1:2]))


def no_future(fitted):
    """Nothing after the landmark is read."""
    study = fitted.study
    return fitted.on(replace(study, visits=study.visits[study.visits["time"] <= study.landmark]))


def storage(fitted):
    """A stored model answers as before."""
    return replace(fitted.on(fitted.study), model=pickle.loads(pickle.dumps(fitted.model)))


CHANGES = {
    FIT: [storage],
    HISTORY: [storage, no_future, company, layout],
    SCORE: [storage, no_future, layout],
    SAMPLE: [storage, layout],
    COHORT: [storage, layout],
    DATA: [layout],
}


def invariance(fitted, at_once=True):
    @cache
    def changed(*laws):
        return reduce(lambda so_far, law: law(so_far), laws, fitted)

    def moves(name, *laws):
        tolerance = SAME_ARITHMETIC if laws == (storage,) else ONE_FIT
        names = [law.__name__ for law in laws]
        return disagreements(
            names, fitted, changed(*laws), [name], tolerance, is_part=company in laws
        )

    for name in calls_for(fitted, *CHANGES):
        laws = CHANGES[CALLS[name].reads]
        laws = [law for law in laws if not is_excused([law.__name__], name, fitted.case)]
        together = list(moves(name, *laws)) if at_once else []
        if together or not at_once:
            alone = [f"({law.__name__}) {text}" for law in laws for text in moves(name, law)]
            yield from alone or together


def each_invariance(fitted):
    """Make one change at a time, since cutting the future off can hide what another does to it."""
    return invariance(fitted, at_once=False)


def layout_of_the_fit(fitted):
    other = Fitted.to(fitted.case, layout(fitted).study)
    yield from disagreements_of_fits("layout_of_the_fit", fitted, other, calls_for(fitted))
