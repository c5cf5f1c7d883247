"""All that is known of a model's reliability: bounds and bands from its test samples, and guards of its inputs."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fem import Dataset, Mesh
from fem.dataset import parts_on

from ..engines import Compared, compared
from ..engines.engine import Predictions
from ..engines.request import Meshes, Request
from ..engines.stored import read_engine
from ..folder.reading import TEST_SAMPLES, read_report
from .bound import Calibration
from .failures import Failures
from .guards import Finding, findings
from .held_out import HeldOut
from .novelty import Extent, Guard
from .stored import read_bands, read_calibrations_and_guards

_MOST_WARNINGS = 5


class Trust:
    """What is known about the reliability of a model. `read_trust` makes one, and `Surrogate.trust` is one.

    It judges predictions that are already made. Where shapes vary, each method needs their `mesh`: a `fem.Mesh`, a
    mesh file, or a list with one for each sample.

    Args:
        folder: the result folder, whose test samples and bands are read when they are first needed.
        calibration: the test errors of a lone output, or a list of those of each. With None they are measured anew.
        guards: what was usual for each of the inputs.
        calibrations: another name for `calibration`.
    """

    def __init__(
        self,
        folder: Path | None,
        calibration: Calibration | Sequence[Calibration] | None = None,
        guards: Sequence[Guard] = (),
        *,
        calibrations: Sequence[Calibration] | None = None,
        _held_out: HeldOut | None = None,
        _failures: Failures | None = None,
    ) -> None:
        if calibration is not None and calibrations is not None:
            raise TypeError("`calibration` and `calibrations` are two names for one argument. Give one of them.")
        if isinstance(calibration, Calibration):
            calibration = [calibration]
        self._folder = folder
        self._calibrations = calibration or calibrations or ()
        self._guards = guards
        self._given_held_out = _held_out
        self._failures = _failures

    def bound(self, predictions: Predictions, coverage: float = 0.9, mesh: Meshes = None) -> Predictions:
        """A bound on the L2 norm of each prediction's error, calibrated on the test samples as in `ErrorBound`."""
        return self._held_out.bound(predictions, coverage, mesh)

    def band(
        self, predictions: Predictions, coverage: float = 0.9, mesh: Meshes = None, times: ArrayLike | None = None
    ) -> Predictions:
        """For each predicted value, how far from it the truth lies at most, with probability `coverage`.

        It has the shape of `predictions`. Pass the `mesh` and the `times` that they were made for, if any. It is NaN
        at times after the end of the test runs.
        """
        return self._held_out.band(predictions, coverage, mesh, times)

    def unusual(self, inputs: ArrayLike | None, mesh: Meshes = None) -> list[str]:
        """Warnings, as sentences, about rows of `inputs`, or a new `mesh`, that lie far outside the training data."""
        return shortened([finding.sentence for finding in self.findings(inputs, mesh)])

    def findings(self, inputs: ArrayLike | None, mesh: Meshes = None) -> list[Finding]:
        """All that `unusual` warns of, for programs.

        Each finding has the `rows` that it concerns, a `subject` that is an input or the shape, and its `sentence`.
        """
        if not self._guards:
            return []
        shapes_vary = self._known is not None and self._known.meshes is not None
        return self._findings_of(Request.of(inputs, mesh, shapes_vary, self._input_width, self._known))

    def parameter_ranges(self) -> np.ndarray:
        """The least value, the median size and the greatest value of each plain parameter, as `(3, parameters)`."""
        test = self._held_out.samples
        ranges = [np.zeros((3, 0))]
        for number, part in enumerate(test.input_parts):
            if part.space or part.loads:
                continue
            # A folder of the first release knows only its test samples.
            extent = self._guards[number].extent if self._guards else Extent.of(test.inputs[:, part.columns], False)
            least, greatest = extent.seen
            ranges.append(np.stack([least, extent.sizes[1], greatest]))
        return np.hstack(ranges)

    def _findings_of(self, request: Request) -> list[Finding]:
        if not self._guards:
            return []
        total = request.samples
        found = []
        for batch in request.batches:
            at_failures = self._failures.findings(batch.rows) if self._failures else []
            for finding in [*at_failures, *findings(self._guards, self._known, batch.rows, batch.mesh)]:
                found.append(replace(finding, rows=batch.start + finding.rows, total=total))
        return found

    def _input_width(self, mesh: Mesh | None) -> int:
        if mesh is None:
            return self._guards[-1].columns.stop
        parts = parts_on(self._held_out.samples.input_parts, mesh)
        return parts[-1].columns.stop if parts else 0

    @property
    def _known(self) -> Dataset | None:
        """Samples of the model's kind. Guards of inputs on one mesh work without any."""
        if self._folder is None and self._given_held_out is None:
            return None
        return self._held_out.samples

    @cached_property
    def _held_out(self) -> HeldOut:
        if self._given_held_out is not None:
            return self._given_held_out
        if self._folder is None:
            raise ValueError("This Trust has no result folder, and so no test samples. Make it by read_trust(folder).")
        folder = Path(self._folder)
        test = Dataset.load(folder / TEST_SAMPLES)
        times = read_report(folder).get("times")
        steps = None if times is None else np.array(times, np.float64)
        compare = partial(_compare_stored, folder, test)
        return HeldOut(test, steps, compare, self._calibrations, read_bands(folder, test))


def read_trust(folder: str | Path) -> Trust:
    """The error bound and the check of inputs of the result folder that `run` or `train` wrote."""
    folder = Path(folder)
    read_report(folder)
    calibrations, guards = read_calibrations_and_guards(folder)
    return Trust(folder, calibrations, guards, _failures=Failures.load(folder))


def shortened(sentences: list[str]) -> list[str]:
    """The first few warnings, and a sentence that counts the rest."""
    more = len(sentences) - _MOST_WARNINGS
    if more < 2:
        return sentences
    return [*sentences[:_MOST_WARNINGS], f"{more} more of the inputs are far outside the training data."]


def _compare_stored(folder: Path, test: Dataset) -> list[Compared]:
    return compared(read_engine(folder), test)
