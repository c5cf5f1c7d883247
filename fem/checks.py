"""Argument checks shared across the package."""

import math
import numbers
from typing import Any

import numpy as np

_LONG = 100_000  # values


def integer(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be an integer of at least {least}; received {value!r}.")
    return int(value)


def positive(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"`{name}` must be a positive, finite number; received {value!r}.")
    return float(value)


def real_array(values: Any, name: str) -> np.ndarray:
    """`values` as a float array: float32 stays so, all else becomes float64. Masked values become NaN."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers; its rows differ in length.") from error
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers; received values of type {array.dtype}.")
    array = array if array.dtype == np.float32 else array.astype(np.float64, copy=False)
    if hasattr(values, "mask") and isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, array)
    if isinstance(values, list | tuple) and array.ndim > 1 and any(hasattr(row, "mask") for row in values):
        return np.stack([real_array(row, name) for row in values])
    return array


def narrowed(array: np.ndarray) -> np.ndarray:
    """A long array of whole numbers in 32 bits, if they fit. On a large mesh that halves a file."""
    is_long = array.dtype == np.int64 and array.size > _LONG
    return array.astype(np.int32) if is_long and -(2**31) <= array.min() <= array.max() < 2**31 else array


def coordinates(values: Any, name: str) -> np.ndarray:
    """A finite float64 copy of `values`, a row per point. A flat array is points on a line."""
    points = np.array(real_array(values, name), dtype=np.float64, order="C")
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
        raise ValueError(f"{name} must have a row per point and 1 to 3 columns; received shape {points.shape}.")
    bad = np.flatnonzero(~np.isfinite(points).all(axis=1))
    if len(bad):
        raise ValueError(f"{name} must be finite, but point {bad[0]} is {points[bad[0]].tolist()}.")
    return points


def frozen(array: np.ndarray) -> np.ndarray:
    """A read-only view of an array that nobody else holds."""
    array.flags.writeable = False
    return array.view()


def number_array(values: Any, name: str) -> np.ndarray:
    """As `real_array`, but complex values stay complex."""
    if getattr(values, "dtype", np.dtype(float)).kind != "c":
        return real_array(values, name)
    return np.ma.filled(values if values.dtype == np.complex64 else values.astype(np.complex128, copy=False), np.nan)
