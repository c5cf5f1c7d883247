"""What a trial leaves behind: a map from `x` to `y`, which makes its graph for a given mesh."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fem.mesh import Mesh
from fem.samples import Variable, columns_of
from keras_minn.networks import graph as ops
from keras_minn.networks.columns import Columns
from keras_minn.networks.encoder import Binding, Encoder
from keras_minn.networks.graph import Operation
from keras_minn.networks.network import Network, Weights
from keras_minn.networks.on_mesh import OnMesh
from keras_minn.networks.scaling import InputScaling, OutputScaling
from keras_minn.networks.table import Measured, by_components, on_sites


class Member(ABC):
    @abstractmethod
    def graph(self, on: OnMesh) -> Operation:
        """The operation that gives `y` from the raw inputs."""


@dataclass(frozen=True, eq=False)
class Ready(Member):
    """A graph that is already made, for samples that all have one mesh."""

    operation: Operation

    def graph(self, on: OnMesh) -> Operation:
        return self.operation


@dataclass(frozen=True, eq=False)
class Constant(Member):
    """The same `values`, `(steps, places)`, for every input."""

    inputs: InputScaling
    outputs: Columns
    values: np.ndarray

    def graph(self, on: OnMesh) -> Operation:
        row = self.outputs.from_places(self.values, on.mesh).ravel()
        return ops.constant(on.once(self.inputs.graph), row)


@dataclass(frozen=True, eq=False)
class Carrier:
    """From a `y` that was learnt on a `table`, with the scaling `inner`, to the `y` of the sample's own mesh."""

    table: Measured
    inner: OutputScaling
    outer: OutputScaling

    def carried(self, y: np.ndarray, mesh: Mesh) -> np.ndarray:
        """One row."""
        steps = y.reshape(self.inner.fixed.shape).copy()
        steps[self.inner.fixed] = self._fixed_values
        steps = steps * self._factors + self._offsets
        parts = []
        for variable, own in zip(self.outer.columns.variables, self.inner.columns.slices(None), strict=True):
            values = steps[:, own].reshape(len(steps), -1, variable.components)
            parts.append(on_sites(self.table.onto_shape(variable, mesh), values).reshape(len(steps), -1))
        return np.hstack(parts, dtype=np.float32).ravel()

    def graph(self, y: Operation, on: OnMesh) -> Operation:
        """The operation that does the same."""
        assert on.mesh is not None
        if self.inner.fixed.any():
            y = ops.Fix((ops.weighted_sum({y: 1.0}),), np.flatnonzero(self.inner.fixed), self._fixed_values)
        steps = self.inner.columns.steps
        y = ops.Normalize((y,), np.tile(-self._offsets / self._factors, steps), np.tile(1 / self._factors, steps))
        if on.displacement is not None:  # the mesh is the reference itself
            return y
        variables = self.outer.columns.variables
        blocks = [by_components(self.table.onto_shape(each, on.mesh), each, on.mesh) for each in variables]
        return ops.Affine((y,), sparse.csc_array(sparse.block_diag(blocks, "csr").T), steps=steps)

    @cached_property
    def _factors(self) -> np.ndarray:
        return self._scales(self.inner) / self._scales(self.outer)

    @cached_property
    def _offsets(self) -> np.ndarray:
        return self.inner.columns.from_components(self.inner.means - self.outer.means, None) / self._scales(self.outer)

    @cached_property
    def _fixed_values(self) -> np.ndarray:
        """The inner `y` where it never varies, which a network has not learnt."""
        _, columns = np.nonzero(self.inner.fixed)
        means = self.inner.columns.from_components(self.inner.means, None)
        return (self.inner.fixed_values - means[columns]) / self._scales(self.inner)[columns]

    def _scales(self, scaling: OutputScaling) -> np.ndarray:
        """The scale of each column of a step in the table."""
        return np.repeat(scaling.scales, [variable.dim(None) for variable in self.inner.columns.variables])


@dataclass(frozen=True, eq=False)
class Carried(Member):
    """An `operation` that starts from a row of the carrier's table, and whose result is carried to the mesh."""

    carrier: Carrier
    operation: Operation

    def graph(self, on: OnMesh) -> Operation:
        (y,) = ops.restarted([self.operation], on.once(self.carrier.table.start))
        return self.carrier.graph(y, on)


@dataclass(frozen=True, eq=False)
class OnNodes(Member):
    """A network that runs on the nodes of a mesh. What it gives is multiplied by `scale`, `(steps, places)`."""

    encoder: Encoder
    network: Network
    weights: Weights
    scale: np.ndarray

    def _scaled(self, sources: Operation, on: OnMesh, offset: np.ndarray | float = 0.0) -> Operation:
        binding: Binding = on.once(self.encoder.bind)
        values = ops.Apply((binding.graph(sources),), self.network, self.weights, binding.levels)
        scale = self.encoder.outputs.from_places(self.scale, on.mesh).ravel()
        readout = binding.readout
        scaled = readout.data * np.repeat(scale, np.diff(readout.indptr))
        matrix = sparse.csc_array((scaled, readout.indices, readout.indptr), readout.shape[::-1])
        return ops.Affine((values,), matrix, offset)


@dataclass(frozen=True, eq=False)
class AllSteps(OnNodes):
    """A network that gives all steps at once, added to a constant `guess` or to the prediction of a `base`.

    The base's prediction is one of its sources too.
    """

    guess: np.ndarray
    base: Member | None = None

    def graph(self, on: OnMesh) -> Operation:
        constants = on.once(self.encoder.constants)
        if self.base is None:
            return self._scaled(constants, on, self.encoder.outputs.from_places(self.guess, on.mesh).ravel())
        guess = on.once(self.base.graph)
        correction = self._scaled(ops.joined(constants, guess), on)
        return ops.Sum((guess, correction), np.ones(2))


@dataclass(frozen=True, eq=False)
class Start:
    """Where runs begin, and what is known of each step beside the state.

    Attributes:
        input: the place of the input that is the initial state. Without one, runs begin at the `mean`, by place.
        lead: 1 if a step is needed to get from there to the runs' first step, and otherwise 0.
        marks: for each step, its length if that varies, and whether it is a lead step unlike the others.
    """

    input: int | None
    mean: np.ndarray
    lead: int
    marks: np.ndarray

    def load_columns(self, inputs: Sequence[Variable], mesh: Mesh | None) -> np.ndarray:
        """For each step, the columns of `x` that hold the load histories at both of its ends, fields first."""
        count = len(self.marks)
        ends = (np.arange(count + 1) - self.lead).clip(0)
        parts = [np.zeros((count, 0), int)]
        placed = zip(inputs, columns_of(inputs, mesh), strict=True)
        for variable, own in sorted(placed, key=lambda pair: not pair[0].is_field):
            if variable.has_steps:
                by_step = np.arange(own.start, own.stop).reshape(variable.steps, -1)
                parts += [by_step[ends[:-1]], by_step[ends[1:]]]
        return np.hstack(parts)


@dataclass(frozen=True, eq=False)
class Stepper(OnNodes):
    """A network that advances a run by one step: `state += scale * network(inputs, state, loads)`."""

    start: Start
    outputs: OutputScaling

    def graph(self, on: OnMesh) -> Operation:
        first = self._first_state(on)
        later = self._unrolled(first, np.arange(len(self.start.marks)), on)
        return later if self.start.lead else ops.Concatenate((first, later))

    def beyond(self, last: Operation, count: int, on: OnMesh) -> Operation:
        """So many more steps after the state `last`, each as long as the last that was trained on."""
        return self._unrolled(last, np.full(count, len(self.start.marks) - 1), on)

    def _first_state(self, on: OnMesh) -> Operation:
        inputs = self.encoder.inputs
        if self.start.input is None:
            return ops.constant(on.once(inputs.graph), self.encoder.outputs.from_places(self.start.mean, on.mesh))
        own = columns_of(inputs.variables, on.mesh)[self.start.input]
        return self.outputs.scaled_step(ops.inputs(inputs.width(on.mesh)), own.start, 0, on.mesh)

    def _unrolled(self, state: Operation, steps: np.ndarray, on: OnMesh) -> Operation:
        sources = ops.inputs(on.once(self.encoder.bind).matrix.shape[1])
        constants = on.once(self.encoder.constants)
        return ops.Unrolled((constants, state, self._numbers(steps, on)), self._scaled(sources, on), len(steps))

    def _numbers(self, steps: np.ndarray, on: OnMesh) -> Operation:
        """The loads and the marks of these steps, step after step."""
        x = on.once(self.encoder.inputs.graph)
        marks = self.start.marks[steps]
        loads = self.start.load_columns(self.encoder.inputs.variables, on.mesh)[steps]
        if not loads.size:
            return ops.constant(x, marks.ravel())
        # A mark is any column of `x` times zero, plus its value.
        columns = np.hstack([loads, np.zeros(marks.shape, int)])
        factors = np.hstack([np.ones(loads.shape), np.zeros(marks.shape)])
        offsets = np.hstack([np.zeros(loads.shape), marks])
        return ops.columns(x, columns.ravel(), factors.ravel(), offsets.ravel())
