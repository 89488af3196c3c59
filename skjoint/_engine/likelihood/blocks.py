"""Blocks of subjects as padded arrays: the unit of memory and of threading."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skjoint._model.cohort import Cohort, Copies, HazardPoints, MarkerData
from skjoint._model.linalg import join, pack, take
from skjoint._model.structure import MarkerStructure, Structure, size_of
from skjoint._model.time.grid import TimeGrid
from skjoint._model.time.slots import NO_SLOT
from skjoint._typing import Array

# Array elements in a block: enough to hide Python's overhead and to keep threads off its lock.
BLOCK_SIZE = 2**22
_BLOCKS_TO_SHARE = 8


@dataclass(frozen=True)
class MarkerBlock:
    """One marker as (subjects, rows) and designs as (subjects, columns, rows), zero if unused.

    The lists run over the family's predictors, and pair each design with its coefficients' place.
    """

    present: Array
    y: Array
    given: dict[str, Array]
    constant: Array  # (subjects,) part of the log likelihood that no parameter changes
    fixed: list[tuple[slice, Array]]
    random: list[tuple[slice, Array]]  # the mean's, then the dispersion's if it has effects

    def take(self, chosen: Array) -> "MarkerBlock":
        """Return some subjects, without the rows that are padding for all of them."""
        width = max(1, int(self.present[chosen].sum(axis=1).max()))

        def own(values: Array) -> Array:
            # A lone subject's arrays are not shared ones, and it may be chosen many times.
            return take(values[..., :width], chosen) if len(self.y) > 1 else values[chosen]

        return MarkerBlock(
            own(self.present),
            own(self.y),
            {name: own(values) for name, values in self.given.items()},
            self.constant[chosen],
            [(span, own(design)) for span, design in self.fixed],
            [(span, own(design)) for span, design in self.random],
        )

    @cached_property
    def has_steady_dispersion(self) -> bool:
        """Whether the dispersion's fixed part is the same at all of a subject's rows."""
        design = self.fixed[1][1]
        return bool((design == design[:, :, :1] * self.present[:, None]).all())


class EventRows(NamedTuple):
    """The events one by one, which only a nonlinear hazard needs."""

    design: HazardPoints  # (subjects, columns, events)
    counts: Array  # (subjects, processes, events): 1 at an event's own process


@dataclass(frozen=True)
class HazardBlock:
    """The hazard's design at the grid points of each subject's cells, and at its events."""

    points: HazardPoints
    at_events: HazardPoints  # (subjects, processes, columns), summed over the events
    event_slots: Array  # (subjects, events)
    event_processes: Array
    panel: Array  # (subjects, cells)
    before: Array  # (subjects, processes, cells), as is the next
    last: Array
    event_rows: EventRows | None

    def take(self, chosen: Array) -> "HazardBlock":
        """Return some subjects, without the last cells if none of them reaches those."""
        last, rows = self.last[chosen], self.event_rows
        size = self.points.random.shape[2] // self.panel.shape[1]
        width = 1 + np.flatnonzero((last != NO_SLOT).any(axis=(0, 1))).max(initial=0)
        return HazardBlock(
            HazardPoints(*(take(part[:, :, : width * size], chosen) for part in self.points)),
            HazardPoints(*(take(part, chosen) for part in self.at_events)),
            self.event_slots[chosen],
            self.event_processes[chosen],
            self.panel[chosen, :width],
            self.before[chosen, :, :width],
            last[:, :, :width],
            rows
            and EventRows(HazardPoints(*(x[chosen] for x in rows.design)), rows.counts[chosen]),
        )

    @cached_property
    def columns(self) -> Array:
        """The design of a process's own coefficients at every point."""
        n = len(self.panel)
        size = self.points.random.shape[2]
        parts = self.points.covariates, self.points.fixed
        return join([np.broadcast_to(part, (n, part.shape[1], size)) for part in parts], 1)

    def _by_cell(self, cumulative: Array) -> Array:
        weights = cumulative.take(self.last, axis=0)
        if self._has_late_entry:
            weights -= cumulative.take(self.before, axis=0)
        return weights

    def weights(self, cumulative: Array) -> Array:
        """Read (subjects, processes, k, points) weights off ``TimeGrid.cumulative_weights``."""
        weights = self._by_cell(cumulative)
        n, processes, cells, k, size = weights.shape
        return pack(weights.swapaxes(2, 3)).reshape(n, processes, k, cells * size)

    def integrals(self, cumulative: Array, values: Array) -> Array:
        """Sum (subjects, processes, points) values under each of those k weights."""
        values = np.ascontiguousarray(values).reshape(*self.last.shape, -1)
        return np.einsum("nclkp,nclp->nck", self._by_cell(cumulative), values)

    def risk_set_changes(self, values: Array) -> tuple[Array, Array]:
        """Return the slots and changes that (subjects, processes, k, points) values make."""
        slots, incidence = self._incidence
        (n, processes, cells), k = self.last.shape, values.shape[2]
        size = values.shape[3] // cells
        by_cell = values.reshape(n, processes, k, cells, size).swapaxes(2, 3)
        changes = incidence @ by_cell.reshape(self.last.size, k * size)
        return slots, changes.reshape(len(slots), k, size)

    @cached_property
    def _has_late_entry(self) -> bool:
        return bool((self.before != NO_SLOT).any())

    @cached_property
    def _incidence(self) -> tuple[Array, sparse.csr_array]:
        ends = np.concatenate([self.last.ravel(), self.before.ravel()])
        used = np.flatnonzero(ends != NO_SLOT)
        used = used[np.argsort(ends[used], kind="stable")]
        firsts = np.flatnonzero(np.diff(ends[used], prepend=NO_SLOT))
        size = self.last.size
        signs = np.where(used < size, 1, -1).astype(np.float32)  # so values keep their precision
        entries = signs, used % size, np.append(firsts, len(used))
        return ends[used[firsts]], sparse.csr_array(entries, shape=(len(firsts), size))


@dataclass(frozen=True)
class Block:
    """Consecutive subjects of a cohort."""

    subjects: slice
    weights: Array
    copies: Copies | None
    markers: list[MarkerBlock]
    hazard: HazardBlock

    def __len__(self) -> int:
        return len(self.weights)

    def take(self, chosen: Array) -> "Block":
        """Return some of the subjects, as a block that stands alone."""
        markers, hazard = [one.take(chosen) for one in self.markers], self.hazard.take(chosen)
        return Block(slice(0, len(chosen)), self.weights[chosen], None, markers, hazard)


class Partition:
    """Cuts a cohort into blocks for one time grid."""

    def __init__(self, cohort: Cohort, structure: Structure, grid: TimeGrid) -> None:
        self.cohort, self.structure, self.grid = cohort, structure, grid
        self.cells = grid.cells(cohort.intervals)

    def costs(self, subjects: slice, n_nodes: int, extra_rows: int) -> Array:
        """Return each subject's working array elements, with ``extra_rows`` more for each node."""
        structure = self.structure
        edges = slice(subjects.start, subjects.stop + 1)
        points = np.diff(self.cells.offsets[edges]) * self.grid.n_points * structure.n_processes
        n_terms = structure.in_hazard.shape[1] + structure.fixed_loadings.shape[1]
        n_arrays = 4 * len(structure.nonlinear.fixed_predictors) if structure.nonlinear else 1
        cost = (
            points * (n_arrays * (n_nodes + 1) + 2 * n_terms + 7) + (extra_rows + 4) * n_nodes + 16
        )
        cost += 4 * structure.n_effects * (structure.n_effects + structure.n_fixed)
        # A cohort that serves only its hazards has no markers.
        for marker, data in zip(structure.markers, self.cohort.markers, strict=False):
            width = size_of(marker.fixed) + 8
            cost += np.diff(data.offsets[edges]) * (
                width if marker.reduces_to_sums else width + n_nodes
            )
        return np.asarray(cost)

    def spans(self, n_nodes: int = 0, extra_rows: int = 0) -> list[slice]:
        """Return runs of subjects whose working arrays fit ``BLOCK_SIZE``."""
        cost = self.costs(slice(0, len(self.cohort)), n_nodes, extra_rows)
        copies = self.cohort.copies
        # Threads need several blocks to share, but the cuts may not depend on their number.
        size = int(np.clip(cost.sum() // _BLOCKS_TO_SHARE, BLOCK_SIZE // 3, BLOCK_SIZE))
        return padded_runs(cost, size, copies.mixture if copies else None)

    def block(self, subjects: slice, lean: bool = False) -> Block:
        """Gather the arrays of a run of subjects. A ``lean`` block lacks the markers'."""
        copies = self.cohort.copies.take(subjects) if self.cohort.copies else None
        block = Block(subjects, self.cohort.weights[subjects], copies, [], self.hazard(subjects))
        return block if lean else self.with_markers(block)

    def with_markers(self, block: Block) -> Block:
        """Complete a block if it is lean."""
        if block.markers:
            return block
        pairs = zip(self.structure.markers, self.cohort.markers, strict=True)
        return replace(block, markers=[_marker_block(*pair, block.subjects) for pair in pairs])

    def hazard(self, subjects: slice) -> HazardBlock:
        """Gather only the hazard's."""
        cohort, grid, cells, events = self.cohort, self.grid, self.cells, self.cohort.events
        own, present = _padding(cells.offsets, subjects)
        interval, panel = cohort.intervals.last[subjects, None], np.arange(present.shape[1])[None]
        if (np.diff(cohort.intervals.offsets[subjects.start : subjects.stop + 1]) > 1).any():
            interval = np.where(present, _pad(cells.interval[own], present, 0), interval)
            interval = np.repeat(interval, grid.n_points, axis=1)
        # Where everyone's k-th cell is the k-th panel, functions of time alone are shared.
        if (cells.panel[own] != np.nonzero(present)[1]).any():
            panel = _pad(cells.panel[own], present, 0)
        times = grid.points[panel].reshape(len(panel), -1)
        covariates, fixed, random = map(pack, cohort.hazard_design(interval, times))
        random = np.broadcast_to(random, (*random.shape[:2], times.shape[1]))
        points = HazardPoints(covariates, fixed, random)
        rows, is_event = _padding(events.offsets, subjects)
        stratum = cohort.intervals.stratum[events.interval[rows]]
        slots = grid.slots.find(events.process[rows], stratum, events.time[rows])
        before, last = (
            np.stack([_pad(slot[own], present, NO_SLOT) for slot in ends], axis=1)
            for ends in (cells.before, cells.last)
        )
        return HazardBlock(
            points,
            self._at_events(subjects, rows, points),
            _pad(slots, is_event, NO_SLOT),
            _pad(events.process[rows], is_event, 0),
            np.broadcast_to(panel, present.shape),
            before,
            last,
            self._event_rows(rows, is_event, points) if self.structure.nonlinear else None,
        )

    def _event_rows(self, rows: slice, is_event: Array, points: HazardPoints) -> EventRows:
        events, (n, width) = self.cohort.events, is_event.shape
        padded = [np.zeros((n, width, part.shape[1])) for part in points]
        if size_of(rows):
            design = self.cohort.hazard_design(events.interval[rows, None], events.time[rows, None])
            for whole, part in zip(padded, design, strict=True):
                whole[is_event] = part[:, :, 0]
        process = _pad(events.process[rows], is_event, -1)
        counts = process[:, None] == np.arange(self.structure.n_processes)[:, None]
        return EventRows(HazardPoints(*(part.swapaxes(1, 2) for part in padded)), 1.0 * counts)

    def _at_events(self, subjects: slice, rows: slice, points: HazardPoints) -> HazardPoints:
        events = self.cohort.events
        shape = (size_of(subjects), self.structure.n_processes)
        sums = [np.zeros((*shape, part.shape[1])) for part in points]
        if size_of(rows):
            design = self.cohort.hazard_design(events.interval[rows, None], events.time[rows, None])
            owner = events.subject[rows] - subjects.start, events.process[rows]
            for total, part in zip(sums, design, strict=True):
                np.add.at(total, owner, part[:, :, 0])
        return HazardPoints(*map(pack, sums))


def padded_runs(cost: Array, size: int, labels: Array | None = None) -> list[slice]:
    """Cut subjects into runs that cost ``size`` once padded. Equal ``labels`` stay together."""
    edges = [0]
    while edges[-1] < len(cost):
        ahead = cost[edges[-1] :][: size // cost[edges[-1]] + 1]
        padded = np.maximum.accumulate(ahead) * np.arange(1, len(ahead) + 1)
        stop = edges[-1] + max(1, int(np.searchsorted(padded, size)))
        edges.append(
            stop if labels is None else int(labels.searchsorted(labels[stop - 1], "right"))
        )
    return [slice(start, stop) for start, stop in pairwise(edges)]


def _padding(offsets: Array, subjects: slice) -> tuple[slice, Array]:
    """Return the rows of some subjects, and where they stand once padded to one width."""
    counts = np.diff(offsets[subjects.start : subjects.stop + 1])
    present = np.arange(max(1, counts.max())) < counts[:, None]
    return slice(offsets[subjects.start], offsets[subjects.stop]), present


def _pad(values: Array, present: Array, fill: float) -> Array:
    padded = np.full(present.shape, fill, dtype=values.dtype)
    padded[present] = values
    return padded


def _marker_block(marker: MarkerStructure, data: MarkerData, subjects: slice) -> MarkerBlock:
    rows, present = _padding(data.offsets, subjects)
    family = marker.family
    n_rows = size_of(rows)
    index = np.ascontiguousarray(_pad(np.arange(n_rows), present, n_rows).T)

    def design(matrix: Array, fill: float = 0) -> Array:
        columns = np.full((matrix.shape[1], n_rows + 1), fill, dtype=float)
        columns[:, :-1] = matrix.T
        return columns.take(index, axis=1).transpose(2, 0, 1)

    def column(values: Array, fill: float) -> Array:
        """Pad with a real measurement if there is one, since it is within the support."""
        return design(values[rows, None], values[rows.start] if n_rows else fill)[:, 0]

    y = column(data.y, family.examples[0])
    mask = pack(present.astype(float))
    given = {name: column(values, 1) for name, values in data.given.items()}
    fixed = [(marker.mean, design(data.mean_fixed[rows]))]
    random = [(marker.mean_effects, design(data.mean_random[rows]))]
    if family.has_dispersion:
        is_same = data.dispersion_fixed is data.mean_fixed
        fixed.append(
            (marker.dispersion, fixed[0][1] if is_same else design(data.dispersion_fixed[rows]))
        )
    if marker.has_random_dispersion:
        random.append((marker.dispersion_effects, design(data.dispersion_random[rows])))
    shapes = family.shape_designs(data.y[rows], size_of(marker.shape))
    fixed += [(marker.shape, design(matrix)) for matrix in shapes]
    constant = (family.constant(y, given) * mask).sum(axis=1)
    return MarkerBlock(mask, y, given, constant, fixed, random)
