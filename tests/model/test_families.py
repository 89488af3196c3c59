"""Each family against SciPy, numerical derivatives and its own sampler."""

import pickle

import numpy as np
import pytest

from skjoint import GLMMJointModel
from skjoint._model.families import FAMILIES, Predictors
from skjoint._model.families.gaussian import Gaussian
from tests.cases import first_subjects
from tests.oracle import LOG_DENSITY


@pytest.mark.parametrize(
    "name", [name for name in LOG_DENSITY if not FAMILIES[name].has_thresholds]
)
def test_density_derivatives_and_moments(name):
    family, rng = FAMILIES[name], np.random.default_rng(0)
    at = Predictors(rng.uniform(1.5, 2.5, 20_000), rng.uniform(-0.2, 1.5, 20_000))
    y = family.sample(rng, at)
    pearson = (y - family.mean(at)) / np.sqrt(family.variance(at))
    assert not family.outside_support(y, {}).any()
    assert abs(pearson.mean()) < 0.03
    assert pearson.var() == pytest.approx(1, abs=0.06)

    (density, slopes), curvature = family.evaluate(y, at), family.curvature(y, at)
    np.testing.assert_allclose(density + family.constant(y, {}), LOG_DENSITY[name](y, *at[:2]))
    for i, field in enumerate(at._fields[: len(slopes)]):
        up, down = (family.evaluate(y, at._replace(**{field: at[i] + h})) for h in (1e-6, -1e-6))
        np.testing.assert_allclose(slopes[i], (up[0] - down[0]) / 2e-6, rtol=1e-5, atol=1e-6)
        for j in range(i, len(slopes)):
            numerical = (down[1][j] - up[1][j]) / 2e-6
            np.testing.assert_allclose(curvature.get((i, j), 0), numerical, rtol=1e-5, atol=1e-6)


class VarianceAsShape(Gaussian):
    has_dispersion = is_normal = False

    def shape_names(self, levels):
        return ["log variance"]

    def evaluate(self, y, at):
        return super().evaluate(y, at._replace(zeta=at.shape))

    def curvature(self, y, at):
        exact = super().curvature(y, at._replace(zeta=at.shape))
        return {pair: values + 0 * at.eta for pair, values in exact.items()}


def test_a_family_brings_a_shape_block_with_no_edit_elsewhere(pbc, monkeypatch):
    monkeypatch.setitem(FAMILIES, "toy", VarianceAsShape())
    X, y = first_subjects(pbc, 100)
    usual, toy = (
        GLMMJointModel("albumin ~ time + (1 | id)", "age", families=family).fit(X, y)
        for family in ("gaussian", "toy")
    )
    table = pickle.loads(pickle.dumps(toy)).summary()
    assert table.index[2] == ("shape", "albumin", "log variance")
    np.testing.assert_allclose(table[["estimate", "se"]], usual.summary()[["estimate", "se"]], 2e-3)
    np.testing.assert_allclose(toy.predict(X), usual.predict(X), atol=1e-2)
