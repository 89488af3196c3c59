"""Ways in which two fits can fail to be nested although their parameters have the same names."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from skjoint._design.markers import Marker
from skjoint._fitting.fingerprints import known_fingerprint
from skjoint._fitting.result import Fit
from skjoint._formula.factors import Factor
from skjoint._messages import few, warn

_WORDS = {"trials": "trials", "lower": "lower limit", "upper": "upper limit"}


def _marker_pairs(small: Fit, large: Fit) -> Iterator[tuple[Marker, Marker]]:
    """Pair the markers by the left of their formulas, or else by their labels."""
    markers = large.specification.markers
    by_text = {marker.response.expression.text: marker for marker in markers}
    by_name = {marker.name: marker for marker in markers}
    for marker in small.specification.markers:
        if other := by_text.get(marker.response.expression.text) or by_name.get(marker.name):
            yield marker, other


def _written(marker: Marker, kind: str) -> Counter[str | float]:
    """Return a marker's sources of one kind, as its formula has them."""
    sources = marker.response.known.sources if marker.response.known else []
    return Counter(
        source.expression.text if isinstance(source, Factor) else source
        for name, source in sources
        if name == kind
    )


def _agree(small: Fit, large: Fit, inner: Marker, outer: Marker, kind: str) -> bool | None:
    """Say whether a marker's known numbers are the same, or None if the fits do not tell."""
    first = known_fingerprint(small.fingerprints, inner.response, kind)
    second = known_fingerprint(large.fingerprints, outer.response, kind)
    if first is None or second is None:
        return True if _written(inner, kind) == _written(outer, kind) else None
    if kind == "offset" and _absorbs_constants(outer):
        second = replace(second, mean=first.mean)
    return first.matches(second)


def _absorbs_constants(marker: Marker) -> bool:
    return "Intercept" in marker.mean.fixed.names or marker.response.distribution.has_thresholds


def _has_offsets_as_terms(inner: Marker, outer: Marker) -> bool:
    """Say whether the larger model estimates a coefficient for each offset that differs."""
    first, second = _written(inner, "offset"), _written(outer, "offset")
    return all(
        source in outer.mean.fixed.names if isinstance(source, str) else _absorbs_constants(outer)
        for source in (first - second) + (second - first)
    )


def check_known_numbers(small: Fit, large: Fit) -> None:
    """Refuse markers with other trials or censoring, and warn of another offset."""
    for inner, outer in _marker_pairs(small, large):
        # A count without trials is of another family, which has its own warning.
        have_trials = all(
            _written(one, "trials") or one.response.family == "binomial" for one in (inner, outer)
        )
        for kind in ["lower", "upper"] + ["trials"] * have_trials:
            agree = _agree(small, large, inner, outer, kind)
            if agree is None:
                warn(
                    f"The models write the {_WORDS[kind]} of {inner.name} differently, and one was "
                    "stored without the values. The test holds only if those are the same."
                )
            elif not agree:
                raise ValueError(
                    f"The models differ in the {_WORDS[kind]} of {inner.name}, so their "
                    "likelihoods are of different data, and neither this test nor aic_ compares "
                    "them. Give both the same trials() or limits()."
                )
        if not (
            _agree(small, large, inner, outer, "offset") or _has_offsets_as_terms(inner, outer)
        ):
            warn(
                f"The models differ in the offset of {inner.name}, so the larger may not contain "
                "the smaller, and the test then does not hold. Give both the same offset(), give "
                "the larger that quantity as a term, or compare aic_."
            )


def _hazard_knots(fit: Fit) -> dict[tuple[str, str], list[float]]:
    """Return the knots of each spline in each process's hazard."""
    specification, found = fit.specification, {}
    for at, process in enumerate(specification.processes.names):
        modifiers = [term.modifier for term in specification.associations.of(at) if term.modifier]
        for curves in [specification.covariates[specification.formula_of_process[at]], *modifiers]:
            for factor in curves.design.factors:
                knots = [knot for one in factor.state.values() for knot in one.get("knots", [])]
                found[process, factor.expression.text] = knots
        associations = specification.associations
        for place in {term.nonlinear for term in associations.of(at) if term.nonlinear is not None}:
            signal = associations.nonlinear[place]
            found[process, signal.name] = sorted({k for f in signal.functions for k in f.knots})
    return found


def warn_of_moved_knots(small: Fit, large: Fit) -> None:
    """Warn of default knots that moved, as when a changing covariate adds rows to the hazard's."""
    inner, outer = _hazard_knots(small), _hazard_knots(large)
    moved = [
        key[1]
        for key, knots in inner.items()
        if len(outer.get(key, [])) == len(knots) > 0
        and not np.allclose(knots, outer[key], rtol=0, atol=1e-5 * np.ptp(knots))
    ]
    if moved:
        warn(
            f"The models place the knots of {few(moved)} differently, so the larger does not "
            "contain the smaller, and the test is only approximate. Fix them with knots= and "
            "Boundary.knots=."
        )
