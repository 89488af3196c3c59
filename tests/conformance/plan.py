"""Which cases are fitted, and which laws and calls each one gets."""

import os
from collections import Counter
from dataclasses import replace
from functools import cache
from typing import NamedTuple

from tests.conformance.calls import CALLS, DATA, IS_JOINT, REFIT, SCORE
from tests.conformance.cases import Fitted
from tests.conformance.covering import cost, covering_array
from tests.conformance.laws.closure import closure
from tests.conformance.laws.comparing import explain
from tests.conformance.laws.frequencies import frequencies
from tests.conformance.laws.invariance import each_invariance, invariance, layout_of_the_fit
from tests.conformance.laws.one_number import one_number
from tests.conformance.laws.units import origins, units
from tests.conformance.laws.weights import weights
from tests.conformance.options import PLAIN, TABLES, holds
from tests.conformance.studies import draw_study

ALWAYS = [closure, one_number, invariance]
IN_TURN = [layout_of_the_fit, units, origins, weights, frequencies, each_invariance]
LAWS = ALWAYS + IN_TURN

# In the default run, of the cases that suit a call:
COSTLY_TURNS = 13  # one in so many makes it, if it is costly
REPEAT_TURNS = 5  # one in so many repeats it under the laws that compare, if it is not
ALWAYS_REPEATED = ["summary", "predict_cumulative_incidence", "predict_trajectory"]
QUICK = 2  # the cost of a case that can afford predictions by the thousand

# Cases in which a fault was once found: their levels, seed, size and further laws.
KEPT = {
    "wild-band": ({"family": "poisson", "random": "(1 + time | id)", "link": "shared"}, 56, 60, []),
    "split-offset": ({"offset": True}, 0, 60, [each_invariance]),
    "states-by-age": (
        {"state_col": "state", "entry_col": "entry", "baseline": "spline"},
        3,
        80,
        [origins],
    ),
    "no-errors": (
        {"family": "beta", "mean": "time * sex", "random": "(1 + time || id)", "link": "value"}
        | {"memory": True, "slope": True, "modifier": "time", "hazard": "scale(age) + dose"}
        | {"baseline": "weibull", "intervals": True, "weights": "fractions", "after_event": "keep"},
        37,
        40,
        [],
    ),
}


class Trial(NamedTuple):
    name: str
    case: dict
    seed: int
    size: int
    laws: list
    skipped: frozenset = frozenset()
    made_once: frozenset = frozenset()


def _cases(seed, budget):
    return {
        f"{table}-{seed}-{number:02}": PLAIN | case
        for table, options in TABLES.items()
        for number, case in enumerate(covering_array(options, seed, budget))
    }


def _is_costly(name):
    is_drawn = name.startswith(("plot_", "_")) or "(by default)" in name
    return (
        is_drawn
        or name.startswith(("population_risks", "mediated"))
        or CALLS[name].reads in (SCORE, DATA, REFIT)
    )


def _has_turn(name, n_suited, n_turns):
    # The three routes through a fold are compared with each other, so they share a turn.
    position = 1 if "_dynamic" in name and CALLS[name].reads == REFIT else list(CALLS).index(name)
    return (position - n_suited) % n_turns == 0


def _laws_in_turn(case, turns):
    """Refit every case with counts and some of the others, and simulate some that are quick."""
    if case["weights"] == "counts":
        return [weights]
    is_quick = holds(IS_JOINT, case) and cost(case) <= QUICK
    between = [[frequencies], [each_invariance], [frequencies]] if is_quick else [[]] * 7
    laws = [[layout_of_the_fit], *between[:2], [units], *between[2:], [origins]]
    turns[is_quick] += 1
    return laws[turns[is_quick] % len(laws)]


@cache
def quick_trials():
    """Give every case the cheap laws and calls, and the others in turn."""
    trials = []
    turns = Counter()
    cases = _cases(0, budget=4)
    # A call that suits few cases must still have its turn.
    periods = {
        name: min(COSTLY_TURNS, sum(holds(call.needs, case) for case in cases.values()))
        for name, call in CALLS.items()
    }
    for number, (name, case) in enumerate(cases.items()):
        suited = {call for call in CALLS if holds(CALLS[call].needs, case)}
        costly = set(filter(_is_costly, suited))
        skipped = {call for call in costly if not _has_turn(call, turns[call], periods[call])}
        once = {call for call in suited if not _has_turn(call, turns[call], REPEAT_TURNS)}
        once -= {*costly, *ALWAYS_REPEATED}
        if case["weights"] == "counts" and cost(case) <= QUICK + 1:
            once.clear()
        if case["weights"] == "counts":  # a metric's only chance to meet that law
            skipped -= {call for call in suited if CALLS[call].reads == DATA and call[:4] != "plot"}
        if cost(case) > QUICK:  # one fold is enough, and no resampling is repeated
            skipped |= {"cross_val_predict_dynamic", "compare_dynamic"}
            once |= {call for call in suited if CALLS[call].reads == REFIT}
        turns.update(suited)
        laws = ALWAYS + _laws_in_turn(case, turns)
        # Two fits agree only if the data can tell a lagged value from a slope, which takes more.
        size = 150 if case["memory"] and case["slope"] and weights in laws else 60
        trials.append(Trial(name, case, number, size, laws, frozenset(skipped), frozenset(once)))
    slow = frozenset(name for name in CALLS if _is_costly(name) and "draws" not in name)
    for name, (levels, seed, size, laws) in KEPT.items():
        trials.append(Trial(f"kept-{name}", PLAIN | levels, seed, size, [closure, *laws], slow))
    return trials


def long_trials(seed):
    laws = [law for law in LAWS if law is not invariance]
    cases = enumerate(_cases(seed, budget=6).items())
    return [Trial(name, case, 1000 * seed + number, 150, laws) for number, (name, case) in cases]


def trials():
    """Return the trials that the environment asks for."""
    seeds = [int(seed) for seed in os.environ.get("SKJOINT_LONG", "").split(",") if seed]
    found = [trial for seed in seeds for trial in long_trials(seed)] or quick_trials()
    if names := os.environ.get("SKJOINT_LAWS"):
        laws = [{law.__name__: law for law in LAWS}[name] for name in names.split(",")]
        found = [trial._replace(laws=laws) for trial in found]
    return found


def violations(trial):
    """Fit a case, and yield a sentence for each way in which it breaks a law."""
    fitted = Fitted.to(trial.case, draw_study(trial.case, trial.size, trial.seed))
    for law in trial.laws:
        compares = law.__name__ not in ("closure", "one_number")
        skipped = trial.skipped | trial.made_once if compares else trial.skipped
        try:
            for text in law(replace(fitted, skipped=skipped)):
                yield f"[{law.__name__}] {text}"
        except Exception as error:
            yield f"[{law.__name__}] raises {explain(error)}"
