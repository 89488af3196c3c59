"""Any result as labelled numbers, and the differences between two of them.

An answer is ``{column: {labels: number}}``. In its labels, subjects have their original ids and
times are on the original clock, so answers about two forms of one study can be compared.
"""

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection

# These follow from the library's stated accuracy.
SAME_ARITHMETIC = 1e-6
ONE_FIT = 3e-4  # the error of a prediction's integrals
STANDARD_ERRORS = 0.02  # between two fits to the same data
# In these small cohorts the standard error is up to 0.15 for a risk, and 0.5 for a residual.
TWO_RISKS = 0.15 * STANDARD_ERRORS
TWO_FITS = 0.5 * STANDARD_ERRORS


def by_subject(values, study, times=None):
    """Label an array that has subjects first and any times last."""
    values = np.asarray(values, dtype=float)
    levels = {study.id_col: study.ids}
    if values.ndim == 3:
        levels["row"] = range(values.shape[1])
    if values.ndim > 1:
        levels["time"] = study.times if times is None else times
    return pd.Series(values.ravel(), pd.MultiIndex.from_product(levels.values(), names=levels))


def _labels(index, study):
    levels = []
    for position, name in enumerate(index.names):
        values = index.get_level_values(position)
        if name == study.id_col:
            values = study.subjects["original"].loc[values]
        elif name in ("time", "landmark", "horizon", study.time_col):
            values = np.round(study.clock.back(values.to_numpy(float)), 6)
        levels.append(values.tolist())
    return list(zip(*levels, strict=True))


def _drawn(axes):
    """Return the points of each line, and of all the other marks together in no order."""
    columns = {}
    for number, ax in enumerate(axes):
        marks = [
            patch.get_patch_transform().transform(patch.get_path().vertices) for patch in ax.patches
        ]
        for one in ax.collections:
            is_scatter = isinstance(one, PathCollection)
            marks += [one.get_offsets()] if is_scatter else [p.vertices for p in one.get_paths()]
        marks += [line.get_xydata() for line in ax.lines if line.get_linestyle() == "None"]
        lines = [line for line in ax.lines if line.get_linestyle() != "None"]
        parts = {f"line {k}": line.get_xydata() for k, line in enumerate(lines)}
        parts |= {"marks": np.sort(np.concatenate(marks), axis=0)} if marks else {}
        for name, points in parts.items():
            for axis, values in zip("xy", np.asarray(points, dtype=float).T, strict=True):
                values = values[~np.isnan(values)]  # a gap in a line draws nothing
                columns[f"{name} {axis} of axes {number}"] = dict(enumerate(values.tolist()))
    plt.close(axes[0].figure)
    return columns


def as_answer(result, study):
    """Turn a number, text, an array, a table, a figure's axes or a dict of these into an answer."""
    if isinstance(result, dict):
        parts = {name: as_answer(part, study) for name, part in result.items()}
        return {f"{name} {key}": v for name, part in parts.items() for key, v in part.items()}
    if isinstance(result, pd.Series):
        result = result.to_frame("value")
    if isinstance(result, pd.DataFrame):
        labels = _labels(result.index, study)
        return {str(k): dict(zip(labels, v.tolist(), strict=True)) for k, v in result.items()}
    values = np.ravel(result)
    if len(values) and isinstance(values[0], Axes):
        return _drawn(values)
    return {"value": dict(enumerate(values.tolist()))}


def differences(expected, found, tolerance, margins=None):
    """Yield each column that differs, with its worst entry.

    The tolerance is a share of the column's largest value, or of one if that is more. An entry
    whose labels are in ``margins`` may differ by that much instead.
    """
    for column in sorted(expected.keys() ^ found.keys()):
        yield column, "is in only one of the answers"
    for column in (column for column in expected if column in found):
        own, other = expected[column], found[column]
        if own.keys() != other.keys():
            odd = sorted(own.keys() ^ other.keys(), key=str)
            yield column, f"has {len(other)} entries for {len(own)}; only one answer has {odd[0]}"
            continue
        labels = list(own)
        if not labels or isinstance(own[labels[0]], str):
            if own != other:
                yield column, "has other text"
            continue
        one, two = (np.array([part[at] for at in labels], dtype=float) for part in (own, other))
        allowed = np.full(len(one), tolerance * np.abs(one[np.isfinite(one)]).max(initial=1))
        if margins:
            given = np.array([margins.get(at, 0) for at in labels])
            given *= 3 if column in ("lower", "upper") else 1  # an estimate and two errors
            allowed = np.where(given > 0, given, allowed)
        is_same = (one == two) | (np.isnan(one) & np.isnan(two))
        with np.errstate(invalid="ignore"):
            excess = np.where(is_same, 0, np.nan_to_num(np.abs(one - two) / allowed, nan=np.inf))
        if excess[worst := excess.argmax()] > 1:
            yield column, f"at {labels[worst]} is {two[worst]:.6g}, not {one[worst]:.6g}"


def restricted(answer, to):
    """Keep the entries that another answer has too."""
    return {
        column: {labels: v for labels, v in values.items() if labels in to.get(column, values)}
        for column, values in answer.items()
    }
