"""The functions that formulas may call. Stateful ones learn in ``fit`` and then stay frozen."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS
from scipy.interpolate import BSpline

from skjoint._data.frequencies import quantiles
from skjoint._formula.r_functions import R_FUNCTIONS, SUMMARIES, as_numeric, labelled
from skjoint._typing import Array

MAX_COLUMNS = 2000


@dataclass(frozen=True)
class FrozenColumns:
    """Several columns from one factor. If they span a constant, an intercept displaces one."""

    values: Array
    spans_intercept: bool = False
    first_number: int = 1  # in the columns' names


def _check_size(*settings: Any) -> None:
    """Refuse a df, a degree or a list of knots that no design could hold, before it is built."""
    for setting in settings:
        size = setting if isinstance(setting, Integral) else np.size(setting)
        if int(size) > MAX_COLUMNS:
            raise ValueError(
                f"it is too large, since a design may have {MAX_COLUMNS:,} columns at most; "
                "use fewer knots, or a lower df or degree"
            )


def _spline_knots(
    x: Array,
    copies: Array | None,
    n_inner: int | None,
    knots: Sequence[float] | None,
    low: float | None,
    high: float | None,
) -> list[float]:
    """Return the boundary and inner knots, by default at equally spaced quantiles."""
    finite = x[np.isfinite(x)]
    low, high = finite.min() if low is None else low, finite.max() if high is None else high
    if knots is not None and n_inner is not None:
        raise ValueError("give df or knots, not both")
    _check_size([] if knots is None else np.atleast_1d(knots))
    if n_inner is not None and not 0 <= n_inner <= MAX_COLUMNS:
        raise ValueError("df is too small for this degree" if n_inner < 0 else "df is too large")
    if knots is None:
        inside = (x >= low) & (x <= high)
        shares = np.linspace(0, 1, (n_inner or 0) + 2)[1:-1]
        knots = quantiles(x[inside], shares, None if copies is None else copies[inside]).tolist()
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
    _copies: Array | None,
) -> FrozenColumns:
    """B-splines with formulaic's arguments, but continued past the boundary by default, as in R."""
    x = np.asarray(x, dtype=float)
    include_intercept = include_intercept or intercept
    if "knots" not in _state:
        _check_size(degree)
        n_inner = None if df is None else df - degree - include_intercept
        bounds = _bounds(lower_bound, upper_bound, boundary_knots)
        _state["knots"] = _spline_knots(x, _copies, n_inner, knots, *bounds)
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
    return FrozenColumns(values, True, 0) if include_intercept else FrozenColumns(values[:, 1:])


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
    _copies: Array | None,
) -> FrozenColumns:
    """Natural cubic splines, linear past the boundary knots, in the basis of R's ``ns``."""
    x = np.asarray(x, dtype=float)
    if "knots" not in _state:
        n_inner = None if df is None else df - 1 - intercept
        bounds = _bounds(lower_bound, upper_bound, boundary_knots)
        _state["knots"] = every = _spline_knots(x, _copies, n_inner, knots, *bounds)
        columns = np.eye(len(every) + 2)[:, 0 if intercept else 1 :]
        bends = BSpline(_padded(every, 3), columns, 3)([every[0], every[-1]], nu=2)
        _state["coefficients"] = columns @ np.linalg.qr(bends.T, mode="complete")[0][:, 2:]
    every = _state["knots"]
    spline = BSpline(_padded(every, 3), _state["coefficients"], 3)
    inside = np.clip(x, every[0], every[-1])
    return FrozenColumns(
        spline(inside) + (x - inside)[:, None] * spline(inside, nu=1), bool(intercept)
    )


def scale(
    x: Any,
    center: Any = True,
    scale: Any = True,
    ddof: float = 1,
    *,
    _state: dict[str, Any],
    _copies: Array | None,
) -> Array:
    """Subtract the mean and divide by the root mean square of the rest, or use given numbers."""
    x = np.asarray(x, dtype=float)
    if "center" not in _state:
        _state["center"] = np.average(x, 0, _copies) if center is True else _given(center)
    if _state["center"] is not None:
        x = x - _state["center"]
    if "scale" not in _state:
        size = len(x) if _copies is None else _copies.sum()
        spread = np.sqrt(np.average(x**2, 0, _copies) * size / (size - ddof))
        _state["scale"] = spread if scale is True else _given(scale)
    return np.asarray(x if _state["scale"] is None else x / _state["scale"])


def _given(value: Any) -> Array | None:
    return None if value is False else np.array(value, dtype=float)


def center(x: Any, **frozen: Any) -> Array:
    return scale(x, scale=False, **frozen)


def standardize(
    x: Any, center: Any = True, rescale: Any = True, ddof: float = 0, **frozen: Any
) -> Array:
    return scale(x, center, rescale, ddof, **frozen)


def poly(
    x: Any, degree: int = 1, raw: bool = False, *, _state: dict[str, Any], _copies: Array | None
) -> Array:
    """Formulaic's orthonormal polynomials. With copies, their recurrence is found here."""
    x = np.asarray(x, dtype=float)
    _check_size(degree)
    if _copies is not None and not raw and not _state:
        _state.update(alpha={}, norms2={})
        before, current = np.zeros_like(x), np.ones_like(x)
        for k in range(degree + 1):
            _state["norms2"][k] = norm = _copies @ current**2
            _state["alpha"][k] = middle = _copies @ (x * current**2) / norm
            ratio = norm / _state["norms2"][k - 1] if k else 0.0
            before, current = current, (x - middle) * current - ratio * before
    return np.asarray(_from_formulaic("poly")(x, degree, raw, _state=_state, _copies=None))


def _from_formulaic(name: str) -> Callable[..., Any]:
    # Its cubic splines place knots by the distinct values, which copies do not change.
    def call(x: Any, *arguments: Any, _copies: Array | None, **options: Any) -> Any:
        _check_size(*arguments[:1], *map(options.get, ("df", "degree", "knots")))
        result = TRANSFORMS[name](np.asarray(x, dtype=float), *arguments, **options)
        values = getattr(result, "__wrapped__", result)
        if not isinstance(values, dict):
            return np.asarray(values)
        # Only cubic splines come as a dict, and their columns sum to one unless constrained.
        spans = options["_state"].get("constraints") is None
        return FrozenColumns(np.column_stack(list(values.values())), spans)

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
    **{one.__name__: one for one in (center, scale, standardize, poly)},
    **{name: _from_formulaic(name) for name in ("cr", "cs", "cc")},
}
