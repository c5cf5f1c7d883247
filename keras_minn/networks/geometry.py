"""The shape as a function of the inputs, where they explain it. A model with one needs no mesh."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from fem.mesh import Mesh
from keras_minn.networks import graph as ops
from keras_minn.networks.graph import Operation
from keras_minn.networks.on_mesh import OnMesh
from keras_minn.networks.table import OnReference

LONE_NAME = "outputs"  # what an exported model calls an output that has no name, beside the points


@dataclass(frozen=True, eq=False)
class Geometry:
    """Operations from raw inputs to the `displacement` of the table's reference mesh, and to the shape's `measures`.

    The measures are None where the shapes have the same cells, since no output is then learnt from them.
    """

    table: OnReference
    displacement: Operation
    measures: Operation | None = None

    @property
    def on(self) -> OnMesh:
        """The reference mesh, with each sample's shape left to the graph."""
        return OnMesh(self.table.reference, self.displacement, self.measures)

    @property
    def points(self) -> Operation:
        """The operation that gives the points, one after another."""
        return ops.weighted_sum({self.displacement: 1.0}, offset=self.table.reference.points.ravel())

    def mesh_at(self, displacement: np.ndarray) -> Mesh:
        """The mesh for a row of what the operation `displacement` gives."""
        points = self.table.reference.points
        return self.table.mesh_at(points + displacement.reshape(points.shape))


def points_name(taken: Collection[str | None]) -> str:
    """What an exported model calls the points, beside outputs of these names."""
    name = "points"
    while name in taken:
        name = f"mesh_{name}"
    return name
