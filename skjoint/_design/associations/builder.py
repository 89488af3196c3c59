"""Turning the requested associations into columns of the hazard, and their loadings.

A term is (fixed columns) @ (fixed loadings) @ β + (random columns) @ (random loadings) @ b.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from skjoint._design.associations.base import CONSTANT, Association, Signal
from skjoint._design.associations.current import Shared, Value
from skjoint._design.associations.modifiers import Modified, check_modifiers, usual_values
from skjoint._design.associations.nonlinear import FrozenSignal, freeze_signal
from skjoint._design.associations.separate import SeparateModel
from skjoint._design.associations.terms import NO_MARKER, Associations, AssociationTerm, suffix_of
from skjoint._design.curves import Curves, Probe
from skjoint._design.markers import Marker
from skjoint._design.scaling import root_mean_squares, untangling
from skjoint._messages import few, warn
from skjoint._model.processes import Processes
from skjoint._model.structure import MarkerStructure, count_effects
from skjoint._typing import Array

_NEGLIGIBLE = 1e-7


@dataclass(frozen=True)
class _Candidate:
    """A term with its loadings, before it is known to be estimable."""

    term: AssociationTerm
    association: Association
    fixed: Array  # (its own columns, fixed effects)
    random: dict[int, Array]  # from a random column to its loadings on the effects


def marker_signals(marker: Marker, place: MarkerStructure) -> tuple[Signal, Signal]:
    """Return a marker's mean and dispersion predictors, from which an association chooses."""

    def signal(in_dispersion: bool, name: str, span: slice) -> Signal:
        own = marker.dispersion if in_dispersion else marker.mean
        effects = np.arange(span.start, span.stop)
        return Signal(
            name, in_dispersion, own.unit, own.fixed, own.random, effects, own.random_scaling
        )

    return (
        signal(False, marker.name, place.mean_effects),
        signal(True, f"{marker.name} dispersion", place.dispersion_effects),
    )


def _regress(basis: Array, values: Array) -> tuple[Array, float]:
    """Return the least-squares coefficients, and the largest residual."""
    shares = np.linalg.lstsq(basis, values, rcond=None)[0]
    return shares, np.abs(values - basis @ shares).max()


def _keeping(curves: Curves, scales: Array) -> Curves:
    """Output the columns of positive scale, divided by it."""
    kept = scales > 0
    return replace(curves, transform=np.eye(len(scales))[:, kept] / scales[kept])


class _RandomColumns:
    """The columns that multiply random effects, of which the first is the constant.

    Functions of time that markers share become one column, so that the integral has as few
    dimensions as it can.
    """

    def __init__(self, probe: Probe) -> None:
        self._probe = probe
        self.curves = [probe.curves(CONSTANT, Value())]
        self.count = 1
        self._times = np.union1d(probe.times, np.linspace(0, probe.follow_up, 40))
        self._of_time = {0: np.ones(len(self._times))}  # the columns that all subjects share

    def _from_earlier(self, values: Array) -> dict[int, float]:
        """Write a function of time, of size one, as a sum of earlier columns, if it is one."""
        shares, residual = _regress(np.column_stack(list(self._of_time.values())), values)
        if residual > _NEGLIGIBLE:
            return {}
        pairs = zip(self._of_time, shares, strict=True)
        return {column: share for column, share in pairs if abs(share) > _NEGLIGIBLE}

    def express(self, curves: Curves) -> dict[int, Array]:
        """Write a design's columns as sums of these, adding those that are missing.

        Return, for each of these that is used, its share in each of the design's columns.
        """
        # Where a function is undefined, such as log(time) at 0, only an event can need it.
        self._probe.check_finite(curves)
        of_time = np.nan_to_num(curves.common_values(self._times), posinf=0, neginf=0)
        sizes = np.sqrt(np.mean(of_time**2, axis=0))
        sampled = _thinned_sample(self._probe, curves)
        sizes = np.where(curves.by_subject, root_mean_squares(sampled), sizes)
        live = np.flatnonzero(curves.survives & (sizes > 0) & sampled.any(axis=0))
        mixed = untangling(sampled[:, live], may_repeat=True)
        transform = np.diag(1 / np.where(sizes > 0, sizes, 1))
        if mixed is not None:
            transform[np.ix_(live, live)] = mixed
        inverse = np.linalg.inv(transform)
        shares: dict[int, Array] = {}
        new = []
        for j in np.flatnonzero(curves.survives & (sizes > 0)):
            values = of_time @ transform[:, j]
            is_shared = not curves.by_subject[transform[:, j] != 0].any()
            earlier = self._from_earlier(values) if is_shared else {}
            for column, share in (earlier or {self.count: 1.0}).items():
                shares[column] = shares.get(column, 0) + share * inverse[j]
            if not earlier:
                self._of_time |= {self.count: values} if is_shared else {}
                self.count += 1
                new.append(j)
        self.curves.append(replace(curves, transform=transform[:, new]))
        return shares


def _random_loadings(
    shares: dict[int, Array], signal: Signal, unit: float, n_effects: int
) -> dict[int, Array]:
    placed = signal.scaling @ np.eye(n_effects)[signal.effects] / unit
    return {column: own @ placed for column, own in shares.items()}


def _fixed_columns(curves: Curves, probe: Probe) -> tuple[Curves, Array]:
    """Keep the columns that the baseline does not absorb, and write the design's in them."""
    curves = probe.centre(curves)
    scales, is_kept = root_mean_squares(probe.sample(curves)), curves.by_subject
    if curves.shift is not None:  # the baseline takes only the constants
        is_kept = scales > _NEGLIGIBLE * np.abs(curves.shift)
    scales *= curves.survives & is_kept
    return _keeping(curves, scales), np.diag(scales)[scales > 0]


class _Builder:
    """Makes the markers' terms, and collects the columns and the signals that they need."""

    def __init__(
        self,
        markers: list[Marker],
        places: list[MarkerStructure],
        probe: Probe,
        separate: Callable[[int], SeparateModel],
        with_spreads: bool,
    ) -> None:
        self._markers, self._places, self._probe = markers, places, probe
        self._separate, self._with_spreads = separate, with_spreads
        self._sizes = count_effects(places)
        self.columns = _RandomColumns(probe)
        self.signals: list[FrozenSignal] = []

    def _linear(self, index: int, signal: Signal, entry: Modified, has_plain: bool) -> _Candidate:
        probe, marker, place = self._probe, self._markers[index], self._places[index]
        n_fixed, n_effects = self._sizes
        association, modifier = entry.association, entry.modifier
        # Uncentred, a modifier such as a calendar year all but repeats the plain term.
        if modifier and has_plain and signal.random.columns:
            modifier = replace(modifier, shift=probe.mean(modifier))
        size = float(root_mean_squares(probe.sample(modifier))[0]) if modifier else 1.0
        unit = signal.unit * size * probe.follow_up**association.time_power
        curves = None
        fixed = np.zeros((0, n_fixed))
        if signal.fixed is not None:
            predictor = marker.dispersion if signal.in_dispersion else marker.mean
            span = place.dispersion if signal.in_dispersion else place.mean
            raw = probe.curves(signal.fixed, association, modifier)
            curves, shares = _fixed_columns(raw, probe)
            fixed = np.zeros((len(shares), n_fixed))
            fixed[:, span] = shares @ predictor.fixed_scaling / unit
        in_columns = self.columns.express(probe.curves(signal.random, association, modifier))
        random = _random_loadings(in_columns, signal, unit, n_effects)
        name = association.name_term(signal) + suffix_of(modifier)
        term = AssociationTerm(
            name, index, signal.in_dispersion, association.label, unit, curves, modifier
        )
        if self._with_spreads:
            spread = self._separate(index).spread(signal, association, modifier, probe)
            term = replace(term, spread=spread)
        return _Candidate(term, association, fixed, random)

    def _nonlinear(
        self, index: int, mean: Signal, entries: list[Modified]
    ) -> dict[int, list[AssociationTerm]]:
        """Return, by entry, the terms of each association that has any function of it."""
        found: dict[int, list[AssociationTerm]] = {}
        for association in dict.fromkeys(one.association for one in entries if one.transformation):
            own = {at: one for at, one in enumerate(entries) if one.association == association}
            model, places = self._separate(index), (index, len(self.signals))
            frozen = freeze_signal(mean, [*own.values()], model, self._sizes, self._probe, places)
            if self._with_spreads:
                spread = model.curve_spread(mean, association, frozen.signal, self._probe)
                frozen = frozen._replace(signal=replace(frozen.signal, spread=spread))
            self.signals.append(frozen)
            found |= dict(zip(own, frozen.terms, strict=True))
        return found

    def lines(self, index: int, entries: list[Modified]) -> list[_Candidate]:
        """Return the linear terms in a marker's mean, with the line that each spline holds."""
        signals = marker_signals(self._markers[index], self._places[index])
        found = [
            self._linear(index, signal, entry, has_plain=False)
            for entry in entries
            if entry.transformation is None or entry.transformation.spline
            for signal in entry.association.signals(*signals)
            if not signal.in_dispersion
        ]
        return [one for one in found if one.random]

    def candidates(self, index: int, entries: list[Modified]) -> list[_Candidate]:
        """Return one marker's terms, in the order written."""
        marker, no_columns = self._markers[index], np.zeros((0, self._sizes[0]))
        check_modifiers(entries, marker.name, self._probe)
        mean, dispersion = marker_signals(marker, self._places[index])
        nonlinear, candidates = self._nonlinear(index, mean, entries), []
        for at, entry in enumerate(entries):
            association, has_plain = entry.association, entry._replace(modifier=None) in entries
            for signal in association.signals(mean, dispersion):
                if at in nonlinear and not signal.in_dispersion:
                    candidates += [
                        _Candidate(t, association, no_columns, {}) for t in nonlinear[at]
                    ]
                elif entry.transformation is None:  # a function is of the mean alone
                    candidates.append(self._linear(index, signal, entry, has_plain))
        return candidates


def _reject(candidate: _Candidate, kept: list[_Candidate]) -> None:
    """Warn of a term that adds nothing for want of random effects, and refuse any other."""
    term = candidate.term
    if not candidate.random and not candidate.association.needs_random_effects:
        warn(
            f"The association {term.name!r} is left out: without random effects it adds "
            "nothing to the baseline hazard and the survival covariates."
        )
        return
    earlier = [one.term.name for one in kept if one.term.marker == term.marker]
    others = f" and {few(earlier)}" if earlier else ""
    raise ValueError(
        f"The association {term.name!r} cannot be estimated: it adds nothing to the "
        f"baseline hazard, the survival covariates{others}. "
        "Remove it, or give the marker a random slope, as in (1 + time | id)."
    )


def _thinned_sample(probe: Probe, curves: Curves) -> Array:
    return probe.sample(curves)[:: 1 + len(probe.stratum) // 20_000]


def _estimable(
    candidates: list[_Candidate],
    random_curves: list[Curves],
    covariates: list[Curves],
    probe: Probe,
    sizes: tuple[int, int],
) -> list[_Candidate]:
    """Keep the terms that the baseline, the covariates and the earlier terms do not give."""
    sample = partial(_thinned_sample, probe)
    columns = np.hstack([sample(curves) for curves in random_curves])
    rng = np.random.default_rng(0)  # any generic effects will do
    fixed_effects = rng.standard_normal(sizes[0])
    effects = rng.standard_normal((len(columns), sizes[1]))
    known = [np.column_stack([np.ones(len(columns)), sample(curves)]) for curves in covariates]
    kept: list[_Candidate] = []
    for candidate in candidates:
        if candidate.term.nonlinear is not None:  # see ``freeze_signal`` and ``_Builder.lines``
            kept.append(candidate)
            continue
        values = np.zeros(len(columns))
        for column, loadings in candidate.random.items():
            values += columns[:, column] * (effects @ loadings)
        if candidate.term.fixed is not None:
            values += sample(candidate.term.fixed) @ (candidate.fixed @ fixed_effects)
        if min(_regress(basis, values)[1] for basis in known) > 1e-6 * np.abs(values).max():
            known = [np.column_stack([basis, values]) for basis in known]
            kept.append(candidate)
        else:
            _reject(candidate, kept)
    return kept


def _frailty(n_fixed: int, n_effects: int) -> _Candidate:
    """Return the term of one more effect, which multiplies the constant column."""
    term = AssociationTerm("frailty", NO_MARKER, False, Shared.name, 1.0, None, spread=1.0)
    return _Candidate(term, Shared(), np.zeros((0, n_fixed)), {0: np.eye(n_effects + 1)[-1]})


def _assemble(
    kept: list[_Candidate], columns: _RandomColumns, n_fixed: int, n_effects: int
) -> tuple[list[Curves], Array, Array]:
    """Lay the terms' loadings out as (terms, columns, effects) arrays."""
    offsets = np.cumsum([0, *(len(one.fixed) for one in kept)])
    fixed = np.zeros((len(kept), offsets[-1], n_fixed))
    random = np.zeros((len(kept), columns.count, n_effects))
    for a, candidate in enumerate(kept):
        fixed[a, offsets[a] : offsets[a + 1]] = candidate.fixed
        for column, loadings in candidate.random.items():
            random[a, column, : len(loadings)] = loadings
    curves = [one for one in columns.curves if one.transform.size]
    if not random[:, 0].any():  # no term uses the constant
        curves, random = curves[1:], random[:, 1:]
    return curves, fixed, random


def _mixing(associations: Associations, signals: list[FrozenSignal], probe: Probe) -> Array:
    """Untangle the terms of each group of processes, as they are for effects of unit size."""
    size = len(associations.terms)
    parts = [np.zeros((0, size))]  # their cross-products add up to those of the terms
    for curves, loadings in (
        (associations.fixed_curves, associations.fixed_loadings),
        (associations.random_curves, associations.random_loadings),
    ):
        if size > 1 and loadings.size:
            columns = np.hstack([_thinned_sample(probe, one) for one in curves])
            root = np.linalg.qr(columns / np.sqrt(len(columns)), mode="r")
            parts.append((root @ loadings).reshape(size, -1).T)
    terms = np.vstack(parts)
    mixing = np.eye(size)
    is_marker = np.array([term.marker != NO_MARKER for term in associations.terms], dtype=bool)
    for at, signal in enumerate(signals):
        positions = associations.terms_of_signal(at)
        mixing[np.ix_(positions, positions)], is_marker[positions] = signal.mixing, False
    for members in np.unique(associations.in_process, axis=1).T if size > 1 else []:
        own = np.flatnonzero((members == associations.in_process.T).all(axis=1) & is_marker)
        if len(own) and (mixed := untangling(terms[:, own])) is not None:
            mixing[np.ix_(own, own)] = mixed / np.sqrt(len(terms))
    return mixing


class TermGroup(NamedTuple):
    """The associations that some processes have in common."""

    entries: list[list[Modified]]  # by marker
    members: Array  # flags the processes
    covariates: list[Curves]  # of their survival formulas


def fit_associations(
    markers: list[Marker],
    places: list[MarkerStructure],
    groups: list[TermGroup],
    processes: Processes,
    probe: Probe,
    separate: Callable[[int], SeparateModel],
    with_spreads: bool,
) -> Associations:
    """Build each group's terms, marker by marker. A frailty comes after them all."""
    builder = _Builder(markers, places, probe, separate, with_spreads)
    columns, (n_fixed, n_effects) = builder.columns, count_effects(places)
    kept = []
    members = []
    for group in groups:
        by_marker = (builder.candidates(*pair) for pair in enumerate(group.entries))
        candidates = [one for own in by_marker for one in own]
        if any(one.term.nonlinear is not None for one in candidates):
            trial = _Builder(markers, places, probe, separate, with_spreads=False)
            lines = [one for pair in enumerate(group.entries) for one in trial.lines(*pair)]
            _estimable(lines, trial.columns.curves, group.covariates, probe, (n_fixed, n_effects))
        own = _estimable(candidates, columns.curves, group.covariates, probe, (n_fixed, n_effects))
        kept += own
        members += [group.members] * len(own)
    if processes.has_frailty:
        kept.append(_frailty(n_fixed, n_effects))
        members.append(processes.cause > 0)
    terms = [one.term for one in kept]
    associations = Associations(
        terms,
        *_assemble(kept, columns, n_fixed, n_effects + processes.has_frailty),
        np.array(members, dtype=bool).reshape(len(terms), len(processes)).T,
        np.eye(len(terms)),
        usual_values([term.modifier for term in terms if term.modifier], probe),
        [one.signal for one in builder.signals],
    )
    return replace(associations, mixing=_mixing(associations, builder.signals, probe))
