"""A result folder's ``trust.npz``, the test errors and what the training inputs were like; and its ``bands.npz``."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fem.formats import npz

from .agreement import Agreement
from .band import ROUNDING, Band
from .bound import Calibration
from .coordinates import Coordinates
from .doubt import Doubt
from .gaps import Gaps
from .known_runs import KnownRuns
from .novelty import Extent, Guard, Shape
from .shift import Usual

FILE = "trust.npz"
FORMAT_VERSION = 3  # 2 added further outputs, steps and shapes, and 3 where the runs lie
BANDS_FILE = "bands.npz"
BANDS_VERSION = 2  # it added the quantiles that go with a doubt, and the rounding

_Record = TypeVar("_Record", Agreement, Band, Coordinates, Doubt, Extent, Gaps, Shape, Usual)


class StoredTrust(NamedTuple):
    """A calibration for each output, the guards of the inputs, and the training runs. Old folders lack some or all."""

    calibrations: Sequence[Calibration]
    guards: Sequence[Guard]
    runs: KnownRuns | None


def write_trust(folder: Path, contents: StoredTrust) -> None:
    calibrations, guards, runs = contents
    arrays: dict[str, Any] = {"trust_version": FORMAT_VERSION, "labels": [guard.label for guard in guards]}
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
    if runs is not None:
        arrays |= _packed_runs(runs)
    npz.write(folder / FILE, arrays)


def read_stored_trust(folder: Path) -> StoredTrust:
    """What `write_trust` was given. The first release stored none of it."""
    if not (folder / FILE).is_file():
        return StoredTrust([], [], None)
    with npz.opened(folder / FILE) as arrays:
        npz.check_version(arrays, "trust_version", FORMAT_VERSION)
        guards = [_guard(arrays, number, str(label)) for number, label in enumerate(arrays["labels"])]
        calibrations = [_calibration(arrays, 0)]
        while f"{_output_prefix(len(calibrations))}errors" in arrays:
            calibrations.append(_calibration(arrays, len(calibrations)))
        return StoredTrust(calibrations, guards, _runs(arrays, len(guards), len(calibrations)))


def write_bands(folder: Path, bands: Sequence[Band]) -> None:
    arrays: dict[str, Any] = {"bands_version": BANDS_VERSION}
    for number, band in enumerate(bands):
        arrays |= _packed(band, number)
    npz.write(folder / BANDS_FILE, arrays)


def read_bands(folder: Path, outputs: int) -> list[Band]:
    """The band of each of so many outputs. Earlier releases stored none."""
    if not (folder / BANDS_FILE).is_file():
        return []
    with npz.opened(folder / BANDS_FILE) as arrays:
        npz.check_version(arrays, "bands_version", BANDS_VERSION)
        return [_band(arrays, number) for number in range(outputs)]


def _band(arrays: Mapping[str, np.ndarray], number: int) -> Band:
    if int(arrays["bands_version"]) > 1:
        return _unpacked(Band, arrays, number)
    first = {name: arrays[f"{number}/{name}"] for name in ("count", "mix", "pattern", "quantiles", "times", "anchors")}
    return Band(**first, local_quantiles=first["quantiles"], unseen=1, rounding=ROUNDING)  # all its doubts are one


def _packed_runs(runs: KnownRuns) -> dict[str, np.ndarray]:
    arrays = _packed(runs.coordinates, "coordinates")
    if runs.gaps is not None:
        arrays |= _packed(runs.gaps, "gaps")
    if runs.agreement is not None:
        arrays |= _packed(runs.agreement, "agreement")
    for number, usual in enumerate(runs.usual):
        arrays |= _packed(usual, f"usual_{number}")
    for number, doubt in enumerate(runs.doubts):
        arrays |= _packed(doubt, f"doubt_{number}")
    return arrays


def _runs(arrays: Mapping[str, np.ndarray], guards: int, outputs: int) -> KnownRuns | None:
    if "coordinates/guards" not in arrays:
        return None
    gaps = _unpacked(Gaps, arrays, "gaps") if "gaps/runs" in arrays else None
    agreement = _unpacked(Agreement, arrays, "agreement") if "agreement/guard" in arrays else None
    usual = [_unpacked(Usual, arrays, f"usual_{number}") for number in range(guards)]
    doubts = [_unpacked(Doubt, arrays, f"doubt_{number}") for number in range(outputs)]
    return KnownRuns(_unpacked(Coordinates, arrays, "coordinates"), gaps, agreement, usual, doubts)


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


def _packed(record: _Record, prefix: int | str) -> dict[str, np.ndarray]:
    return {f"{prefix}/{field.name}": getattr(record, field.name) for field in fields(record)}


def _unpacked(kind: type[_Record], arrays: Mapping[str, np.ndarray], prefix: int | str) -> _Record:
    """An array of no axes becomes a number."""
    values: list[Any] = [arrays[f"{prefix}/{field.name}"][()] for field in fields(kind)]
    return kind(*values)
