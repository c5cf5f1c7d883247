"""A whole trained model, for any kind of data. Given a mesh, it makes the graph that predicts there."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from fem.mesh import Mesh
from fem.morph.faults import Fault
from fem.samples import Variable
from keras_minn.networks import graph as ops
from keras_minn.networks.geometry import LONE_NAME, Geometry, points_name
from keras_minn.networks.graph import Operation
from keras_minn.networks.members import AllSteps, Carried, Member, OnNodes, Stepper
from keras_minn.networks.network import Network, Weights
from keras_minn.networks.on_mesh import OnMesh
from keras_minn.networks.scaling import OutputScaling
from keras_minn.networks.table import Morphed, Table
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

    @property
    def runs_on_mesh(self) -> bool:
        """Whether a network of it runs on each sample's own mesh."""
        return False

    @property
    def tables(self) -> list[Table]:
        """Those that it starts from, beside the model's."""
        return []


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
        on_nodes = [Trained(member.network, member.weights) for member in members if isinstance(member, OnNodes)]
        on_tables = FromTable([member.operation for member in self._carried])
        return on_nodes + on_tables.networks()

    @property
    def runs_on_mesh(self) -> bool:
        return any(isinstance(member, OnNodes) for member in [*self.members, self.stepper])

    @property
    def tables(self) -> list[Table]:
        return [member.carrier.table for member in self._carried]

    @property
    def _carried(self) -> list[Carried]:
        """The members, and the bases of corrections, that were learnt on a table."""
        bases = [member.base for member in self.members if isinstance(member, AllSteps)]
        return [member for member in dict.fromkeys([*self.members, *bases]) if isinstance(member, Carried)]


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
    """The `parts` give the outputs, and the `headings` put them in order. With a `geometry` it needs no mesh."""

    table: Table
    parts: Sequence[Part]
    headings: Sequence[Heading]
    geometry: Geometry | None = None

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
        """The graph from rows of raw inputs on this mesh to the results.

        A model that `has_one_graph` takes None too. Its fields then lie on the mesh that it predicts.
        """
        if mesh is None and self.geometry and self.has_one_graph:
            on = self.geometry.on
        else:
            self.table.check(mesh)
            on = OnMesh(mesh)
        return self._headed([part.outputs(on, self.table) for part in self.parts])

    @property
    def has_one_graph(self) -> bool:
        """Whether one graph serves all inputs, with no mesh to prepare for each."""
        if not self.shapes_vary:
            return True
        return self.geometry is not None and not any(part.runs_on_mesh for part in self.parts)

    def graph_with_points(self) -> Operation:
        """That one graph, with the predicted points as one more result."""
        assert self.geometry is not None
        results = [replace(each, name=each.name or LONE_NAME) for each in ops.results_of(self.graph(None))]
        name = points_name([each.name for each in results])
        return ops.Concatenate((*results, ops.Result((self.geometry.points,), name)))

    def fault_on(self, mesh: Mesh) -> Fault | None:
        """What is wrong with the morph onto this mesh, if the model makes one."""
        for table in (table for part in self.parts for table in part.tables):
            if isinstance(table, Morphed):
                return table.morphing.morph(mesh).fault
        return None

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
