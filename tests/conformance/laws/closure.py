"""Data that ``fit`` accepts are accepted by every method, plot and resampling."""

import numpy as np

from tests.conformance.calls import CALLS, FIT, answer, calls_for
from tests.conformance.exceptions import is_excused
from tests.conformance.laws.comparing import explain


def closure(fitted):
    if fitted.case["algorithm"] == "auto" and not fitted.has_maximum:
        yield "the exact fit did not converge, or has no standard errors"
    for name in calls_for(fitted):
        try:
            columns = answer(fitted, name)
        except Exception as error:
            if fitted.has_maximum or "The fit did not converge" not in str(error):
                yield f"{name} raises {explain(error)}"
            continue
        if not any(columns.values()):
            yield f"{name} gives nothing"
        if CALLS[name].reads == FIT or not fitted.has_maximum:
            continue  # a parameter that the data do not determine has no standard error
        for column, entries in columns.items():
            values = np.array(list(entries.values()))
            has_gaps = values.dtype.kind == "f" and not np.isfinite(values).all()
            if has_gaps and not is_excused(["closure"], name, fitted.case, column):
                yield f"{name}: {column} is not finite"
