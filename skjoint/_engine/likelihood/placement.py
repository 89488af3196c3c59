"""Where a block's nodes go: around each subject's mode, scaled by the curvature there."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

from skjoint._engine.likelihood.blocks import Block
from skjoint._engine.likelihood.mode import Mode, find_mode
from skjoint._engine.likelihood.nesting import Nest
from skjoint._engine.likelihood.nodes import Nodes
from skjoint._engine.likelihood.standard_form import StandardForm
from skjoint._engine.likelihood.terms.base import Expandable, Integrand, MarkerIntegrand, MarkerTerm
from skjoint._engine.likelihood.terms.closed_form import ClosedForm
from skjoint._engine.likelihood.terms.funnel import Funnel
from skjoint._engine.likelihood.terms.gaussian import RandomVarianceTerm, SumOfSquares
from skjoint._engine.likelihood.terms.general import GeneralTerm
from skjoint._engine.likelihood.terms.hazard import HazardIntegrand, HazardTerm
from skjoint._engine.likelihood.terms.nonlinear_hazard import (
    NonlinearHazardIntegrand,
    NonlinearHazardTerm,
    hazard_term,
)
from skjoint._model.linalg import join, log_determinant, matvec, product, zeros
from skjoint._model.structure import size_of
from skjoint._typing import Array

# In posterior deviations from the mode.
TIGHT = 1e-7
LOOSE = 0.1  # enough to centre a rule of several nodes
_ROUGH = 0.3  # enough to start the search from
_MANY_NODES = 200


@dataclass(frozen=True)
class Placement:
    """A block's frames, u = frame @ (1, z), and the log posterior as a function of z.

    The two dicts are keyed by a marker's position.
    """

    form: StandardForm
    block: Block
    mode: Mode
    closed: ClosedForm
    conjugate: dict[int, SumOfSquares]
    markers: dict[int, MarkerIntegrand]
    hazard: HazardIntegrand | NonlinearHazardIntegrand
    find_nests: Callable[[], list[Nest]]
    open_frame: Array  # (subjects, dimensions, 1 + dimensions)
    quadratic: Array  # all that is at most quadratic, as a form in (1, z) that is 0 at z = 0
    constant: Array  # what was taken off it, and the log of the volume of z
    closed_gradient: Array  # that of the closed form in u, as a map of z

    @property
    def integrands(self) -> list[Integrand]:
        return [*self.markers.values(), self.hazard]

    @property
    def n_rows(self) -> int:
        """How many array elements a subject needs for each node."""
        return 4 + sum(integrand.n_rows for integrand in self.integrands)

    @cached_property
    def _nests(self) -> list[Nest]:
        return self.find_nests()

    def nests_for(self, nodes: Nodes) -> list[Nest]:
        """In two dimensions, moving a few nodes costs more time than having more of them."""
        is_worthwhile = nodes.n_dimensions > 2 or nodes.points.shape[2] > _MANY_NODES
        return self._nests if is_worthwhile else []

    @cached_property
    def standard_frame(self) -> Array:
        """The mean of all of u given z."""
        frame = self.closed.extend(self.open_frame)
        frame[:, : self.form.n_closed, 0] += self.closed.centre
        return frame

    @cached_property
    def frame(self) -> Array:
        """The mean of b given z."""
        return product(self.form.factor, self.standard_frame)


@dataclass(frozen=True)
class Centre:
    """A block's terms, as functions of the open effects u, and each subject's mode."""

    form: StandardForm
    block: Block
    closed: ClosedForm
    conjugate: dict[int, SumOfSquares]
    markers: dict[int, MarkerTerm]
    funnels: dict[int, Funnel]
    hazard: HazardTerm | NonlinearHazardTerm
    mode: Mode

    def _nests(self, u: Array, root: Array) -> list[Nest]:
        nests = []
        for at, funnel in self.funnels.items():
            n_axes = size_of(self.form.structure.markers[at].mean_effects)
            expansion = self.markers[at].expand(u)
            nests.append(Nest.of(expansion, funnel.direction, root, self.form.n_outer, n_axes))
        return nests

    def placed(self, axes: Array | None = None) -> Placement:
        """Whiten z by the mode's curvature, and turn its inner coordinates to these axes."""
        root, u = self.mode.root, self.mode.u + self.mode.last_step
        if axes is not None:
            n_inner = axes.shape[1]
            root = join([product(root[:, :, :n_inner], axes), root[:, :, n_inner:]], 2)
        frame = join([u[:, :, None], root], 2)
        markers = {at: term.along(frame) for at, term in self.markers.items()}
        events, (quadratic, gradient) = self.hazard.along(frame), self.closed.along(frame)
        quadratic[:, 0] += sum((marker.linear for marker in markers.values()), events.linear)
        constant = quadratic[:, 0, 0] + log_determinant(self.mode.root)
        quadratic[:, 0, 0] = 0
        nests = partial(self._nests, u, root)
        terms = self.closed, self.conjugate, markers, events
        return Placement(
            self.form, self.block, self.mode, *terms, nests, frame, quadratic, constant, gradient
        )


def find_centre(
    block: Block, form: StandardForm, start: Array | None = None, tolerance: float = TIGHT
) -> Centre:
    """Set up a block's terms, and find each subject's mode from ``b = start``."""
    fixed, factor = form.parameters.fixed, form.open_factor
    conjugate, funnels = {}, {}
    markers: dict[int, MarkerTerm] = {}
    for at, (marker, data) in enumerate(zip(form.structure.markers, block.markers, strict=True)):
        products = None
        if marker.is_conjugate:
            conjugate[at] = SumOfSquares.of(data, fixed)
        elif marker.reduces_to_sums:
            sums = SumOfSquares.of(data, fixed)
            markers[at] = RandomVarianceTerm(sums, data.present.sum(axis=1), factor[marker.effects])
            products = sums.products
        else:
            markers[at] = GeneralTerm.of(marker, data, fixed, factor)
        if marker.has_funnel:
            funnels[at] = Funnel.of(marker, data, form, products)
    closed = ClosedForm.of(conjugate.values(), form, len(block))
    hazard = hazard_term(form, block.hazard)
    measured: list[Expandable] = [closed, *markers.values(), *funnels.values()]
    if start is None:
        # At b = 0 a steep hazard can be astronomic; the markers' own mode is far nearer.
        u = find_mode(measured, zeros(len(block), factor.shape[1]), _ROUGH).u
    else:
        u = matvec(form.inverse_factor[form.n_closed :], start)
    mode = find_mode([*measured, hazard], u, tolerance)
    return Centre(form, block, closed, conjugate, markers, funnels, hazard, mode)


def place_nodes(
    block: Block, form: StandardForm, start: Array | None = None, tolerance: float = TIGHT
) -> Placement:
    """Centre and scale z by each subject's mode, without turning it."""
    return find_centre(block, form, start, tolerance).placed()
