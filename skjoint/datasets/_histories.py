"""Cohorts with events during follow-up, drawn in closed form and without the fitting code."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from skjoint._data.targets import make_target
from skjoint._design.labels import LEVELS, ordered_index
from skjoint._design.processes import ARROW
from skjoint._estimators.models import MultivariateJointModel
from skjoint._fitting.methods import draw_seed
from skjoint._messages import check_choice, check_number
from skjoint._typing import Array

ByProcess = float | Mapping[str, float] | None

_MARKER = "y ~ time + x + (1 + time | id)"
_MEAN = {"Intercept": 0.0, "time": 0.2, "x": -0.3}
_LOG_VARIANCE = -1.5
_EFFECTS = ["y: Intercept", "y: time"]
_COVARIANCE = np.array([[0.5, 0.02], [0.02, 0.04]])
_VISIT_GAP = 0.5
_MOST_EVENTS = 10_000  # of one subject
_DEATH, _RELAPSE, _STATES = "death", "relapse", ["healthy", "ill"]
# Each process's baseline, coefficient of x and association, in the order in which a fit lists them.
_RECURRENT = {_DEATH: (0.08, 0.3, 0.6), _RELAPSE: (0.4, -0.4, 0.4)}
_ILLNESS_DEATH = {
    "healthy -> death": (0.06, 0.3, 0.4),
    "ill -> death": (0.2, 0.2, 0.6),
    "healthy -> ill": (0.25, -0.4, 0.5),
    "ill -> healthy": (0.3, 0.4, -0.5),
}


def _coefficients(defaults: Mapping[str, tuple[float, ...]], **given: ByProcess) -> pd.DataFrame:
    """Return a row for each process, with the given values in place of the defaults."""
    table = pd.DataFrame(list(defaults.values()), list(defaults), list(given))
    for argument, entry in given.items():
        if entry is None:
            continue
        values = entry if isinstance(entry, Mapping) else dict.fromkeys(defaults, entry)
        for process, value in values.items():
            check_choice(f"key of {argument}", process, defaults)
            check_number(argument, value, 1e-300 if argument == "baseline" else -1e6, 1e6)
            table.loc[process, argument] = float(value)
    return table


@dataclass(frozen=True)
class _Draws:
    x: Array
    effects: Array
    censored_at: Array

    @classmethod
    def draw(
        cls, rng: np.random.Generator, size: int, censoring: float, follow_up: float
    ) -> "_Draws":
        check_number("n_subjects", size, 1, whole=True)
        check_number("censoring", censoring, 0)
        check_number("follow_up", follow_up, 1e-300, 1e4)
        effects = rng.standard_normal((size, 2)) @ np.linalg.cholesky(_COVARIANCE).T
        waits = rng.exponential(size=size) / max(censoring, 1e-200)
        return cls(rng.integers(2, size=size), effects, np.minimum(waits, follow_up))

    @property
    def level(self) -> Array:
        return _MEAN["Intercept"] + _MEAN["x"] * self.x + self.effects[:, 0]

    @property
    def slope(self) -> Array:
        return _MEAN["time"] + self.effects[:, 1]


def _waits(log_hazard: Array, growth: Array, rng: np.random.Generator) -> Array:
    """Draw waits under the hazard exp(log_hazard + growth t); one that fades may never strike."""
    with np.errstate(all="ignore"):
        steady = rng.exponential(size=log_hazard.shape) * np.exp(-log_hazard)
        waits = np.log1p(np.maximum(growth * steady, -1)) / growth
    return np.where(growth == 0, steady, waits)


def _follow(
    subjects: _Draws,
    table: pd.DataFrame,
    moves: list[tuple[int, int]],
    shifts: Array | float,
    rng: np.random.Generator,
) -> tuple[Array, Array, pd.DataFrame]:
    """Return who died, each subject's last time, and the events before it.

    A process leads from one state to another or to the same, or to -1 for death.
    """
    baseline, effect, association = table.to_numpy().T
    origin, target = np.transpose(moves)
    at_zero = np.log(baseline) + np.outer(subjects.x, effect) + shifts
    at_zero += np.outer(subjects.level, association)
    growth, size = np.outer(subjects.slope, association), len(subjects.x)
    now, state, active = np.zeros(size), np.zeros(size, dtype=int), np.arange(size)
    events: list[tuple[Array, Array, Array]] = []
    while len(active):
        if len(events) == _MOST_EVENTS:
            raise ValueError(
                f"Some subjects would have over {_MOST_EVENTS:,} events. Lower the baselines, the "
                "associations or follow_up."
            )
        waits = _waits(at_zero[active] + growth[active] * now[active, None], growth[active], rng)
        waits[origin != state[active, None]] = np.inf
        time = now[active] + waits.min(axis=1)
        is_seen = time < subjects.censored_at[active]
        active, process = active[is_seen], waits.argmin(axis=1)[is_seen]
        now[active], state[active] = time[is_seen], target[process]
        active = active[state[active] >= 0]
        events.append((active, now[active], state[active]))
    columns = map(np.concatenate, zip(*events, strict=True))
    frame = pd.DataFrame(dict(zip(["subject", "time", "state"], columns, strict=True)))
    return state < 0, np.where(state < 0, now, subjects.censored_at), frame


def _rows(
    subjects: _Draws, ends: Array, events: pd.DataFrame, rng: np.random.Generator
) -> tuple[pd.DataFrame, Array, pd.Series]:
    """Return the visits and events in order, their subjects, and the state after each event."""
    counts = np.ceil(ends / _VISIT_GAP).astype(int)
    own = np.repeat(np.arange(len(ends)), counts)
    time = _VISIT_GAP * (np.arange(len(own)) - (np.cumsum(counts) - counts)[own])
    noise = np.exp(_LOG_VARIANCE / 2) * rng.standard_normal(len(own))
    marker = subjects.level[own] + subjects.slope[own] * time + noise
    rows = pd.concat([pd.DataFrame({"subject": own, "time": time, "y": marker}), events])
    rows = rows.sort_values(["subject", "time"], ignore_index=True)
    own = rows["subject"].to_numpy()
    X = pd.DataFrame({"id": own + 1, "time": rows["time"], "x": subjects.x[own], "y": rows["y"]})
    return X, own, rows["state"]


def _truth(
    subjects: _Draws,
    table: pd.DataFrame,
    frailty: Mapping[tuple[str, str, str], float],
    **arguments: Any,
) -> Bunch:
    """Label the parameters as a fit does; ``frailty`` holds those that a frailty adds."""
    values = {("mean", "y", term): value for term, value in _MEAN.items()}
    values["dispersion", "y", "Intercept"] = _LOG_VARIANCE
    values |= {("hazard", name, "x"): table.loc[name, "effect"] for name in table.index}
    for name in table.index:
        values["association", name, "y: value"] = table.loc[name, "association"]
        values |= {label: value for label, value in frailty.items() if label[1] == name}
    for i, j in zip(*np.tril_indices(2), strict=True):
        values["covariance", _EFFECTS[i], _EFFECTS[j]] = _COVARIANCE[i, j]
    values |= frailty
    ids = pd.Index(np.arange(1, len(subjects.x) + 1), name="id")
    return Bunch(
        params=pd.Series(list(values.values()), ordered_index(list(values), LEVELS), name="truth"),
        baseline=table["baseline"],
        random_effects=pd.DataFrame(subjects.effects, ids, _EFFECTS),
        model=MultivariateJointModel(
            _MARKER, "x", association="value", cause_names=[_DEATH], **arguments
        ),
    )


def make_recurrent_data(
    n_subjects: int = 500,
    *,
    baseline: ByProcess = None,
    effect: ByProcess = None,
    association: ByProcess = None,
    frailty_variance: float = 0.5,
    frailty_association: float = 0.7,
    censoring: float = 0.05,
    follow_up: float = 5.0,
    return_truth: bool = False,
    random_state: Any = None,
) -> tuple[Any, ...]:
    r"""Simulate a marker, relapses that recur, and death.

    The marker ``y`` is measured every half unit of time. Its true value is
    :math:`m(t) = b_0 + (0.2 + b_1) t - 0.3 x`, for a binary covariate :math:`x`. With a normal
    frailty :math:`u`, each process has the hazard

    .. math:: \lambda \exp(\gamma x + \alpha m(t) + \phi u).

    Parameters
    ----------
    n_subjects : int, default=500
        The size of the cohort.
    baseline, effect, association : float or dict, optional
        :math:`\lambda`, :math:`\gamma` and :math:`\alpha`, for both processes or by name. They
        default to 0.08, 0.3 and 0.6 for ``"death"``, and to 0.4, -0.4 and 0.4 for ``"relapse"``.
    frailty_variance : float, default=0.5
        The variance of :math:`u`.
    frailty_association : float, default=0.7
        :math:`\phi` for death. It is 1 for a relapse.
    censoring : float, default=0.05
        The rate of exponential censoring.
    follow_up : float, default=5.0
        The time at which everyone left is censored.
    return_truth : bool, default=False
        Whether to return `truth` as well.
    random_state : int, RandomState or Generator, optional
        The seed.

    Returns
    -------
    X : DataFrame
        One row per visit, and one without a marker for each relapse, on which ``relapse`` is 1.
    y : structured ndarray
        Death or censoring, with one record per row of `X`.
    truth : Bunch
        ``params``, labelled as in ``summary()``; ``baseline`` by process; ``random_effects`` by
        id; and ``model``, an unfitted estimator of the true form.

    Examples
    --------
    >>> X, y, truth = make_recurrent_data(200, return_truth=True, random_state=0)
    >>> truth.model.fit(X, y).processes_.tolist()
    ['death', 'relapse']
    """
    table = _coefficients(_RECURRENT, baseline=baseline, effect=effect, association=association)
    check_number("frailty_variance", frailty_variance, 0, 1e6)
    check_number("frailty_association", frailty_association, -1e6, 1e6)
    rng = np.random.default_rng(draw_seed(random_state))
    subjects = _Draws.draw(rng, n_subjects, censoring, follow_up)
    frailty = np.sqrt(frailty_variance) * rng.standard_normal(n_subjects)
    shifts = np.outer(frailty, [frailty_association, 1])
    died, ends, events = _follow(subjects, table, [(0, -1), (0, 0)], shifts, rng)
    X, own, state = _rows(subjects, ends, events, rng)
    X[_RELAPSE] = state.notna().astype(int)
    y = make_target(died, ends)[own]
    if not return_truth:
        return X, y
    name = f"{_RELAPSE}: frailty"
    added = {
        ("association", _DEATH, "frailty"): frailty_association,
        ("covariance", name, name): frailty_variance,
    }
    truth = _truth(subjects, table, added, recurrent=_RELAPSE)
    truth.random_effects[name] = frailty
    return X, y, truth


def make_illness_death_data(
    n_subjects: int = 500,
    *,
    recovery: bool = False,
    baseline: ByProcess = None,
    effect: ByProcess = None,
    association: ByProcess = None,
    censoring: float = 0.05,
    follow_up: float = 5.0,
    return_truth: bool = False,
    random_state: Any = None,
) -> tuple[Any, ...]:
    r"""Simulate a marker in subjects who start healthy, may fall ill, and may die in either state.

    The marker is that of :func:`make_recurrent_data`. Each process has the hazard
    :math:`\lambda \exp(\gamma x + \alpha m(t))`, by default with these values.

    ====================== ======== ====== ===========
    process                baseline effect association
    ====================== ======== ====== ===========
    ``"healthy -> death"`` 0.06     0.3    0.4
    ``"ill -> death"``     0.2      0.2    0.6
    ``"healthy -> ill"``   0.25     -0.4   0.5
    ``"ill -> healthy"``   0.3      0.4    -0.5
    ====================== ======== ====== ===========

    Parameters
    ----------
    n_subjects : int, default=500
        The size of the cohort.
    recovery : bool, default=False
        Whether the ill can become healthy again.
    baseline, effect, association : float or dict, optional
        :math:`\lambda`, :math:`\gamma` and :math:`\alpha`, for all processes or by name.
    censoring, follow_up, return_truth, random_state
        As in :func:`make_recurrent_data`.

    Returns
    -------
    X : DataFrame
        One row per visit, and one without a marker for each move. ``state`` holds from its row on.
    y : structured ndarray
        Death or censoring, with one record per row of `X`.
    truth : Bunch
        As in :func:`make_recurrent_data`.

    Examples
    --------
    >>> X, y, truth = make_illness_death_data(200, return_truth=True, random_state=0)
    >>> truth.model.fit(X, y).states_.tolist()
    ['healthy', 'ill', 'death']
    """
    defaults = dict(list(_ILLNESS_DEATH.items())[: None if recovery else -1])
    table = _coefficients(defaults, baseline=baseline, effect=effect, association=association)
    codes = {name: code for code, name in enumerate([_DEATH, *_STATES], -1)}
    moves = [(codes[start], codes[end]) for start, end in (name.split(ARROW) for name in defaults)]
    rng = np.random.default_rng(draw_seed(random_state))
    subjects = _Draws.draw(rng, n_subjects, censoring, follow_up)
    died, ends, events = _follow(subjects, table, moves, 0.0, rng)
    X, own, state = _rows(subjects, ends, events, rng)
    X["state"] = np.array(_STATES)[state.groupby(own).ffill().fillna(0).astype(int)]
    y = make_target(died, ends)[own]
    return (X, y, _truth(subjects, table, {}, state_col="state")) if return_truth else (X, y)
