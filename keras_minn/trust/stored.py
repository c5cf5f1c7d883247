"""A result folder's ``trust.npz``: the test errors, and what the training inputs were like."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem import Dataset
from fem.formats import npz

from ..folder.reading import load_model, read_report
from ..surrogate.surrogate import checked_inputs
from .bound import Calibration, bounds, calibrate, conformal_rank
from .novelty import Extent, Guard, Shape

FILE = "trust.npz"
FORMAT_VERSION = 2  # it added further outputs, and steps; one steady output is still written as 1
_MOST_WARNINGS = 5


class Trust:
    """What a result folder knows about the reliability of its model. `read_trust` makes one."""

    def __init__(self, folder: Path, calibrations: Sequence[Calibration], guards: Sequence[Guard]) -> None:
        self._folder, self._calibrations, self._guards = folder, calibrations, guards

    def bound(self, predictions: Any, coverage: float = 0.9) -> Any:
        """A bound on the L2 norm of each prediction's error, calibrated on the test samples as in `ErrorBound`."""
        if not self._calibrations:
            # The first release stored no errors, so its model is run on its test samples.
            conformal_rank(len(self._test), coverage)
            self._calibrations = calibrate(load_model(self._folder), self._test)
        return bounds(self._test, self._calibrations, predictions, coverage)

    def unusual(self, inputs: ArrayLike) -> list[str]:
        """Warnings, as sentences, about rows of `inputs` that lie far outside the training data."""
        return self._warnings(checked_inputs(inputs, self._guards[-1].columns.stop), True) if self._guards else []

    def _warnings(self, inputs: np.ndarray, shapes: bool) -> list[str]:
        with np.errstate(over="ignore", invalid="ignore"):
            sentences = [sentence for guard in self._guards for sentence in guard.warnings(inputs, shapes)]
        if (more := len(sentences) - _MOST_WARNINGS) > 1:
            sentences[_MOST_WARNINGS:] = [f"{more} more of the inputs are far outside the training data."]
        return sentences

    @cached_property
    def _test(self) -> Dataset:
        return Dataset.load(self._folder / "test.npz")


def read_trust(folder: str | Path) -> Trust:
    """The error bound and the check of inputs of the result folder that `run` or `train` wrote."""
    folder = Path(folder)
    read_report(folder)
    if not (folder / FILE).is_file():
        return Trust(folder, (), ())
    with npz.opened(folder / FILE) as arrays:
        npz.check_version(arrays, "trust_version", FORMAT_VERSION)
        guards = [
            Guard(
                str(label),
                tuple(arrays[f"{k}/names"].tolist()),
                slice(*arrays[f"{k}/columns"].tolist()),
                _unpack(Extent, arrays, f"{k}/"),
                _unpack(Shape, arrays, f"{k}/"),
            )
            for k, label in enumerate(arrays["labels"])
        ]
        calibrations: list[Calibration] = []
        while (prefix := _prefix(len(calibrations))) + "errors" in arrays or not calibrations:
            steps = arrays[f"{prefix}steps"].tolist() if f"{prefix}steps" in arrays else ()
            calibrations.append(Calibration(arrays[f"{prefix}errors"], arrays[f"{prefix}sizes"], tuple(steps)))
        return Trust(folder, calibrations, guards)


def write_trust(folder: Path, train: Dataset, calibrations: Sequence[Calibration]) -> None:
    guards, plain = guards_of(train), len(calibrations) == 1 and not calibrations[0].steps
    arrays = {"trust_version": 1 if plain else FORMAT_VERSION, "labels": [guard.label for guard in guards]}
    for k, calibration in enumerate(calibrations):
        arrays |= {_prefix(k) + name: array for name, array in vars(calibration).items() if len(array)}
    for k, guard in enumerate(guards):
        own = {"names": np.array(guard.names, str), "columns": [guard.columns.start, guard.columns.stop]}
        arrays |= {f"{k}/{name}": array for name, array in (own | vars(guard.extent) | vars(guard.shape)).items()}
    npz.write(folder / FILE, arrays)


def guards_of(train: Dataset) -> list[Guard]:
    """A guard for each part of the inputs."""
    guards, named, count = [], train.parameter_names, 0
    for part in train.input_parts:
        columns = slice(*part.columns.indices(train.inputs.shape[1])[:2])
        values, field = train.inputs[:, columns], bool(part.space or part.loads)
        numbers = range(count, count if field else count + values.shape[1])
        names = tuple(f"parameter {named[k]!r}" if k < len(named) else f"parameter {k}" for k in numbers)
        label = f"the {'history' if part.loads else 'field'} {part.name!r}" if field else "the parameters"
        guards.append(Guard(label, names, columns, Extent.of(values, field), Shape.of(values, part.space)))
        count += 0 if part.space else values.shape[1]
    return guards


def _prefix(output: int) -> str:
    return f"output_{output}/" if output else ""


def _unpack(kind: type, arrays: Mapping[str, np.ndarray], prefix: str) -> Any:
    return kind(*(arrays[prefix + field.name] for field in fields(kind)))
