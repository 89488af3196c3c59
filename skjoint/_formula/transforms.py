"""The functions that formulas may call. Stateful ones learn in ``fit`` and then stay frozen."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS
from scipy.interpolate import BSpline

from skjoint._formula.r_functions import R_FUNCTIONS, SUMMARIES, as_numeric, labelled
from skjoint._typing import Array

MAX_COLUMNS = 2000


@dataclass(frozen=True)
class Basis:
    """Several columns from one factor. If they span a constant, an intercept displaces one."""

    values: Array
    spans_intercept: bool = False
    first_number: int = 1  # in the columns' names


def _spline_knots(
    x: Array,
    n_inner: int | None,
    knots: Sequence[float] | None,
    low: float | None,
    high: float | None,
) -> list[float]:
    """Return the boundary and inner knots, by default at equally spaced quantiles."""
    x = x[np.isfinite(x)]
    low, high = x.min() if low is None else low, x.max() if high is None else high
    if knots is not None and n_inner is not None:
        raise ValueError("give df or knots, not both")
    if n_inner is not None and not 0 <= n_inner <= MAX_COLUMNS:
        raise ValueError("df is too small for this degree" if n_inner < 0 else "df is too large")
    if knots is None:
        inside = x[(x >= low) & (x <= high)]
        knots = np.quantile(inside, np.linspace(0, 1, (n_inner or 0) + 2)[1:-1]).tolist()
    every = [float(knot) for knot in (low, *sorted(np.atleast_1d(knots)), high)]
    if not every[0] < every[1] or not every[-2] < every[-1]:
        raise ValueError(
            f"the inner knots {every[1:-1]} must lie strictly between {low:g} and {high:g}; "
            "lower df, or place them with knots=[...]"
        )
    return every


def _bounds(
    low: float | None, high: float | None, both: Sequence[float] | None
) -> tuple[float | None, float | None]:
    if both is None:
        return low, high
    if np.shape(both) != (2,) or low is not None or high is not None:
        raise ValueError(
            "Boundary.knots takes two numbers, in place of lower_bound and upper_bound"
        )
    return min(both), max(both)


def _padded(knots: list[float], degree: int) -> Array:
    return np.pad(knots, degree, mode="edge")


def bs(
    x: Any,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "extend",
    *,
    intercept: bool = False,
    boundary_knots: Sequence[float] | None = None,
    _state: dict[str, Any],
) -> Basis:
    """B-splines with formulaic's arguments, but continued past the boundary by default, as in R."""
    x = np.asarray(x, dtype=float)
    include_intercept = include_intercept or intercept
    if "knots" not in _state:
        n_inner = None if df is None else df - degree - include_intercept
        bounds = _bounds(lower_bound, upper_bound, boundary_knots)
        _state["knots"] = _spline_knots(x, n_inner, knots, *bounds)
    every = _state["knots"]
    inside = np.clip(x, every[0], every[-1])
    if extrapolation not in ("extend", "clip", "zero", "raise", "na"):
        raise ValueError(f"unknown extrapolation {extrapolation!r}")
    if extrapolation in ("raise", "na") and (inside != x).any():
        raise ValueError("values lie beyond the boundary knots; use extrapolation='extend'")
    spline = BSpline(_padded(every, degree), np.eye(len(every) + degree - 1), degree)
    values = spline(inside if extrapolation == "clip" else x)
    if extrapolation == "zero":
        values[inside != x] = 0
    return Basis(values, True, 0) if include_intercept else Basis(values[:, 1:])


def ns(
    x: Any,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    *,
    intercept: bool = False,
    boundary_knots: Sequence[float] | None = None,
    _state: dict[str, Any],
) -> Basis:
    """Natural cubic splines, linear past the boundary knots, in the basis of R's ``ns``."""
    x = np.asarray(x, dtype=float)
    if "knots" not in _state:
        n_inner = None if df is None else df - 1 - intercept
        bounds = _bounds(lower_bound, upper_bound, boundary_knots)
        _state["knots"] = every = _spline_knots(x, n_inner, knots, *bounds)
        columns = np.eye(len(every) + 2)[:, 0 if intercept else 1 :]
        bends = BSpline(_padded(every, 3), columns, 3)([every[0], every[-1]], nu=2)
        _state["coefficients"] = columns @ np.linalg.qr(bends.T, mode="complete")[0][:, 2:]
    every = _state["knots"]
    spline = BSpline(_padded(every, 3), _state["coefficients"], 3)
    inside = np.clip(x, every[0], every[-1])
    return Basis(spline(inside) + (x - inside)[:, None] * spline(inside, nu=1), bool(intercept))


def _from_formulaic(name: str) -> Callable[..., Any]:
    def call(x: Any, *arguments: Any, **options: Any) -> Any:
        result = TRANSFORMS[name](np.asarray(x, dtype=float), *arguments, **options)
        values = getattr(result, "__wrapped__", result)
        if not isinstance(values, dict):
            return np.asarray(values)
        # Only cubic splines come as a dict, and their columns sum to one unless constrained.
        spans = options["_state"].get("constraints") is None
        return Basis(np.column_stack(list(values.values())), spans)

    return call


def _identity(x: Any) -> Any:
    return x


NAMESPACES: dict[str, Any] = {"np": np, "contr": TRANSFORMS["contr"]}
FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("log10", "log2", "log1p", "exp", "sqrt", "abs")},
    **{name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")},
    "exp2": np.exp2,
    "I": _identity,
    "C": labelled,
    **R_FUNCTIONS,
}
STATEFUL: dict[str, Any] = {
    "bs": bs,
    "ns": ns,
    "as.numeric": as_numeric,
    **SUMMARIES,
    **{
        name: _from_formulaic(name)
        for name in ("center", "scale", "standardize", "poly", "cr", "cs", "cc")
    },
}
