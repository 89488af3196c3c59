"""What most laws do: make the same calls twice, and expect the same answers."""

import traceback
from pathlib import Path

from tests.conformance.answers import (
    SAME_ARITHMETIC,
    STANDARD_ERRORS,
    TWO_FITS,
    TWO_RISKS,
    differences,
    restricted,
)
from tests.conformance.calls import CALLS, DATA, FIT, HISTORY, SCORE, answer
from tests.conformance.exceptions import is_excused

_TOLERANCES = {HISTORY: TWO_RISKS, SCORE: TWO_RISKS}
# Each fit settles its log likelihood to 0.05, however large that is.
_LIKELIHOODS = {"log_likelihood_": 0.1, "aic_": 0.2, "bic_": 0.2}
# Monte Carlo EM has draws for each subject, and the short runs here stop at changes of 2%.
_SAMPLING_NOISE = 10


def explain(error):
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__} at {Path(place.filename).name}:{place.lineno}: {error}"


def disagreements(
    laws, fitted, other, names, tolerance, *, is_part=False, convert=None, margins=None
):
    """Compare the answers of two fitted cases, apart from what these laws excuse.

    With ``is_part``, the other is asked about only some of the subjects or times.
    """
    for name in names:
        if is_excused(laws, name, fitted.case):
            continue
        try:
            expected = answer(fitted, name)
        except Exception:
            continue  # the law of closure reports it
        try:
            found = answer(other, name)
        except Exception as error:
            yield f"{name} raises {explain(error)}"
            continue
        expected = restricted(expected, found) if is_part else expected
        found = convert(name, found, expected) if convert else found
        allowed = max(tolerance, CALLS[name].noise), margins
        texts = [
            f"{column} {text}"
            for column, text in differences(expected, found, *allowed)
            if not is_excused(laws, name, fitted.case, column)
        ]
        if texts:
            yield f"{name}: {texts[0]}" + f" (and {len(texts) - 1} more columns)" * (len(texts) > 1)


def _margins(fitted, name):
    """Return the share of a standard error by which each row of a table may differ."""
    if name in _LIKELIHOODS:
        return {0: _LIKELIHOODS[name]}
    try:
        table = answer(fitted, "summary" if name == "params_" else name)
        return {
            at: STANDARD_ERRORS * (top - table["lower"][at]) / 3.92
            for at, top in table["upper"].items()
        }
    except Exception:  # it has no intervals, or closure reports it
        return {}


def disagreements_of_fits(law, fitted, other, names, **options):
    """Compare two fits, which each stop near the maximum."""
    if not fitted.has_maximum:
        return
    noise = _SAMPLING_NOISE if fitted.case["algorithm"] == "mcem" else 1
    for name in names:
        reads = CALLS[name].reads
        tolerance = SAME_ARITHMETIC if reads == DATA else noise * _TOLERANCES.get(reads, TWO_FITS)
        margins = (
            {at: noise * one for at, one in _margins(fitted, name).items()}
            if reads == FIT
            else None
        )
        yield from disagreements(
            [law], fitted, other, [name], tolerance, margins=margins, **options
        )
