import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from hypothesis import given, settings
from hypothesis import strategies as st

from skjoint._design.factors import Factor
from skjoint._design.formulas import parse
from skjoint._design.matrix import Design

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "x": RNG.uniform(1, 5, 40),
        "z": RNG.normal(size=40),
        "a": pd.Categorical(RNG.choice(list("pqr"), 40), list("rpq")),
        "b": pd.Categorical(RNG.choice(["u", "v"], 40)),
        "k": RNG.integers(3, size=40),
    }
)


def columns(frame):
    return {
        name: column.array if name in "ab" else column.to_numpy(float)
        for name, column in frame.items()
    }


def design(text):
    terms = parse(text, "test", response=False).fixed
    return Design.fit(terms, lambda expression: Factor.fit(expression, columns(FRAME)))


@pytest.mark.parametrize(
    "text",
    [
        "x * z + I(x**2) + np.sqrt(x) + {z / 2}",
        "a * b + x:a",
        "0 + a:b + x",
        "a:b",
        "a / x - 1",
        "(x + z + b)**2",
        "C(k) + C(a, contr.treatment(base='p')):z + C(b, contr.sum)",
        "C(a, contr.poly) + 3:x",
        "bs(x, df=5):b + bs(z, knots=[0], degree=2, include_intercept=True)",
        "poly(x, 3) + center(z) + scale(x):b",
        "cr(x, df=4, constraints='center')",
    ],
)
def test_designs_are_formulaics_and_stay_frozen(text):
    expected, frozen = model_matrix(text, FRAME, context={}), design(text)
    assert frozen.names == list(expected.columns)
    np.testing.assert_allclose(frozen.matrix(columns(FRAME), 40), expected, atol=1e-12)
    np.testing.assert_allclose(frozen.matrix(columns(FRAME[7:8]), 1), expected[7:8], atol=1e-12)


def test_natural_splines_are_those_of_r():
    # predict(splines::ns(0:10, knots = c(2, 5)), c(1, 6, 12))
    values = design("0 + ns(x, knots=[2, 5], lower_bound=0, upper_bound=10)").matrix(
        {"x": np.array([1.0, 6, 12])}, 3
    )
    np.testing.assert_allclose(
        values,
        [
            [-0.1119755, 0.3171362, -0.1951608],
            [0.4990873, 0.3663731, -0.0254604],
            [-0.6434109, 0.4728682, 1.1705426],
        ],
        atol=1e-6,
    )


@pytest.mark.parametrize(
    ("text", "n_fixed", "n_random"),
    [
        ("y ~ (1 | id)", 1, 1),
        ("y~(x|id)+z", 2, 2),
        ("y ~ x + (0 + x | `id`) - 1", 1, 1),
        ("y ~ I((k == 1) | (k == 2)) + ((x + z)**2 | id)", 2, 4),
        ("`y~|` ~ `a | b` + (1 | id)", 2, 1),
    ],
)
def test_random_parts(text, n_fixed, n_random):
    formula = parse(text, "markers", response=True)
    assert (len(formula.fixed), len(formula.random), formula.group) == (n_fixed, n_random, "id")


TOKENS = [
    "y",
    "x",
    "id",
    "1",
    "0",
    "~",
    "+",
    "-",
    "*",
    ":",
    "/",
    "|",
    "(",
    ")",
    "`",
    "'",
    "{",
    "}",
    "log(",
    ",",
    " ",
    ".",
    "[",
    "]",
    "^2",
    "(1 | id)",
    "\n",
]


@settings(max_examples=1500, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(["", "y ~ ", "y ~ x + ("]), st.lists(st.sampled_from(TOKENS), max_size=9))
def test_any_text_parses_or_gets_a_clear_error(start, tokens):
    text = start + "".join(tokens)
    try:
        outcome = parse(text, "markers", response=True).text
    except ValueError as error:
        outcome = str(error)
    assert outcome == text or outcome.startswith(f"Cannot read the markers formula {text!r}: ")


def test_comparisons_add_up_to_a_count():
    values = design("0 + I((x > 2) + (z > 0) - (k == 1))").matrix(columns(FRAME), 40)[:, 0]
    np.testing.assert_array_equal(
        values, 1 * (FRAME["x"] > 2) + 1 * (FRAME["z"] > 0) - 1 * (FRAME["k"] == 1)
    )
