"""Turning the requested associations into columns of the hazard and their loadings."""

from dataclasses import dataclass, replace

import numpy as np

from skjoint._design.curves import Curves, Probe
from skjoint._design.markers import Marker, Predictor
from skjoint._design.scaling import root_mean_squares
from skjoint._formula.matrix import Design
from skjoint._messages import few, warn
from skjoint._model.parameters import MarkerStructure
from skjoint._typing import Array

_NEGLIGIBLE = 1e-7
_TIME_POWER = {"value": 0, "slope": -1, "area": 1}


@dataclass(frozen=True)
class AssociationTerm:
    """One term of the log hazard. The engine sees it divided by ``unit``."""

    name: str
    marker: int
    in_dispersion: bool
    kind: str
    unit: float
    fixed: Curves | None  # the predictor's fixed columns, unless the term leaves them out


@dataclass(frozen=True)
class Associations:
    """All the terms, with the loadings that ``Structure`` describes."""

    terms: list[AssociationTerm]
    random_curves: list[Curves]
    fixed_loadings: Array
    random_loadings: Array

    @property
    def fixed_curves(self) -> list[Curves]:
        return [term.fixed for term in self.terms if term.fixed is not None]


def _remainder(basis: Array, values: Array) -> tuple[Array, Array]:
    shares = np.linalg.lstsq(basis, values, rcond=None)[0]
    return shares, values - basis @ shares


def _keeping(curves: Curves, scales: Array) -> Curves:
    """Output the columns of positive scale, divided by it."""
    kept = scales > 0
    return replace(curves, transform=np.eye(len(scales))[:, kept] / scales[kept])


class _Builder:
    """Collects terms and their columns.

    Functions of time that markers share become one column, so that the integral has as few
    dimensions as it can.
    """

    def __init__(
        self, probe: Probe, time_col: str, follow_up: float, n_fixed: int, n_effects: int
    ) -> None:
        self.probe, self._clock = probe, (time_col, follow_up)
        self.n_fixed, self.n_effects = n_fixed, n_effects
        self.terms: list[AssociationTerm] = []
        self.random_curves = [Curves.raw(Design([], [[]], [1.0]), "value", *self._clock)]
        self.n_columns = 1
        self._times = np.union1d(probe.times, np.linspace(0, follow_up, 40))
        self._time_basis, self._time_columns = np.ones((len(self._times), 1)), [0]
        self.random: list[dict[int, Array]] = []  # by term: column -> loadings of the effects
        self.fixed: list[Array] = []  # by term: (its own columns, fixed effects)

    def _raw(self, design: Design, operation: str) -> tuple[Curves, Array]:
        """Return curves, and which of their columns the operation leaves alive."""
        curves = Curves.raw(design, operation, *self._clock)
        return curves, curves.has("time", "mixed") | (operation != "slope")

    def _random_part(
        self, predictor: Predictor, operation: str, first: int, unit: float
    ) -> dict[int, Array]:
        """Add a random design's new columns, and return the loadings on each that it uses."""
        curves, alive = self._raw(predictor.random, operation)
        by_subject = curves.has("subject", "mixed")
        sizes = root_mean_squares(self.probe.sample(curves)) if by_subject.any() else alive * 0.0
        of_time, scales = curves.time_part(self._times) * curves.design.multipliers, alive * 0.0
        # Where a function is undefined, such as log(time) at 0, only an event can need it.
        self.probe.bind(curves)(np.zeros((1, 1), dtype=int), self.probe.times[None])
        of_time = np.nan_to_num(of_time, posinf=0, neginf=0)
        loadings: dict[int, Array] = {}
        for j in np.flatnonzero(alive):
            shares: dict[int, float] = {}
            size = sizes[j]
            if not by_subject[j]:
                size = float(np.sqrt(np.mean(of_time[:, j] ** 2)))
                found, rest = _remainder(self._time_basis, of_time[:, j])
                if np.abs(rest).max() <= _NEGLIGIBLE * size:
                    pairs = zip(self._time_columns, found, strict=True)
                    shares = {m: share for m, share in pairs if abs(share) > _NEGLIGIBLE * size}
                else:
                    self._time_basis = np.column_stack([self._time_basis, of_time[:, j] / size])
                    self._time_columns.append(self.n_columns)
            if size > 0 and not shares:
                scales[j], shares = size, {self.n_columns: size}
                self.n_columns += 1
            for column, share in shares.items():
                row = loadings.setdefault(column, np.zeros(self.n_effects))
                row[first + j] += share * predictor.random_scales[j] / unit
        self.random_curves.append(_keeping(curves, scales))
        return loadings

    def _fixed_part(
        self, predictor: Predictor, operation: str, span: slice, unit: float
    ) -> tuple[Curves, Array]:
        curves, alive = self._raw(predictor.fixed, operation)
        curves = self.probe.centre(curves)
        scales = root_mean_squares(self.probe.sample(curves)) * (
            alive & curves.has("subject", "mixed")
        )
        loadings = np.zeros((len(scales), self.n_fixed))
        loadings[:, span] = scales[:, None] * predictor.fixed_scaling / unit
        return _keeping(curves, scales), loadings[scales > 0]

    def add(self, index: int, marker: Marker, place: MarkerStructure, kind: str) -> None:
        if kind == "shared":
            scales = np.concatenate([marker.mean.random_scales, marker.dispersion.random_scales])
            for j, (name, scale) in enumerate(zip(marker.effect_names, scales, strict=True)):
                in_dispersion = j >= len(marker.mean.random_scales)
                self.terms.append(
                    AssociationTerm(name, index, in_dispersion, kind, float(scale), None)
                )
                self.random.append({0: np.eye(self.n_effects)[place.effects.start + j]})
                self.fixed.append(np.zeros((0, self.n_fixed)))
            return
        operation = "value" if kind == "latent" else kind
        parts = []
        if kind != "latent" or marker.mean.random.columns:
            parts.append((False, marker.mean, place.mean, place.mean_effects))
        if operation == "value" and marker.dispersion.random.columns:
            parts.append((True, marker.dispersion, place.dispersion, place.dispersion_effects))
        for in_dispersion, predictor, span, effects in parts:
            unit = predictor.unit * self._clock[1] ** _TIME_POWER[operation]
            curves, fixed = None, np.zeros((0, self.n_fixed))
            if kind != "latent":
                curves, fixed = self._fixed_part(predictor, operation, span, unit)
            name = f"{marker.name}{' dispersion' * in_dispersion}: {kind}"
            self.terms.append(AssociationTerm(name, index, in_dispersion, kind, unit, curves))
            self.random.append(self._random_part(predictor, operation, effects.start, unit))
            self.fixed.append(fixed)

    def check_identifiable(self, covariates: list[Array]) -> None:
        """Refuse a term that the baseline, the covariates and the earlier terms already give."""
        rng = np.random.default_rng(0)  # any generic effects will do
        fixed_effects = rng.standard_normal(self.n_fixed)
        rows = slice(None, None, 1 + len(self.probe.stratum) // 20_000)
        columns = np.hstack([self.probe.sample(curves)[rows] for curves in self.random_curves])
        draws = rng.standard_normal((len(columns), self.n_effects))
        known = [np.column_stack([np.ones(len(columns)), values[rows]]) for values in covariates]
        kept = []
        for a, term in enumerate(self.terms):
            values = sum(
                (columns[:, m] * (draws @ row) for m, row in self.random[a].items()),
                np.zeros(len(columns)),
            )
            if term.fixed is not None:
                values += self.probe.sample(term.fixed)[rows] @ (self.fixed[a] @ fixed_effects)
            rests = [np.abs(_remainder(basis, values)[1]).max() for basis in known]
            if min(rests) > 1e-6 * np.abs(values).max():
                known = [np.column_stack([basis, values]) for basis in known]
                kept.append(a)
            elif term.kind != "slope" and not self.random[a]:
                warn(
                    f"The association {term.name!r} is left out: without random effects it adds "
                    "nothing to the baseline hazard and the survival covariates."
                )
            else:
                earlier = [self.terms[k].name for k in kept if self.terms[k].marker == term.marker]
                others = f" and {few(earlier)}" if earlier else ""
                raise ValueError(
                    f"The association {term.name!r} cannot be estimated: it adds nothing to the "
                    f"baseline hazard, the survival covariates{others}. "
                    "Remove it, or give the marker a random slope, as in (1 + time | id)."
                )
        self.terms = [self.terms[a] for a in kept]
        self.random, self.fixed = [self.random[a] for a in kept], [self.fixed[a] for a in kept]

    def finish(self) -> Associations:
        n_terms = len(self.terms)
        random = np.zeros((n_terms, self.n_columns, self.n_effects))
        fixed = np.zeros((n_terms, sum(map(len, self.fixed)), self.n_fixed))
        start = 0
        for a, (rows, own) in enumerate(zip(self.random, self.fixed, strict=True)):
            for column, row in rows.items():
                random[a, column] = row
            fixed[a, start : start + len(own)] = own
            start += len(own)
        curves = [one for one in self.random_curves if one.transform.size]
        if not random[:, 0].any():
            curves, random = curves[1:], random[:, 1:]
        return Associations(self.terms, curves, fixed, random)


def fit_associations(
    markers: list[Marker],
    places: list[MarkerStructure],
    kinds: list[tuple[str, ...]],
    covariates: list[Curves],
    probe: Probe,
) -> Associations:
    """Build the association terms of each marker in turn."""
    clock = covariates[0].time_col, covariates[0].follow_up
    builder = _Builder(probe, *clock, places[-1].fixed.stop, places[-1].effects.stop)
    for index, (marker, place, own) in enumerate(zip(markers, places, kinds, strict=True)):
        for kind in own:
            builder.add(index, marker, place, kind)
    builder.check_identifiable([probe.sample(curves) for curves in covariates])
    return builder.finish()
