"""Predicted probabilities, counts and bands agree with what ``simulate`` draws."""

import numpy as np
import pandas as pd

from skjoint import make_target

N_SUBJECTS = 1200
N_BANDS = 300
LEVEL = 0.6
MOST_ERRORS = 4  # standard errors: one comparison in 16,000 goes past it by chance


def _simulated(fitted):
    """Simulate a study without censoring, whose last visit comes just after the landmark.

    Covariates stay as they start, since a prediction holds them, and nobody can leave between
    the landmark and that visit, since a forecast is not given survival to it.
    """
    study = fitted.study
    first = study.visits[study.visits["y"].notna()].drop_duplicates("id")
    people = first.iloc[np.arange(N_SUBJECTS) % len(first)].assign(id=np.arange(N_SUBJECTS))
    times = people["entry"], 1.1, study.landmark, study.landmark + 1e-6
    visits = pd.concat([people.assign(time=time) for time in times]).sort_values(["id", "time"])
    X = visits.rename(columns={"id": study.id_col, "time": study.time_col})
    y = make_target(np.zeros(N_SUBJECTS), np.full(N_SUBJECTS, study.horizon + 0.1))
    X, y = fitted.call("simulate", X, y, random_state=1)
    is_at_risk = y["time"] > study.landmark + 1e-6
    return X[is_at_risk], y[is_at_risk]


def _events(model, X, y, fitted):
    """Yield a name, what happened to each subject by the horizon, and its expectation."""
    study = fitted.study
    ids = X[study.id_col]
    last = y[~ids.duplicated().to_numpy()]
    cause = np.where(last["time"] <= study.horizon, last["event"], 0)
    asked = {"landmark": study.landmark, "times": [study.horizon]}
    if fitted.case["state_col"]:
        state = X[X[study.time_col] <= study.horizon].groupby(study.id_col)["state"].last()
        chances = model.predict_state_probabilities(X, **asked)[..., 0]
        for row, name in enumerate(model.states_[:2]):
            yield f"state {name}", (state == name).to_numpy() & (cause == 0), chances[:, row]
    chances = model.predict_cumulative_incidence(X, **asked)[..., 0]
    for code in range(1, chances.shape[1]):
        yield f"cause {code}", cause == code, chances[:, code]
    is_inside = X[study.time_col].between(study.landmark, study.horizon, inclusive="right")
    counts = X.get("relapse", 0 * ids).where(is_inside, 0).groupby(ids).sum().to_numpy()
    if fitted.case["recurrent"]:
        yield "recurrences", counts, model.predict_expected_events(X, **asked)[:, 0]
    if not fitted.case["causes"]:
        state = X["state"] if fitted.case["state_col"] else 0 * ids
        moves = (is_inside & (state != state.shift())).groupby(ids).any().to_numpy()
        counts = counts * bool(fitted.case["recurrent"])
        risks = model.predict(X, landmark=study.landmark, horizon=study.horizon)
        yield "the next event", moves | (counts > 0), risks


def _measurements(model, X, fitted):
    """Yield a name, and an excess for each subject whose mean must not be above zero."""
    study = fitted.study
    time = study.landmark + 1e-6
    later = X[np.isclose(X[study.time_col], time, rtol=0, atol=1e-8) & X["y"].notna()][:N_BANDS]
    X = X[X[study.id_col].isin(later[study.id_col])]
    table = model.predict_trajectory(
        X, landmark=study.landmark, times=[time], band="measurement", level=LEVEL, n_draws=10
    )
    values = later["y"].to_numpy()
    if fitted.case["family"] == "ordinal":
        values = values == 3
    band = table.xs("y=3" if fitted.case["family"] == "ordinal" else "y", level="marker")
    estimate, lower, upper = band.to_numpy().T
    if fitted.case["known"] != "limits":  # the estimate is then of the value before censoring
        yield "measurements above their forecast", values - estimate
        yield "measurements below their forecast", estimate - values
    # With counts or limits a band's ends have chances of their own.
    tail = (1 - LEVEL) / 2
    yield "measurements above the band", (values > upper) - tail
    yield "measurements below the band", (values < lower) - tail
    yield "too few measurements at the band's top", tail - (values >= upper)
    yield "too few measurements at the band's foot", tail - (values <= lower)


def _z(excess):
    return excess.mean() / max(excess.std() / np.sqrt(len(excess)), 1 / len(excess))


def frequencies(fitted):
    if not fitted.is_joint:
        return  # the others cannot simulate
    X, y = _simulated(fitted)
    for name, happened, expected in _events(fitted.inner, X, y, fitted):
        # The second weighting sees predictions that are right on average, but too alike or apart.
        for what, weight in {"in all": 1, "by risk": expected - expected.mean()}.items():
            if not abs(z := _z((happened - expected) * weight)) < MOST_ERRORS:
                means = f"{happened.mean():.3f} drawn, {expected.mean():.3f} predicted"
                yield f"{name} {what}: z = {z:.1f}; {means}"
    for name, excess in _measurements(fitted.inner, X, fitted) if fitted.case["has_marker"] else []:
        if not (z := _z(excess)) < MOST_ERRORS:
            yield f"{name}: z = {z:.1f}"
