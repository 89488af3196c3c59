"""A landmark model's own columns as a complete table of numbers, frozen at one landmark."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skjoint._data.frequencies import copies_of
from skjoint._data.visits import Visits
from skjoint._estimators.landmark.last_values import Encoding, known_by, last_rows
from skjoint._formula.expressions import Expression
from skjoint._formula.factors import Factor
from skjoint._messages import DataWarning, few, subjects, warn
from skjoint._typing import Array


class LandmarkTable(NamedTuple):
    """The recipe for the table. Its rows depend on their own subjects' histories alone."""

    landmark: float
    scale: float  # against which noise in the times is judged
    encodings: list[Encoding]
    steady: list[str]  # the columns that no training subject had changed by the landmark
    means: dict[str, float]  # of the training subjects at risk, by column of the table

    @classmethod
    def fit(
        cls,
        expressions: dict[str, Expression],
        visits: Visits,
        weights: Array,
        landmark: float,
        scale: float,
        full_rank: bool,
    ) -> "LandmarkTable":
        """Freeze levels, knots and means on those at risk, leaving out what adds nothing."""
        where = f"among those at risk at the landmark {landmark:g}"
        known = known_by(visits, landmark, scale)
        steady = [name for name in known.columns if not known.varies(name).any()]
        known = known.filled(steady)
        copies = copies_of(weights)
        encodings, constant, columns, means = [], [], {}, {}
        for name, expression in expressions.items():
            rows = last_rows(known, expression.columns, scale)
            own = None if copies is None else copies[known.subject[rows]]
            encoding = Encoding.fit(name, expression, known.data(expression.columns, rows), own)
            if encoding is None:
                constant.append(name)
                continue
            encodings.append(encoding)
            values = encoding.values(known, scale)[0]
            has_value = ~np.isnan(values[:, 0])
            for label, column in zip(encoding.names, values.T, strict=True):
                if not centred(column[has_value]).any():
                    constant.append(label)
                    continue
                means[label] = float(np.average(column[has_value], weights=weights[has_value]))
                columns[label] = np.where(has_value, column, means[label])
        if constant:
            warn(f"Column {few(constant)} is constant {where}, and is left out.", DataWarning)
        if full_rank and columns:
            adds = independent_columns(centred(np.column_stack(list(columns.values()))))
            if redundant := [label for label, flag in zip(columns, adds, strict=True) if not flag]:
                warn(
                    f"Column {few(redundant)} is a linear function of the columns before it "
                    f"{where}, and is left out.",
                    DataWarning,
                )
            means = {label: mean for label, mean in means.items() if label not in redundant}
        encodings = [one for one in encodings if means.keys() & one.names]
        return cls(landmark, scale, encodings, steady, means)

    def to_plain(self, factors: list[Factor]) -> dict[str, Any]:
        """Return plain values that pickle, adding the records among them to ``factors``."""
        places, sources = {}, {}
        for one in self.encodings:
            if one.factor is None:
                sources[one.name] = one.expression.text
            else:
                places[one.name] = len(factors)
                factors.append(one.factor)
        return {
            "columns": [one.name for one in self.encodings],
            "levels": {one.name: one.levels for one in self.encodings if one.levels},
            "sources": sources,
            "factors": places,
            "steady": self.steady,
            "means": self.means,
        }

    @classmethod
    def from_plain(
        cls, plain: dict[str, Any], factors: list[Factor], landmark: float, scale: float
    ) -> "LandmarkTable":
        """Undo ``to_plain``. Models stored in format 2 have only "columns" and "levels"."""
        encodings = []
        for name in plain["columns"]:
            if name in plain.get("factors", {}):
                factor = factors[plain["factors"][name]]
                encodings.append(Encoding(name, factor.expression, None, factor))
            else:
                source = Expression(plain.get("sources", {}).get(name, name), True)
                encodings.append(Encoding(name, source, plain["levels"].get(name), None))
        encodings = [one for one in encodings if set(one.names) & set(plain["used"])]
        return cls(landmark, scale, encodings, plain.get("steady", []), plain.get("means", {}))

    def of(self, visits: Visits) -> pd.DataFrame:
        """Return a row for each subject, with the training mean where it has no usable value."""
        known = known_by(visits, self.landmark, self.scale).filled(self.steady)
        columns = {}
        for encoding in self.encodings:
            values, new_levels = encoding.values(known, self.scale)
            self._report_gaps(encoding.name, visits.ids, np.isnan(values[:, 0]), new_levels)
            for label, column in zip(encoding.names, values.T, strict=True):
                if label in self.means or not self.means:
                    columns[label] = np.where(np.isnan(column), self.means.get(label, 0), column)
        return pd.DataFrame(columns, pd.RangeIndex(len(visits.ids)))

    def _report_gaps(self, name: str, ids: Array, is_gap: Array, new_levels: Array) -> None:
        if is_gap.any() and not self.means:
            raise ValueError(
                f"Column {name!r} has no value by the landmark {self.landmark:g}, or a level that "
                f"no training subject at risk had, for {subjects(ids[is_gap])}. This stored model "
                "has no means to put in its place: fit it again."
            )
        is_new = pd.notna(new_levels)
        if is_new.any():
            warn(
                f"Column {name!r} has the level {few(new_levels[is_new])} for "
                f"{subjects(ids[is_new])}, which no training subject at risk had at the landmark "
                f"{self.landmark:g}. It counts as the average of the other levels. Merge rare "
                "levels.",
                DataWarning,
            )
        if (is_absent := is_gap & ~is_new).any():
            warn(
                f"Column {name!r} has no value by the landmark {self.landmark:g} for "
                f"{subjects(ids[is_absent])}, so the mean of the training subjects at risk takes "
                "its place. If they are many, impute it or use a later landmark.",
                DataWarning,
            )


_REDUNDANT = 1e-7  # the share of a column's size that those before it leave unexplained
_ROUNDING = 1e-14  # the share of its size by which a constant may seem to vary


def centred(values: Array) -> Array:
    """Subtract each column's mean, leaving exact zeros where it varies by rounding alone."""
    varies = np.ptp(values, axis=0) > _ROUNDING * np.abs(values).max(axis=0)
    return np.asarray((values - values.mean(axis=0)) * varies)


def independent_columns(values: Array, redundant: float = _REDUNDANT) -> Array:
    """Flag the columns that are not linear combinations of those before them, in any units."""
    basis = np.zeros((len(values), 0))
    flags = np.zeros(values.shape[1], dtype=bool)
    for position, column in enumerate(values.T):
        column = column / (np.abs(column).max() or 1)
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)  # once more, for what rounding left
        if (size := np.linalg.norm(rest)) > redundant * np.linalg.norm(column):
            basis = np.column_stack([basis, rest / size])
            flags[position] = True
    return flags
