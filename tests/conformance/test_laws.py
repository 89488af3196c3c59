"""Each case is one test, so that one fit serves all its laws on one worker."""

import pytest
from matplotlib import pyplot as plt

from tests.conformance.cases import describe
from tests.conformance.plan import trials, violations

# Cohorts this small earn the library's warnings. A stray one from NumPy is still an error.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.slow
@pytest.mark.parametrize("trial", trials(), ids=lambda trial: trial.name)
def test_the_laws_hold(trial):
    found = list(violations(trial))
    plt.close("all")
    if found:
        pytest.fail("\n".join([describe(trial.case), *found]), pytrace=False)
