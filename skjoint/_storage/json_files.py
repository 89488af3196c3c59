"""A stored state as a JSON file, which can make nothing but plain values and options objects."""

import hashlib
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numpy as np
import pandas as pd

_LARGEST = 2**28  # bytes: several times the Cox baseline of a million subjects
_FIRST_FORMAT = 3  # in which such files were written
_TAG = "__type__"
_OPTIONS = ("AdaptiveQuadrature", "Laplace", "MonteCarloEM", "PiecewiseBaseline", "SplineBaseline")
_DTYPES = ("bool", "float32", "float64", "int32", "int64", "uint32", "uint64", "object")
_LONGEST_AXIS = 10**8


def _encoded_array(array: np.ndarray[Any, Any]) -> dict[str, Any]:
    kinds = {"i": "int64", "u": "uint64", "U": "object"}
    dtype = array.dtype.name if array.dtype.name in _DTYPES else kinds.get(array.dtype.kind)
    if dtype is None:
        raise ValueError(f"The file cannot hold an array of {array.dtype}.")
    values = array.ravel().tolist()
    if dtype == "object":
        values = _encoded(values)
    elif not np.isfinite(array).all():
        values = [value if math.isfinite(value) else str(value) for value in values]
    return {_TAG: "array", "dtype": dtype, "shape": list(array.shape), "values": values}


def _encoded(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {_TAG: "float", "values": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | range):
        return [_encoded(item) for item in value]
    if isinstance(value, tuple):
        return {_TAG: "tuple", "values": _encoded(list(value))}
    if isinstance(value, Mapping):
        # Pairs keep the order, which a reader of JSON need not, and keys that are not text.
        if "__record__" in value:
            return {key: _encoded(item) for key, item in value.items()}
        return {_TAG: "dict", "values": [_encoded([key, item]) for key, item in value.items()]}
    if isinstance(value, pd.Interval):  # a level from ``pd.cut``
        return {_TAG: "interval", "values": _encoded([value.left, value.right, value.closed])}
    if hasattr(value, "__array__"):
        return _encoded_array(np.asarray(value))
    if type(value).__module__ == "skjoint" and type(value).__name__ in _OPTIONS:
        return {_TAG: type(value).__name__, "values": _encoded(value.get_params())}
    raise ValueError(f"The file cannot hold a {type(value).__name__}. Give the model plain values.")


def _decoded_array(dtype: str, shape: list[int], values: list[Any]) -> np.ndarray[Any, Any]:
    if dtype not in _DTYPES or max(shape, default=0) > _LONGEST_AXIS:
        raise ValueError("It has an array of an unknown type or an impossible size.")
    if math.prod(shape) != len(values):
        raise ValueError("It has an array whose shape does not match its values.")
    items = map(_decoded, values) if dtype == "object" else values
    return np.fromiter(items, dtype, len(values)).reshape(shape)


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [_decoded(item) for item in value]
    if not isinstance(value, dict):
        return value
    if _TAG not in value:
        return {key: _decoded(item) for key, item in value.items()}
    kind, values = value[_TAG], value["values"]
    if kind == "array":
        return _decoded_array(value["dtype"], value["shape"], values)
    if kind == "interval":
        return pd.Interval(*_decoded(values))
    if kind in _OPTIONS:
        return resolve_name(f"skjoint:{kind}")(**_decoded(values))
    return {"float": float, "tuple": tuple, "dict": dict}[kind](_decoded(values))


def _checksum(content: dict[str, Any]) -> str:
    """Hash the values and not the text, so that spacing and line endings do not matter."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def write_state(estimator: str, state: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Write the state of an estimator of this name, as ``Stored.__getstate__`` gives it."""
    content = {"estimator": estimator} | {
        key: {name: _encoded(item) for name, item in part.items()} if type(part) is dict else part
        for key, part in state.items()
    }
    text = json.dumps(content | {"sha256": _checksum(content)}, separators=(",", ":"))
    if len(text) > _LARGEST:
        raise ValueError(
            f"The file would be over {_LARGEST >> 20} MiB. Use a smooth baseline, or se=None."
        )
    Path(path).write_text(text, encoding="ascii")


def read_state(path: str | os.PathLike[str]) -> tuple[str, dict[str, Any], bool]:
    """Return the estimator's name, its state, and whether that is as it was written."""
    too_large = ValueError(f"It is larger than {_LARGEST >> 20} MiB, which no saved model is.")
    if Path(path).stat().st_size > _LARGEST:
        raise too_large
    with Path(path).open("rb") as file:
        text = file.read(_LARGEST + 1)  # a pipe has no size
    if len(text) > _LARGEST:
        raise too_large
    try:
        content = json.loads(text)
    except (ValueError, RecursionError):
        raise ValueError("It is not whole JSON: it may be cut short, or be a pickle.") from None
    if not isinstance(content, dict) or not {"estimator", "skjoint_format"} <= set(content):
        raise ValueError("It is JSON, but not a skjoint model.")
    if type(content["skjoint_format"]) is not int or content["skjoint_format"] < _FIRST_FORMAT:
        raise ValueError("It has no valid format number.")
    is_intact = content.pop("sha256", None) == _checksum(content)
    return content.pop("estimator"), _decoded(content), is_intact
