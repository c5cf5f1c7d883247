"""The one data model: variables, a sample of them, and a source of samples.

A steady field has one step. One mesh is the same object in every sample. A lone output has a name too. So code that
reads samples need not ask whether they are in time, on shapes that vary, or have several outputs.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Self

import numpy as np

from fem.mesh import Mesh
from fem.space import FESpace


class Shapes(StrEnum):
    """How the samples' meshes differ."""

    ONE = "one"
    MOVED = "moved"  # they have the same cells, and only their points differ
    REMESHED = "remeshed"


@dataclass(frozen=True)
class Variable:
    """An input or an output.

    Attributes:
        components: its values at each site. Plain numbers are the components of a single site.
        degree: where it lives: 1 on the vertices, 0 on the cells, more on the nodes of higher elements, and None
            nowhere, as plain numbers do.
        steps: how many it has; one if it holds for a whole run.
        space: its space, if that is the same in every sample. Otherwise it lies on each sample's own mesh.
        is_logarithm: whether it is one. Its absolute error is then the relative error of what it stands for.
        stands_for: the field, if these are its coordinates in an orthonormal basis. Errors are measured as that one's.
    """

    name: str
    components: int
    degree: int | None = None
    steps: int = 1
    space: Any = None
    is_logarithm: bool = False
    stands_for: "Variable | None" = None

    @classmethod
    def in_space(cls, name: str, space: Any, steps: int = 1) -> Self:
        """A field that lies in this `FESpace` or `NodeSet` in every sample."""
        return cls(name, getattr(space, "components", 1), getattr(space, "degree", 1), steps, space)

    @property
    def is_field(self) -> bool:
        return self.degree is not None

    @property
    def has_steps(self) -> bool:
        return self.steps > 1

    def space_on(self, mesh: Mesh | None) -> Any:
        """Its space in a sample on `mesh`. Plain numbers have none."""
        if self.degree is None or self.space is not None:
            return self.space
        assert mesh is not None
        return FESpace(mesh, self.degree, self.components)

    def sites(self, mesh: Mesh | None) -> int:
        """How many places it has values at, in a sample on `mesh`."""
        if self.degree is None:
            return 1
        if self.space is not None:
            return self.space.dim // self.components
        assert mesh is not None
        return len(mesh.points if self.degree else mesh.cells)

    def dim(self, mesh: Mesh | None) -> int:
        """The number of its values in one step."""
        return self.sites(mesh) * self.components

    def width(self, mesh: Mesh | None) -> int:
        """The number of its values in all steps."""
        return self.steps * self.dim(mesh)


@dataclass(frozen=True, eq=False)
class Sample:
    """One run of the solver.

    Attributes:
        mesh: None if all its variables are plain numbers.
        times: of the steps that it reached, or None if it is steady. Steps after those repeat its last.
        inputs, outputs: for each variable, its values as `(steps, sites, components)`.
    """

    mesh: Mesh | None
    times: np.ndarray | None
    inputs: tuple[np.ndarray, ...]
    outputs: tuple[np.ndarray, ...]

    @property
    def input_row(self) -> np.ndarray:
        """All inputs end to end, as a model takes them."""
        return np.concatenate([np.zeros(0, np.float32), *(values.ravel() for values in self.inputs)])


class Samples(ABC):
    """A source of samples by index. It may hold them in memory, read them from disk, or derive them from another.

    Attributes:
        inputs, outputs: the variables.
        meshes: that of each sample.
        times: of the steps, which all runs share as far as they last; None if all variables are steady.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        meshes: Sequence[Any],
        times: np.ndarray | None = None,
        shapes: Shapes = Shapes.ONE,
    ) -> None:
        self.inputs = tuple(inputs)
        self.outputs = tuple(outputs)
        self.meshes = meshes
        self.times = times
        self.shapes = shapes

    @abstractmethod
    def __getitem__(self, index: int) -> Sample: ...

    def __len__(self) -> int:
        return len(self.meshes)

    def __iter__(self) -> Iterator[Sample]:
        return (self[index] for index in range(len(self)))

    def take(self, rows: Sequence[int] | np.ndarray) -> "Samples":
        """Some of the samples, in this order. Nothing is copied."""
        return _Part(self, rows, range(len(self.outputs)))

    def only(self, outputs: Sequence[int]) -> "Samples":
        """The same samples with some of their outputs."""
        return _Part(self, range(len(self)), outputs)


class _Part(Samples):
    def __init__(self, whole: Samples, rows: Sequence[int] | np.ndarray, kept: Sequence[int]) -> None:
        outputs = [whole.outputs[k] for k in kept]
        in_time = any(variable.has_steps for variable in outputs)
        meshes = [whole.meshes[row] for row in rows]
        super().__init__(whole.inputs, outputs, meshes, whole.times if in_time else None, whole.shapes)
        self._whole = whole
        self._rows = rows
        self._kept = kept

    def __getitem__(self, index: int) -> Sample:
        sample = self._whole[self._rows[index]]
        times = None if self.times is None else sample.times
        return Sample(sample.mesh, times, sample.inputs, tuple(sample.outputs[k] for k in self._kept))


def columns_of(variables: Sequence[Variable], mesh: Mesh | None) -> list[slice]:
    """Where each variable lies in a row that holds them end to end."""
    columns = []
    start = 0
    for variable in variables:
        end = start + variable.width(mesh)
        columns.append(slice(start, end))
        start = end
    return columns
