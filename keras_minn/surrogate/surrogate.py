"""The surrogate: an engine that predicts, and what is known of its errors."""

from __future__ import annotations

import copy
import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from fem import Dataset, Mesh
from fem.checks import integer
from fem.dataset import in_categories_of, is_named, with_offsets
from fem.shapes import check_own_mesh
from keras_minn.engines import Engine, compared
from keras_minn.engines.comparison import mesh_of
from keras_minn.engines.engine import Outputs, Predictions, RunsOnEngine, for_user
from keras_minn.engines.request import Batch, Meshes, OneMesh, Request, checked_mesh, first_not_finite, is_list
from keras_minn.folder.writing import check_destination
from keras_minn.report.assessment import Assessment
from keras_minn.report.results import write_folder
from keras_minn.report.scores import errors_of
from keras_minn.suggest.solved import is_parametric
from keras_minn.trust.held_out import HeldOut
from keras_minn.trust.local import LocalTrust
from keras_minn.trust.quantity import Interval, Quantity
from keras_minn.trust.trust import Trust, shortened
from keras_minn.trust.unreadable import needed

from .times import AskedTimes

if TYPE_CHECKING:
    import keras

    from keras_minn.networks.graph import Operation

    from .history import History


class Surrogate(RunsOnEngine):
    """A trained surrogate, as `train` and `load` give it.

    >>> surrogate = minn.load(folder)
    >>> inputs = surrogate.test.inputs[:2]
    >>> surrogate.predict(inputs).shape == (2, surrogate.test.output_space.dim)
    True
    >>> surrogate.bound(inputs, coverage=0.9).shape
    (2,)

    Calling it is the same as `predict`. Several threads may do so at once. It can be pickled for other processes, and
    needs no folder there.

    Attributes:
        times: of the steps that it gives unless others are asked for; None for a steady surrogate.
        span: the last time that it was trained on; None for a steady surrogate.
        history: what its training tried, as `fit_surrogate` describes it; None if it was loaded.
    """

    def __init__(self, engine: Engine, assessment: Assessment | None = None, history: History | None = None) -> None:
        super().__init__(engine)
        self._assessment = assessment
        self.times = engine.times
        self.span = engine.span
        self.history = history

    def predict(
        self, inputs: ArrayLike | None, *, times: ArrayLike | None = None, mesh: Meshes = None, warn: bool = True
    ) -> Predictions:
        """The outputs for `inputs` of shape `(samples, width)`, or `(width,)` for one sample.

        They are `(samples, dim)`; `(runs, steps, dim)` in time; and a dict of those for named outputs. `times` asks
        for other steps, which are interpolated. A time beyond those of training gets a warning, and one beyond the
        horizon an error.

        A row may name the level of each category in place of its columns, as in `[4.5, "steel"]`.

        Where shapes vary, `mesh` is the `fem.Mesh` or the mesh file to predict on, and `inputs` is None if the shape is
        the only input. A list of meshes takes a row of inputs for each, and gives a row for each. If the inputs
        explain the shape, the mesh may be left out: the fields of each row then lie on `mesh_for(row)`.

        It uses all cores, and works in chunks of bounded memory. It refuses inputs or predictions that are not
        finite, and warns of all that `unusual` finds. With `warn=False` it gives no warnings, and saves the time of
        looking for them.
        """
        request = self._request(inputs, mesh)
        asked = AskedTimes.of(self._engine, times)
        predictions = self._predicted(request, asked)
        if warn:
            for sentence in [*asked.warnings, *self._unusual(request)]:
                warnings.warn(sentence, stacklevel=2)
        return predictions

    __call__ = predict

    def mesh_for(self, inputs: ArrayLike) -> Mesh:
        """The mesh that `predict` gives its fields on, for one row of `inputs` and no `mesh`.

        Where shapes vary, the inputs must explain them. All such meshes have the same cells, and only their points
        differ. A surrogate of one mesh gives that mesh.
        """
        request = self._request(inputs, None)
        if request.samples != 1:
            raise ValueError(f"A mesh is for one row of inputs; received {request.samples}. Ask for each in turn.")
        if self._engine.shapes_vary:
            return next(self._engine.meshes_for(request.batches[0].rows))
        mesh = mesh_of(self.test)
        if mesh is None:
            raise ValueError("This surrogate's inputs and outputs are plain numbers, so it has no mesh.")
        return mesh

    @property
    def needs_mesh(self) -> bool:
        """Whether `predict` must be given a mesh: shapes vary, and the inputs do not explain them."""
        return self._engine.shapes_vary and self._engine.geometry is None

    def bound(
        self, inputs: ArrayLike | None, coverage: float = 0.9, mesh: Meshes = None, times: ArrayLike | None = None
    ) -> Predictions:
        """For each sample, a bound on the L2 norm of its prediction's error that holds with probability `coverage`.

        It widens away from the training runs, and is infinite for inputs that `unusual` warns of. Named outputs each
        get their own, in a dict. A run gets one bound for all the steps that the test runs had, whichever `times` are
        asked for.
        """
        AskedTimes.of(self._engine, times)  # refuses the times that `predict` would
        trust, whole_runs = self._judged(inputs, mesh, None)
        return trust.bound(whole_runs, coverage)

    def band(
        self, inputs: ArrayLike | None, coverage: float = 0.9, mesh: Meshes = None, times: ArrayLike | None = None
    ) -> Predictions:
        """For each value that `predict` gives, how far from it the truth lies at most, with probability `coverage`.

        It is infinite for inputs that `unusual` warns of, and NaN at times after the end of the test runs. That of a
        single number is its bound.
        """
        trust, predictions = self._judged(inputs, mesh, times)
        return trust.band(predictions, coverage, times)

    def peak(
        self, inputs: ArrayLike | None, coverage: float = 0.9, mesh: Meshes = None
    ) -> Interval | dict[str, Interval]:
        """The `interval` of a field's largest magnitude, over its nodes and steps. Named fields give a dict."""
        trust, predictions = self._judged(inputs, mesh, None)
        return trust.peak(predictions, coverage)

    def interval(
        self, quantity: Quantity, inputs: ArrayLike | None, coverage: float = 0.9, mesh: Meshes = None
    ) -> Interval:
        """For each sample, the predicted `quantity` and the ends that its true value lies between.

        They hold with probability `coverage`, by that quantity's own errors on the test samples. They are infinite
        for inputs that `unusual` warns of.
        """
        if not isinstance(quantity, Quantity):
            raise TypeError(f"`quantity` must be a keras_minn.trust.Quantity; received {type(quantity).__name__}.")
        trust, predictions = self._judged(inputs, mesh, None)
        return trust.interval(quantity, predictions, coverage)

    def unusual(self, inputs: ArrayLike | None, mesh: Meshes = None, times: ArrayLike | None = None) -> list[str]:
        """Sentences on any `inputs`, `mesh` or `times` that lie far outside the training data."""
        self._assessed()
        sentences = self._unusual(self._request(inputs, mesh))
        return [*self._warnings_of(times), *sentences]

    def evaluate(self, dataset: Dataset) -> dict[str, np.ndarray]:
        """The relative L2 error of each sample of `dataset`, by the name of the output.

        Runs are compared at the surrogate's steps, as far as both reach.
        """
        if not isinstance(dataset, Dataset):
            raise TypeError(f"`dataset` must be a fem.Dataset; received {type(dataset).__name__}.")
        if dataset.meshes is None:
            self._check_own(mesh_of(dataset))
        if self._assessment is not None:
            offsets = {output.name: output.offset for output in self.test.output_parts}
            lone = self.test.output_parts[0].offset  # a lone output may have any name
            dataset = with_offsets(dataset, [offsets.get(output.name, lone) for output in dataset.output_parts])
            dataset = in_categories_of(dataset, self.test)
        pairs = compared(self._engine, dataset)
        return {truth.name: errors_of(truth, predictions, None) for truth, predictions in pairs}

    def suggest(self, count: int, seed: int = 0) -> np.ndarray:
        """The parameters of the `count` runs that would teach it most, as rows with the most useful first."""
        from keras_minn.suggest.choice import next_runs  # SciPy's statistics are slow to import

        solved = needed(self._assessed().solved)
        if not is_parametric(self.test, not self.needs_mesh):
            raise ValueError(
                "This surrogate takes a field, a load history or a shape that its inputs do not explain, and only "
                "plain parameters can be proposed; draw new runs as you drew the first."
            )
        if solved is None:
            raise ValueError("This surrogate has no solved.npz, which earlier releases did not write; train it again.")
        return next_runs(solved, integer(count, "count", 1), integer(seed, "seed", 0), self.test.categories)

    def save(self, folder: str | Path, overwrite: bool = False) -> None:
        """Write the result folder that `keras-minn train` writes, which `load` and the commands read.

        On one mesh it holds a Keras model and a SavedModel too, for which TensorFlow is imported.
        """
        assessment = self._assessed()
        check_destination(folder, overwrite)
        written = write_folder(folder, self._engine, assessment, overwrite)
        self._assessment = replace(assessment, report=written)

    @property
    def report(self) -> dict[str, Any]:
        """What ``report.json`` holds, as `read_report` describes it. Its `files` are none until it is saved."""
        return copy.deepcopy(self._assessed().report)

    @property
    def test(self) -> Dataset:
        """The samples that its errors were measured on. They also give the names and spaces of its variables.

        Unless they were set aside by `test` or `test_share`, it has learnt them since. So judge it by
        `held_out_predictions`, and not by predicting them.
        """
        return self._assessed().held_out.samples

    @property
    def failed_inputs(self) -> np.ndarray:
        """A row of inputs for each run that failed or was left out. They are kept if all are plain parameters."""
        failures = self._assessed().failures
        return np.zeros((0, len(self.test.inputs[0]))) if failures is None else failures.inputs.copy()

    @property
    def held_out_predictions(self) -> Predictions:
        """The predictions of `test` that its errors come from, each by a model that had not seen that sample."""
        pairs = self._assessed().held_out.pairs
        return {truth.name: y for truth, y in pairs} if is_named(self.test) else pairs[0].predictions

    @property
    def trust(self) -> Trust:
        """It judges predictions that are already made: `trust.at(inputs).bound(predictions)` makes none anew."""
        assessment = self._assessed()
        return Trust(
            None,
            guards=assessment.guards,
            _runs=assessment.known_runs,
            _held_out=assessment.held_out,
            _failures=assessment.failures,
            _engine=self._engine,
        )

    def graph(self, mesh: OneMesh | None = None) -> Operation:
        """The operations from raw inputs to raw outputs, for that `mesh` where shapes vary.

        Only an automatic surrogate has them. Their classes are internal, and may change.
        """
        return self._engine.graph(self._one_mesh(mesh))

    def to_keras(self, mesh: OneMesh | None = None) -> keras.Model:
        """A new Keras model that computes the same, for that `mesh` where shapes vary. It imports TensorFlow.

        If the inputs explain the shape and no mesh is given, the predicted "points" are one more output.
        """
        return self._engine.to_keras(self._one_mesh(mesh))

    @property
    def _tested_on(self) -> HeldOut | None:
        """Its test samples with their held-out predictions, if it has any."""
        if self._assessment is None or not self._assessment.held_out.is_readable:
            return None
        return self._assessment.held_out

    def _kept_runs(self) -> list[Dataset]:
        """The test samples, and the other runs if it keeps those."""
        others = needed(self._assessed().other_runs)
        return [self.test] if others is None else [self.test, others]

    def _assessed(self) -> Assessment:
        if self._assessment is None:
            raise ValueError(
                "This surrogate came from fit_surrogate, which keeps no test samples, so nothing is known of its "
                "errors. Use keras_minn.train, or write_results with test samples of your own."
            )
        return self._assessment

    def _request(self, inputs: ArrayLike | None, mesh: Meshes) -> Request:
        self._check_own(mesh)
        known = None if self._tested_on is None else self.test
        return Request.of(inputs, mesh, self._takes(mesh), self._engine.input_width, known)

    def _takes(self, mesh: Meshes) -> bool:
        """Whether it predicts on the user's mesh, which must then be given."""
        return self.needs_mesh if mesh is None else self._engine.shapes_vary

    def _one_mesh(self, mesh: OneMesh | None) -> Mesh | None:
        self._check_own(mesh)
        return checked_mesh(mesh) if self._takes(mesh) else None

    def _check_own(self, mesh: Meshes) -> None:
        """A surrogate of one mesh takes that mesh, or none."""
        if mesh is None or self._engine.shapes_vary:
            return
        meshes: Any = mesh if is_list(mesh) else [mesh]
        for each in meshes:
            given = Mesh.read(each) if isinstance(each, str | os.PathLike) else each
            check_own_mesh(self.test, given)

    def _predicted(self, request: Request, asked: AskedTimes) -> Predictions:
        parts = []
        for batch in request.batches:
            outputs = self._engine(batch.rows, batch.mesh)
            _check_finite(outputs, batch)
            parts.append({name: asked.applied_to(values) for name, values in outputs.items()})
        return for_user(request.joined(parts))

    def _judged(
        self, inputs: ArrayLike | None, mesh: Meshes, times: ArrayLike | None
    ) -> tuple[LocalTrust, Predictions]:
        """What is known of the errors at these inputs, and their predictions."""
        trust = self.trust
        request = self._request(inputs, mesh)
        predictions = self._predicted(request, AskedTimes.of(self._engine, times))
        return trust._at(request), predictions

    def _warnings_of(self, times: ArrayLike | None) -> list[str]:
        return [] if times is None else list(AskedTimes.of(self._engine, times).warnings)

    def _unusual(self, request: Request) -> list[str]:
        if self._assessment is None:
            return []
        if self._engine.shapes_vary and self._tested_on is None:
            return ["The inputs and the mesh were not checked, as the folder's test.npz could not be read."]
        return shortened([finding.sentence for finding in self.trust._findings_of(request)])


def _check_finite(outputs: Outputs, batch: Batch) -> None:
    for values in outputs.values():
        broken = first_not_finite(values)
        if broken is not None:
            raise ValueError(
                f"The prediction for sample {batch.start + broken} is not finite; check that the inputs are in the "
                "units of the training data."
            )
