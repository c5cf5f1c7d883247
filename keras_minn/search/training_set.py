"""What every trial learns from: the samples, free of units, split into training and validation."""

import copy
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from scipy import sparse

from fem.mesh import Mesh
from fem.norms import squared_norms
from fem.output import has_one_sign, large_offset, reference_sizes
from fem.samples import Samples, Variable, columns_of
from keras_minn.networks.columns import Columns, are_comparable, end_to_end
from keras_minn.networks.graph import Operation
from keras_minn.networks.members import Member, Stepper
from keras_minn.networks.model import Average, FromTable, Heading, Model, Part
from keras_minn.networks.on_mesh import OnMesh
from keras_minn.networks.table import Table
from keras_minn.numerics.basis import Basis
from keras_minn.search import statistics
from keras_minn.search.plan import Plan
from keras_minn.search.splitting import held_out
from keras_minn.search.table import Shaping, table_of

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Norm:
    """How a step of `y` is measured on one mesh.

    Attributes:
        mass: of all outputs. Each one's part is divided by the measure of its mesh, so a norm is a root mean square.
        slices: where each output lies in a step.
    """

    mass: sparse.csr_array
    slices: Sequence[slice]

    @classmethod
    def of(cls, columns: Columns, mesh: Mesh | None) -> Self:
        masses = [_mean_mass(variable, mesh) for variable in columns.variables]
        return cls(masses[0] if len(masses) == 1 else sparse.block_diag(masses, "csr"), columns.slices(mesh))

    def by_output(self, steps: np.ndarray) -> np.ndarray:
        """The norm of each output, with the steps summed inside it."""
        squares = np.einsum("sd,ds->d", steps, self.mass @ steps.T.astype(np.float64))
        return np.sqrt([max(squares[own].sum(), 0) for own in self.slices])


def _mean_mass(variable: Variable, mesh: Mesh | None) -> sparse.csr_array:
    space = variable.space_on(mesh)
    if space is None:
        return sparse.eye_array(variable.components, format="csr")
    return sparse.csr_array(space.mass_matrix / space.mesh.measure)


class TrainingSet:
    """`x` and `y` are the inputs and the outputs, shifted and scaled, with a row for each sample.

    Rows are shuffled, so any leading rows are a fair sample. The first `count` train, and the rest validate.
    A sample's error is the root mean square of its outputs' relative L2 errors. Nothing here changes once it is made.

    Attributes:
        source: the raw samples, in the order of the rows.
        rows: where each lies in the samples that were given.
        shaping: what is known of their shapes.
        columns: how the outputs lie in a row of `y`.
        known: `(samples, steps)`, which steps each run reached.
        sizes: `(samples, outputs)`, what each output's error is relative to, in the units of `y`.
    """

    def __init__(self, samples: Samples, seed: int | None, plan: Plan, shaping: Shaping | None = None) -> None:
        """With no `seed`, the samples keep their order."""
        self.rows = np.arange(len(samples)) if seed is None else _shuffled(len(samples), plan, seed)
        self.shaping = shaping or Shaping()
        self.source = samples.take(self.rows)
        self.meshes = self.source.meshes
        self.count = len(samples) - plan.validation
        self.validation = slice(self.count, None)
        self.columns = Columns(samples.outputs)
        self.steps = self.columns.steps
        self._norms = {mesh: Norm.of(self.columns, mesh) for mesh in dict.fromkeys(self.meshes)}
        self._take_outputs()
        self._take_inputs(plan)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def training(self) -> Samples:
        """The raw samples that train."""
        return self.source.take(range(self.count))

    def _take_outputs(self) -> None:
        self.known = np.ones((len(self), self.steps), bool)
        for row, sample in enumerate(self.source):
            if sample.times is not None:
                self.known[row, len(sample.times) :] = False
        sizes = self._raw_sizes()
        self.output_scaling = statistics.output_scaling(self.training, self.source, sizes.mean(axis=0))
        self.sizes = _frozen(sizes / self.output_scaling.scales)
        self.y = _held(self._scaled_outputs(), [self.steps * self.columns.dim(mesh) for mesh in self.meshes])
        self.free = _frozen((~self.output_scaling.fixed).astype(np.float32))

    def _raw_sizes(self) -> np.ndarray:
        """What each output's error is relative to: its norm without any large offset, or one for a logarithm."""
        variables = self.columns.variables
        ends = [statistics.extremes_of_all(self.source, place) for place in range(len(variables))]
        offsets = [None if each.stands_for else large_offset(*own) for each, own in zip(variables, ends, strict=True)]
        norms = np.empty((len(self), len(variables)))
        for row, sample in enumerate(self.source):
            pairs = zip(sample.outputs, offsets, strict=True)
            varying = tuple(values if offset is None else values - offset for values, offset in pairs)
            steps = statistics.output_steps(replace(sample, outputs=varying))
            norms[row] = self.norm(row).by_output(steps[self.known[row]])
        for place, variable in enumerate(each.stands_for or each for each in variables):
            if variable.is_logarithm:
                norms[:, place] = np.sqrt(variable.components * self.known.sum(axis=1))
            else:
                keeps_its_sign = offsets[place] is None and has_one_sign(np.array(ends[place]))
                norms[:, place] = reference_sizes(norms[:, place], variable.is_field, keeps_its_sign)
        return norms

    def _scaled_outputs(self) -> Iterable[np.ndarray]:
        scaling = self.output_scaling
        means = [scaling.means[own] for own in self.columns.component_slices()]
        for sample in self.source:
            parts = zip(sample.outputs, means, scaling.scales, strict=True)
            scaled = tuple((values - mean) / scale for values, mean, scale in parts)
            yield statistics.output_steps(replace(sample, outputs=scaled)).ravel()

    def _take_inputs(self, plan: Plan) -> None:
        self.plan = plan
        self.input_scaling = statistics.input_scaling(self.training, plan.floors)
        self.x = _held(self._scaled_inputs(), [self.input_scaling.width(mesh) for mesh in self.meshes])
        self._remembered: dict[Hashable, Any] = {}

    def _scaled_inputs(self) -> Iterable[np.ndarray]:
        scaling = self.input_scaling
        slices = end_to_end([variable.components for variable in scaling.variables])
        for sample in self.source:
            parts = zip(statistics.with_logarithms(sample, scaling.floors), slices, strict=True)
            scaled = tuple((values - scaling.means[own]) / scaling.scales[own] for values, own in parts)
            yield replace(sample, inputs=scaled).input_row

    def with_floors(self, floors: np.ndarray) -> Self:
        """The same samples with other logarithms. They share all that concerns the outputs."""
        other = copy.copy(self)
        other._take_inputs(replace(self.plan, floors=floors))
        return other

    def remembered(self, key: Hashable, make: Callable[[], T]) -> T:
        """What `make` gives. It is called once for each key, so that trials share what is slow to derive."""
        if key not in self._remembered:
            self._remembered[key] = make()
        return self._remembered[key]

    def on(self, row: int) -> OnMesh:
        """A sample's mesh, with what has been built for it."""
        mesh = self.meshes[row]
        return self.remembered(("on", mesh), lambda: OnMesh(mesh))

    def norm(self, row: int) -> Norm:
        return self._norms[self.meshes[row]]

    def steps_of(self, row: int) -> np.ndarray:
        """A row of `y` as `(steps, dim)`."""
        return self.y[row].reshape(self.steps, -1)

    def input_values(self, place: int, count: int) -> np.ndarray:
        """The columns of `x` that hold one input, for the leading `count` samples. Its width must not vary."""
        variables = self.source.inputs
        return np.array([self.x[row][columns_of(variables, self.meshes[row])[place]] for row in range(count)])

    def mean_by_place(self, function: Callable[[int], np.ndarray], count: int) -> np.ndarray:
        """The mean of `function(row)`, which gives steps of `y`, over the leading `count` rows."""
        total = self.columns.by_place(function(0), self.meshes[0]).astype(np.float64)
        for row in range(1, count):
            total += self.columns.by_place(function(row), self.meshes[row])
        return (total / count).astype(np.float32)

    @property
    def comparable(self) -> bool:
        """Whether each column of `x` and `y` means the same in all samples, as a regression needs."""
        return self.columns.comparable and are_comparable(self.source.inputs) and len(self._norms) == 1

    @property
    def x_graph(self) -> Operation:
        """The operation that gives `x` on the first mesh."""
        return self.on(0).once(self.input_scaling.graph)

    @cached_property
    def norms(self) -> np.ndarray:
        """The size of each row of `y`, all outputs together."""
        return _frozen(np.linalg.norm(self.sizes, axis=1))

    @cached_property
    def basis(self) -> Basis:
        """The POD basis of the outputs."""
        return Basis(self.norm(0).mass, self.y, self.known, self.plan.basis_samples, self.plan.tolerance)

    def relative(self, row: int, steps: np.ndarray) -> np.ndarray:
        """Divide steps of `y` in place by that sample's sizes, so that their norm is a relative error."""
        sizes = self.sizes[row] * np.sqrt(self.sizes.shape[1])
        for own, size in zip(self.norm(row).slices, sizes.tolist(), strict=True):
            steps[..., own] /= size
        return steps

    def residual(self, row: int, prediction: np.ndarray) -> np.ndarray:
        """The relative error of a prediction as `(steps, dim)`. The prediction may be padded."""
        truth = self.steps_of(row)
        residual = prediction[: truth.size].reshape(truth.shape) - truth
        if len(self.output_scaling.fixed_values):
            residual *= self.columns.from_places(self.free, self.meshes[row])
        residual[~self.known[row]] = 0
        return self.relative(row, residual)

    def gram(self, row: int, predictions: Sequence[np.ndarray]) -> np.ndarray:
        """The inner products of the residuals of several predictions for one sample."""
        residuals = np.concatenate([self.residual(row, each) for each in predictions])
        weighted = (self.norm(row).mass @ residuals.T).T
        count = len(predictions)
        return residuals.reshape(count, -1) @ weighted.reshape(count, -1).T

    def errors(self, predictions: Iterable[np.ndarray], first: int | None = None) -> np.ndarray:
        """The errors of the validation samples, or of the rows from `first` on; infinite if not finite."""
        rows = enumerate(predictions, self.count if first is None else first)
        with np.errstate(all="ignore"):
            squares = [squared_norms(self.norm(row).mass, self.residual(row, each)).sum() for row, each in rows]
            return np.nan_to_num(np.sqrt(squares), nan=np.inf, posinf=np.inf)

    def new_predictions(self) -> np.ndarray:
        """Room for a prediction of each validation sample. Shorter rows are padded with zeros."""
        widest = max(map(len, self.y[self.validation]))
        return np.zeros((self.plan.validation, widest), np.float32)

    @cached_property
    def _table(self) -> Table:
        return self.shaping.table or table_of(self.source)

    def part(self, shares: Mapping[Member, float], stepper: Stepper | None = None, beyond: int = 0) -> Part:
        """What is kept of an average of members. On one mesh, that is its graph."""
        average = Average(self.output_scaling, [*shares], [*shares.values()], stepper, beyond)
        table = self._table
        return average if table.shapes_vary else FromTable(average.outputs(self.on(0), table))

    def model(self, member: Member) -> Model:
        """One member as a whole model of these samples, with a run's steps end to end."""
        headings = [Heading(0, k, variable.name) for k, variable in enumerate(self.columns.variables)]
        return Model(self._table, [self.part({member: 1.0})], headings, self.shaping.geometry)


def _shuffled(count: int, plan: Plan, seed: int) -> np.ndarray:
    drawn = held_out(count - plan.last, plan.validation - plan.last, seed)
    held = np.r_[drawn, np.ones(plan.last, bool)]
    return np.r_[np.random.default_rng(seed).permutation(np.flatnonzero(~held)), np.flatnonzero(held)]


def _held(rows: Iterable[np.ndarray], widths: Sequence[int]) -> np.ndarray:
    """The rows in memory, as float32: a 2D array if they have one width, and else an array of objects."""
    if len(set(widths)) > 1:
        return np.fromiter((_frozen(row.astype(np.float32)) for row in rows), object, len(widths))
    held = np.empty((len(widths), widths[0]), np.float32)
    for k, row in enumerate(rows):
        held[k] = row
    return _frozen(held)


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
