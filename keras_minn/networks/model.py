"""A whole trained model, for any kind of data. Given a mesh, it makes the graph that predicts there."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from fem.mesh import Mesh
from fem.samples import Variable
from keras_minn.networks import graph as ops
from keras_minn.networks.graph import Operation
from keras_minn.networks.members import Member, OnNodes, Stepper
from keras_minn.networks.network import Network, Weights
from keras_minn.networks.on_mesh import OnMesh
from keras_minn.networks.scaling import OutputScaling
from keras_minn.networks.table import Table
from keras_minn.networks.transform import Transform


class Trained(NamedTuple):
    network: Network
    weights: Weights


class Part(ABC):
    """What gives the outputs that were learnt together."""

    @abstractmethod
    def outputs(self, on: OnMesh, table: Table) -> Sequence[Operation]:
        """The operation of each, from the raw inputs."""

    @abstractmethod
    def networks(self) -> list[Trained]:
        """All its networks."""


@dataclass(frozen=True, eq=False)
class FromTable(Part):
    """Operations that start from a row of the model's table."""

    operations: Sequence[Operation]

    def outputs(self, on: OnMesh, table: Table) -> Sequence[Operation]:
        return ops.restarted(self.operations, on.once(table.start))

    def networks(self) -> list[Trained]:
        applied = ops.networks_of(ops.Concatenate(tuple(self.operations)))
        return [Trained(each.network, each.weights) for each in applied]


@dataclass(frozen=True, eq=False)
class Average(Part):
    """The `members` in their `shares`. A `stepper` goes on for so many steps `beyond` their last."""

    scaling: OutputScaling
    members: Sequence[Member]
    shares: Sequence[float]
    stepper: Stepper | None = None
    beyond: int = 0

    def outputs(self, on: OnMesh, table: Table) -> Sequence[Operation]:
        terms = {on.once(member.graph): share for member, share in zip(self.members, self.shares, strict=True)}
        outputs = self.scaling.outputs(terms, on.mesh)
        if self.stepper is None:
            return outputs
        last_steps = []
        for k, (output, variable) in enumerate(zip(outputs, self.scaling.columns.variables, strict=True)):
            last_steps.append(self.scaling.scaled_step(output, output.width - variable.dim(on.mesh), k, on.mesh))
        later = self.stepper.beyond(ops.joined(*last_steps), self.beyond, on)
        return [ops.joined(*pair) for pair in zip(outputs, self.scaling.unscaled({later: 1.0}, on.mesh), strict=True)]

    def networks(self) -> list[Trained]:
        members = dict.fromkeys([*self.members, self.stepper])
        return [Trained(member.network, member.weights) for member in members if isinstance(member, OnNodes)]


@dataclass(frozen=True, eq=False)
class Heading:
    """One output of a model, and where it comes from: it is the `index`th of the model's `part`.

    A lone output may have no `name`. One in time has steps at `times`, of which training saw those up to `span`.
    The `transform` leads from what is learnt to the output. If its size is learnt apart, `size` is that one's part and
    index.
    """

    part: int
    index: int
    name: str | None = None
    times: np.ndarray | None = None
    span: float | None = None
    transform: Transform = field(default_factory=Transform)
    size: tuple[int, int] | None = None

    def result(self, outputs: Sequence[Sequence[Operation]]) -> ops.Result:
        """The output, from the operations of each part."""
        size = None if self.size is None else outputs[self.size[0]][self.size[1]]
        restored = self.transform.restored(outputs[self.part][self.index], size)
        return ops.Result((restored,), self.name, self.times, self.span)


@dataclass(frozen=True, eq=False)
class Model:
    """The `parts` give the outputs, and the `headings` put them in order."""

    table: Table
    parts: Sequence[Part]
    headings: Sequence[Heading]

    @classmethod
    def of_graph(cls, last: Operation) -> Self:
        """The model on one mesh whose graph ends in `last`."""
        results = ops.results_of(last)
        table = Table([Variable("inputs", ops.in_order(last)[0].width)])
        headings = [Heading(0, k, each.name, each.times, each.span) for k, each in enumerate(results)]
        return cls(table, [FromTable([each.sources[0] for each in results])], headings)

    @property
    def shapes_vary(self) -> bool:
        return self.table.shapes_vary

    @property
    def takes_inputs(self) -> bool:
        """Whether it needs more than the shape."""
        return bool(self.table.inputs)

    @property
    def times(self) -> np.ndarray | None:
        """The times of the steps that it gives, or None if it is steady."""
        return next((each.times for each in self.headings if each.times is not None), None)

    @property
    def span(self) -> float | None:
        """The last time that it was trained on."""
        return next((each.span for each in self.headings if each.times is not None), None)

    @property
    def needs_kernels(self) -> bool:
        return any(part.networks() for part in self.parts)

    @property
    def parameter_count(self) -> int:
        """The number of its networks' weights."""
        networks = [each for part in self.parts for each in part.networks()]
        return sum(array.size for each in networks for array in each.weights.values())

    def input_width(self, mesh: Mesh | None) -> int:
        return self.table.input_width(mesh)

    def graph(self, mesh: Mesh | None) -> Operation:
        """The graph from rows of raw inputs on this mesh to the results."""
        self.table.check(mesh)
        on = OnMesh(mesh)
        return self._headed([part.outputs(on, self.table) for part in self.parts])

    def table_graph(self) -> Operation | None:
        """The graph from rows of the table, which serves every mesh; None if a network runs on the mesh itself."""
        outputs = [part.operations for part in self.parts if isinstance(part, FromTable)]
        return self._headed(outputs) if len(outputs) == len(self.parts) else None

    def _headed(self, outputs: Sequence[Sequence[Operation]]) -> Operation:
        results = [heading.result(outputs) for heading in self.headings]
        first = results[0]
        if first.name is not None:
            return ops.Concatenate(tuple(results))
        return first.sources[0] if first.times is None else first
