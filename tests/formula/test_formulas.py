import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from formulaic import model_matrix
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.regression.mixed_linear_model import MixedLMParams

from skjoint import GLMMJointModel, MultivariateJointModel
from skjoint._formula.factors import Factor
from skjoint._formula.matrix import Design
from skjoint._formula.parser import parse
from skjoint.datasets import load_pbc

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


@pytest.mark.slow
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


x, z, k = (FRAME[name].to_numpy(float) for name in "xzk")
a = FRAME["a"].to_numpy(str)


def frozen_matrix(text, data, n_rows=40):
    """Return a design's values, having checked that a row alone, with its own levels, agrees."""
    terms = parse(text, "test", response=False).fixed
    frozen = Design.fit(terms, lambda expression: Factor.fit(expression, data))
    whole = frozen.matrix(data, n_rows)
    for row in range(5):
        alone = {
            name: pd.Categorical([column[row]]) if hasattr(column, "codes") else column[[row]]
            for name, column in data.items()
        }
        np.testing.assert_allclose(frozen.matrix(alone, 1), whole[[row]], atol=1e-12)
    return whole


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I(-x^2)", -(x**2)),
        ("I((-x)^2)", x**2),
        ("{2*x^2 + z^-2}", 2 * x**2 + 1 / z**2),
        ("I(2^k^2)", 2 ** (k**2)),
        ("I(x > 2 & z > 0 | k == 1)", ((x > 2) & (z > 0)) | (k == 1)),
        ("I(!x > 2 & k != 1)", (x <= 2) & (k != 1)),
        ("I((k.astype(int) & 2) > 0)", k == 2),
        ("I((x > 2) == TRUE)", x > 2),
        ("pmin(pmax(x, 2, z), 4)", np.clip(np.maximum(x, z), 2, 4)),
        ("log(x, base=10)", np.log10(x)),
        ("ifelse(a == 'p', x, ifelse(k, 2, FALSE))", np.where(a == "p", x, 2 * (k > 0))),
        ("ifelse(x > 0, z, NA)", z),
        ("ifelse(x > 3, 'old', 'young')", np.c_[x > 3, x <= 3]),
        ("ifelse(a == 'q', 'r', a)", np.c_[a == "p", a != "p"]),
        ("as.numeric(a)", 1 + (a == "p") + 2 * (a == "q")),
        ("as.numeric(a == 'p')", a == "p"),
        ("as.numeric(as.factor(10 * k))", k + 1),
        ("I(a.astype('category').cat.codes)", (a == "p") + 2 * (a == "q")),
        ("factor(k, levels=c(2, 0, 1))", np.c_[k == 2, k == 0, k == 1]),
        ("1 + relevel(factor(k), ref=1)", np.c_[k >= 0, k == 0, k == 2]),
        ("I((x - mean(x, na.rm=TRUE)) / sd(x))", (x - x.mean()) / x.std(ddof=1)),
        ("pmin(x, quantile(x, 0.9))", np.minimum(x, np.quantile(x, 0.9))),
        ("poly(x, 2, raw=T)", np.c_[x, x**2]),
    ],
)
def test_expressions_as_typed_in_r(text, expected):
    values = frozen_matrix(f"0 + {text}", columns(FRAME))
    np.testing.assert_allclose(values, np.reshape(expected, (40, -1)).astype(float), atol=1e-12)


@pytest.mark.parametrize(
    "name",
    ["`µmol/l`", "µg", "`kg/m²`", "`g`", "lambda", "`in`", "x.1", "`it's`", "`a^b|~(`", "`TRUE`"],
)
def test_awkward_names_work_inside_calls(name):
    values = frozen_matrix(f"0 + {name} + log({name}^2)", {name.strip("`"): x})
    np.testing.assert_allclose(values, np.c_[x, 2 * np.log(x)])
    response = parse(f"log({name}) ~ 1 + (1 | id)", "markers", response=True).response
    assert (response.text, response.columns) == (f"log({name})", [name.strip("`")])


@pytest.mark.parametrize(
    "label", ["a~b", "a|b) + (", "x^2", "TRUE", "`g`", "it's", "'\"", "!a & b", "as.factor(µ)"]
)
def test_text_inside_strings_is_left_alone(label):
    data = {"g": pd.Categorical(np.where(x > 3, label, "other")), "z": z}
    values = frozen_matrix(f"0 + I(`g` == {label!r} & z^2 > 0)", data)
    np.testing.assert_array_equal(values[:, 0], x > 3)


def test_the_order_of_labels_is_frozen():
    data = {"g": pd.Categorical.from_codes(k.astype(int), ["lo", "mid", "hi"], ordered=True)}
    np.testing.assert_array_equal(frozen_matrix("0 + I(g >= 'mid')", data)[:, 0], k >= 1)
    for text in ("I(g >= 'mid')", "as.numeric(g)"):
        factor = Factor.fit(parse(text, "test", response=False).expressions[0], data)
        with pytest.raises(ValueError, match="level 'top'"):
            factor.evaluate({"g": pd.Categorical(["top"])})


@pytest.mark.parametrize(
    "text",
    [
        "np.minimum(x, np.quantile(x, 0.95))",
        "np.maximum(k, k.quantile(0.05))",
        "I(x > np.median(x))",
        "I(x - x[0])",
        "center(x.rank())",
        "ns(np.cumsum(x), 2)",
        "C(x.rank() > 39)",
        "I(k.astype('category').cat.codes)",
        "I(x.shift(1).fillna(x))",
        "I(x.groupby(k).transform('max'))",
    ],
)
def test_terms_that_look_at_other_rows_are_refused(text):
    with pytest.raises(ValueError, match="depends on the other rows"):
        design(text)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("ns(x, 3, Boundary.knots=c(0, 6))", "ns(x, 3, lower_bound=0, upper_bound=6)"),
        ("bs(x, knots=quantile(x, c(0.5)), Boundary.knots=range(x))", "bs(x, df=4)"),
        ("bs(x, knots=[np.median(x)])", "bs(x, df=4)"),
        ("bs(x, df=5, intercept=TRUE)", "bs(x, df=4)"),
        ("ns(x, df=4, intercept=TRUE)", "ns(x, 3)"),
        ("0 + ns(x, df=4, intercept=TRUE)", "ns(x, 3)"),
        ("cr(x, df=4) * b", "0 + cr(x, df=4):b"),
        ("cc(x, df=4)", "0 + cc(x, df=4)"),
        ("cs(x, df=4)", "cr(x, df=3, constraints='center')"),
    ],
)
def test_splines_have_full_rank_and_the_right_span(typed, meant):
    first, second = (frozen_matrix(text, columns(FRAME)) for text in (typed, meant))
    assert first.shape == second.shape
    np.testing.assert_allclose(first @ np.linalg.lstsq(first, second)[0], second, atol=1e-9)


@pytest.fixture(scope="module")
def pbc():
    X, y = load_pbc()
    kept = (X["id"] <= 100).to_numpy()
    return X[kept].assign(arm=X["drug"].map({0: "a", 1: "b"})), y[kept]


@pytest.mark.parametrize(
    "survival", ["arm + arm:time", "arm * time", "ifelse(drug, 'b', 'a')*time"]
)
def test_a_text_covariate_drifts_as_its_indicator_does(pbc, survival):
    first, second = (
        MultivariateJointModel("albumin ~ time + (1 | id)", text).fit(*pbc)
        for text in ("drug + drug:time", survival)
    )
    np.testing.assert_allclose(first.params_, second.params_, rtol=1e-4)


def test_labels_on_the_left(pbc):
    first, second = (
        GLMMJointModel(f"{left} ~ time + (1 | id)", families="binomial").fit(*pbc)
        for left in ("I(bili > 2)", "ifelse(bili > 2, 'high', 'low')")
    )
    np.testing.assert_allclose(first.params_, second.params_, rtol=1e-4)


@pytest.mark.parametrize("random", ["(1 + time || id)", "(1 | id) + (0 + time | id)"])
def test_uncorrelated_effects_are_statsmodels(pbc, random):
    X, y = pbc
    model = MultivariateJointModel(f"log(bili) ~ time + {random}", association=None).fit(X, y)
    free = MixedLMParams.from_components(np.ones(2), np.eye(2))
    expected = smf.mixedlm("np.log(bili) ~ time", X, groups="id", re_formula="~time").fit(
        reml=False, free=free
    )
    table = pickle.loads(pickle.dumps(model)).summary()["estimate"]
    np.testing.assert_allclose(table.loc["covariance"], np.diag(expected.cov_re), rtol=5e-3)
    np.testing.assert_allclose(table.iloc[:2], expected.fe_params, rtol=2e-3)


def test_groups_of_random_columns():
    terms = parse("(1 + ns(x, 2) || id) + (0 + z + k | id)", "test", response=False).random
    frozen = Design.fit(terms, lambda expression: Factor.fit(expression, columns(FRAME)))
    groups = np.array([0, 1, 1, 2, 2])
    np.testing.assert_array_equal(frozen.may_correlate, groups[:, None] == groups)
