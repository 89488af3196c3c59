"""Small cohorts with what a case's options need, drawn without the library's simulators."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from skjoint import make_target
from skjoint.model_selection import nest_visits

LANDMARK = 1.5
TIMES = (1.9, 2.4, 3.0)  # the last is the horizon
N_VISITS = 9
COVARIATES = ["age", "sex", "centre", "clinic", "entry", "dose"]
OF_A_MEASUREMENT = ["y", "z", "trials", "limit", "known"]


class Unit(NamedTuple):
    """A change of units."""

    scale: float = 1.0
    shift: float = 0.0

    def to(self, values):
        return self.scale * values + self.shift

    def back(self, values):
        return (values - self.shift) / self.scale


@dataclass(frozen=True)
class Study:
    """A cohort and the questions to ask of it. A law changes one of these fields."""

    visits: pd.DataFrame
    subjects: pd.DataFrame  # by id; ``original`` is the id before any copying or renaming
    patients: tuple  # the original ids of those to predict for
    sampled: tuple  # and of those to score and to check, a few with each outcome
    id_col: str = "id"
    time_col: str = "time"
    form: str = "long"
    asked: tuple = TIMES
    clock: Unit = Unit()  # noqa: RUF009
    marker: Unit = Unit()  # noqa: RUF009
    covariate: Unit = Unit()  # noqa: RUF009

    @cached_property
    def ids(self):
        return self.visits["id"].unique()

    @cached_property
    def by_subject(self):
        return self.subjects.loc[self.ids].rename_axis(self.id_col)

    @cached_property
    def long(self):
        return self.visits.rename(columns={"id": self.id_col, "time": self.time_col})

    @cached_property
    def X(self):
        if self.form == "nested":
            return nest_visits(self.long, id_col=self.id_col)
        if self.form == "polars":
            import polars

            return polars.from_pandas(self.long)
        return self.long

    @cached_property
    def outcomes(self):
        """One record for each subject."""
        own = self.by_subject
        return make_target(own["event"], own["time"], own.get("left"))

    @property
    def y(self):
        if self.form == "by id":
            return pd.DataFrame(self.outcomes, self.by_subject.index).iloc[::-1]
        if self.form == "nested":
            return self.outcomes
        return self.outcomes[pd.Index(self.ids).get_indexer(self.visits["id"])]

    def column(self, name):
        """Return something that each subject has, such as a weight, as this form would give it."""
        if name not in self.subjects:
            return None
        values = self.by_subject[name]
        return values.iloc[::-1] if self.form == "by id" else values.to_numpy()

    @property
    def landmark(self):
        return self.clock.to(LANDMARK)

    @property
    def horizon(self):
        return self.clock.to(TIMES[-1])

    @property
    def times(self):
        return self.clock.to(np.array(self.asked))

    def only(self, originals):
        """Keep these subjects, and none of their copies."""
        firsts = self.subjects["original"].drop_duplicates()
        kept = firsts.index[firsts.isin(originals)]
        return replace(self, visits=self.visits[self.visits["id"].isin(kept)])

    @cached_property
    def sample(self):
        kept = self.subjects.index[self.subjects["original"].isin(self.sampled)]
        return replace(self, visits=self.visits[self.visits["id"].isin(kept)])

    @cached_property
    def few(self):
        return self.only(self.patients)

    @cached_property
    def one(self):
        return self.only(self.patients[-1:])


def draw_marker(family, has_trials, eta, spread, trials, rng):
    """Draw measurements around a predictor, with a scatter that grows with ``spread``."""
    size = len(eta)
    mean = np.exp(0.7 * eta + 1.2)
    share = expit(eta)
    precision = 12 / spread**2
    mixed = mean * rng.gamma(precision / 4, 4 / precision)
    is_kept = rng.random(size) > expit(2 * np.log(spread) - 1.2)
    proportion = rng.beta(share * precision, (1 - share) * precision).clip(1e-4, 1 - 1e-4)
    draws = {
        "gaussian": lambda: eta + 0.5 * spread * rng.standard_normal(size),
        "student": lambda: eta + 0.4 * spread * rng.standard_t(4, size),
        "gamma": lambda: mixed,
        "beta": lambda: proportion,
        "binomial": lambda: rng.binomial(trials if has_trials else 1, expit(1.7 * eta)),
        "betabinomial": lambda: rng.binomial(trials, proportion),
        "ordinal": lambda: np.digitize(2 * eta + rng.logistic(size=size), [-1.5, 0.3, 2]),
        "poisson": lambda: rng.poisson(mean),
        "negbin": lambda: rng.poisson(mixed),
        "genpois": lambda: rng.poisson(mixed),
        "zip": lambda: rng.poisson(2 * mean) * is_kept,
        "zinb": lambda: rng.poisson(2 * mixed) * is_kept,
    }
    return draws[family]().astype(float)


def _draw_subjects(case, n, rng):
    people = pd.DataFrame(index=pd.RangeIndex(1, n + 1, name="id"))
    people["original"] = people.index
    people["age"] = rng.standard_normal(n)
    people["sex"] = rng.permutation(np.resize(["f", "m"], n))
    people["centre"] = rng.permutation(np.resize(["north", "south"], n))
    people["clinic"] = people.index % 31
    for name, deviation in {"level": 0.8, "trend": 0.3, "spread": 0.4, "other": 0.8}.items():
        people[name] = deviation * rng.standard_normal(n)
    people["frailty"] = 0.7 * rng.standard_normal(n)
    people["entry"] = np.maximum(rng.uniform(-0.5, 1, n), 0) * bool(case["entry_col"])
    log_hazard = people.eval("0.5 * level + 0.7 * trend + 0.3 * age + 0.2 * frailty")
    failure = people["entry"] + rng.exponential(4 * np.exp(-log_hazard))
    end = np.minimum(people["entry"] + 0.5 + rng.exponential(15, n), rng.uniform(4, 4.5, n))
    people["time"] = np.minimum(failure, end)
    people["event"] = (failure < end) * rng.integers(1, max(case["causes"], 1) + 1, n)
    people["event"] *= case["causes"] > 0
    people["group"] = np.lexsort(people[["time", "event"]].to_numpy().T).argsort() % 4  # alike
    # The metrics score these, so that they need no model.
    people["risk"] = expit(log_hazard - 0.7)
    people["rival"] = expit(0.3 * people["age"] - 0.7)
    if case["weights"] == "counts":
        people["weight"] = rng.choice([0.0, 1, 2, 3], n, p=[0.1, 0.4, 0.3, 0.2])
    if case["weights"] == "fractions":
        people["weight"] = rng.uniform(0.4, 2.5, n)
    return people


def _draw_visits(case, people, rng):
    """Draw every planned visit, whether or not the subject lives to it."""
    visits = people.loc[people.index.repeat(N_VISITS)].reset_index()
    size = len(visits)
    number = np.arange(size) % N_VISITS
    time = visits["entry"] + 0.5 * number + (number > 0) * rng.uniform(-0.2, 0.2, size)
    visits["time"] = time
    visits["dose"] = rng.uniform(0, 2, (len(people), 3)).repeat(N_VISITS // 3)
    visits["trials"] = rng.integers(4, 16, size)
    visits["limit"] = rng.choice([-0.9, -0.6], size)
    visits["known"] = rng.uniform(-0.4, 0.4, size)
    eta = visits.eval("level + (trend + 0.1) * time + 0.3 * age + 0.2 * dose - 0.2")
    eta = (eta + visits["known"] * case["offset"]).to_numpy()
    spread = np.exp(visits["spread"].to_numpy() * (case["scatter"] is not None))
    trials = visits["trials"].to_numpy()
    visits["y"] = draw_marker(case["family"], case["known"] == "trials", eta, spread, trials, rng)
    if case["known"] == "limits":
        visits["y"] = np.maximum(visits["y"], visits["limit"])
    eta = visits.eval("other + 0.4 * level").to_numpy()
    second = draw_marker(case["second_marker"] or "gaussian", False, eta, 1.0, trials, rng)
    visits["z"] = np.where((number == 0) | (rng.random(size) < 0.7), second, np.nan)
    return visits[["id", "time", *COVARIATES, *OF_A_MEASUREMENT]]


def _found_at_visits(people, visits, rng):
    """Widen most events of the first cause to the visits around them."""
    is_before = visits["time"] < visits["id"].map(people["time"])
    before = visits[is_before].groupby("id")["time"].max()
    after = visits[~is_before].groupby("id")["time"].min().reindex(people.index)
    is_wide = (people["event"] == 1) & after.notna() & (rng.random(len(people)) < 0.7)
    return people.assign(
        left=before.where(is_wide, people["time"]), time=after.where(is_wide, people["time"])
    )


def _with_events(case, people, visits, last_seen, rng):
    """Give each recurrence and each move a row of its own, on which nothing is measured."""
    rows = [visits.assign(relapse=0)]
    onset = people["entry"] + rng.exponential(2 * np.exp(-0.3 * people["level"]))
    onset = onset.where(onset < last_seen)
    if case["state_col"]:
        rows.append(onset.dropna().rename("time").reset_index().assign(relapse=0))
    if case["recurrent"]:
        span = last_seen - people["entry"]
        rate = 0.6 * np.exp(people["frailty"] + 0.3 * people["level"])
        who = people.index.repeat(rng.poisson(rate * span))
        times = people["entry"][who] + span[who] * rng.random(len(who))
        rows.append(times.rename("time").reset_index().assign(relapse=1))
    visits = pd.concat(rows).sort_values(["id", "time"], ignore_index=True)
    visits[COVARIATES] = visits[COVARIATES].ffill()
    return visits.assign(state=np.where(visits["time"] >= visits["id"].map(onset), "ill", "well"))


def draw_study(case, size, seed):
    """Draw a cohort of ``size`` subjects, and more where there are more to estimate."""
    rng = np.random.default_rng(seed)
    n_hazards = (
        max(case["causes"], 1) * (2 if case["state_col"] else 1) * (2 if case["strata"] else 1)
    )
    if case["modifier"] and "time" in (case["random"] or ""):  # up to four associations
        size += size // 2
    people = _draw_subjects(case, size * (1 + n_hazards) // 2, rng)
    visits = _draw_visits(case, people, rng)
    if case["intervals"]:
        people = _found_at_visits(people, visits, rng)
    last_seen = people.get("left", people["time"])
    is_kept = visits["time"] <= visits["id"].map(last_seen)
    if case["after_event"] != "raise":
        is_late = visits["time"] > visits["id"].map(people["time"])
        is_kept |= is_late & (is_late.groupby(visits["id"]).cumsum() == 1) & (visits["id"] % 4 == 0)
    visits = _with_events(case, people, visits[is_kept], last_seen, rng)
    followed = people[(last_seen > TIMES[1]) & (people.get("weight", 1) > 0)]
    period = np.digitize(last_seen, [LANDMARK, TIMES[-1]])
    sampled = people.groupby([period, people["event"], people.get("weight", period + 1) > 0]).head(
        3
    )
    study = Study(visits, people, tuple(followed.index[:3]), tuple(sampled.index))
    return replace(study, id_col="patient", time_col="years") if case["renamed_columns"] else study
