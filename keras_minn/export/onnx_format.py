"""Export to ONNX. A file gets its name only after onnxruntime has loaded it and agreed with Keras."""

from __future__ import annotations

import os
import tempfile
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fem import Dataset
from fem.files import atomic_path, refuse_existing

from ..engines import steps_of
from .fields import field_files, write_fields

if TYPE_CHECKING:
    import keras

_TRIED = 5  # samples
_EXPECTED = 1e-5  # a larger relative difference from Keras gets a warning
_REFUSED = 1e-3  # and one above this an error
_LONGEST_QUOTE = 300  # characters of an error of onnxruntime's


def export_onnx(
    model: keras.Model, path: str | Path, dataset: Dataset | None = None, *, overwrite: bool = False
) -> float:
    """Write `model` as an ONNX file from ``inputs`` to ``outputs``, for any batch size.

    Args:
        model: a Keras model. Several inputs keep their names, and so do a surrogate's named outputs. Other models'
            several outputs are ``outputs_0`` and so on.
        path: the file to write, such as ``surrogate.onnx``.
        dataset: samples of the model's kind. Its mesh, the coordinates of its dofs and its names are written beside
            the model, and its first inputs test the file. Without it, random inputs do.
        overwrite: whether to replace existing files.

    Returns:
        The largest relative difference between onnxruntime and Keras in that test.
    """
    path = Path(path)
    beside = check_onnx(path, dataset, overwrite)
    from .frozen import Frozen
    from .onnx_graph import convert

    frozen = Frozen(model, written_out=True)
    samples = _samples(model, frozen.specs, dataset)
    contents = convert(frozen)
    difference = _compare(model, contents, samples)
    if not difference <= _REFUSED:  # it may be NaN
        raise ValueError(
            f"{path} was not written: onnxruntime's results differ from Keras's by {difference:.1e}, relative. "
            "Check the model for layers that are random in prediction, or use the SavedModel."
        )
    with atomic_path(path, overwrite) as temporary:
        temporary.write_bytes(contents)
        if dataset is not None:
            with tempfile.TemporaryDirectory(dir=path.parent, prefix=".fields-") as folder:
                write_fields(dataset, Path(folder), steps_of(model), f"{path.stem}.")
                for file in beside:
                    os.replace(Path(folder, file.name), file)
    if difference > _EXPECTED:
        message = f"{path} differs from Keras by {difference:.1e}, relative: this model magnifies rounding errors"
        warnings.warn(message, stacklevel=2)
    return difference


def check_onnx(path: Path, dataset: Dataset | None, overwrite: bool) -> list[Path]:
    """Make the checks that need no TensorFlow, and return the files that will be written beside `path`."""
    if missing := [name for name in ("onnx", "onnxruntime", "tf2onnx") if find_spec(name) is None]:
        raise ImportError(f"Export to ONNX needs {', '.join(missing)}. Run: pip install {' '.join(missing)}")
    if dataset is not None and not isinstance(dataset, Dataset):
        raise TypeError(f"`dataset` must be a fem.Dataset; received {type(dataset).__name__}.")
    beside = [] if dataset is None else [path.with_name(name) for name in field_files(dataset, f"{path.stem}.")]
    for file in (path, *beside):
        if file.is_dir():
            raise IsADirectoryError(f"{file} is a folder. Choose another name.")
        if not overwrite:
            refuse_existing(file)
    return beside


def _samples(model: keras.Model, specs: list, dataset: Dataset | None) -> dict[str, np.ndarray]:
    """The inputs to test with, by name."""
    if dataset is None:
        blocks = [np.random.default_rng(0).random((_TRIED, *spec.shape[1:])) for spec in specs]
    else:
        rows = dataset.inputs[:_TRIED]
        blocks = [rows] if len(specs) == 1 else [rows[:, part.columns] for part in dataset.input_parts]
        _check_shapes(model, specs, blocks, dataset)
    return {spec.name: block.astype(spec.dtype.as_numpy_dtype) for spec, block in zip(specs, blocks, strict=True)}


def _check_shapes(model: keras.Model, specs: list, inputs: list[np.ndarray], dataset: Dataset) -> None:
    outputs = sorted(dataset.output_parts, key=lambda output: output.name)  # as Keras orders them
    found = [block.shape[1:] for block in inputs] + [(output.dim,) for output in outputs]
    first_axis = 1 if dataset.times is None else -1  # runs may have other steps than the model
    expected = [tuple(spec.shape[1:]) for spec in specs] + [tuple(y.shape[first_axis:]) for y in model.outputs]
    if found != expected:
        raise ValueError(
            f"The model's inputs and outputs have the shapes {expected}, but the dataset's have {found}. "
            "Pass samples of the kind that it was trained on, or none."
        )


def _compare(model: keras.Model, contents: bytes, samples: dict[str, np.ndarray]) -> float:
    """The largest relative difference from Keras, for a batch of one and for all the samples."""
    import keras
    import onnxruntime

    from .frozen import call, without_tf32

    with without_tf32():
        expected = [np.asarray(y, np.float64) for y in keras.tree.flatten(call(model, list(samples.values())))]
    if not all(np.isfinite(y).all() for y in expected):
        raise ValueError(
            "The model's predictions are not finite, so an export cannot be tested. "
            "Pass a dataset of inputs that it accepts, or train it again."
        )
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4  # failures arrive as exceptions
    differences: list[float] = []
    try:
        session = onnxruntime.InferenceSession(contents, options, providers=["CPUExecutionProvider"])
        for count in (1, _TRIED):
            results = session.run(None, {name: x[:count] for name, x in samples.items()})
            for found, y in zip(results, expected, strict=True):
                differences.append(_relative_difference(found, y[:count]))
    except Exception as error:  # onnxruntime's errors share no narrower class
        raise ValueError(
            f"onnxruntime cannot run this model, so no file was written ({str(error)[:_LONGEST_QUOTE]}). "
            "Replace that operation, or use the SavedModel."
        ) from error
    return float(np.max(differences))


def _relative_difference(found: np.ndarray, expected: np.ndarray) -> float:
    if found.shape != expected.shape:
        return np.inf
    size = np.linalg.norm(expected) or 1
    return float(np.linalg.norm(found - expected) / size)
