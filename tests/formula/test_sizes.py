"""A basis too large for any design is refused before it is built."""

import numpy as np
import pytest

from skjoint._formula.expressions import Expression

KNOTS = np.linspace(0.1, 0.9, 2500).round(6).tolist()
CALLS = [f"{name}(x, knots={KNOTS})" for name in ("ns", "bs", "cr")]
CALLS += ["cr(x, df=100000)", "cc(x, 100000)", "poly(x, 100000)", "bs(x, degree=100000)"]


@pytest.mark.parametrize("call", CALLS, ids=lambda call: call[:16])
def test_a_huge_basis_is_refused(call):
    with pytest.raises(ValueError, match="2,000 columns at most"):
        Expression(call, False).evaluate({"x": np.linspace(0, 1, 50)}, {})
