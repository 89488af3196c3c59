"""Untidy data that fit accepts, through forecasts, simulation, residuals and figures."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skjoint import DataWarning, GLMMJointModel, plotting
from skjoint._model.families import WITH_OPTION, Predictors
from skjoint.plotting._ratios import RatioRange
from tests.events.cohorts import draw, target
from tests.plotting.test_plotting import every_figure_draws_with_labelled_axes, line  # noqa: F401

RIGHT = "~ time + drug + (1 | id)"
BELOW = "censored at lower limit"
QUICK = {"n_draws": 4, "random_state": 0}


@pytest.fixture(scope="module")
def with_events():
    return draw(80)[0]


@pytest.fixture
def X(with_events):
    visits = with_events.dropna(subset="level").query("time < 3.5")
    return visits.assign(time=visits.time.round(1)).reset_index(drop=True)


def fit(formula, X, family="gaussian", association="shared", **options):
    model = GLMMJointModel(formula, families=family, association=association, **options)
    return model.fit(X, target(X))


def patient(X):
    return X[X.id == X.id[X.time == 3.2].iloc[0]]


@pytest.mark.parametrize("nothing", [0, np.nan])
@pytest.mark.parametrize(
    ("formula", "family"),
    [(f"k {RIGHT} + offset(log(n))", "poisson"), (f"k | trials(n) {RIGHT}", "binomial")],
)
def test_rows_without_exposure_or_trials_are_passed_over(X, formula, family, nothing):
    rng = np.random.default_rng(0)
    n = rng.integers(2, 20, len(X))
    is_empty = X.time.isin([0, 1.6])
    X["k"] = np.where(is_empty, np.nan, rng.binomial(n, 1 / (1 + np.exp(1 - X.level))))
    X["n"] = np.where(is_empty, nothing, n)
    model = fit(formula, X, family)
    own = patient(X)
    for predict in (
        lambda rows: model.predict_trajectory(rows, landmark=2, **QUICK),
        model.predict_mean_trajectory,
    ):
        pd.testing.assert_frame_equal(predict(own), predict(own.dropna(subset="k")))
    with pytest.warns(UserWarning, match="no usable value for subject.*one (trial|unit)"):
        alone = model.predict_trajectory(own, landmark=0.5, **QUICK)
    pd.testing.assert_frame_equal(
        alone, model.predict_trajectory(own.assign(n=1), landmark=0.5, **QUICK)
    )

    new = model.simulate(X, target(X), random_state=0)[0]
    assert (new.n[new.k.notna()] >= 2).all()
    both = new.merge(X, on=["id", "time"]).dropna(subset="k_x")
    np.testing.assert_array_equal(both.n_x, both.n_y)
    title = plotting.plot_mean_trajectories(model, X, "drug").get_title()
    assert 2 <= float(title.removeprefix("At n = ")) < 20


def test_two_measurements_at_one_time_are_simulated_with_their_own_trials(X):
    X = pd.concat([X.assign(n=50), X.assign(n=2)], ignore_index=True)
    X["k"] = np.random.default_rng(0).binomial(X.n, 1 / (1 + np.exp(-X.level)))
    model = fit(f"k | trials(n) {RIGHT}", X, "binomial")
    new = model.simulate(X, target(X), random_state=0)[0]
    assert (new.query("time == 0").groupby("id").n.sum() == 52).all()


@pytest.mark.parametrize(
    "term", ["C(time)", "factor(time / 3)", "as.numeric(factor(time))", "relevel(time, 0.8)"]
)
def test_time_as_a_factor_keeps_to_the_times_that_fit_saw(X, term):
    model = fit([f"level ~ {term} + drug + (1 | id)", "count ~ time"], X, ["gaussian", "poisson"])
    seen = np.unique(X.time)
    for table in (model.predict_trajectory(X[:2], **QUICK), model.predict_mean_trajectory(X[:2])):
        np.testing.assert_array_equal(table.xs("level", level="marker").index.unique("time"), seen)
        assert len(table.xs("count", level="marker").index.unique("time")) == 51
    ax = plotting.plot_mean_trajectories(model, X, "drug")
    wanted = model.predict_mean_trajectory(pd.DataFrame({"drug": [1]}), times=seen)
    np.testing.assert_allclose(line(ax, "drug = 1"), [seen, wanted["estimate"][: len(seen)]])
    ax = plotting.plot_predictive_check(model, X, target(X), "mean", n_replicates=2)
    np.testing.assert_allclose(line(ax, "observed"), [seen, X.groupby("time")["level"].mean()])


@pytest.mark.slow
def test_time_as_a_factor_with_late_entry(X):
    X["entry"] = X.id % 3 * 0.7
    X = X[X.time >= X.entry]
    stop = X.entry + 1.7  # so that a donor's visits are shifted
    X = X.assign(end=np.minimum(X.end, stop), cause=X.cause * (X.end < stop)).query("time <= end")
    model = fit("level ~ C(time) + (1 | id)", X, entry_col="entry")
    new = model.simulate(X, target(X), random_state=0)[0]
    assert set(new.time) == set(X.time)
    assert not new.duplicated(["id", "time"]).any()
    own = X[X.id == X.query("entry == 0 and time == 1.6").id.iloc[0]]
    ax = plotting.plot_dynamic_prediction(model, own, landmark=1, horizon=3)[0]
    assert [*line(ax, "fitted")[0], *line(ax, "forecast")[0]] == [0, 0.8, 0.8, 1.6, 2.4]


def test_the_mean_course_starts_when_the_first_subject_is_seen(X):
    X = X.assign(time=X.time + 60, end=X.end + 60, entry=60)
    model = fit(f"level {RIGHT}", X, entry_col="entry", baseline="piecewise")
    assert line(plotting.plot_mean_trajectories(model, X, "drug"), "drug = 0")[0][0] == 60
    model._fit = replace(model._fit, first_time=None)  # as in a model stored without it
    assert model.predict_mean_trajectory(X[:1]).index[0][-1] == 60


@pytest.mark.slow
@pytest.mark.parametrize("none", [np.nan, -np.inf])
def test_a_row_without_a_limit_is_like_one_with_a_limit_out_of_reach(X, none):
    X["low"] = np.where(X.index % 2, none, X.index % 3 / 4)
    X["raw"] = np.exp(X.low)
    far = X.assign(low=X.low.where(np.isfinite(X.low), -1e3))
    model, other = (fit(f"level | limits(lower=low) {RIGHT}", rows) for rows in (X, far))
    np.testing.assert_allclose(model.predict(X), other.predict(far), atol=1e-6)
    table = model.marker_residuals(X, target(X), flag_censored=True)
    np.testing.assert_allclose(
        table.iloc[:, :-1], other.marker_residuals(far, target(X)), atol=1e-6
    )
    is_censored = (X.level <= X.low).to_numpy()
    np.testing.assert_array_equal(table["censored"], -1 * is_censored)
    new = model.simulate(X, target(X), random_state=0)[0]
    assert not (new.level < new.low).any()
    assert (new.level < 0).any()

    for kind in ("fitted", "time", "qq", "quantile"):
        ax = plotting.plot_residuals(model, X, target(X), kind)
        assert line(ax, BELOW).shape[1] == is_censored.sum()
    ax = plotting.plot_trajectories(X, target(X), "level | limits(lower=log(raw))")
    assert line(ax, BELOW).shape[1] == is_censored.sum()
    own = X[X.id == X.id[is_censored & (X.time == 0.8)].iloc[0]]
    ax = plotting.plot_dynamic_prediction(model, own, landmark=0.8, horizon=4)[0]
    assert [0.8, own.low.iloc[1]] in line(ax, BELOW).T.tolist()


def test_gaps_in_a_limit_that_is_constant_within_subjects_are_questioned(X):
    X["low"] = np.where(X.time < 1, 0, np.nan)
    with pytest.warns(DataWarning, match="'low' has gaps beside measurements.*no limit"):
        plotting.plot_trajectories(X, target(X), "level | limits(lower=low)")


@pytest.mark.parametrize("df", [1.02, 2.02])
def test_an_infinite_limit_leaves_the_moments_alone(df):
    at = Predictors(np.ones(1), np.zeros(1), np.log([df]), {"lower": np.full(1, -np.inf)})
    found = WITH_OPTION["limits"]["student"].recorded_moments(at)
    np.testing.assert_allclose(np.ravel(found), [1, stats.t.var(df) if df > 2 else 1])


@pytest.mark.slow
@pytest.mark.parametrize("left", ["heavy", "heavy | limits(lower=-1)"])
def test_student_residuals_without_a_variance(X, left):
    noise = np.random.default_rng(0).standard_t(0.8, len(X))
    X["heavy"] = X.groupby("id")["level"].transform("mean") + 0.3 * noise
    model = fit(f"{left} {RIGHT}", X, "student")
    with pytest.warns(UserWarning, match="no variance.*scale"):
        table = model.marker_residuals(X, target(X), flag_censored=True)
    assert np.isfinite(table).all(axis=None)
    scale = np.exp(model.summary().loc["dispersion", "estimate"].item() / 2)
    np.testing.assert_allclose(table["pearson"], table["residual"] / scale)
    ax = plotting.plot_residuals(model, X, target(X), random_state=0)
    exact = table["censored"].to_numpy() == 0
    wanted = model.quantile_residuals(X, target(X), random_state=0)[exact]
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), wanted)
    assert ax.get_ylabel().startswith("quantile residual")


def test_ordinal_levels_are_drawn_as_themselves(X):
    X["grade"] = X.grade.map({0: 1, 1: 2, 2: 5})
    model = fit(f"grade {RIGHT}", X, "ordinal")
    first = X.grade[X.time == 0]
    for kind, wanted in (("mean", first.mean()), ("variance", first.var(ddof=0))):
        ax = plotting.plot_predictive_check(model, X, target(X), kind, n_replicates=5)
        assert line(ax, "observed")[1][0] == pytest.approx(wanted)
        assert line(ax, "simulated")[1][0] == pytest.approx(wanted, rel=0.25)
    ax = plotting.plot_predictive_check(model, X, target(X), n_replicates=2)
    assert line(ax, "observed")[0].tolist() == [1, 2, 5]
    ax = plotting.plot_risk_updates(model, patient(X), [3.2], horizon=4.5)[0]
    np.testing.assert_array_equal(line(ax, "measured")[1], patient(X).grade)


@pytest.mark.filterwarnings("ignore:.*too few to estimate")
def test_simulated_studies_have_no_rows_at_the_real_events(with_events):
    # Some subjects start with a row that is only a recurrence.
    X = with_events[
        (with_events.id % 2 == 1) | (with_events.admitted == 1) | (with_events.time == 0.8)
    ]
    X = X.assign(state=X.state.where(X.id % 2 == 1, "well"))
    model = fit(f"level {RIGHT}", X, recurrent="admitted", state_col="state", se=None)
    new = model.simulate(X, target(X), random_state=0)[0]
    is_move = new.state != new.groupby("id").state.shift()
    is_idle = new.level.isna() & (new.admitted == 0) & (~is_move | ~new.id.duplicated())
    assert not (is_idle & new.time.isin(X.time[X.level.isna()])).any()
    assert new.id.nunique() == X.id.nunique()


def test_ratios_that_run_off_are_clipped_and_marked():
    rows = [(2, 1, 4), (0.5, 0.2, 1.2), (1e-9, 0, np.inf), (3e12, np.nan, np.nan), (1, 1e-40, 1e40)]
    table = pd.DataFrame(rows, columns=["hazard_ratio", "lower", "upper"])
    span = RatioRange.of(table)
    assert 0.1 < span.low < 0.2 < 4 < span.high < 8
    ax = plt.subplots()[1]
    ax.set(xlabel="ratio", ylabel="term")
    span.draw(ax, "x", np.arange(5), table, "o", color="black")
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), [2, 0.5, np.nan, np.nan, 1])
    arrows = {one.get_marker(): one.get_ydata().tolist() for one in ax.lines[1:]}
    assert arrows == {"<": [2, 4], ">": [2, 3, 4]}
    assert [text.get_text() for text in ax.texts] == ["1e-09", "3e+12, no interval"]
