"""Check a model's training data, and go through it in pieces, since it may be larger than memory."""

import mmap
from collections.abc import Iterator, Mapping
from typing import Any

import keras
import numpy as np

from keras_minn.training.losses import Target, Weighted, by_output, values_of

PIECE_VALUES = 1 << 22  # a piece holds about so many values,
LEAST_PIECE = 16  # and at least so many samples


def checked(model: keras.Model, x: Any, y: Any, prefix: str = "") -> tuple[Any, list[np.ndarray], list[str]]:
    """Return the inputs as arrays, one array of targets per output, and the outputs' names.

    If `y` is None there are no targets, and no names. This builds the model if need be. Messages put `prefix`
    before the names `x` and `y`.
    """
    x = _arrays(x, f"{prefix}x")
    y = [] if y is None else _arrays(y, f"{prefix}y")
    counts = [len(part) for part in keras.tree.flatten((x, y))]
    if len(set(counts)) != 1:
        raise ValueError(f"{prefix}x and {prefix}y must have equally many samples, but have {counts}.")
    expected = getattr(model, "inputs", None) or []
    if len(expected) == 1 and isinstance(x, np.ndarray):
        x = _checked_input(x, tuple(expected[0].shape), f"{prefix}x")

    one = take(x, slice(1))
    if not model.built:
        model(one)
    if not len(y):
        return x, [], []
    outputs = model.compute_output_spec(keras.tree.map_structure(_symbolic, one))
    names = _output_names(model, outputs)
    pairs = zip(by_output(y, names, f"{prefix}y"), keras.tree.flatten(outputs), strict=True)
    targets = [_checked_target(target, tuple(output.shape), f"{prefix}y") for target, output in pairs]
    return x, targets, names


def with_weights(y: list[np.ndarray], sample_weight: Any, names: list[str], prefix: str = "") -> list[Target]:
    """Return each output's targets with the samples' weights, which are one array or one for each output."""
    name = f"{prefix}sample_weight"
    if sample_weight is None:
        return list(y)
    if not y:
        raise ValueError(f"{name} weighs the errors against y, which is None. Apply the weights in add_loss.")
    given = _arrays(sample_weight, name)
    arrays = [given] * len(y) if isinstance(given, np.ndarray) else by_output(given, names, name)
    for weights in arrays:
        if weights.shape != (count(y),):
            raise ValueError(f"{name} has the shape {weights.shape}. Give one number for each of {count(y)} samples.")
        if not (np.isfinite(weights) & (weights >= 0)).all():
            raise ValueError(f"{name} holds NaN, infinity or a negative number. Give zero to leave a sample out.")
    return [Weighted(values, weights.astype(np.float64)) for values, weights in zip(y, arrays, strict=True)]


def _checked_input(x: np.ndarray, shape: tuple[int | None, ...], name: str) -> np.ndarray:
    if x.ndim == 1 and shape[1:] == (1,):
        x = x[:, None]
    lacks_an_axis = x.ndim == 1 and len(shape) > 1
    if shape[-1] not in (None, x.shape[-1]) or lacks_an_axis:
        raise ValueError(
            f"{name} has the shape {x.shape}, but the model takes {shape}. Pass one row per sample, as wide "
            "as the input space's dimension."
        )
    return x


def _checked_target(target: np.ndarray, shape: tuple[int | None, ...], name: str) -> np.ndarray:
    if target.ndim == 1 and shape[1:] == (1,):
        return target[:, None]
    if target.ndim == len(shape) and shape[-1] not in (None, target.shape[-1]):
        raise ValueError(
            f"{name} has the shape {target.shape}, but the model gives {(None, *shape[1:])}. Pass "
            "one row per sample, as wide as the output space's dimension."
        )
    return target


def _output_names(model: keras.Model, outputs: Any) -> list[str]:
    if isinstance(outputs, Mapping):
        return sorted(outputs)
    if names := getattr(model, "output_names", None):
        return list(names)
    return [f"output_{i}" for i in range(len(keras.tree.flatten(outputs)))]


def check_finite(x: Any, y: list[Target], prefix: str = "", first: int = 0) -> None:
    """Refuse NaN and infinity, and say where they are. `first` is the number of the first sample."""
    for name, data in (("x", x), ("y", [values_of(target) for target in y])):
        parts = keras.tree.flatten_with_path(data)
        for path, array in parts:
            place = "".join(f"[{key!r}]" for key in path) if len(parts) > 1 else ""
            _check_array(array, f"{prefix}{name}{place}", first)


def _check_array(array: np.ndarray, name: str, first: int) -> None:
    for rows in pieces(array):
        piece = array[rows]
        if not (np.isfinite(piece.min()) and np.isfinite(piece.max())):
            sample, *entry = np.argwhere(~np.isfinite(piece))[0].tolist()
            raise ValueError(
                f"{name} holds NaN or infinity, first in sample {first + rows.start + sample} at {entry}. "
                "Remove or repair that sample."
            )


def count(data: Any) -> int:
    """Return the number of samples in a nest of arrays."""
    return len(keras.tree.flatten(data)[0])


def take(data: Any, rows: Any) -> Any:
    """Return these samples of every array in a nest."""
    return keras.tree.map_structure(lambda array: array[rows], data)


def pieces(data: Any) -> Iterator[slice]:
    """Return slices that cover the samples, each small enough to hold in memory."""
    sample_values = sum(array[:1].size for array in keras.tree.flatten(data))
    step = max(PIECE_VALUES // sample_values, LEAST_PIECE)
    return (slice(start, start + step) for start in range(0, count(data), step))


def mapped(data: Any) -> bool:
    """Say whether any of the arrays is, or is a view of, a memory-mapped file."""
    for owner in keras.tree.flatten(data):
        while isinstance(owner, np.ndarray):
            owner = owner.base
        if isinstance(owner, memoryview):
            owner = owner.obj
        if isinstance(owner, mmap.mmap):
            return True
    return False


def _symbolic(array: np.ndarray) -> keras.KerasTensor:
    return keras.KerasTensor(array.shape, keras.config.floatx() if array.dtype.kind == "f" else array.dtype.name)


def _arrays(data: Any, name: str) -> Any:
    if isinstance(data, Mapping):
        return {key: _arrays(part, f"{name}[{key!r}]") for key, part in data.items()}
    if isinstance(data, list | tuple) and data and all(getattr(part, "ndim", 0) for part in data):
        parts = [_arrays(part, f"{name}[{i}]") for i, part in enumerate(data)]
        return parts[0] if len(parts) == 1 else parts
    array = np.asarray(data)
    if array.dtype.kind not in "fiub" or array.ndim == 0 or len(array) == 0:
        raise ValueError(
            f"{name} must be an array of real numbers with at least one sample. Received: {type(data).__name__} "
            f"of shape {array.shape} and type {array.dtype}."
        )
    return array
