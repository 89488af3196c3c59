"""The parameters as users see them: their labels, their order and their units."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from skjoint._design.specification import Specification
from skjoint._model.parameters import carry_covariance
from skjoint._typing import Array

LEVELS = ["block", "outcome", "term"]
# In the order of the summary.
BLOCKS = ["mean", "dispersion", "shape", "hazard", "association", "covariance", "baseline"]


def ordered_index(labels: Sequence[tuple[Any, ...]], names: list[str]) -> pd.MultiIndex:
    """Return labels whose levels are in order of appearance, so that ``.loc`` finds them sorted."""
    if not labels:
        return pd.MultiIndex.from_tuples([], names=names)
    codes, levels = zip(
        *(pd.factorize(np.array(level, dtype=object)) for level in zip(*labels, strict=True)),
        strict=True,
    )
    return pd.MultiIndex(
        levels=[list(level) for level in levels], codes=[list(c) for c in codes], names=names
    )


class ParameterBlock(NamedTuple):
    """A run of ``Parameters.to_vector``."""

    name: str
    labels: list[tuple[str, str]]  # the outcome and the term of each
    scaling: Array  # from the engine's values to the user's


def _blocks(specification: Specification) -> Iterator[ParameterBlock]:
    for marker in specification.markers:
        for name, terms, scaling in marker.fixed_blocks:
            yield ParameterBlock(name, [(marker.name, term) for term in terms], scaling)
    associations = specification.associations
    for at, process in enumerate(specification.processes.names):
        curves = specification.covariates[specification.formula_of_process[at]]
        labels = [(process, name) for name in curves.design.names]
        yield ParameterBlock("hazard", labels, curves.transform)
        labels = [(process, term.name) for term in associations.of(at)]
        yield ParameterBlock("association", labels, associations.scaling(at))
    names, scaling = specification.effect_names, specification.effect_scaling
    rows, columns = specification.structure.covariance.free
    labels = [(names[i], names[j]) for i, j in zip(rows, columns, strict=True)]
    # The user's D is S D S'. An entry off the diagonal stands in D twice.
    direct = scaling[np.ix_(rows, rows)] * scaling[np.ix_(columns, columns)]
    mirrored = scaling[np.ix_(rows, columns)] * scaling[np.ix_(columns, rows)]
    yield ParameterBlock("covariance", labels, direct + mirrored * (rows != columns))


class Labels:
    """The map from ``Parameters.reported`` to the rows of ``summary()``.

    It is linear but for a smooth baseline, which comes last in both.
    """

    def __init__(self, specification: Specification) -> None:
        blocks = [block for block in _blocks(specification) if block.labels]
        labels = [(block.name, *label) for block in blocks for label in block.labels]
        self._order = np.argsort([BLOCKS.index(label[0]) for label in labels], kind="stable")
        self._labels = [labels[position] for position in self._order]
        self._map: Array = block_diag(np.eye(0), *(block.scaling for block in blocks))
        fixed = specification.structure.spans.fixed
        self._map[fixed, fixed] = specification.fixed_scaling  # thresholds draw on two blocks
        self._specification, strata = specification, specification.strata.labels
        self._curves = specification.baseline.curves
        for curve in self._curves:
            cause = specification.processes.names[curve.process]
            where = f"{strata[curve.stratum]}: " if strata else ""
            self._labels += [("baseline", cause, where + name) for name in curve.basis.names]

    @cached_property
    def index(self) -> pd.MultiIndex:
        return ordered_index(self._labels, LEVELS)

    def to_user(self, values: Array) -> Array:
        """Convert values whose last axis runs over the parameters."""
        linear = (values[..., : len(self._map)] @ self._map.T)[..., self._order]
        if not self._curves:
            return linear
        baseline = self._baseline_to_user(values.reshape(-1, values.shape[-1]))
        return np.concatenate([linear, baseline.reshape(*values.shape[:-1], baseline.shape[1])], -1)

    def centring(self, values: Array) -> Array:
        """Return by process how far the log hazard at the design's centre is above that at zero."""
        structure = self._specification.structure
        fixed, hazard = values[structure.spans.fixed], values[structure.spans.hazard]
        hazard = structure.hazard_matrix(hazard)
        return np.asarray(self._specification.reference_log_hazard(fixed, hazard, np.zeros(1))[0])

    def _baseline_to_user(self, values: Array) -> Array:
        """Move each row's baseline from the centre of the design to where every term is zero."""
        first = len(self._map)
        n_processes = self._specification.structure.n_processes
        distinct, position = np.unique(values[:, :first], axis=0, return_inverse=True)
        centres = np.reshape([self.centring(row) for row in distinct], (-1, n_processes))
        centres = centres[position.ravel()]
        parts = []
        for curve in self._curves:
            constant = curve.basis.constant
            own = values[:, first : first + len(constant)]
            parts.append(curve.basis.to_user(own - np.outer(centres[:, curve.process], constant)))
            first += len(constant)
        return np.hstack(parts)

    def to_engine(self, values: Array) -> Array:
        """Return ``Parameters.to_vector``, leaving out any baseline."""
        scales = np.abs(self._map).max(axis=1, initial=0)
        return np.linalg.solve(
            self._map / scales[:, None], values[np.argsort(self._order)] / scales
        )

    def covariance_to_user(self, covariance: Array, values: Array) -> Array:
        """Apply the delta method at these values."""
        jacobian = np.zeros(covariance.shape)
        jacobian[: len(self._map), : len(self._map)] = self._map[self._order]
        if self._curves:
            steps = 1e-6 * np.eye(len(values))
            above, below = map(self._baseline_to_user, (values + steps, values - steps))
            jacobian[len(self._map) :] = (above - below).T / 2e-6
        return carry_covariance(jacobian, covariance)

    def name_direction(self, direction: Array) -> list[str]:
        """Name the parameters that move most along a direction, each relative to its own scale."""
        sizes = (np.abs(self._map @ direction) / np.linalg.norm(self._map, axis=1))[self._order]
        ranked = [at for at in np.argsort(-sizes)[:4] if sizes[at] >= 0.3 * sizes.max()]
        return [self.describe(at) for at in ranked]

    def moved_by(self, axes: Array) -> Array:
        """Return the positions of the parameters that change along some orthonormal axes."""
        sizes = np.linalg.norm(self._map @ axes, axis=1) / np.linalg.norm(self._map, axis=1)
        return np.flatnonzero(sizes[self._order] > 0.01)

    def describe(self, position: int) -> str:
        block, outcome, term = self._labels[position]
        if block == "covariance":
            return (
                f"the variance of {term}"
                if outcome == term
                else f"the covariance of {outcome} and {term}"
            )
        if block == "baseline":
            return f"the baseline's {term!r} for {outcome}"
        return f"the {block} coefficient of {term} for {outcome}"
