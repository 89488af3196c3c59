"""A power outside I() crosses terms, so that the square of one term is that term."""

import pytest

from skjoint._design.associations.formula import read_formula
from skjoint._formula.parser import parse


@pytest.mark.parametrize(
    "text", ["value^2", "value ** 2", "(value)^3", "value:value", "value*value"]
)
def test_a_squared_association_is_not_quietly_linear(text):
    with pytest.warns(UserWarning, match="is just value"):
        assert read_formula(text) == read_formula("value")


@pytest.mark.parametrize("text", ["(value + slope)^2", "value + value^2"])
def test_other_squares_are_refused(text):
    with pytest.raises(ValueError, match="association"):
        read_formula(text)


@pytest.mark.parametrize(
    "terms", ["t + t^2", "x:t**2", "(t - 1)^2", "t*x*t", "t + (1 + t^2 | id)", "(x + (t)^2)^2"]
)
def test_a_squared_covariate_warns(terms):
    with pytest.warns(UserWarning, match=r"write I\(t\^2\)"):
        parse(f"y ~ {terms}", "markers", response=True)


@pytest.mark.parametrize("terms", ["(t + x)^2", "t + I(t^2)", "t*x + t:z", "`t^2`", "log(t**2)"])
def test_crossing_and_true_powers_do_not(terms):
    assert parse(f"y ~ {terms}", "markers", response=True).fixed
