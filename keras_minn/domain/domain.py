"""One mesh as a network sees it: its nodes, their levels, and how variables pass to and from those nodes.

The kinds of domain differ in where their levels come from. Nothing above this folder asks which kind it has.
"""

from abc import ABC, abstractmethod
from typing import Protocol, Self

import numpy as np
from scipy import sparse

from fem.mesh import Mesh
from fem.samples import Variable
from keras_minn.domain.levels import Levels

_CONSTANT = 1e-5  # of the largest value: a channel that varies less holds only rounding


class Domain(ABC):
    """The nodes that a network runs on.

    Attributes:
        levels: the nodes and their coarser levels; None for a single node.
        geometry: `(nodes, channels)`, which say where each node lies.
    """

    levels: Levels | None
    geometry: np.ndarray

    @property
    def nodes(self) -> int:
        return len(self.geometry)

    def filters(self, variable: Variable) -> list[sparse.csr_array]:
        """Matrices from a variable's sites to its value at each node, and then to its slopes there."""
        if variable.is_field:
            return self._field_filters(variable)
        return [picking(np.zeros(self.nodes, int), 1)]

    @abstractmethod
    def _field_filters(self, field: Variable) -> list[sparse.csr_array]: ...

    @abstractmethod
    def covers(self, field: Variable) -> bool:
        """Whether the field has values near every node, so that its filters show all of it."""

    @abstractmethod
    def readout(self, output: Variable) -> sparse.csr_array:
        """The matrix from values at the nodes to values at the output's sites."""


class Domains(Protocol):
    """What gives each sample's mesh its domain."""

    def on(self, mesh: Mesh | None) -> Domain: ...


class SingleNode(Domain):
    """The domain of plain numbers that lie on no mesh."""

    def __init__(self) -> None:
        self.levels = None
        self.geometry = np.zeros((1, 0))

    def on(self, mesh: Mesh | None) -> Self:
        return self

    def _field_filters(self, field: Variable) -> list[sparse.csr_array]:
        return []

    def covers(self, field: Variable) -> bool:
        return False

    def readout(self, output: Variable) -> sparse.csr_array:
        return sparse.eye_array(1, format="csr")


def picking(columns: np.ndarray, width: int) -> sparse.csr_array:
    """The matrix that picks these entries from a vector of `width`."""
    count = len(columns)
    return sparse.csr_array((np.ones(count), columns, np.arange(count + 1)), (count, width))


def standard(values: np.ndarray) -> np.ndarray:
    """The values with a mean of zero and a deviation of one, or zeros if they are constant."""
    spread = values.std()
    if spread <= _CONSTANT * np.abs(values).max():
        return np.zeros(len(values))
    return (values - values.mean()) / spread
