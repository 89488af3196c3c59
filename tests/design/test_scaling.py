import numpy as np
import pytest

from skjoint._design.scaling import whitening


@pytest.mark.parametrize("offset", [0, 30, 300, 1e5])  # from well to badly conditioned
@pytest.mark.parametrize("unit", [1, 1e-120, 1e120])
def test_whitening_inverts_the_triangle_of_a_qr_decomposition(offset, unit):
    rng = np.random.default_rng(0)
    matrix = np.column_stack([np.ones(500), offset + rng.normal(size=(500, 2))])
    triangle = np.linalg.qr(matrix / np.sqrt(500), mode="r")
    triangle *= np.sign(np.diag(triangle))[:, None]
    scaling = whitening(matrix * unit, ["Intercept", "a", "b"], "a test") * unit
    np.testing.assert_allclose(triangle @ scaling, np.eye(3), atol=1e-8)
