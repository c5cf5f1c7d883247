"""Nested values, and sparse matrices, as the plain arrays that files hold."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

_ARRAY = "__array__"


def flatten(value: Any) -> dict[str, Any]:
    """Turn nested dicts and lists of JSON values and arrays into a JSON `header` and the arrays that it refers to."""
    arrays: dict[str, np.ndarray] = {}

    def split(item: Any) -> Any:
        if isinstance(item, np.ndarray) and not item.dtype.hasobject:
            name = f"array{len(arrays)}"
            arrays[name] = item
            return {_ARRAY: name}
        if isinstance(item, Mapping):
            if not all(isinstance(key, str) for key in item):
                raise TypeError(f"A checkpoint's keys must be strings. Received: {list(item)}")
            return {key: split(part) for key, part in item.items()}
        if isinstance(item, list | tuple):
            return [split(part) for part in item]
        return item

    text = json.dumps(split(value), default=number)
    return {"header": np.frombuffer(text.encode(), np.uint8), **arrays}


def nest(arrays: Mapping[str, np.ndarray]) -> Any:
    """Return the value from which `flatten` made these arrays."""

    def restore(item: dict[str, Any]) -> Any:
        return arrays[item[_ARRAY]] if _ARRAY in item else item

    return json.loads(arrays["header"].tobytes(), object_hook=restore)


def number(value: Any) -> Any:
    """Turn a NumPy number into a plain one, for `json.dumps`."""
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"A checkpoint cannot hold a {type(value).__name__}.")


def from_sparse(matrix: Any) -> dict[str, Any]:
    """Return the compressed columns of a matrix, as plain values."""
    matrix = sparse.csc_array(matrix)
    return {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr, "rows": matrix.shape[0]}


def to_sparse(stored: Mapping[str, Any]) -> sparse.csc_array:
    """Return the matrix that `from_sparse` stored, with its indices checked."""
    shape = stored["rows"], len(stored["indptr"]) - 1
    matrix = sparse.csc_array((stored["data"], stored["indices"], stored["indptr"]), shape)
    matrix.check_format(full_check=True)
    return matrix
