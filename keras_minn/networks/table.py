"""The table of a model: a sample as a row of one length, which is what a regression needs.

On one mesh that is the inputs themselves. Where shapes vary, some of the inputs are followed by numbers that describe
the shape.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

import fem
from fem.samples import Variable
from fem.shapes import have_same_cells, kind_of, measures
from keras_minn.networks import graph
from keras_minn.networks.on_mesh import OnMesh


@dataclass(frozen=True, eq=False)
class Table:
    """The table of samples that all have one mesh."""

    shapes_vary: ClassVar[bool] = False
    inputs: Sequence[Variable]

    def check(self, mesh: fem.Mesh | None) -> None:
        """Refuse a mesh that the model cannot predict on."""

    def holds(self, variable: Variable) -> bool:
        """Whether this variable has the same columns in every sample."""
        return True

    def input_width(self, mesh: fem.Mesh | None) -> int:
        return sum(variable.width(mesh) for variable in self.inputs)

    def rows(self, inputs: np.ndarray, mesh: fem.Mesh | None) -> np.ndarray:
        """The table's rows for rows of inputs on this mesh."""
        return inputs

    def start(self, on: OnMesh) -> graph.Operation:
        """The operation that gives `rows`."""
        return graph.inputs(self.input_width(on.mesh))


@dataclass(frozen=True, eq=False)
class Measured(Table):
    """The table of shapes that are each meshed anew: the plain inputs, and the shape's measures.

    `kind` says in words what the meshes are.
    """

    shapes_vary = True
    kind: str

    def check(self, mesh: fem.Mesh | None) -> None:
        if mesh is None:
            raise ValueError("This model was trained on shapes that vary, so it needs the mesh. Give one.")
        if kind_of(mesh) != self.kind:
            raise ValueError(f"The mesh is {kind_of(mesh)}, but each training mesh was {self.kind}. Give such a mesh.")

    def holds(self, variable: Variable) -> bool:
        return not variable.is_field

    def shape(self, mesh: fem.Mesh) -> np.ndarray:
        """The numbers that describe a shape, as `(sites, components)`."""
        return np.array([[*measures(mesh).values()]])

    def rows(self, inputs: np.ndarray, mesh: fem.Mesh | None) -> np.ndarray:
        assert mesh is not None
        shape = np.tile(self.shape(mesh).ravel(), (len(inputs), 1))
        return np.hstack([inputs[:, self._kept(mesh)], shape])

    def start(self, on: OnMesh) -> graph.Operation:
        assert on.mesh is not None
        x = super().start(on)
        kept = self._kept(on.mesh)
        shape = graph.constant(x, self.shape(on.mesh).ravel())
        return graph.joined(graph.columns(x, kept), shape) if len(kept) else shape

    def _kept(self, mesh: fem.Mesh) -> np.ndarray:
        """The columns of the inputs that the table holds."""
        held = np.array([self.holds(variable) for variable in self.inputs], bool)
        widths = np.array([variable.width(mesh) for variable in self.inputs], int)
        return np.flatnonzero(np.repeat(held, widths))


@dataclass(frozen=True, eq=False)
class Moved(Measured):
    """The table of shapes that have the cells of a `reference` mesh: all inputs, and the points' displacement."""

    reference: fem.Mesh

    def check(self, mesh: fem.Mesh | None) -> None:
        super().check(mesh)
        assert mesh is not None
        if not have_same_cells([self.reference, mesh]):
            raise ValueError(
                f"All training meshes had the same {len(self.reference.cells):,} cells, with only their points moved, "
                f"and this one has {len(mesh.cells):,} that are not those. Move the points of a training mesh, or "
                "train on shapes that are each meshed anew."
            )

    def holds(self, variable: Variable) -> bool:
        return True

    def shape(self, mesh: fem.Mesh) -> np.ndarray:
        return mesh.points - self.reference.points
