"""The parameters as users see them: their labels, their order and their units."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from skjoint._design.specification import Specification
from skjoint._model.parameters import carry_covariance
from skjoint._typing import Array

LEVELS = ["block", "outcome", "term"]
# In the order of the summary.
BLOCKS = ["mean", "dispersion", "shape", "hazard", "association", "covariance"]


class ParameterBlock(NamedTuple):
    """A run of ``Parameters.to_vector``."""

    name: str
    labels: list[tuple[str, str]]  # the outcome and the term of each
    scaling: Array  # from the engine's values to the user's


def _blocks(specification: Specification) -> Iterator[ParameterBlock]:
    for marker in specification.markers:
        for name, terms, scaling in marker.fixed_blocks:
            yield ParameterBlock(name, [(marker.name, term) for term in terms], scaling)
    associations = specification.associations.terms
    units = np.array([term.unit for term in associations])
    for cause, formula in zip(
        specification.cause_names, specification.formula_of_cause, strict=True
    ):
        curves = specification.covariates[formula]
        labels = [(cause, name) for name in curves.design.names]
        yield ParameterBlock("hazard", labels, curves.transform)
        labels = [(cause, term.name) for term in associations]
        yield ParameterBlock("association", labels, np.diag(1 / units))
    names, scales = specification.effect_names, specification.effect_scales
    rows, columns = specification.structure.covariance.free
    labels = [(names[i], names[j]) for i, j in zip(rows, columns, strict=True)]
    yield ParameterBlock("covariance", labels, np.diag(scales[rows] * scales[columns]))


class Labels:
    """The linear map from ``Parameters.to_vector`` to the rows of ``summary()``."""

    def __init__(self, specification: Specification) -> None:
        blocks = [block for block in _blocks(specification) if block.labels]
        labels = [(block.name, *label) for block in blocks for label in block.labels]
        self._order = np.argsort([BLOCKS.index(label[0]) for label in labels], kind="stable")
        self._labels = [labels[position] for position in self._order]
        self._map: Array = block_diag(*(block.scaling for block in blocks))

    @cached_property
    def index(self) -> pd.MultiIndex:
        """Labels whose levels are in order of appearance, so that ``.loc`` finds them sorted."""
        codes, levels = zip(
            *(
                pd.factorize(np.array(level, dtype=object))
                for level in zip(*self._labels, strict=True)
            ),
            strict=True,
        )
        return pd.MultiIndex(
            levels=[list(level) for level in levels], codes=[list(c) for c in codes], names=LEVELS
        )

    def to_user(self, values: Array) -> Array:
        """Convert values whose last axis runs over the parameters."""
        return (values @ self._map.T)[..., self._order]

    def to_engine(self, values: Array) -> Array:
        scales = np.abs(self._map).max(axis=1)
        return np.linalg.solve(
            self._map / scales[:, None], values[np.argsort(self._order)] / scales
        )

    def covariance_to_user(self, covariance: Array) -> Array:
        return carry_covariance(self._map[self._order], covariance)

    def name_direction(self, direction: Array) -> list[str]:
        """Name the parameters that move most along a direction, each relative to its own scale."""
        sizes = np.abs(self.to_user(direction)) / np.linalg.norm(self._map, axis=1)[self._order]
        ranked = [at for at in np.argsort(-sizes)[:4] if sizes[at] >= 0.3 * sizes.max()]
        return [self.describe(at) for at in ranked]

    def describe(self, position: int) -> str:
        block, outcome, term = self._labels[position]
        if block == "covariance":
            return (
                f"the variance of {term}"
                if outcome == term
                else f"the covariance of {outcome} and {term}"
            )
        return f"the {block} coefficient of {term} for {outcome}"
