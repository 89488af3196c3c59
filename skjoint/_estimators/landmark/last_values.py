"""The last known values of a landmark model's columns, with a row per subject."""

from collections.abc import Collection, Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skjoint._data.columns import label_key
from skjoint._data.frames import as_pandas, select_columns
from skjoint._data.nested import holds_arrays
from skjoint._data.ties import same_time
from skjoint._data.visits import Schema, Visits
from skjoint._formula.expressions import Expression
from skjoint._formula.factors import Factor, as_labels
from skjoint._formula.parser import parse
from skjoint._formula.r_functions import Labelled
from skjoint._messages import holding_warnings
from skjoint._typing import Array


def read_expression(text: str, present: Collection[Any]) -> Expression:
    """Read an entry of ``columns``: one of X's columns, or else a formula's expression."""
    if text in present or not isinstance(text, str) or not set(text) & set("({`+*/^"):
        return Expression(text, True)
    try:
        with holding_warnings():  # of a power, which is refused below
            formula = parse(text, "columns", response=False, random=False)
    except ValueError as error:
        raise ValueError(f"X has no column {text!r}. {error}") from None
    terms = [term for term in formula.fixed if term.factors]
    if len(terms) == 1 and len(terms[0].factors) == 1 and terms[0].multiplier == 1:
        expression = terms[0].factors[0]
        # In a formula, x^2 is x itself, which cannot be what was meant.
        if not expression.is_name or text.strip().endswith("`"):
            return expression
    raise ValueError(
        f"X has no column {text!r}, and it is not one expression either. Give each predictor its "
        "own entry of columns=, and wrap arithmetic in I(), as in 'I(bili / albumin)'."
    )


def declared_levels(X: Any, schema: Schema, visits: Visits) -> dict[str, list[str]]:
    """Return the levels of each column of labels: those that occur, and those of its dtype."""
    names = [name for name, kind in schema.kinds.items() if kind == "labels"]
    levels = {}
    for name, column in select_columns(as_pandas(X), names).items():
        holder = (
            getattr(column.iloc[0], "categories", None) if holds_arrays(column) else column.dtype
        )
        found: Any = visits.columns[name]
        every = [*found.categories, *getattr(holder, "categories", [])]
        levels[name] = list(dict.fromkeys(map(label_key, every)))
    return levels


def known_by(visits: Visits, landmark: float | Array, scale: float) -> Visits:
    """Blank every value that was recorded after the landmark."""
    is_late = (visits.time > landmark) & ~same_time(visits.time, landmark, scale)
    columns = {name: column.copy() for name, column in visits.columns.items()}
    for column in columns.values():
        column[is_late] = np.nan
    return replace(visits, columns=columns)


def last_rows(visits: Visits, names: list[str], scale: float) -> Array:
    """Return the visits at each subject's last time with a value in all these columns."""
    measured = np.flatnonzero(visits.measured(names))
    last = np.full(len(visits.ids), -np.inf)
    np.maximum.at(last, visits.subject[measured], visits.time[measured])
    rows = measured[same_time(visits.time[measured], last[visits.subject[measured]], scale)]
    for name in names:
        visits.require(name, rows)
    return np.asarray(rows)


class Encoding(NamedTuple):
    """How one entry of ``columns`` becomes numbers, as frozen at one landmark."""

    name: str
    expression: Expression
    levels: list[str] | None  # of labels; each but the first gets an indicator
    factor: Factor | None  # of an expression, with its knots and the like

    @classmethod
    def fit(
        cls, name: str, expression: Expression, data: Mapping[str, Any], copies: Array | None
    ) -> "Encoding | None":
        """Freeze an entry on the training subjects' last values; None if they are all alike."""
        if all(len(pd.unique(column)) <= 1 for column in data.values()):
            return None
        if labels := as_labels(expression.evaluate(data, {})):
            present = {label_key(label) for label in pd.unique(labels.values) if pd.notna(label)}
            if len(present) <= 1:
                return None
        if not expression.is_name:
            return cls(name, expression, None, Factor.fit(expression, data, copies))
        if labels is None:
            return cls(name, expression, None, None)
        keys = map(label_key, data[expression.text].categories)
        return cls(name, expression, [key for key in keys if key in present], None)

    @property
    def names(self) -> list[str]:
        if self.factor is not None:
            names = [self.factor.names[at] for at in self.factor.reduced or self.factor.full]
            return [name.replace(self.expression.text, self.name, 1) for name in names]
        return [f"{self.name}[{one}]" for one in self.levels[1:]] if self.levels else [self.name]

    def _by_visit(self, data: Mapping[str, Any]) -> tuple[Array, Array]:
        """Return (visits, names) values, and the label of each visit whose level is new or None."""
        factor, levels = self.factor, self.levels
        if factor is None and levels is None:
            values = data[self.expression.text][:, None]
            return values, np.full(len(values), None)
        if factor is None:
            labels, coding = data[self.expression.text], np.eye(len(levels or []))[:, 1:]
        elif factor.coding is None:
            values = factor.evaluate(data)[:, factor.reduced or factor.full]
            return values, np.full(len(values), None)
        else:
            result = self.expression.evaluate(data, deepcopy(factor.state))
            labels = result.values if isinstance(result, Labelled) else result
            levels, coding = factor.levels, factor.coding[:, factor.reduced or factor.full]
        codes, found = pd.factorize(labels, use_na_sentinel=False)
        keys = np.array([label_key(label) for label in found], dtype=object)
        position = pd.Index(levels).get_indexer(keys)[codes]
        unseen = keys[codes]
        unseen[position >= 0] = None
        return coding[position], unseen

    def values(self, visits: Visits, scale: float) -> tuple[Array, Array]:
        """Return (subjects, names) last values, NaN without one, and each subject's new level."""
        table = np.full((len(visits.ids), len(self.names)), np.nan)
        new_levels = np.full(len(visits.ids), None)
        rows = last_rows(visits, self.expression.columns, scale)
        if not len(rows):
            return table, new_levels
        values, unseen = self._by_visit(visits.data(self.expression.columns, rows))
        if (bad := ~np.isfinite(values).all(axis=1)).any():
            raise ValueError(
                f"{self.name} is not finite for {visits.who(rows[bad])}. Correct those values or "
                "set them to NaN. Before the log of a zero, add a constant."
            )
        subject = visits.subject[rows]
        is_new = pd.notna(unseen)
        new_levels[subject[is_new]] = unseen[is_new]
        replicates = pd.DataFrame(values[~is_new]).groupby(subject[~is_new])
        # Replicates that agree keep their value to the last digit.
        means = replicates.mean().clip(replicates.min(), replicates.max())
        table[means.index] = means
        return table, new_levels
