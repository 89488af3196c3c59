"""What weights do before and after the likelihood: frozen formulas, labels and bands."""

import numpy as np
import pandas as pd
import pytest

from skjoint import DataWarning, MultivariateJointModel, bootstrap, make_target
from skjoint._formula.expressions import Expression
from skjoint._formula.factors import Factor
from skjoint.model_selection import nest_visits
from tests.cases import first_subjects

LEVEL = "log(bili) ~ time + (1 | id)"
CALLS = [
    *("ns(x, 4)", "bs(x, 5)", "scale(x)", "scale(x, center=False)", "center(x)", "standardize(x)"),
    *("poly(x, 3)", "cr(x, df=4)", "I((x - median(x)) / sd(x))", "ns(x, knots=mean(x[x > 0.5]))"),
    "ns(x, knots=quantile(x, c(0.2, 0.55)))",
]


@pytest.mark.parametrize("call", CALLS)
def test_frozen_functions_read_weights_as_copies(call):
    rng = np.random.default_rng(0)
    x, copies, expression = (
        rng.exponential(size=40),
        rng.integers(1, 6, 40),
        Expression(call, False),
    )
    weighted = Factor.fit(expression, {"x": x}, copies.astype(float))
    repeated = Factor.fit(expression, {"x": np.repeat(x, copies)})
    np.testing.assert_allclose(weighted.evaluate({"x": x}), repeated.evaluate({"x": x}), atol=1e-10)


def test_knots_in_the_hazards_time_and_units_read_weights_as_copies(pbc):
    X, y = first_subjects(pbc, 120)
    weights = np.where(y["event"], 1, 3)
    rows = np.repeat(np.arange(len(X)), weights)
    copies = X.iloc[rows]
    copies = copies.assign(id=copies["id"] + 1000 * copies.groupby(level=0).cumcount())
    results = []
    for data in (X, y, weights), (copies, y[rows]):
        model = MultivariateJointModel(
            LEVEL, "age + drug:ns(time, 2)", association="value + value:age"
        )
        model.fit(*data)
        results.append(
            [
                *model.params_,
                *model.hazard_ratios(per={"age": "sd"})["per"],
                *model.association_hazard_ratios().index.get_level_values("age"),
            ]
        )
    np.testing.assert_allclose(*results, rtol=2e-3, atol=1e-3)


def test_subjects_of_weight_zero_are_absent_but_keep_their_effects(pbc):
    X, y = first_subjects(pbc, 100)
    kept, model = (X["id"] % 4 > 0).to_numpy(), MultivariateJointModel(LEVEL, "age", se=None)
    absent = model.fit(X[kept], y[kept]).params_
    faint = model.fit(X, y, np.where(kept, 1, 1e-9)).random_effects_
    np.testing.assert_allclose(model.fit(X, y, 1 * kept).params_, absent, rtol=1e-9)
    pd.testing.assert_frame_equal(model.random_effects_, faint, atol=0.01)
    assert len(bootstrap(model, X, y, 2, random_state=0, sample_weight=1 * kept).replicates) == 2

    X = X.assign(site=np.where(kept, X["id"] % 2, 2))
    effects = model.set_params(survival="C(site)").fit(X, y, 1 * kept).random_effects_
    assert effects.iloc[:, 0].isna().tolist() == [label % 4 == 0 for label in effects.index]


@pytest.mark.slow
def test_a_series_by_id_is_never_read_by_position(pbc):
    X, y = first_subjects(pbc, 60)
    X = X.assign(id=(X["id"] * 7) % 60)  # the ids of a default index, in another order
    by_id = pd.Series(1 + np.arange(60) % 3, pd.RangeIndex(60, name="id"))
    model = MultivariateJointModel(LEVEL, se=None)
    expected = model.fit(X, y, by_id[X["id"]].to_numpy()).log_likelihood_
    with_others = pd.Series(1 + np.arange(70) % 3)[::-1]
    by_row = by_id[X["id"].sample(frac=1, random_state=0)]
    for data in (X, y), nest_visits(X, y):
        for weights in by_id, by_id[::-1], with_others, by_row:
            assert model.fit(*data, weights).log_likelihood_ == pytest.approx(expected)
    with pytest.raises(ValueError, match="matched by id, and is missing for subject 0"):
        model.fit(X, y, by_id[1:])
    with pytest.warns(DataWarning, match="read by position"):
        model.fit(X, y, by_id.set_axis(pd.Index([f"p{label}" for label in range(60)])))


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.01, 0.15])
def test_cox_bands_under_sampling_weights_are_as_wide_as_the_estimates_vary(rate):
    rng = np.random.default_rng(0)

    def case_cohort():
        time = rng.exponential(1 / rate, int(40 / rate))
        share = 200 / (time > 5).sum() if rate < 0.1 else 0.25
        time = np.sort(time[(time < 5) | (rng.random(len(time)) < share)])
        return time < 5, np.minimum(time, 5), np.where(time < 5, 1, 1 / share)

    def risk(event, time, weights):
        return 1 - np.exp(-(event * weights / weights[::-1].cumsum()[::-1])[time <= 4].sum())

    spread = np.ptp(np.quantile([risk(*case_cohort()) for _ in range(2000)], [0.025, 0.975]))
    widths = []
    for seed in range(3):
        event, time, weights = case_cohort()
        subject = np.repeat(np.arange(len(time)), 2)
        marker = rng.normal(size=len(time))[subject] + rng.normal(size=len(subject))
        X = pd.DataFrame({"id": subject, "time": np.outer(time, [0, 0.5]).ravel(), "y": marker})
        model = MultivariateJointModel("y ~ 1 + (1 | id)", association=None, se="robust")
        model.fit(X, make_target(event, time), weights)
        band = model.predict_interval(X[:1], times=[4], cause=1, n_draws=400, random_state=seed)
        widths.append((band["upper"] - band["lower"]).item())
    assert np.mean(widths) == pytest.approx(spread, rel=0.12)
