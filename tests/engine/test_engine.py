"""The engine's parts against numerical derivatives and direct sums."""

import numpy as np
import pytest
from scipy import stats

from skjoint import GLMMJointModel, HeterogeneousVarianceJointModel, MultivariateJointModel
from skjoint._design.freezing import fit_specification
from skjoint._design.training import read_training_set
from skjoint._engine.information.observed import observed_information
from skjoint._engine.likelihood import blocks
from skjoint._engine.likelihood.evaluation import Problem
from skjoint._engine.likelihood.rules import HermiteRule
from skjoint._engine.optimise.start import rough_parameters
from skjoint._model.baselines import Breslow
from skjoint._model.linalg import inverse_root
from skjoint._model.time.grid import TimeGrid
from skjoint._model.time.slots import EventCounts, Slots
from tests.cases import ALBUMIN, BILIRUBIN, TRIVARIATE, placebo, rows, shift_in_se


def every_event_time(events, varies_in_time):
    edges = np.append(np.arange(0, len(events.times), 6), len(events.times))
    return TimeGrid(events, edges, varies_in_time)


def test_a_cell_that_ends_on_a_panels_first_point_is_not_rough():
    """Its other points have no weight, so a pass may leave their hazards at 0."""
    codes = np.zeros(20, dtype=int)
    grid = TimeGrid.coarse(Slots.of(codes, codes, np.arange(1.0, 21), 1, 1)[0], True)
    weights = grid.cumulative_weights(np.ones((20, 1)))[:2]
    weights[0, 0, 1:] = 0  # but for rounding, they are already
    hazards = np.tile(np.eye(6)[0], (2, 1, 1))
    at_first, at_second = grid.cell_errors(hazards, weights, np.zeros((2, 1), dtype=int))[:, 0]
    assert at_first == 0 < at_second


def make_problem(model, X, y):
    request = model._request()
    training, schema = read_training_set(X, y, request.schema, "raise")
    specification = fit_specification(request, training, schema, "raise")
    cohort, structure = training.cohort(specification), specification.structure
    n_strata = len(specification.strata.follow_up)
    baseline = Breslow.of(EventCounts.of(cohort, structure.n_processes, n_strata))
    return Problem(
        cohort, structure, baseline, every_event_time(baseline.slots, structure.varies_in_time)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        MultivariateJointModel(
            [BILIRUBIN, ALBUMIN, "ast ~ time"], "age", association=["latent", "latent", None]
        ),
        MultivariateJointModel([BILIRUBIN, ALBUMIN], association="shared", covariance="block"),
        MultivariateJointModel(
            "log(bili) ~ time * age + (time | id)", "drug", association=("value", "slope", "area")
        ),
        MultivariateJointModel(
            "log(bili) ~ albumin + (1 | id)",
            {1: "protime", 2: "age"},
            association="value",
            strata="drug",
        ),
        HeterogeneousVarianceJointModel(
            "albumin ~ time + (1 | id)", variance="~ age + (1 | id)", association="value"
        ),
        HeterogeneousVarianceJointModel("albumin ~ time", variance="~ time + (time | id)"),
        GLMMJointModel(
            ["hepato ~ age + (1 | id)", "platelet ~ (1 | id)"], families=["binomial", "poisson"]
        ),
        MultivariateJointModel(
            [BILIRUBIN.replace("|", "||"), "albumin ~ (1 | id)"], association="value"
        ),
        GLMMJointModel(
            [BILIRUBIN, "hepato ~ (1 | id)"],
            families=["gaussian", "binomial"],
            dispersion=["~ time", None],
        ),
        GLMMJointModel("ast ~ time + (1 | id)", families="gamma", dispersion="~ time + (1 | id)"),
        GLMMJointModel("platelet ~ time + (1 | id)", families="negbin", dispersion="~ time"),
        GLMMJointModel("platelet ~ time + (1 | id)", families="genpois", dispersion="~ time"),
    ],
)
def test_score_and_information_are_the_numerical_derivatives(model, competing):
    problem = make_problem(model, *rows(competing, competing[0]["id"] % 5 == 0))
    structure, rng, size = (
        problem.structure,
        np.random.default_rng(0),
        problem.structure.n_parameters,
    )
    rule = HermiteRule((7 if problem.n_dimensions > 2 else 25,) * problem.n_dimensions)
    start = rough_parameters(problem)
    n_coordinates = len(start.coordinates(structure))
    start = start.moved(structure, 0.05 * rng.standard_normal(n_coordinates))

    def evaluate(step):
        return problem.evaluate(start.moved(structure, step), rule, tolerance=1e-8)

    centre = evaluate(np.zeros(n_coordinates))
    ends = [(evaluate(h), evaluate(-h)) for h in 1e-5 * np.eye(n_coordinates)]
    slopes = [(up.log_likelihood - down.log_likelihood) / 2e-5 for up, down in ends]
    np.testing.assert_allclose(centre.gradient, slopes, rtol=1e-4, atol=1e-3)

    whole = np.array([(down.gradient - up.gradient) / 2e-5 for up, down in ends])
    follow = np.linalg.solve(whole[size:, size:], whole[size:, :size])
    profile = whole[:size, :size] - whole[:size, size:] @ follow
    found = observed_information(problem, centre, rule)
    scales = np.sqrt(np.abs(np.diag(profile)) + 1)
    np.testing.assert_allclose((found.profile - profile) / np.outer(scales, scales), 0, atol=2e-3)
    np.testing.assert_allclose(found.follow, follow, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("strata", [None, "sick", "site", "stage"])
def test_the_baseline_is_profiled_out_exactly_at_a_strong_association(strata, pbc):
    X, y = rows(pbc, pbc[0]["id"] % 3 == 0)
    X = X.assign(sick=X.groupby("id")["bili"].transform("first") > 2, site=X["id"] % 11)
    X = X.assign(stage=(X["albumin"] < 3.3) + 2 * (X["id"] % 2))  # subjects move between these
    model = MultivariateJointModel(BILIRUBIN, "age", strata=strata).fit(X, y)
    problem, start = make_problem(model, X, y), model._fit.parameters
    structure, rule = problem.structure, HermiteRule((9, 9))
    size, steps = structure.n_parameters, 1e-6 * np.eye(len(start.coordinates(structure)))
    centre = problem.evaluate(start, rule, tolerance=1e-9)
    moved = [problem.evaluate(start.moved(structure, h), rule, centre, 1e-9) for h in steps]
    inverse = np.linalg.inv([(centre.gradient - one.gradient) / 1e-6 for one in moved])
    exact, found = (np.sqrt(np.diag(v)[: size - 3]) for v in (inverse, model._fit.covariance))
    np.testing.assert_allclose(found, exact, rtol=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    "markers",
    [TRIVARIATE, "log(bili) ~ ns(time, 3) + (ns(time, 2) | id)", "albumin ~ (I(time > 3) | id)"],
)
def test_grid_agrees_with_all_event_times(markers, pbc, monkeypatch):
    on_grid = MultivariateJointModel(markers, "age").fit(*placebo(pbc))
    monkeypatch.setattr(TimeGrid, "coarse", every_event_time)
    exact = MultivariateJointModel(markers, "age").fit(*placebo(pbc))
    assert len(on_grid._fit.panel_edges) < len(exact._fit.panel_edges)
    assert shift_in_se(exact, on_grid) < 0.005
    assert on_grid.log_likelihood_ == pytest.approx(exact.log_likelihood_, abs=0.01)


@pytest.mark.slow
def test_blocks_and_threads_change_nothing(competing, competing_model, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_SIZE", 2**16)
    fits = [
        MultivariateJointModel(BILIRUBIN, "age + drug", association="value", n_jobs=n).fit(
            *competing
        )
        for n in (1, 2)
    ]
    assert fits[0].summary().equals(fits[1].summary())
    np.testing.assert_allclose(
        fits[0].summary()[["estimate", "se"]],
        competing_model.summary()[["estimate", "se"]],
        rtol=1e-3,
    )


def test_inverse_root():
    precisions = stats.wishart(8, np.eye(5)).rvs(7, random_state=0) + np.eye(5)
    root = inverse_root(precisions)
    np.testing.assert_allclose(root @ root.swapaxes(1, 2), np.linalg.inv(precisions))
    assert not np.tril(root, -1).any()
