"""The table of a model: a sample as a row of one length, which is what a regression needs.

On one mesh that is the inputs themselves. Where shapes vary, some of the inputs are followed by numbers that describe
the shape.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from scipy import sparse

import fem
from fem.morph.morphing import Morphing
from fem.samples import Variable
from fem.shapes import enclosed_measure, have_same_cells, kind_of, measures, with_points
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

    `kind` says in words what the meshes are. `chosen` are the places of its measures among `all_measures`. Earlier
    releases chose none, and took all but the volumes.
    """

    shapes_vary = True
    kind: str
    chosen: Sequence[int] | None = field(default=None, kw_only=True)

    def check(self, mesh: fem.Mesh | None) -> None:
        if mesh is None:
            raise ValueError("This model was trained on shapes that vary, so it needs the mesh. Give one.")
        if kind_of(mesh) != self.kind:
            raise ValueError(f"The mesh is {kind_of(mesh)}, but each training mesh was {self.kind}. Give such a mesh.")

    def holds(self, variable: Variable) -> bool:
        return not variable.is_field

    def shape(self, mesh: fem.Mesh) -> np.ndarray:
        """The numbers that describe a shape, as `(sites, components)`."""
        if self.chosen is None:
            return np.array([[*measures(mesh).values()]])
        return all_measures(mesh)[None, list(self.chosen)]

    def from_shape(self, variable: Variable, mesh: fem.Mesh) -> sparse.csr_array | None:
        """The matrix from a variable's sites on this mesh to those in the table; None if they are the same."""
        return None

    def onto_shape(self, variable: Variable, mesh: fem.Mesh) -> sparse.csr_array | None:
        """The matrix that leads back."""
        return None

    def rows(self, inputs: np.ndarray, mesh: fem.Mesh | None) -> np.ndarray:
        assert mesh is not None
        shape = np.tile(self.shape(mesh).ravel(), (len(inputs), 1))
        carrying = self._carrying(mesh)
        return np.hstack([inputs[:, self._kept(mesh)] if carrying is None else inputs @ carrying, shape])

    def start(self, on: OnMesh) -> graph.Operation:
        assert on.mesh is not None
        x = super().start(on)
        kept = self._kept(on.mesh)
        shape = self._predicted_shape(on) or graph.constant(x, self.shape(on.mesh).ravel())
        if not len(kept):
            return shape
        carrying = self._carrying(on.mesh)
        return graph.joined(graph.columns(x, kept) if carrying is None else graph.Affine((x,), carrying), shape)

    def _predicted_shape(self, on: OnMesh) -> graph.Operation | None:
        return on.measures

    def _kept(self, mesh: fem.Mesh) -> np.ndarray:
        """The columns of the inputs that the table holds."""
        held = np.array([self.holds(variable) for variable in self.inputs], bool)
        widths = np.array([variable.width(mesh) for variable in self.inputs], int)
        return np.flatnonzero(np.repeat(held, widths))

    def _carrying(self, mesh: fem.Mesh) -> sparse.csc_array | None:
        """The matrix from a row of inputs to the table's columns of them, unless those are simply the kept ones."""
        return None


class OnReference(Measured):
    """A table whose fields all lie on one `reference` mesh: all inputs, and the displacement of its points."""

    reference: fem.Mesh

    def holds(self, variable: Variable) -> bool:
        return True

    def mesh_at(self, points: np.ndarray) -> fem.Mesh:
        """The shape on which the reference has these points."""
        return with_points(self.reference, points)

    def distances(self, moves: np.ndarray) -> np.ndarray:
        """From `(samples, points, axes)` moves of the points to the distances by which they change the shapes."""
        return np.linalg.norm(moves, axis=-1)

    def _predicted_shape(self, on: OnMesh) -> graph.Operation | None:
        return on.displacement


@dataclass(frozen=True, eq=False)
class Moved(OnReference):
    """The table of shapes that have the cells of the reference."""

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

    def shape(self, mesh: fem.Mesh) -> np.ndarray:
        return mesh.points - self.reference.points


@dataclass(frozen=True, eq=False)
class Morphed(OnReference):
    """The table of shapes that are each meshed anew, and that the reference can be morphed onto."""

    morphing: Morphing

    @property
    def reference(self) -> fem.Mesh:  # type: ignore[override]
        return self.morphing.reference

    def shape(self, mesh: fem.Mesh) -> np.ndarray:
        return self.morphing.morph(mesh).points - self.reference.points

    def from_shape(self, variable: Variable, mesh: fem.Mesh) -> sparse.csr_array | None:
        return None if variable.degree is None else self.morphing.from_shape(mesh, variable.degree)

    def onto_shape(self, variable: Variable, mesh: fem.Mesh) -> sparse.csr_array | None:
        return None if variable.degree is None else self.morphing.onto_shape(mesh, variable.degree)

    def mesh_at(self, points: np.ndarray) -> fem.Mesh:
        return self.morphing.mesh_at(points)

    def distances(self, moves: np.ndarray) -> np.ndarray:
        """Points that slide along a wall, or move inside, leave the shape as it is."""
        return self.morphing.registration.across_walls(moves)

    def _carrying(self, mesh: fem.Mesh) -> sparse.csc_array | None:
        if not any(variable.is_field for variable in self.inputs):
            return None
        blocks = []
        for variable in self.inputs:
            blocks += [by_components(self.from_shape(variable, mesh), variable, mesh)] * variable.steps
        return sparse.csc_array(sparse.block_diag(blocks, "csr").T)


def all_measures(mesh: fem.Mesh) -> np.ndarray:
    """The shape's measures, of which the first is its size; then its own volume, and the one that it encloses."""
    return np.array([*measures(mesh).values(), mesh.measure, enclosed_measure(mesh)])


def by_components(matrix: sparse.csr_array | None, variable: Variable, mesh: fem.Mesh | None) -> sparse.csr_array:
    """From a matrix between sites to that for one step of a variable. None stands for the identity on this mesh."""
    if matrix is None:
        return sparse.eye_array(variable.dim(mesh), format="csr")
    return sparse.csr_array(sparse.kron(matrix, sparse.eye_array(variable.components), "csr"))


def on_sites(matrix: sparse.csr_array | None, values: np.ndarray) -> np.ndarray:
    """Apply a matrix between sites to `(steps, sites, components)` values. None stands for the identity."""
    if matrix is None:
        return values
    steps, sites, components = values.shape
    carried = matrix @ values.swapaxes(0, 1).reshape(sites, -1)
    return carried.reshape(-1, steps, components).swapaxes(0, 1)
