"""Blocks of subjects as padded arrays: the unit of memory and of threading."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from skjoint._model.cohort import Cohort, HazardPoints, MarkerData
from skjoint._model.families import Family
from skjoint._model.grid import NO_SLOT, Cells, TimeGrid
from skjoint._model.linalg import pack
from skjoint._model.parameters import Structure
from skjoint._typing import Array

# Array elements in a block: enough to hide Python's overhead and to keep threads off its lock.
BLOCK_SIZE = 2**23
_BLOCKS_TO_SHARE = 16


@dataclass(frozen=True)
class MarkerBlock:
    """One marker as (subjects, rows) and designs as (subjects, columns, rows), zero if unused."""

    present: Array
    y: Array
    constant: Array  # (subjects,) part of the log likelihood that no parameter changes
    mean_fixed: Array
    mean_random: Array
    dispersion_fixed: Array
    dispersion_random: Array


@dataclass(frozen=True)
class HazardBlock:
    """The hazard's design at the grid points of each subject's cells, and at its own end."""

    points: HazardPoints
    at_end: HazardPoints
    causes: Array  # (subjects, causes), one where the subject had that event
    panel: Array  # (subjects, cells), as are the next two
    before: Array
    last: Array

    @property
    def final_slot(self) -> Array:
        """The slot in which each subject is last at risk, or any slot if it never is."""
        cells = self.last.shape[1] - 1 - (self.last[:, ::-1] != NO_SLOT).argmax(axis=1)
        return self.last[np.arange(len(cells)), cells]

    def weights(self, cumulative: Array) -> Array:
        """Read (subjects, k, points) weights off ``TimeGrid.cumulative_weights``."""
        weights = cumulative[self.last]
        if self._has_late_entry:
            weights -= cumulative[self.before]
        n, cells, k, size = weights.shape
        return pack(weights.transpose(0, 2, 1, 3)).reshape(n, k, cells * size)

    def risk_set_changes(self, values: Array) -> tuple[Array, Array]:
        """Return the slots and changes that (subjects, k, points) values make to risk sets."""
        slots, incidence = self._incidence
        (n, cells), k = self.last.shape, values.shape[1]
        size = values.shape[2] // cells
        by_cell = values.reshape(n, k, cells, size).transpose(0, 2, 1, 3)
        changes = incidence @ by_cell.reshape(n * cells, k * size)
        return slots, changes.reshape(len(slots), k, size)

    @cached_property
    def _has_late_entry(self) -> bool:
        return bool((self.before != NO_SLOT).any())

    @cached_property
    def _incidence(self) -> tuple[Array, sparse.csr_array]:
        ends = np.concatenate([self.last.ravel(), self.before.ravel()])
        used = np.flatnonzero(ends != NO_SLOT)
        slots, row = np.unique(ends[used], return_inverse=True)
        size = self.last.size
        entries = np.where(used < size, 1.0, -1.0), (row, used % size)
        return slots, sparse.csr_array(entries, shape=(len(slots), size))


@dataclass(frozen=True)
class Block:
    """Consecutive subjects of a cohort."""

    subjects: slice
    markers: list[MarkerBlock]
    hazard: HazardBlock

    def __len__(self) -> int:
        return len(self.hazard.causes)


class Partition:
    """Cuts a cohort into blocks for one time grid."""

    def __init__(self, cohort: Cohort, structure: Structure, grid: TimeGrid) -> None:
        self.cohort, self.structure, self.grid = cohort, structure, grid
        self.cells = grid.cells(cohort.segments)

    def spans(self, n_nodes: int, extra_rows: int = 0) -> list[slice]:
        """Return runs of subjects whose working arrays fit ``BLOCK_SIZE``."""
        structure = self.structure
        points = np.diff(self.cells.offsets) * self.grid.n_points * structure.n_causes
        n_terms = structure.in_hazard.shape[1] + structure.fixed_loadings.shape[1]
        cost = points * (n_nodes + 4 * n_terms + 8) + (extra_rows + 8) * n_nodes
        cost += 4 * structure.n_effects * (structure.n_effects + structure.n_fixed)
        for marker, data in zip(structure.markers, self.cohort.markers, strict=True):
            width = marker.fixed.stop - marker.fixed.start + 8
            cost += np.diff(data.offsets) * (width if marker.reduces_to_sums else width + n_nodes)
        # Threads need several blocks to share, but the cuts may not depend on their number.
        size = int(np.clip(cost.sum() // _BLOCKS_TO_SHARE, BLOCK_SIZE // 3, BLOCK_SIZE))
        edges = [0]
        while edges[-1] < len(cost):
            ahead = cost[edges[-1] :][: size // cost[edges[-1]] + 1]
            padded = np.maximum.accumulate(ahead) * np.arange(1, len(ahead) + 1)
            edges.append(edges[-1] + max(1, int(np.searchsorted(padded, size))))
        return [slice(start, stop) for start, stop in pairwise(edges)]

    def block(self, subjects: slice) -> Block:
        """Gather the arrays of a run of subjects."""
        pairs = zip(self.structure.markers, self.cohort.markers, strict=True)
        markers = [_marker_block(data, marker.family, subjects) for marker, data in pairs]
        return Block(subjects, markers, _hazard_block(self, self.cells, subjects))


def _padded_index(offsets: Array, subjects: slice) -> tuple[Array, Array]:
    """Return each subject's rows, padded to one width, and which of them are real."""
    starts, stops = offsets[:-1][subjects, None], offsets[1:][subjects, None]
    index = starts + np.arange(max(1, int((stops - starts).max())))
    present = index < stops
    return index[present], present


def _pad(values: Array, present: Array, fill: float) -> Array:
    padded = np.full(present.shape, fill, dtype=values.dtype)
    padded[present] = values
    return padded


def _marker_block(data: MarkerData, family: Family, subjects: slice) -> MarkerBlock:
    rows, present = _padded_index(data.offsets, subjects)
    first, end = data.offsets[subjects.start], data.offsets[subjects.stop]
    index = np.ascontiguousarray(_pad(rows - first, present, end - first).T)

    def design(matrix: Array, fill: float = 0) -> Array:
        columns = np.full((matrix.shape[1], end - first + 1), fill, dtype=float)
        columns[:, :-1] = matrix[first:end].T
        return columns.take(index, axis=1).transpose(2, 0, 1)

    y, mask = design(data.y[:, None], 1)[:, 0], pack(present.astype(float))  # any family allows a 1
    return MarkerBlock(
        mask,
        y,
        (family.constant(y) * mask).sum(axis=1),
        design(data.mean_fixed),
        design(data.mean_random),
        design(data.dispersion_fixed),
        design(data.dispersion_random),
    )


def _hazard_block(partition: Partition, cells: Cells, subjects: slice) -> HazardBlock:
    cohort, grid = partition.cohort, partition.grid
    index, present = _padded_index(cells.offsets, subjects)
    final = cohort.segments.last[subjects, None]
    if (np.diff(cohort.segments.offsets[subjects.start : subjects.stop + 1]) == 1).all():
        # Everyone's k-th cell is the k-th panel, so functions of time alone are shared.
        segment, panel = final, np.arange(present.shape[1])[None]
    else:
        segment = np.where(present, _pad(cells.segment[index], present, 0), final)
        segment = np.repeat(segment, grid.n_points, axis=1)
        panel = _pad(cells.panel[index], present, 0)
    times = grid.points[panel].reshape(len(panel), -1)
    points = [
        np.broadcast_to(pack(part), (*part.shape[:2], times.shape[1]))
        for part in cohort.hazard_design(segment, times)
    ]
    event = cohort.event[subjects, None]
    # Without an event the end is never used, and the design need not be defined there.
    end = np.where(event > 0, cohort.time[subjects, None], grid.events.times[0])
    return HazardBlock(
        points=HazardPoints(*points),
        at_end=HazardPoints(*map(pack, cohort.hazard_design(final, end))),
        causes=pack(1.0 * (event == np.arange(1, partition.structure.n_causes + 1))),
        panel=np.broadcast_to(panel, present.shape),
        before=_pad(cells.before[index], present, NO_SLOT),
        last=_pad(cells.last[index], present, NO_SLOT),
    )
