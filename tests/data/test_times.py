"""Rounding noise in times, follow-up after the last event, and dates given as times."""

import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skjoint import MultivariateJointModel, make_target
from skjoint._data.ties import merge_times, time_scale
from skjoint._model.time.quadrature import adaptive_mesh, integral
from skjoint.datasets import load_pbc
from skjoint.metrics import auc_score, auc_scorer, brier_score, concordance_score, mape_score
from skjoint.model_selection import cross_validate_dynamic
from tests.cases import first_subjects

MARKER = "albumin ~ time + (1 + time | id)"
NOISES = {
    "difference": lambda t, rng: (t + (start := rng.uniform(0, 9, len(t)))) - start,
    "calendar": lambda t, rng: (t + (start := rng.uniform(1990, 2020, len(t)))) - start,
    "either side": lambda t, rng: t + rng.normal(0, 1e-13, len(t)),
    "float32": lambda t, rng: np.where(rng.random(len(t)) < 0.5, t.astype(np.float32), t),
}


def on_a_grid():
    """Visits, changes of a covariate and outcomes that often share a time."""
    X, y = first_subjects(load_pbc(), 100)
    X = X.assign(time=np.ceil(X["time"] * 10) / 10, high=(X["bili"] > 2) * 1)
    kept = ~X.duplicated(["id", "time"]).to_numpy()
    return X[kept], make_target(y["event"], np.ceil(y["time"] * 10) / 10)[kept]


@pytest.fixture(scope="module")
def clean():
    return MultivariateJointModel(MARKER, "high", association="value").fit(*on_a_grid())


@pytest.mark.slow
@pytest.mark.parametrize("noise", NOISES)
def test_noise_changes_no_fit_prediction_or_score(clean, noise):
    (X, y), rng = on_a_grid(), np.random.default_rng(0)

    def blur(times):
        return NOISES[noise](np.asarray(times, dtype=float), rng)

    noisy_X, noisy_y = X.assign(time=blur(X["time"])), make_target(y["event"], blur(y["time"]))
    model = MultivariateJointModel(MARKER, "high", association="value").fit(noisy_X, noisy_y)
    assert len(model.unique_times_) == len(clean.unique_times_)
    assert_allclose(model.params_, clean.params_, rtol=1e-4)

    times = clean.unique_times_[clean.unique_times_ > 2]
    landmarks = np.full(100, times[0])
    expected = clean.predict_survival_function(X, True, landmark=landmarks, times=times)
    found = clean.predict_survival_function(
        noisy_X, True, landmark=blur(landmarks), times=blur(times)
    )
    assert_allclose(found, expected, atol=1e-6)
    curve = clean.predict_survival_function(X[X["id"] == 2], landmark=times[0])[0]
    assert_array_equal(curve(blur(times)), curve(times))
    scorer = auc_scorer(times[0], times[9])
    assert_allclose(scorer(clean, noisy_X, noisy_y), scorer(clean, X, y))
    assert_allclose(
        clean.score(noisy_X, noisy_y, landmark=times[0]), clean.score(X, y, landmark=times[0])
    )


@pytest.mark.parametrize("metric", [auc_score, brier_score, concordance_score, mape_score])
def test_noise_changes_no_metric(metric):
    rng = np.random.default_rng(0)
    event, time, risk = rng.random(300) < 0.7, rng.integers(1, 12, 300) / 10, rng.random(300)
    expected = metric(make_target(event, time), risk, landmark=0.3, horizon=0.8)
    for blur in NOISES.values():
        found = metric(
            make_target(event, blur(time, rng)), risk, landmark=0.7 - 0.4, horizon=0.7 + 0.1
        )
        assert_allclose(found, expected)


@pytest.mark.parametrize(
    "times",
    [
        2015 + np.arange(1000) / 365.25 / 24,  # hours on a calendar
        (2015 + np.arange(1000) / 365.25).astype(np.float32),
        1.7e9 + np.arange(1000),  # seconds
        1e-12 * np.arange(1000),
        np.append(np.arange(1, 1000) / 1000, 1e15),
        np.append(1 + 1e-7 * np.arange(1000), np.arange(2, 2000)),  # a chain, 200 noises long
    ],
)
def test_distinct_times_stay_distinct(times):
    times = times.astype(float)
    assert_array_equal(merge_times(times, time_scale(times)), times)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_million_times_hardly_move(dtype):
    times = np.random.default_rng(0).exponential(size=10**6).astype(dtype).astype(float)
    moved = merge_times(times, time_scale(np.unique(times))) - times
    assert np.abs(moved / np.maximum(times, 1)).max() < 20 * np.finfo(np.float32).eps
    assert dtype is np.float32 or np.mean(moved != 0) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("survival", "association"),
    [("age", "latent"), ("high", "area"), ("age", "slope"), ("age + age:ns(time, 2)", "value")],
)
def test_follow_up_after_the_last_event_changes_nothing(survival, association):
    X, y = on_a_grid()
    last = y["time"][y["event"]].max()
    fits = []
    for end in (y["time"].max(), 1e9):
        longer = make_target(y["event"], np.where(y["time"] > last, end, y["time"]))
        model = MultivariateJointModel(MARKER, survival, association=association).fit(X, longer)
        assert model.converged_
        assert model.unique_times_[-1] == end
        fits.append(model)
    assert_allclose(fits[0].params_, fits[1].params_, rtol=1e-9)
    assert_allclose(*(fit.predict(X, landmark=last + 0.1) for fit in fits), rtol=1e-9)


def test_an_area_is_exact_beyond_its_mesh():
    def wave(times):
        return np.cos(times)[..., None]

    times = np.array([0.5, 7, 90])
    assert_allclose(integral(wave, adaptive_mesh(wave, 1), times)[:, 0], np.sin(times), atol=1e-7)


@pytest.mark.parametrize(
    "date",
    [
        np.timedelta64(3, "D"),
        np.datetime64("2020-01-01"),
        pd.Timedelta(days=3),
        pd.Timestamp("2020-01-01", tz="UTC"),
        datetime.date(2020, 1, 1),
        "2020-01-01",
    ],
)
def test_dates_are_not_read_as_counts(clean, date):
    X, y = on_a_grid()
    for argument, call in [
        ("landmark", lambda: clean.predict(X, landmark=date)),
        ("landmark", lambda: clean.predict(X, landmark=dict.fromkeys(X["id"], date))),
        ("times", lambda: clean.predict_survival_function(X, times=[date])),
        ("horizon", lambda: auc_scorer(1, date)),
        ("windows", lambda: cross_validate_dynamic(clean, X, y, landmarks=1, windows=date)),
    ]:
        with pytest.raises(ValueError, match=f"'{argument}' holds dates or durations"):
            call()
