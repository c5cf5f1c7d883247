"""What a network is shown at each node of a mesh, and how its values there become the outputs.

It sees each input field's value and slopes, scaled to unit size; the parameters; and where the node lies. On one mesh
it also sees the mean and deviation of the outputs there. An input that has no value at each node, such as a load on the
boundary or a load history, enters by its leading POD coefficients.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fem.mesh import Mesh
from fem.samples import Variable, columns_of
from keras_minn.domain.domain import Domain, Domains
from keras_minn.domain.levels import Levels
from keras_minn.networks import graph as ops
from keras_minn.networks.columns import Columns, end_to_end
from keras_minn.networks.graph import Operation
from keras_minn.networks.on_mesh import OnMesh
from keras_minn.networks.scaling import InputScaling

MOST_WITH_SLOPES = 12  # so many components come with their slopes; more only with their values


@dataclass(frozen=True)
class Shown:
    """What a network is given after the inputs: so many `steps` of the outputs, and so many `numbers`.

    A network that takes one step of a run is `recurrent`. It must learn one law for all places and times, so it is not
    shown the outputs' moments, nor whole histories, nor the input that is the `first` state. Between the state
    and the numbers, it gets each input field that changes, at both ends of the step.
    """

    steps: int = 0
    numbers: int = 0
    recurrent: bool = False
    first: int | None = None

    def hides(self, place: int, variable: Variable) -> bool:
        """Whether the input at this place is kept from the network."""
        return place == self.first or (self.recurrent and variable.has_steps)


@dataclass(frozen=True, eq=False)
class Modes:
    """The POD coefficients of the input at `place`: `(x - centre) @ matrix`, of its own columns of `x`."""

    place: int
    centre: np.ndarray
    matrix: np.ndarray


@dataclass(frozen=True, eq=False)
class Binding:
    """An encoder on one mesh.

    The *sources* are `x`, the coefficients of the remote inputs, and what is shown, end to end.

    Attributes:
        matrix: from the sources to the channels that vary, node after node.
        static: `(nodes, channels)`, which follow those at each node.
        readout: from the network's values, node after node, to a row of `y` or to one step of it.
    """

    levels: Levels | None
    matrix: sparse.csr_array
    static: np.ndarray
    readout: sparse.csr_array

    @property
    def varying(self) -> int:
        """The number of channels that depend on the sources."""
        return self.matrix.shape[0] // len(self.static)

    @property
    def channels(self) -> int:
        return self.varying + self.static.shape[1]

    def graph(self, sources: Operation) -> Operation:
        """The operation that gives all channels."""
        offset = np.hstack([np.zeros((len(self.static), self.varying)), self.static], dtype=np.float32)
        if not self.varying:
            return ops.constant(sources, offset.ravel())
        sizes = np.zeros(offset.shape, np.int32)
        sizes[:, : self.varying] = np.diff(self.matrix.indptr).reshape(len(offset), -1)
        starts = np.concatenate([[0], np.cumsum(sizes)])
        matrix = sparse.csc_array((self.matrix.data, self.matrix.indices, starts), (sources.width, offset.size))
        return ops.Affine((sources,), matrix, offset.ravel())


@dataclass(frozen=True, eq=False)
class Encoder:
    """All that a network needs to run on a mesh, beside its weights.

    Attributes:
        remote: the inputs that enter by their POD coefficients.
        moments: `(nodes, channels)` of the outputs, or None where nodes cannot be compared or none are shown.
        scales: of the channels that vary; a single one serves all.
    """

    domains: Domains
    inputs: InputScaling
    outputs: Columns
    shown: Shown
    remote: Sequence[Modes]
    moments: np.ndarray | None
    scales: np.ndarray

    @property
    def steps(self) -> int:
        """How many steps of the outputs the network gives at once."""
        return 1 if self.shown.recurrent else self.outputs.steps

    @property
    def filters(self) -> int:
        """The number of the network's values at each node."""
        return self.steps * self.outputs.components

    @property
    def remote_width(self) -> int:
        return sum(modes.matrix.shape[1] for modes in self.remote)

    def bind(self, on: OnMesh) -> Binding:
        domain = on.once(DomainOf(self.domains))
        static = domain.geometry if self.moments is None else np.hstack([domain.geometry, self.moments])
        return Binding(domain.levels, self._matrix(domain, on.mesh), static, self._readout(domain, on.mesh))

    def constants(self, on: OnMesh) -> Operation:
        """The operation that gives the sources that hold for a whole sample."""
        x = on.once(self.inputs.graph)
        if not self.remote_width:
            return x
        centre = np.zeros(x.width)
        matrix = np.zeros((x.width, self.remote_width), np.float32)
        columns = columns_of(self.inputs.variables, on.mesh)
        coefficients = end_to_end([modes.matrix.shape[1] for modes in self.remote])
        for modes, own in zip(self.remote, coefficients, strict=True):
            centre[columns[modes.place]] = modes.centre
            matrix[columns[modes.place], own] = modes.matrix
        return ops.joined(x, ops.Affine((x,), matrix, centre=centre))

    def _matrix(self, domain: Domain, mesh: Mesh | None) -> sparse.csr_array:
        channels, width = self._channels(domain, mesh)
        count = len(channels)
        entries = _Entries()
        for k, (channel, scale) in enumerate(zip(channels, np.broadcast_to(self.scales, count), strict=True)):
            entries.add(channel.data / scale, count * channel.row + k, channel.col)
        return entries.matrix((count * domain.nodes, width))

    def _channels(self, domain: Domain, mesh: Mesh | None) -> tuple[list["_Channel"], int]:
        """The channels that vary, and the number of their sources."""
        channels: list[_Channel] = []
        variables = self.inputs.variables
        for place, (variable, own) in enumerate(zip(variables, columns_of(variables, mesh), strict=True)):
            if self.shown.hides(place, variable) or (variable.has_steps and not variable.is_field):
                continue
            with_slopes = variable.steps * variable.components <= MOST_WITH_SLOPES
            for step in range(variable.steps):
                channels += _channels_of(variable, domain, own.start + step * variable.dim(mesh), with_slopes)
        start = self.inputs.width(mesh)
        channels += _channels_of(Variable("remote", self.remote_width), domain, start)
        start += self.remote_width
        with_slopes = self.shown.steps * self.outputs.components <= MOST_WITH_SLOPES
        for _ in range(self.shown.steps):
            for variable in self.outputs.variables:
                channels += _channels_of(variable, domain, start, with_slopes)
                start += variable.dim(mesh)
        for variable in changing_fields(variables) if self.shown.recurrent else ():
            for _ in range(2):  # before the step and after it
                channels += _channels_of(variable, domain, start, variable.components <= MOST_WITH_SLOPES)
                start += variable.dim(mesh)
        channels += _channels_of(Variable("numbers", self.shown.numbers), domain, start)
        return channels, start + self.shown.numbers

    def _readout(self, domain: Domain, mesh: Mesh | None) -> sparse.csr_array:
        outputs = self.outputs
        dim = outputs.dim(mesh)
        steps = np.arange(self.steps)[:, None, None]
        entries = _Entries()
        for variable, own, first in zip(
            outputs.variables, outputs.slices(mesh), outputs.component_slices(), strict=True
        ):
            weights = domain.readout(variable).tocoo()
            components = np.arange(variable.components)
            dofs = own.start + variable.components * weights.row[:, None] + components
            values = self.filters * weights.col[:, None] + first.start + components
            entries.add(weights.data[:, None], dim * steps + dofs, outputs.components * steps + values)
        return entries.matrix((self.steps * dim, self.filters * domain.nodes))


def changing_fields(inputs: Sequence[Variable]) -> list[Variable]:
    """The inputs that are a field at every step."""
    return [variable for variable in inputs if variable.is_field and variable.has_steps]


@dataclass(frozen=True)
class DomainOf:
    """A key for `OnMesh.once`, so that the encoders of one model share their domain."""

    domains: Domains

    def __call__(self, on: OnMesh) -> Domain:
        return self.domains.on(on.mesh)


@dataclass(frozen=True)
class _Channel:
    """The weights `data` of the sources `col` at the nodes `row`."""

    data: np.ndarray
    row: np.ndarray
    col: np.ndarray


def _channels_of(variable: Variable, domain: Domain, start: int, with_slopes: bool = False) -> list[_Channel]:
    """Those of one step of a variable whose values begin at the source `start`, component after component."""
    if not variable.components:
        return []
    filters = domain.filters(variable)
    weights = [matrix.tocoo() for matrix in (filters if with_slopes else filters[:1])]
    return [
        _Channel(each.data, each.row, start + variable.components * each.col + component)
        for component in range(variable.components)
        for each in weights
    ]


class _Entries:
    """The entries of a sparse matrix, gathered in pieces."""

    def __init__(self) -> None:
        self._values = [np.zeros(0, np.float32)]
        self._rows = [np.zeros(0, np.int32)]
        self._columns = [np.zeros(0, np.int32)]

    def add(self, values: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
        self._values.append(np.broadcast_to(values, rows.shape).astype(np.float32).ravel())
        self._rows.append(rows.astype(np.int32).ravel())
        self._columns.append(columns.astype(np.int32).ravel())

    def matrix(self, shape: tuple[int, int]) -> sparse.csr_array:
        places = np.concatenate(self._rows), np.concatenate(self._columns)
        return sparse.csr_array((np.concatenate(self._values), places), shape)
