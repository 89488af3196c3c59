"""Run the tests without a display, and close the figures that the docstrings' examples open."""

import os
import sys

import pytest

os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("OMP_NUM_THREADS", "1")  # pytest's workers already fill the cores


@pytest.fixture(autouse=True)
def _close_figures_of_examples(request):
    yield
    if isinstance(request.node, pytest.DoctestItem) and "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
