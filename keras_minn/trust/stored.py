"""A result folder's ``trust.npz``, the test errors and what the training inputs were like; and its ``bands.npz``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem import Dataset, Mesh
from fem.dataset import parts_on
from fem.formats import npz
from fem.output import Output

from ..folder.reading import load_model, read_report
from ..surrogate.comparison import compared
from ..surrogate.opening import stored_surrogate
from ..surrogate.surrogate import checked_inputs
from .band import Band
from .bound import Calibration, bounds, calibrate, conformal_rank, for_each
from .guards import findings, guards_of
from .novelty import Extent, Guard, Shape

FILE = "trust.npz"
FORMAT_VERSION = 2  # it added further outputs, steps and shapes; one steady output on one mesh is still written as 1
BANDS_FILE = "bands.npz"
BANDS_VERSION = 1
_MOST_WARNINGS = 5


class Trust:
    """What a result folder knows about the reliability of its model. `read_trust` makes one."""

    def __init__(self, folder: Path, calibrations: Sequence[Calibration], guards: Sequence[Guard]) -> None:
        self._folder, self._calibrations, self._guards = folder, calibrations, guards

    def bound(self, predictions: Any, coverage: float = 0.9, mesh: Mesh | None = None) -> Any:
        """A bound on the L2 norm of each prediction's error, calibrated on the test samples as in `ErrorBound`."""
        if not self._calibrations:
            # The first release stored no errors, so its model is run on its test samples.
            conformal_rank(len(self._test), coverage)
            self._calibrations = calibrate(load_model(self._folder), self._test)
        return bounds(self._test, self._calibrations, predictions, coverage, mesh)

    def band(
        self, predictions: Any, coverage: float = 0.9, mesh: Mesh | None = None, times: ArrayLike | None = None
    ) -> Any:
        """For each predicted value, how far from it the truth lies at most, with probability `coverage`.

        It has the shape of `predictions`. Pass the `mesh` and the `times` that they were made for, if any. It is NaN
        at times after the end of the test runs.
        """
        conformal_rank(len(self._test), coverage)
        steps = self._report.get("times") if times is None else times
        if times is not None and self._test.times is None:
            raise ValueError("This surrogate was trained on steady fields, so it takes no `times`. Leave them out.")

        def around(k: int, output: Output, given: Any) -> np.ndarray:
            values, own = np.asarray(given), None
            if output.times is not None:
                own = self._bands[k].times if steps is None else np.atleast_1d(np.asarray(steps, np.float64))
            shape = (output.dim,) if own is None else (len(own), output.dim)
            if values.ndim - len(shape) not in (0, 1) or values.shape[-len(shape) :] != shape:
                raise ValueError(
                    f"Expected the model's predictions, of shape (samples, {', '.join(map(str, shape))}); received "
                    f"{values.shape}.{' Pass the `times` that they are for.' * (own is not None)}"
                )
            return self._bands[k].around(output.space, values, coverage, own)

        return for_each(self._test, predictions, mesh, around)

    def unusual(self, inputs: ArrayLike | None, mesh: Mesh | None = None) -> list[str]:
        """Warnings, as sentences, about rows of `inputs`, or a new `mesh`, that lie far outside the training data."""
        if mesh is not None and self._guards and (test := self._test).meshes is not None:
            width = max((part.columns.stop for part in parts_on(test.input_parts, mesh)), default=0)
            rows = checked_inputs(np.zeros((1, 0)) if inputs is None else inputs, width)
            return self._warnings(rows, mesh)
        return self._warnings(checked_inputs(inputs, self._guards[-1].columns.stop)) if self._guards else []

    def _warnings(self, inputs: np.ndarray, mesh: Mesh | None = None) -> list[str]:
        known = None if mesh is None else self._test
        sentences = [finding.sentence for finding in findings(self._guards, known, inputs, mesh)]
        if (more := len(sentences) - _MOST_WARNINGS) > 1:
            sentences[_MOST_WARNINGS:] = [f"{more} more of the inputs are far outside the training data."]
        return sentences

    @cached_property
    def _bands(self) -> list[Band]:
        if not (self._folder / BANDS_FILE).is_file():  # earlier releases stored none
            return _bands_of(self._test, compared(stored_surrogate(self._folder), self._test))
        with npz.opened(self._folder / BANDS_FILE) as arrays:
            npz.check_version(arrays, "bands_version", BANDS_VERSION)
            return [_unpack(Band, arrays, f"{k}/") for k in range(len(self._test.output_parts))]

    @cached_property
    def _report(self) -> dict[str, Any]:
        return read_report(self._folder)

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


def trained_ranges(trust: Trust) -> np.ndarray:
    """The least value, the median size and the greatest value of each plain parameter, `(3, parameters)`."""
    test, ranges = trust._test, [np.zeros((3, 0))]
    for k, part in enumerate(test.input_parts):
        if not (part.space or part.loads):
            # A folder of the first release knows only its test samples.
            extent = trust._guards[k].extent if trust._guards else Extent.of(test.inputs[:, part.columns], False)
            ranges.append(np.stack([extent.seen[0], extent.sizes[1], extent.seen[1]]))
    return np.hstack(ranges)


def write_trust(folder: Path, train: Dataset, calibrations: Sequence[Calibration]) -> None:
    guards = guards_of(train)
    plain = len(calibrations) == 1 and train.times is None and train.meshes is None
    arrays = {"trust_version": 1 if plain else FORMAT_VERSION, "labels": [guard.label for guard in guards]}
    for k, calibration in enumerate(calibrations):
        arrays |= {_prefix(k) + name: array for name, array in vars(calibration).items() if len(array)}
    for k, guard in enumerate(guards):
        own = {"names": np.array(guard.names, str), "columns": [guard.columns.start, guard.columns.stop]}
        arrays |= {f"{k}/{name}": array for name, array in (own | vars(guard.extent) | vars(guard.shape)).items()}
    npz.write(folder / FILE, arrays)


def write_bands(folder: Path, test: Dataset, pairs: Sequence[tuple[Output, np.ndarray]]) -> None:
    """`pairs` hold each output of `test` with its predictions."""
    bands = enumerate(_bands_of(test, pairs))
    arrays = {f"{k}/{name}": array for k, band in bands for name, array in vars(band).items()}
    npz.write(folder / BANDS_FILE, {"bands_version": BANDS_VERSION} | arrays)


def _bands_of(test: Dataset, pairs: Sequence[tuple[Output, np.ndarray]]) -> list[Band]:
    return [Band.of(*pair, test.same_cells) for pair in pairs]


def _prefix(output: int) -> str:
    return f"output_{output}/" if output else ""


def _unpack(kind: type, arrays: Mapping[str, np.ndarray], prefix: str) -> Any:
    return kind(*(arrays[prefix + field.name] for field in fields(kind)))
