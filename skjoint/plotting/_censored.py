"""Drawing values that are known only to lie past a detection limit."""

from typing import Any

from matplotlib.axes import Axes

from skjoint._typing import Array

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
