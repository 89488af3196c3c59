"""Drawing hazard ratios on a log axis, where one that runs off must not flatten the others."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from skjoint._typing import Array
from skjoint.plotting._style import GREY

_COLUMNS = ["hazard_ratio", "lower", "upper"]
_WIDEST = 1e4  # upper over lower limit, beyond which an interval says nothing
_FURTHEST = 1e6  # a ratio beyond this or its inverse stands for infinity
_FURTHEST_WITHOUT_INTERVAL = 1e3
_MARGIN = 0.15  # of the axis, between the ordinary ratios and the clipped ones


class RatioRange(NamedTuple):
    """The ends at which the ratios of a table and their intervals are clipped."""

    low: float
    high: float
    has_intervals: bool

    @classmethod
    def of(cls, table: pd.DataFrame) -> "RatioRange":
        with np.errstate(all="ignore"):
            logs = np.log(table[_COLUMNS].to_numpy(dtype=float))
            width = logs[:, 2] - logs[:, 1]
        size = np.abs(logs[:, 0])
        no_interval = np.isnan(logs[:, 1:]).any(axis=1)
        is_near = size < np.log(_FURTHEST_WITHOUT_INTERVAL)
        is_ordinary = np.where(
            no_interval, is_near, (width < np.log(_WIDEST)) & (size < np.log(_FURTHEST))
        )
        shown = np.concatenate([[0], logs[is_ordinary].ravel(), logs[is_near, 0]])
        low = np.nanmin(shown)
        high = np.nanmax(shown)
        margin = _MARGIN * (high - low) if is_ordinary.any() and high > low else np.log(10)
        return cls(np.exp(low - margin), np.exp(high + margin), not no_interval.all())

    def clip(self, table: pd.DataFrame) -> Array:
        """Return the ratios, the lower limits and the upper limits, as they are drawn."""
        return np.asarray(table[_COLUMNS].to_numpy(dtype=float).clip(self.low, self.high).T)

    def draw(
        self, ax: Axes, axis: str, position: Array, table: pd.DataFrame, symbol: str, **look: Any
    ) -> None:
        """Draw points with bars along the x or the y axis, and mark what is clipped or missing."""
        ratio, lower, upper = self.clip(table)
        true = table[_COLUMNS].to_numpy(dtype=float)
        colour = look["color"]
        order = slice(None, None, 1 if axis == "x" else -1)
        (ax.hlines if axis == "x" else ax.vlines)(position, lower, upper, color=colour)
        is_inside = ratio == true[:, 0]
        ax.plot(*(np.where(is_inside, ratio, np.nan), position)[order], symbol, **look)
        sides = (true < self.low).any(axis=1), (true > self.high).any(axis=1)
        for end, past, arrow in zip(self[:2], sides, "<>" if axis == "x" else "v^", strict=True):
            if past.any():
                points = np.full(past.sum(), end), position[past]
                ax.plot(*points[order], arrow, color=colour, markersize=6)
        no_interval = np.isnan(true[:, 1:]).any(axis=1) & self.has_intervals
        for row in np.flatnonzero(~is_inside | no_interval):
            words = [f"{true[row, 0]:.2g}"] * int(not is_inside[row])
            words += ["no interval"] * int(no_interval[row])
            is_high = ratio[row] > np.sqrt(self.low * self.high)
            ax.annotate(
                ", ".join(words),
                (np.nan_to_num(ratio[row], nan=1.0), position[row])[order],
                (-6 if is_high and axis == "x" else 6, 0),
                textcoords="offset points",
                ha="right" if is_high and axis == "x" else "left",
                va="center",
                color=colour,
                fontsize="x-small",
                bbox={"facecolor": "white", "linewidth": 0, "pad": 0.5},
            )

    def legend_entries(self, table: pd.DataFrame, symbol: str) -> list[Line2D]:
        """Return the entry that explains the arrows, if there are any."""
        values = table[_COLUMNS].to_numpy(dtype=float)
        if not ((values < self.low) | (values > self.high)).any():
            return []
        return [Line2D([], [], color=GREY, marker=symbol, ls="", label="runs off the axis")]
