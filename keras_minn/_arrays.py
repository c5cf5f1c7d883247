"""Nested values, and sparse matrices, as the plain arrays that files hold."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

_ARRAY = "__array__"


def flatten(value: Any) -> dict[str, Any]:
    """Nested dicts and lists of JSON values and arrays, as a JSON `header` and the arrays that it refers to."""
    arrays: dict[str, np.ndarray] = {}

    def split(item: Any) -> Any:
        if isinstance(item, np.ndarray) and not item.dtype.hasobject:
            arrays[name := f"array{len(arrays)}"] = item
            return {_ARRAY: name}
        if isinstance(item, Mapping):
            if not all(isinstance(key, str) for key in item):
                raise TypeError(f"A checkpoint's keys must be strings. Received: {list(item)}")
            return {key: split(part) for key, part in item.items()}
        return [split(part) for part in item] if isinstance(item, list | tuple) else item

    text = json.dumps(split(value), default=number)
    return {"header": np.frombuffer(text.encode(), np.uint8), **arrays}


def nest(arrays: Mapping[str, np.ndarray]) -> Any:
    """The inverse of `flatten`."""
    return json.loads(
        arrays["header"].tobytes(), object_hook=lambda item: arrays[item[_ARRAY]] if _ARRAY in item else item
    )


def number(value: Any) -> Any:
    """For `json.dumps`, which knows no NumPy numbers."""
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"A checkpoint cannot hold a {type(value).__name__}.")


def from_sparse(matrix: Any) -> dict[str, Any]:
    matrix = sparse.csc_array(matrix)
    return {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr, "rows": matrix.shape[0]}


def to_sparse(stored: Mapping[str, Any]) -> sparse.csc_array:
    shape = stored["rows"], len(stored["indptr"]) - 1
    matrix = sparse.csc_array((stored["data"], stored["indices"], stored["indptr"]), shape)
    matrix.check_format(full_check=True)
    return matrix
