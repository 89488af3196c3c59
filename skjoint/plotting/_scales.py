"""Drawing a marker's values, censored or not, on the scale of its formula or of its column."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from numpy.typing import ArrayLike

from skjoint._design.markers import Response
from skjoint._design.specification import Specification
from skjoint._fitting.ratio_units import rise_on_doubling
from skjoint._messages import check_choice, warn
from skjoint._simulation.columns import invert, transformed
from skjoint._typing import Array
from skjoint.plotting._style import keep_curves_readable, log_axis, plain

_MOST_TICKS = 13
_OPEN_END = 1e100  # far off any axis, and still safe to draw


def marker_position(specification: Specification, marker: int | str) -> int:
    specification.require_markers()
    names = [one.name for one in specification.markers]
    is_position = isinstance(marker, int | np.integer) and -len(names) <= marker < len(names)
    name = names[int(marker)] if is_position else marker
    check_choice("marker", name, names)
    return names.index(str(name))


def on_own_levels(response: Response, values: Array) -> Array:
    """Turn the positions of an ordinal marker's levels into the levels, if they are numbers."""
    return response.distribution.as_reported(values, response.levels)[0]


def tick_levels(axis: Axis, response: Response) -> None:
    """Name a marker's levels along an axis, if it has a few."""
    if levels := response.levels:
        step = 1 + len(levels) // _MOST_TICKS
        ticks = on_own_levels(response, np.arange(len(levels), dtype=float))
        axis.set_ticks(ticks[::step], [plain(level) for level in levels[::step]])


@dataclass(frozen=True)
class MarkerScale:
    """The map from the left side of a marker's formula to the axis."""

    response: Response
    typical: Array | None  # some values of its column, if the formula is to be undone

    @classmethod
    def of(cls, specification: Specification, position: int, original: bool) -> "MarkerScale":
        response = specification.markers[position].response
        expression = response.expression
        if not original or expression.is_name or not response.distribution.is_continuous:
            return cls(response, None)
        if [specification.schema.kinds[name] for name in expression.columns] == ["numbers"]:
            ranges = [one for one in specification.ranges if one.column == expression.columns[0]]
            pairs = [(one.median_low, one.median_high) for one in ranges]
            pairs += [(one.low, one.high) for one in ranges]
            typical = np.array(next((pair for pair in pairs if np.isfinite(pair).all()), ()))
            values = transformed(response, typical)
            usable = np.isfinite(values)
            if np.allclose(invert(response, typical, values[usable])[0], typical[usable]):
                return cls(response, typical)
        warn(f"{expression.text} cannot be undone, so it is drawn as it is in the formula.")
        return cls(response, None)

    @property
    def label(self) -> str:
        if self.typical is None:
            return self.response.name
        return self.response.label or self.response.expression.columns[0]

    def __call__(self, values: ArrayLike) -> Array:
        numbers = np.asarray(values, dtype=float)
        if self.typical is None:
            return np.clip(numbers, -_OPEN_END, _OPEN_END)
        return np.clip(invert(self.response, self.typical, numbers)[0], -_OPEN_END, _OPEN_END)

    def set_axis(self, ax: Axes, shown: Array, limits: Array) -> None:
        """Give a logged marker a log axis, and keep a band without an end from flattening the rest.

        ``shown`` must be in view, and the band's ``limits`` may leave it. Both are as drawn.
        """
        if self.typical is None:
            keep_curves_readable(ax, shown, limits)
        elif rise_on_doubling(self.response.expression, self.response.state):
            log_axis(ax, "y")
        elif (np.abs(np.append(limits, shown)) >= _OPEN_END).any():
            shown = shown[np.abs(shown) < _OPEN_END]
            low, high, reach = shown.min(), shown.max(), np.ptp(shown) or 1
            low, high = max(limits.min(), low - reach), min(limits.max(), high + reach / 2)
            ax.set_ylim(min(low, shown.min()) - reach / 10, max(high, shown.max()) + reach / 10)


_SIDES = {-1: ("v<", "censored at lower limit"), 1: ("^>", "censored at upper limit")}
_LOOK: dict[str, Any] = {"color": "black", "markersize": 6, "markeredgewidth": 0.8, "zorder": 3}


def draw_censored(
    ax: Axes, x: Array, y: Array, sides: Array, is_along_x: bool = False, **look: Any
) -> None:
    """Draw the points whose side is -1 or 1 as hollow triangles that point past the limit."""
    for side, (symbols, label) in _SIDES.items():
        if (own := sides == side).any():
            ax.plot(
                x[own],
                y[own],
                symbols[is_along_x],
                markerfacecolor="none",
                label=label,
                rasterized=own.sum() > 5000,
                **_LOOK | look,
            )
