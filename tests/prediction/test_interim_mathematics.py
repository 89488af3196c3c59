"""Recurrent events and multi-state histories, against calculations that share no code with them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.stats import norm
from statsmodels.duration.hazard_regression import PHReg

from skjoint import MultivariateJointModel, PiecewiseBaseline, make_target
from skjoint.datasets import make_illness_death_data, make_recurrent_data

STATES = ["healthy", "ill"]
MARKER = "y ~ time + (1 | id)"
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def multi_state(survival=None, association=None, **arguments):
    return MultivariateJointModel(
        MARKER, survival, association=association, state_col="state", se=None, **arguments
    )


def spells(X, y):
    """Return a row for each stay in a state. It ends in a state, in 1 + a cause, or in -1."""
    rows = X.assign(origin=X["state"].map(STATES.index), cause=y["event"] * 1, end=y["time"])
    rows = rows[rows["origin"] != rows.groupby("id")["origin"].shift()]
    following = rows.groupby("id")[["time", "origin"]].shift(-1)
    last = (rows["cause"] + 1).where(rows["cause"] > 0, -1)
    rows = rows.assign(
        start=np.maximum(rows["time"], rows.get("entry", 0)),
        stop=following["time"].fillna(rows["end"]),
        target=following["origin"].fillna(last).astype(int),
    )
    return rows[rows["stop"] > rows["start"]]


def aalen_johansen(stays, landmark, times):
    """Return the (times, from, to) product of I + dA."""
    start, stop, origin, target = (
        stays[c].to_numpy() for c in ["start", "stop", "origin", "target"]
    )
    weight, size = stays["weight"].to_numpy(), target.max() + 1
    jumps, products = np.unique(stop[(target >= 0) & (stop > landmark)]), [np.eye(size)]
    for time in jumps:
        step = np.eye(size)
        for at in np.flatnonzero((stop == time) & (target >= 0)):
            at_risk = weight[(origin == origin[at]) & (start < time) & (stop >= time)].sum()
            step[origin[at], [origin[at], target[at]]] += np.array([-1, 1]) * weight[at] / at_risk
        products.append(products[-1] @ step)
    return np.array(products)[np.searchsorted(jumps, times, "right")]


def newcomers(**columns):
    """Return a subject in each state, seen once."""
    return pd.DataFrame({"id": [-1, -2], "time": 0.0, "y": 0.3, "x": 1, "state": STATES} | columns)


def with_entry(X, y, latest=1.5):
    X = X.assign(entry=latest * (X["id"] % 7) / 6)
    kept = (y["time"] > X["entry"]).to_numpy()
    return X[kept], y[kept]


def on_a_lattice(X, y):
    """Round the times up, so that events tie, and leave out subjects with two at one time."""
    X, end = X.assign(time=np.ceil(X["time"] * 16) / 16), np.ceil(y["time"] * 16) / 16
    clash = X.duplicated(["id", "time"]) | (X["time"] == end)
    kept = ~clash.groupby(X["id"]).transform("any").to_numpy()
    return X[kept], make_target(y["event"], end)[kept]


@pytest.mark.parametrize("case", ["plain", "causes, entry, weights", "ties", "many times"])
def test_state_probabilities_are_aalen_johansen(case):
    size, arguments = 1500 if case == "many times" else 200, {}
    X, y = make_illness_death_data(size, recovery=case != "plain", random_state=0)
    X["weight"] = 1.0
    if "entry" in case:
        X, y = with_entry(X, make_target(y["event"] * (1 + X["id"] % 2), y["time"]))
        X, arguments = X.assign(weight=0.5 + X["id"] % 3), {"entry_col": "entry"}
    if case == "ties":
        X, y = on_a_lattice(X, y)
    model = multi_state(**arguments).fit(X, y, sample_weight=X["weight"].to_numpy())
    new, times = newcomers(entry=0.0), [2, 3.3, 4.5]
    for landmark in (0, 1.5, [0.7, 1.9]):
        found = model.predict_state_probabilities(new, landmark=landmark, times=times)
        for state, own in enumerate(np.broadcast_to(landmark, 2)):
            expected = aalen_johansen(spells(X, y), own, times)[:, state].T
            assert_allclose(found[state], expected, atol=1e-8)
        curves = model.predict_cumulative_incidence(new, landmark=landmark, times=times)
        assert_allclose(curves[:, 1:], found[:, 2:], atol=1e-10)


def test_without_association_the_processes_are_separate_cox_models():
    X, y = make_illness_death_data(300, recovery=True, random_state=1)
    model = multi_state("x", tol=1e-6, cause_names=["death"]).set_params(se="observed").fit(X, y)
    table, stays, names = model.summary().loc["hazard"], spells(X, y), [*STATES, "death"]
    for process in model.processes_:
        origin, target = map(names.index, process.split(" -> "))
        own = stays[stays["origin"] == origin]
        # statsmodels counts a subject as at risk at the very time of its entry.
        entry = own["start"].to_numpy() + 1e-10
        cox = PHReg(own["stop"], own[["x"]], (own["target"] == target).to_numpy(), entry).fit()
        found = table.loc[(process, "x"), ["estimate", "se"]].to_numpy(float)
        assert_allclose(found, [cox.params[0], cox.bse[0]], atol=1e-4)


def generator(model, rates):
    """Put (processes, ...) rates into (..., from, to) matrices whose rows sum to zero."""
    names = list(model.states_)
    matrix = np.zeros((*np.shape(rates)[1:], len(names), len(names)))
    for process, rate in zip(model.processes_, rates, strict=True):
        origin, target = map(names.index, process.split(" -> "))
        matrix[..., origin, target] += rate
        matrix[..., origin, origin] -= rate
    return matrix


@pytest.mark.parametrize("rate", [0.3, 3, 30])
def test_constant_hazards_give_the_matrix_exponential(rate):
    moves = {"healthy -> ill": rate, "ill -> healthy": 2 * rate}
    X, y = make_illness_death_data(60, recovery=True, baseline=moves, random_state=2)
    model = multi_state(baseline=PiecewiseBaseline(knots=[]), tol=1e-6).fit(X, y)
    stays, names, rates = spells(X, y), list(model.states_), []
    for process in model.processes_:
        origin, target = map(names.index, process.split(" -> "))
        own = stays[stays["origin"] == origin]
        rates.append((own["target"] == target).sum() / (own["stop"] - own["start"]).sum())
    times = np.array([1.05, 1.5, 4, 12])
    expected = expm(generator(model, rates) * (times - 1)[:, None, None])[:, :2]
    found = model.predict_state_probabilities(newcomers(), landmark=1, times=times)
    assert_allclose(found, expected.transpose(1, 2, 0), atol=1e-4)
    assert_allclose(found.sum(axis=1), 1, atol=1e-12)


def weibull(params, process, time):
    """Return the baseline hazard and its integral."""
    scale, shape = np.exp(params["baseline", process].to_numpy())
    return scale * shape * np.maximum(time, 1e-300) ** (shape - 1), scale * time**shape


def test_weibull_hazards_with_an_association_solve_the_forward_equations():
    X, y = make_illness_death_data(200, recovery=True, random_state=3)
    model = multi_state("x", "value", baseline="weibull").fit(X, y)
    params, times = model.params_, [1, 3, 7]
    (intercept, slope), noise = params["mean"], np.exp(params["dispersion"].iloc[0])
    variance = 1 / (1 / params["covariance"].iloc[0] + 1 / noise)
    levels = intercept + variance * (0.3 - intercept) / noise + np.sqrt(variance) * NODES[15:-15]
    effects, associations = params["hazard"].to_numpy(), params["association"].to_numpy()
    scale, shape = np.exp(params["baseline"].to_numpy()).reshape(-1, 2).T

    def rates(time):
        relative = np.exp(effects[:, None] + np.outer(associations, levels + slope * time))
        return generator(model, (scale * shape * time ** (shape - 1))[:, None] * relative)

    def forward(time, chances):
        return (chances.reshape(-1, 3, 3) @ rates(time)).ravel()

    start, landmark = np.tile(np.eye(3).ravel(), len(levels)), 1e-6
    paths = solve_ivp(forward, (landmark, 7), start, t_eval=times, rtol=1e-7, atol=1e-9).y
    expected = np.tensordot(WEIGHTS[15:-15], paths.reshape(-1, 3, 3, 3), 1)[:2]
    found = model.predict_state_probabilities(newcomers(), landmark=landmark, times=times)
    assert_allclose(found, expected, atol=1e-4)


class FrailtyOracle:
    """A Weibull frailty model with a shared intercept, on a plain grid over both effects."""

    def __init__(self, params):
        self.params, axis = params, np.linspace(-6.5, 6.5, 53)
        first, second = (values.ravel() for values in np.meshgrid(axis, axis))
        self.prior = norm.pdf(first) * norm.pdf(second) * (axis[1] - axis[0]) ** 2
        deviations = np.sqrt(params["covariance"].to_numpy())
        self.intercept, frailty = deviations[0] * first, deviations[1] * second
        on_death, on_frailty, on_relapse = params["association"]
        self.shifts = {
            "death": on_death * self.intercept + on_frailty * frailty,
            "relapse": on_relapse * self.intercept + frailty,
        }

    def relative(self, process, rows):
        return np.exp(
            self.params["hazard", process, "x"] * rows["x"].iloc[0] + self.shifts[process]
        )

    def survival(self, rows, time):
        integral = weibull(self.params, "death", np.asarray(time))[1]
        return np.exp(-np.multiply.outer(integral, self.relative("death", rows)))

    def history(self, rows, entry, end):
        """Return the prior times the density of the markers and of the relapses in (entry, end]."""
        params, visits = self.params, rows.dropna(subset="y")
        residuals = (visits["y"] - np.polyval(params["mean"].iloc[::-1], visits["time"])).to_numpy()
        noise = np.exp(params["dispersion"].iloc[0])
        squares = ((residuals[:, None] - self.intercept) ** 2).sum(axis=0)
        density = np.exp(-squares / noise / 2) / (2 * np.pi * noise) ** (len(visits) / 2)
        times, relative = rows["time"][rows["relapse"] == 1], self.relative("relapse", rows)
        density *= weibull(params, "relapse", times)[0].prod() * relative ** len(times)
        exposure = weibull(params, "relapse", end)[1] - weibull(params, "relapse", entry)[1]
        return self.prior * density * np.exp(-exposure * relative)


def frailty_model(**arguments):
    arguments = {"baseline": "weibull", "se": None, "cause_names": ["death"]} | arguments
    return MultivariateJointModel(MARKER, "x", recurrent="relapse", **arguments)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["plain", "entrants", "population", "intervals"])
def test_the_frailty_likelihood_is_the_brute_force_integral(case):
    X, y = make_recurrent_data(60, baseline={"death": 0.15}, random_state=4)
    is_late = case in ("entrants", "population")
    X, y = with_entry(X, y, 1.5 * is_late)
    kept = ((X["relapse"] == 0) | (X["time"] > X["entry"])).to_numpy()
    X, y = X[kept], y[kept]
    left = np.floor(y["time"]) if case == "intervals" else y["time"]
    model = frailty_model(**({"entry_col": "entry", "truncation": case} if is_late else {}))
    model.fit(X, make_target(y["event"], y["time"], left=left) if case == "intervals" else y)
    oracle, total = FrailtyOracle(model.params_), 0
    points, masses = np.polynomial.legendre.leggauss(10)
    # Crowded to the left, since a Weibull hazard can be infinite at 0.
    points, masses = ((points + 1) / 2) ** 3, 1.5 * masses * ((points + 1) / 2) ** 2
    for _, rows in X.assign(died=y["event"], end=y["time"], left=left).groupby("id"):
        entry, died, end, alive = rows.iloc[0][["entry", "died", "end", "left"]]
        times, widths = [end], [1]
        if died and case == "intervals":  # relapses are counted until the unseen time of death
            alive = max([alive, *rows["time"][rows["relapse"] == 1]])
            times, widths = alive + (end - alive) * points, (end - alive) * masses
        joint = 0
        for time, width in zip(times, widths, strict=True):
            hazard = weibull(oracle.params, "death", time)[0] * oracle.relative("death", rows)
            ending = oracle.survival(rows, time) * (hazard if died else 1)
            joint += width * oracle.history(rows, entry, time) * ending
        entered = oracle.survival(rows, entry)
        entered = oracle.prior @ entered if case == "population" else np.maximum(entered, 1e-300)
        total += np.log((joint / entered).sum())
    assert model.log_likelihood_ == pytest.approx(total, abs=0.02)


def test_expected_counts_are_the_brute_force_integral():
    X, y = make_recurrent_data(150, random_state=5)
    model, times = frailty_model().fit(X, y), [2.5, 5, 9]
    some = X[X["id"].isin(X["id"][y["time"] > 2].unique()[:5])]
    found = model.predict_expected_events(some, landmark=2, times=[1, 2, *times])
    assert (found[:, :2] == 0).all()
    oracle, (points, masses) = FrailtyOracle(model.params_), np.polynomial.legendre.leggauss(30)
    for (_, rows), counts in zip(some.groupby("id"), found[:, 2:], strict=True):
        history = oracle.history(rows[rows["time"] <= 2], 0, 2)
        for time, count in zip(times, counts, strict=True):
            at = 2 + (time - 2) * (points + 1) / 2
            exposure = (masses * weibull(oracle.params, "relapse", at)[0]) @ oracle.survival(
                rows, at
            )
            expected = history @ (exposure * oracle.relative("relapse", rows)) * (time - 2) / 2
            assert count == pytest.approx(expected / (history @ oracle.survival(rows, 2)), rel=5e-4)


@pytest.fixture(scope="module", params=["recurrent", "states"])
def large(request):
    """Return an uncensored cohort, its truth and fit, and the name of its prediction."""
    options = {"censoring": 0, "follow_up": 4.2, "return_truth": True, "random_state": 6}
    if request.param == "recurrent":
        (X, y, truth), name = make_recurrent_data(2500, **options), "predict_expected_events"
    else:
        X, y, truth = make_illness_death_data(2500, recovery=True, **options)
        name = "predict_state_probabilities"
    return X, y, truth, truth.model.fit(X, y), name


@pytest.mark.slow
def test_the_simulators_parameters_are_recovered(large):
    X, _, truth, model, _ = large
    table = model.summary()
    assert list(table.index) == list(truth.params.index)
    assert ((table["estimate"] - truth.params).abs() < 3.5 * table["se"]).all()
    assert list(truth.baseline.index) == list(model.processes_)
    found = model.predict_random_effects(X[X["id"] <= 200])
    for name, effects in truth.random_effects.loc[:200].items():
        assert np.corrcoef(found["mean"][name], effects)[0, 1] > 0.5


@pytest.mark.slow
def test_predictions_match_the_frequencies(large):
    X, y, _, model, name = large
    rows = X.assign(end=y["time"]).query("end > 1.5 and id <= 600")
    found = getattr(model, name)(rows, landmark=1.5, times=[4])[..., 0]
    if "relapse" in X:
        seen = (rows["relapse"] * rows["time"].between(1.5, 4)).groupby(rows["id"]).sum()
    else:
        last = rows[rows["time"] <= 4].groupby("id").last()
        seen = last["state"].where(last["end"] > 4, "death").to_numpy()[:, None] == model.states_
    found, seen = (np.reshape(np.asarray(values), (len(found), -1)).T for values in (found, seen))
    for predicted, observed in zip(found, seen, strict=True):
        for third in np.array_split((observed - predicted)[np.argsort(predicted)], 3):
            assert abs(third.mean()) < 3 * third.std() / np.sqrt(len(third))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"baseline": {"ill -> healthy": 1}}, "key of baseline"),
        ({"baseline": -1}, "baseline"),
        ({"association": np.nan}, "association"),
        ({"n_subjects": 0}, "n_subjects"),
    ],
)
def test_the_simulators_refuse_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        make_illness_death_data(**arguments)


def test_long_steps_in_a_large_study_agree_with_every_jump(large, monkeypatch):
    X, _, _, model, name = large
    predict, options = getattr(model, name), {"landmark": 0.5, "times": [1, 3.5]}
    found = predict(X[X["id"] <= 4], **options)
    monkeypatch.setattr("skjoint._prediction.states.EXACT_UP_TO", np.inf)
    assert_allclose(found, predict(X[X["id"] <= 4], **options), atol=5e-4, rtol=1e-3)
