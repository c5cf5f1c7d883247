"""A result folder's ``trust.npz``, the test errors and what the training inputs were like; and its ``bands.npz``."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from fem import Dataset
from fem.formats import npz

from .band import Band
from .bound import Calibration
from .novelty import Extent, Guard, Shape

FILE = "trust.npz"
FORMAT_VERSION = 2  # it added further outputs, steps and shapes; one steady output on one mesh is still written as 1
BANDS_FILE = "bands.npz"
BANDS_VERSION = 1

_Record = TypeVar("_Record", Band, Extent, Shape)


def write_trust(folder: Path, test: Dataset, calibrations: Sequence[Calibration], guards: Sequence[Guard]) -> None:
    """Write a calibration for each output of `test`, and the guards of the inputs."""
    fits_first_version = len(calibrations) == 1 and test.times is None and test.meshes is None
    arrays: dict[str, Any] = {
        "trust_version": 1 if fits_first_version else FORMAT_VERSION,
        "labels": [guard.label for guard in guards],
    }
    for number, calibration in enumerate(calibrations):
        prefix = _output_prefix(number)
        arrays[f"{prefix}errors"] = calibration.errors
        arrays[f"{prefix}sizes"] = calibration.sizes
        if calibration.steps:
            arrays[f"{prefix}steps"] = calibration.steps
    for number, guard in enumerate(guards):
        arrays[f"{number}/names"] = np.array(guard.names, str)
        arrays[f"{number}/columns"] = [guard.columns.start, guard.columns.stop]
        arrays |= _packed(guard.extent, number)
        arrays |= _packed(guard.shape, number)
    npz.write(folder / FILE, arrays)


def read_calibrations_and_guards(folder: Path) -> tuple[list[Calibration], list[Guard]]:
    """What `write_trust` was given. The first release stored neither."""
    if not (folder / FILE).is_file():
        return [], []
    with npz.opened(folder / FILE) as arrays:
        npz.check_version(arrays, "trust_version", FORMAT_VERSION)
        guards = [_guard(arrays, number, str(label)) for number, label in enumerate(arrays["labels"])]
        calibrations = [_calibration(arrays, 0)]
        while f"{_output_prefix(len(calibrations))}errors" in arrays:
            calibrations.append(_calibration(arrays, len(calibrations)))
        return calibrations, guards


def write_bands(folder: Path, bands: Sequence[Band]) -> None:
    arrays: dict[str, Any] = {"bands_version": BANDS_VERSION}
    for number, band in enumerate(bands):
        arrays |= _packed(band, number)
    npz.write(folder / BANDS_FILE, arrays)


def read_bands(folder: Path, test: Dataset) -> list[Band]:
    """The band of each output of `test`. Earlier releases stored none."""
    if not (folder / BANDS_FILE).is_file():
        return []
    with npz.opened(folder / BANDS_FILE) as arrays:
        npz.check_version(arrays, "bands_version", BANDS_VERSION)
        return [_unpacked(Band, arrays, number) for number in range(len(test.output_parts))]


def _guard(arrays: Mapping[str, np.ndarray], number: int, label: str) -> Guard:
    names = tuple(arrays[f"{number}/names"].tolist())
    columns = slice(*arrays[f"{number}/columns"].tolist())
    return Guard(label, names, columns, _unpacked(Extent, arrays, number), _unpacked(Shape, arrays, number))


def _calibration(arrays: Mapping[str, np.ndarray], number: int) -> Calibration:
    prefix = _output_prefix(number)
    steps = arrays[f"{prefix}steps"].tolist() if f"{prefix}steps" in arrays else ()
    return Calibration(arrays[f"{prefix}errors"], arrays[f"{prefix}sizes"], tuple(steps))


def _output_prefix(number: int) -> str:
    """The first output has none, as in the first version."""
    return f"output_{number}/" if number else ""


def _packed(record: _Record, number: int) -> dict[str, np.ndarray]:
    return {f"{number}/{field.name}": getattr(record, field.name) for field in fields(record)}


def _unpacked(kind: type[_Record], arrays: Mapping[str, np.ndarray], number: int) -> _Record:
    return kind(*(arrays[f"{number}/{field.name}"] for field in fields(kind)))
