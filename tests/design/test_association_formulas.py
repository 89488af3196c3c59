"""Lags, averages and interactions in associations, against hazards written out by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

from skjoint import MultivariateJointModel, make_target
from skjoint._design.associations import read_association
from skjoint._design.calculus import TimeCourse
from skjoint.datasets import load_pbc
from tests.cases import BILIRUBIN, first_subjects
from tests.design.test_follow_up import cohort
from tests.design.test_rich_hazards import BY_ALBUMIN, with_albumin
from tests.engine.test_brute_force import assert_matches_oracle, bilirubin
from tests.oracle import Oracle


def held(visits, name, t):
    """The value of a covariate in force at times t."""
    position = np.maximum(np.searchsorted(visits["time"], t) - 1, 0)
    return visits[name].to_numpy()[position]


def mean_of_steps(visits, name, t, half_life):
    edges = np.minimum(np.append(visits["time"], np.inf), t)
    mass = np.diff(edges if half_life is None else 2 ** ((edges - t) / half_life), axis=1)
    return mass @ visits[[name]].to_numpy() / mass.sum(axis=1, keepdims=True)


def mean_of_time(t, half_life):
    if half_life is None:
        return t / 2
    rate = np.log(2) / half_life
    return t / -np.expm1(-rate * t) - 1 / rate


def lagged(s, t, b, p, g):
    then = np.maximum(t - 1.5, 0)
    value = p[0] + b[0] + p[1] * then + (p[2] + b[1]) * held(s["visits"], "albumin", then)
    return (g[0] + g[1] * s["protime"]) * value


def averaged(half_life):
    def hazard(s, t, b, p, g):
        t = np.maximum(t, 1e-6)
        albumin = mean_of_steps(s["visits"], "albumin", t, half_life)
        return g[0] * (p[0] + b[0] + p[1] * mean_of_time(t, half_life) + (p[2] + b[1]) * albumin)

    return hazard


def interactions(s, t, b, p, g):
    value, slope = p[0] + b[0] + (p[1] + b[1]) * t, p[1] + b[1]
    return g[0] * s["drug"] + (g[1] * t + g[2] + g[3] * s["drug"]) * value + g[4] * slope * s["age"]


CASES = {
    "value(lag=1.5) + value(lag=1.5):protime": (BY_ALBUMIN, None, with_albumin, lagged),
    "average": (BY_ALBUMIN, None, with_albumin, averaged(None)),
    "average(half_life=1/2)": (BY_ALBUMIN, None, with_albumin, averaged(0.5)),
    "value:time + value*drug + age:slope": (BILIRUBIN, "drug", bilirubin, interactions),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Time 9 is beyond")
@pytest.mark.parametrize("association", CASES)
def test_a_formula_equals_a_brute_force_integral(pbc, association):
    X, y = first_subjects(pbc, 60)
    marker, survival, measurements, hazard = CASES[association]
    model = MultivariateJointModel(marker, survival, association=association, se=None).fit(X, y)
    model = pickle.loads(pickle.dumps(model))
    assert_matches_oracle(model, Oracle(model, measurements, hazard, n_points=21), X, y)


@pytest.mark.parametrize("half_life", [1e-3, 0.3, 50, 1e12])
def test_an_average_equals_adaptive_quadrature(half_life):
    def curve(t):
        return np.sin(t) + np.maximum(t - 2.2, 0)

    times = np.array([0, 1e-4, 2.21, 7, 25])
    course = TimeCourse(lambda t: curve(t)[..., None], 10.0)
    found = read_association(f"average(half_life={half_life})").apply(course, times)[:, 0]
    assert found[0] == curve(0)
    for t, average in zip(times[1:], found[1:], strict=True):
        sums = [
            integrate.quad(
                lambda s, f=f, t=t: f(s) * 2 ** ((s - t) / half_life), max(t - 60 * half_life, 0), t
            )[0]
            for f in (curve, np.ones_like)
        ]
        assert average == pytest.approx(sums[0] / sums[1], abs=1e-6)


def test_a_lagged_slope_reads_nothing_before_time_zero():
    course = TimeCourse(lambda t: (np.abs(t) + t**2)[..., None], 10.0)
    found = read_association("slope(lag=2)").apply(course, np.array([0.5, 2, 5]))
    np.testing.assert_allclose(found[:, 0], [1, 1, 7], rtol=1e-6)


def test_a_smooth_baseline_integrates_over_the_jumps_and_the_kink_of_a_lag():
    X, y = cohort(80, late=True)
    model = MultivariateJointModel(
        "y ~ time + z + (1 | id)",
        "x",
        association="value(lag=0.9) * x",
        baseline="weibull",
        entry_col="entry",
        se=None,
    )
    X = X.assign(y=X["y"] + 1.5 * X["z"])
    params = model.fit(X, y).params_
    p, (gamma,), alpha = (params[name].to_numpy() for name in ("mean", "hazard", "association"))
    noise, spread = np.exp(params["dispersion"].iloc[0] / 2), params["covariance"].iloc[0] ** 0.5
    b = np.linspace(-7, 7, 141) * spread
    nodes, weights = np.polynomial.legendre.leggauss(12)
    base = model.baseline_hazard([1, 2])["estimate"].to_numpy()

    def hazard(v, t):
        then, x = np.maximum(t - 0.9, 0), v["x"].iloc[0]
        value = (p[0] + p[1] * then + p[2] * held(v, "z", then))[:, None] + b
        baseline = base[0] * t[:, None] ** np.log2(base[1] / base[0])
        return baseline * np.exp(gamma * x + (alpha[0] + alpha[1] * x) * value)

    def log_joint(v, end):
        cuts = np.unique(np.clip([0, 0.9, end, *(v["time"] + 0.9)], v["entry"].iloc[0], end))
        t = cuts[:-1, None] + np.outer(np.diff(cuts), (nodes + 1) / 2)
        cumulative = np.outer(np.diff(cuts), weights / 2).ravel() @ hazard(v, t.ravel())
        residual = (v["y"] - p[0] - p[1] * v["time"] - p[2] * v["z"]).to_numpy()[:, None] - b
        density = stats.norm.logpdf(residual, 0, noise).sum(axis=0)
        return density + stats.norm.logpdf(b, 0, spread) + np.log(b[1] - b[0]) - cumulative

    total = 0
    for at in X.groupby("id").indices.values():
        v, event, end = X.iloc[at], y["event"][at[0]], y["time"][at[0]]
        total += special.logsumexp(log_joint(v, end) + event * np.log(hazard(v, end[None])[0]))
    assert model.log_likelihood_ == pytest.approx(total, abs=2e-3)

    # Changes up to the landmark are felt after it, and later ones are not known.
    late = X[X["id"].isin(X.query("time > 2.2 and entry < 1")["id"].unique()[:6])]
    found = model.predict_cumulative_incidence(late, landmark=1.6, times=[2.2, 3.5])[:, 0]
    for (_, v), chances in zip(late.query("time <= 1.6").groupby("id"), found, strict=True):
        alive = np.exp([special.logsumexp(log_joint(v, end)) for end in (1.6, 2.2, 3.5)])
        np.testing.assert_allclose(chances, alive[1:] / alive[0], atol=1e-4)


@pytest.fixture(scope="module")
def by_arm():
    X, y = first_subjects(load_pbc(), 150)
    X = X.assign(arm=np.where(X["drug"] == 1, "treated", "placebo"))
    model = MultivariateJointModel(BILIRUBIN, "arm", association="value*arm + value:time")
    return model.fit(X, y), X, y


def test_a_ratio_by_level_and_time_is_a_coefficient_of_the_recoded_model(by_arm):
    model, X, y = by_arm
    recoded = MultivariateJointModel(BILIRUBIN, "arm", association="value:arm + value:I(time - 4)")
    expected = recoded.fit(X, y).hazard_ratios().loc["association", "event"]
    assert list(expected.index[:2]) == [
        f"log(bili): value:arm[{a}]" for a in ("placebo", "treated")
    ]
    table = model.association_hazard_ratios({"time": 4}).loc["event", "log(bili): value"]
    assert list(table.index) == [("placebo", 4), ("treated", 4)]
    columns = ["hazard_ratio", "lower", "upper"]
    np.testing.assert_allclose(table[columns], expected[columns][:2], rtol=5e-3)
    halved = model.association_hazard_ratios({"time": 4}, rise=0.5)
    np.testing.assert_allclose(halved[columns] ** 2, table[columns])


def test_a_modifier_far_from_zero_changes_only_the_plain_coefficient(pbc):
    X, y = first_subjects(pbc, 100)
    model = MultivariateJointModel(BILIRUBIN, "year", association="value*year", se=None)
    plain, by_year = model.fit(X.assign(year=X["age"] / 3), y).params_["association"]
    moved = model.fit(X.assign(year=X["age"] / 3 + 2000), y).params_["association"]
    np.testing.assert_allclose(moved, [plain - 2000 * by_year, by_year], rtol=1e-3)


def test_a_simulated_subject_who_outlives_its_event_still_feels_its_last_change():
    # Those who switch z on fail a unit later, unless they fail first for another reason.
    rng, n = np.random.default_rng(0), 300
    switch, other = rng.uniform(0.1, 3, n), rng.exponential(3, n)
    end = np.minimum(np.minimum(switch + 1 + rng.exponential(0.05, n), other), 3.5)
    times = np.column_stack([0 * switch, np.minimum(switch, end) / 2, switch]).ravel()
    X = pd.DataFrame({"id": np.repeat(np.arange(n), 3), "time": times, "z": np.tile([0, 0, 1], n)})
    X["y"] = 4 * X["z"] + rng.normal(0, 0.3, n)[X["id"]] + rng.normal(0, 0.3, 3 * n)
    X = X[X["time"] < end[X["id"]]]
    y = make_target(end < 3.5, end)[X["id"]]
    model = MultivariateJointModel("y ~ z + (1 | id)", association="value(lag=1)", se=None)
    simulated, outcomes = model.fit(X, y).simulate(X, y, random_state=0)
    new_end = pd.Series(outcomes["time"]).groupby(simulated["id"].to_numpy()).first()
    pending = (switch < end) & (end < switch + 1)
    assert pending.sum() > 30
    assert (new_end - switch)[pending].max() < 1.7


def test_without_interactions_the_ratios_are_the_usual_ones(model):
    expected = model.hazard_ratios().loc["association"]
    np.testing.assert_allclose(model.association_hazard_ratios()["lower"], expected["lower"])


def test_the_plot_draws_the_table(by_arm):
    from skjoint.plotting import plot_association_hazard_ratios

    (ax,) = plot_association_hazard_ratios(by_arm[0])
    table = by_arm[0].association_hazard_ratios().xs("treated", level="arm")
    assert ax.lines[1].get_label() == "arm = treated"
    np.testing.assert_allclose(ax.lines[1].get_ydata(), table["hazard_ratio"])
    (ax,) = plot_association_hazard_ratios(by_arm[0], {"time": 2})
    assert [label.get_text() for label in ax.get_xticklabels()] == ["placebo", "treated"]


def test_new_data_and_requested_values_are_checked(by_arm):
    model, X, _ = by_arm
    for at, message in [
        ({"age": 50}, "No association is multiplied by 'age'"),
        ({"arm": "other"}, "fit did not see"),
        ({"time": [1, np.nan]}, "finite numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.association_hazard_ratios(at)
    with pytest.raises(ValueError, match="fit did not see"):
        model.predict(X.assign(arm="other"))


def test_a_star_without_the_main_effect_warns_and_the_column_is_still_needed(pbc):
    X, y = first_subjects(pbc, 60)
    with pytest.warns(UserWarning, match="no main effect of 'drug'"):
        model = MultivariateJointModel(BILIRUBIN, association="value*drug", se=None).fit(X, y)
    with pytest.raises(ValueError, match="drug"):
        model.predict(X.drop(columns="drug"))


@pytest.mark.parametrize(
    ("association", "message"),
    [
        ("value(lag=-1)", "cannot depend on the future"),
        ("value(1)", "takes only lag, by name"),
        ("value(lag=age)", "finite number"),
        ("average(half_life=0)", "above 0"),
        ("average(lag=1)", "takes only half_life"),
        ("area(lag=1)", "no options"),
        ("value + value(lag=0)", "repeats a term"),
        ("value + drug", "belongs in survival"),
        ("valeu:drug", "Unknown association 'valeu'"),
        ("value:slope", "a term takes one association"),
        ("value +", "a term is missing"),
        ("value(lag=1", "is missing"),
        ("value + slope - value", "only terms joined"),
        ("value:dose", "dose"),
        ("value + value:drug + value:I(1 - drug)", "collinear"),
    ],
)
def test_a_bad_formula_is_refused(pbc, association, message):
    with pytest.raises(ValueError, match=message):
        MultivariateJointModel(BILIRUBIN, association=association).fit(*pbc)
