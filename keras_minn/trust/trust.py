"""All that is known of a model's reliability: bounds and bands from its test samples, and guards of its inputs."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from fem import Dataset, Mesh
from fem.dataset import parts_on

from ..engines import Compared, Engine
from ..engines.engine import Predictions
from ..engines.request import Batch, Meshes, Request
from ..engines.stored import read_engine
from ..folder.reading import TEST_SAMPLES, read_report
from .bound import Calibration
from .coordinates import Watched
from .failures import Failures
from .guards import Finding, Subject, findings, unaffected, watched_of
from .held_out import HeldOut
from .known_runs import KnownRuns
from .local import LocalTrust
from .novelty import Extent, Guard
from .quantity import Quantity
from .runs import Runs
from .spread import Spread
from .stored import read_bands, read_stored_trust
from .unreadable import attempted

_MOST_WARNINGS = 5


class Trust:
    """What is known about the reliability of a model. `read_trust` makes one, and `Surrogate.trust` is one.

    It judges predictions that are already made. `bound` and `band` know nothing of their inputs, and hold on average
    over the source of the test samples; `at` gives those that follow the inputs. Where shapes vary, each method needs
    the `mesh`: a `fem.Mesh`, a mesh file, or a list with one for each sample.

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
        _runs: KnownRuns | None = None,
        _held_out: HeldOut | None = None,
        _failures: Failures | None = None,
        _engine: Engine | None = None,
    ) -> None:
        if calibration is not None and calibrations is not None:
            raise TypeError("`calibration` and `calibrations` are two names for one argument. Give one of them.")
        if isinstance(calibration, Calibration):
            calibration = [calibration]
        self._folder = folder
        self._calibrations = calibration or calibrations or ()
        self._guards = guards
        self._runs = _runs
        self._given_held_out = _held_out
        self._failures = _failures
        self._engine = _engine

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

    def at(self, inputs: ArrayLike | None, mesh: Meshes = None) -> LocalTrust:
        """What is known at these inputs: the bounds, bands and intervals that `Surrogate` gives, and the warnings."""
        return self._at(self._request(inputs, mesh))

    def unusual(self, inputs: ArrayLike | None, mesh: Meshes = None) -> list[str]:
        """Warnings, as sentences, about rows of `inputs`, or a new `mesh`, that lie far outside the training data."""
        return shortened([finding.sentence for finding in self.findings(inputs, mesh)])

    def findings(self, inputs: ArrayLike | None, mesh: Meshes = None) -> list[Finding]:
        """All that `unusual` warns of, for programs.

        Each finding has the `rows` that it concerns, a `subject` that is an input or the shape, and its `sentence`.
        """
        if not self._guards:
            return []
        return self._findings_of(self._request(inputs, mesh))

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

    def _request(self, inputs: ArrayLike | None, mesh: Meshes) -> Request:
        shapes_vary = self._known is not None and self._known.meshes is not None
        if mesh is None and self._engine and self._engine.geometry:
            return Request.of(inputs, None, False, self._engine.input_width, self._known)
        return Request.of(inputs, mesh, shapes_vary, self._input_width, self._known)

    def _spread(self, quantity: Quantity) -> Spread:
        """The margins of a quantity, on one mesh."""
        held_out = self._held_out
        number = held_out.number_of(quantity)
        outcomes = held_out.outcomes(quantity)

        def doubts_at(rows: np.ndarray) -> np.ndarray:
            if self._runs is None:
                return np.ones(len(rows))
            return self._runs.doubts[number].at(self._runs.coordinates.points(self._watched(Batch(rows, None))))

        return Spread(outcomes, outcomes.margin(held_out.doubts_of(number)), doubts_at)

    def _at(self, request: Request) -> LocalTrust:
        held_out = self._held_out
        request = self._on_predicted_meshes(request)
        if self._runs is None:
            doubts = [np.ones(request.samples)] * len(held_out.samples.output_parts)
        else:
            doubts = self._runs.doubts_at(self._all_watched(request))
        return LocalTrust(self._findings_of(request), held_out, request, doubts)

    def _on_predicted_meshes(self, request: Request) -> Request:
        """Where the inputs explain the shape and no mesh was given, each sample gets the one that is predicted."""
        if request.mesh is not None or not (self._engine and self._engine.geometry):
            return request
        rows = request.batches[0].rows
        meshes = self._engine.meshes_for(rows)
        return Request([Batch(rows[[k]], mesh, k) for k, mesh in enumerate(meshes)], listed=True)

    def _findings_of(self, request: Request) -> list[Finding]:
        if not self._guards:
            return []
        total = request.samples
        found = []
        for batch in request.batches:
            for finding in self._findings_in(batch):
                found.append(replace(finding, rows=batch.start + finding.rows, total=total))
        if self._runs is not None and total > 1:
            others = np.flatnonzero(unaffected(found, total))
            found += self._runs.shift(self._guards, self._all_watched(request), others)
        return found

    def _findings_in(self, batch: Batch) -> list[Finding]:
        found = self._failures.findings(batch.rows) if self._failures else []
        if self._engine and batch.mesh and (fault := self._engine.fault_on(batch.mesh)):
            rows = np.arange(len(batch.rows))
            found.append(Finding(rows, len(rows), Subject.SHAPE, f"the morph onto the shape failed: {fault.reason}"))
        found += findings(self._guards, self._known, batch.rows, batch.mesh)
        if self._runs is not None:
            others = np.flatnonzero(unaffected(found, len(batch.rows)))
            found += self._runs.findings(self._guards, self._watched(batch), others)
        return found

    def _watched(self, batch: Batch) -> Watched:
        return watched_of(self._guards, self._known, batch.rows, batch.mesh)

    def _all_watched(self, request: Request) -> Watched:
        by_batch = [self._watched(batch) for batch in request.batches]
        if len(by_batch) == 1:  # which is not copied
            return by_batch[0]
        return [np.vstack(parts) for parts in zip(*by_batch, strict=True)]

    def _input_width(self, mesh: Mesh | None) -> int:
        if mesh is None and self._guards:
            return self._guards[-1].columns.stop
        parts = self._held_out.samples.input_parts
        if mesh is not None:
            parts = parts_on(parts, mesh)
        return parts[-1].columns.stop if parts else 0

    @property
    def _known(self) -> Dataset | None:
        """Samples of the model's kind. Guards of inputs on one mesh work without any."""
        if self._folder is None and self._given_held_out is None:
            return None
        return self._held_out.samples if self._held_out.is_readable else None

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
        bands = attempted(partial(read_bands, folder, len(test.output_parts)))
        doubts = self._runs.held_out_doubts if self._runs else ()
        return HeldOut(test, steps, compare, self._calibrations, bands, doubts)


def read_trust(folder: str | Path) -> Trust:
    """The error bound and the check of inputs of the result folder that `run` or `train` wrote."""
    folder = Path(folder)
    read_report(folder)
    calibrations, guards, runs = read_stored_trust(folder)
    return Trust(folder, calibrations, guards, _runs=runs, _failures=Failures.load(folder))


def shortened(sentences: list[str]) -> list[str]:
    """The first few warnings, and a sentence that counts the rest."""
    more = len(sentences) - _MOST_WARNINGS
    if more < 2:
        return sentences
    return [*sentences[:_MOST_WARNINGS], f"{more} more of the inputs are far outside the training data."]


def _compare_stored(folder: Path, test: Dataset) -> list[Compared]:
    return Runs.load(folder).held_out(read_engine(folder), test)
