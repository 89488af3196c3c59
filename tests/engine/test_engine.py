"""The engine's parts against numerical derivatives and direct sums."""

import numpy as np
import pytest
from scipy import stats

from skjoint import GLMMJointModel, HeterogeneousVarianceJointModel, MultivariateJointModel
from skjoint._design.freezing import fit_specification
from skjoint._design.training import read_training_set
from skjoint._engine import blocks
from skjoint._engine.coordinates import Coordinates
from skjoint._engine.evaluation import Problem
from skjoint._engine.nodes import HermiteRule
from skjoint._engine.standard_form import quadrature_dimensions
from skjoint._engine.start import rough_parameters
from skjoint._engine.update import Update
from skjoint._model.events import EventTable
from skjoint._model.families import FAMILIES
from skjoint._model.grid import TimeGrid
from skjoint._model.linalg import inverse_root
from tests.cases import ALBUMIN, BILIRUBIN, TRIVARIATE, placebo, rows, shift_in_se
from tests.oracle import LOG_DENSITY


def every_event_time(events, varies_in_time):
    edges = np.append(np.arange(0, len(events.times), 6), len(events.times))
    return TimeGrid(events, edges, varies_in_time)


def make_problem(model, X, y):
    request = model._request()
    training, schema = read_training_set(X, y, request.schema, "raise")
    specification = fit_specification(request, training, schema, "raise")
    cohort, structure = training.cohort(specification), specification.structure
    grid = every_event_time(EventTable.of(cohort, structure.n_causes), structure.varies_in_time)
    return Problem(cohort, structure, grid)


@pytest.mark.parametrize("name", FAMILIES)
def test_family_density_derivatives_and_moments(name):
    family, rng = FAMILIES[name], np.random.default_rng(0)
    eta, zeta = rng.uniform(1.5, 2.5, 20_000), rng.uniform(-0.2, 1.5, 20_000)
    mean = family.mean(eta)
    y = family.sample(rng, mean, zeta)
    pearson = (y - mean) / np.sqrt(family.variance(mean, zeta))
    assert not family.outside_support(y).any()
    assert abs(pearson.mean()) < 0.03
    assert pearson.var() == pytest.approx(1, abs=0.06)

    density, d_eta, d_zeta = family.evaluate(y, eta, zeta)
    np.testing.assert_allclose(density + family.constant(y), LOG_DENSITY[name](y, eta, zeta))

    def slope(part, along):
        h = 1e-6 * np.array(along)
        up, down = (family.evaluate(y, eta + s * h[0], zeta + s * h[1])[part] for s in (1, -1))
        return (up - down) / 2e-6 + 0 * y

    exact = [d_eta, d_zeta, *(-part for part in family.curvature(y, eta, zeta))]
    numerical = [(0, [1, 0]), (0, [0, 1]), (1, [1, 0]), (1, [0, 1]), (2, [0, 1])]
    for value, arguments in zip(exact, numerical, strict=True):
        np.testing.assert_allclose(value + 0 * y, slope(*arguments), rtol=1e-5, atol=1e-6)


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
        GLMMJointModel("ast ~ time + (1 | id)", families="gamma", dispersion="~ time + (1 | id)"),
        GLMMJointModel("platelet ~ time + (1 | id)", families="negbin", dispersion="~ time"),
        GLMMJointModel("platelet ~ time + (1 | id)", families="genpois", dispersion="~ time"),
    ],
)
def test_score_is_the_numerical_gradient(model, competing):
    problem = make_problem(model, *rows(competing, competing[0]["id"] % 5 == 0))
    structure, rng = problem.structure, np.random.default_rng(0)
    coordinates = Coordinates(structure, problem.events)
    dimensions = quadrature_dimensions(structure)
    rule = HermiteRule(dimensions, 7 if dimensions > 2 else 25)
    start = rough_parameters(problem)
    point = np.zeros(len(coordinates.pack(start)))
    start = coordinates.move(start, 0.03 * rng.standard_normal(len(point)))

    def evaluate(vector):
        return problem.evaluate(coordinates.move(start, vector), rule, tolerance=1e-8)

    gradient = Update(evaluate(point), coordinates).gradient
    chosen = [*range(structure.n_parameters + 2), len(point) - 1]
    steps = 1e-5 * np.eye(len(point))[chosen]
    numerical = [
        (evaluate(point + h).log_likelihood - evaluate(point - h).log_likelihood) / 2e-5
        for h in steps
    ]
    np.testing.assert_allclose(gradient[chosen], numerical, rtol=1e-4, atol=1e-3)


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
