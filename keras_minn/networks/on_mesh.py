"""One mesh, with what has been built for it."""

from collections.abc import Callable
from typing import Any, TypeVar

from fem.mesh import Mesh
from keras_minn.networks.graph import Operation

T = TypeVar("T")


class OnMesh:
    """The parts of a model ask it for what they share, so that each piece of a graph is built once.

    Where the inputs explain the shape, the mesh may be the reference of all shapes. Each sample's `displacement` from
    it, and its `measures`, are then operations too.
    """

    def __init__(
        self, mesh: Mesh | None, displacement: Operation | None = None, measures: Operation | None = None
    ) -> None:
        self.mesh = mesh
        self.displacement = displacement
        self.measures = measures
        self._made: dict[Callable, Any] = {}

    def once(self, make: Callable[["OnMesh"], T]) -> T:
        """What the method `make` gives for this mesh."""
        if make not in self._made:
            self._made[make] = make(self)
        return self._made[make]
