"""From raw inputs to `x`, and from `y` to raw outputs. Models learn `y` from `x`, which are free of units."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fem.mesh import Mesh
from fem.samples import Variable
from keras_minn.networks import graph as ops
from keras_minn.networks.columns import Columns, end_to_end
from keras_minn.networks.graph import Operation
from keras_minn.networks.on_mesh import OnMesh


@dataclass(frozen=True, eq=False)
class InputScaling:
    """`x = (inputs - means) / scales`, after `log(max(input, floor))` where the floor is positive.

    The arrays have a value for each component of each variable. Its sites and steps share that, so that a local law
    reads the same everywhere.
    """

    variables: Sequence[Variable]
    floors: np.ndarray
    means: np.ndarray
    scales: np.ndarray

    def width(self, mesh: Mesh | None) -> int:
        return sum(variable.width(mesh) for variable in self.variables)

    def by_column(self, values: np.ndarray, mesh: Mesh | None) -> np.ndarray:
        """From a value for each component to one for each column of a row of inputs."""
        slices = end_to_end([variable.components for variable in self.variables])
        parts = [np.zeros(0)]
        for variable, own in zip(self.variables, slices, strict=True):
            parts.append(np.tile(values[own], variable.steps * variable.sites(mesh)))
        return np.concatenate(parts)

    def graph(self, on: OnMesh) -> Operation:
        """The operation that gives `x`."""
        x: Operation = ops.inputs(self.width(on.mesh))
        if not x.width:
            return x
        if self.floors.any():
            x = ops.Logarithm((x,), self.by_column(self.floors, on.mesh))
        return ops.Normalize((x,), self.by_column(self.means, on.mesh), self.by_column(self.scales, on.mesh))


@dataclass(frozen=True, eq=False)
class OutputScaling:
    """`outputs = y * scales + means`, except in the places that never vary.

    Attributes:
        means: for each component.
        scales: for each variable. Its components share one, which keeps its norm.
        fixed: `(steps, places)`, true where the outputs never vary.
        fixed_values: the outputs there.
    """

    columns: Columns
    means: np.ndarray
    scales: np.ndarray
    fixed: np.ndarray
    fixed_values: np.ndarray

    def outputs(self, terms: Mapping[Operation, float], mesh: Mesh | None) -> list[Operation]:
        """Each raw output, from a weighted sum of operations that give `y`."""
        by_place = np.zeros(self.fixed.shape)
        by_place[self.fixed] = self.fixed_values
        fixed = self.columns.from_places(self.fixed, mesh)
        values = self.columns.from_places(by_place, mesh)
        outputs = []
        for raw, own in zip(self.unscaled(terms, mesh), self.columns.slices(mesh), strict=True):
            dofs = np.flatnonzero(fixed[:, own])
            outputs.append(ops.Fix((raw,), dofs, values[:, own].ravel()[dofs]) if len(dofs) else raw)
        return outputs

    def unscaled(self, terms: Mapping[Operation, float], mesh: Mesh | None) -> list[Operation]:
        """The same for any number of steps, with no place fixed."""
        dim = self.columns.dim(mesh)
        steps = next(iter(terms)).width // dim
        slices = self.columns.slices(mesh)
        terms_of_each = [terms]
        if len(slices) > 1:
            total = ops.weighted_sum(terms)
            terms_of_each = [{ops.columns(total, np.arange(dim)[own], steps=steps): 1.0} for own in slices]
        means = self.columns.from_components(self.means, mesh)
        return [
            ops.weighted_sum(own_terms, scale, np.tile(means[own], steps))
            for own_terms, own, scale in zip(terms_of_each, slices, self.scales, strict=True)
        ]

    def scaled_step(self, source: Operation, start: int, output: int, mesh: Mesh | None) -> Operation:
        """One step of an output in the units of `y`, from the raw values that begin at the column `start`."""
        means = self.columns.from_components(self.means, mesh)[self.columns.slices(mesh)[output]]
        scale = float(self.scales[output])
        return ops.columns(source, start + np.arange(len(means)), 1 / scale, -means / scale)
