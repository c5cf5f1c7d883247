"""One layer's linear map, forward and backward, on node-major chunks.

The flat weight vector keeps Keras's layout. A mesh stage copies its weights into blocks before each evaluation,
and numbers its nodes as told, so that neighbours in space are neighbours in memory.
"""

import numpy as np

from keras_minn.domain.blocks import Blocks
from keras_minn.domain.pattern import Pattern
from keras_minn.native import blas, mesh_kernels
from keras_minn.native.team import Team, aligned


def places(order: np.ndarray) -> np.ndarray:
    """Return each node's position in `order`, and then the spare row's."""
    inverse = np.full(len(order) + 1, len(order), np.int32)
    inverse[order] = np.arange(len(order), dtype=np.int32)
    return inverse


class _Direction:
    """The blocks of a layer's matrix or of its transpose. `layout` holds the first arguments of the mesh kernels."""

    def __init__(self, blocks: Blocks, row_order: np.ndarray, dtype: str) -> None:
        rows = places(row_order)[blocks.rows]
        first_uses = np.sort(np.unique(blocks.columns, return_index=True)[1])
        fresh = blocks.columns[first_uses]
        due = np.append(np.searchsorted(first_uses, blocks.starts[1:]), len(first_uses))
        self.layout = rows, blocks.starts, blocks.columns, due, fresh
        self.source = blocks.source.ravel()
        self.packed = aligned(len(self.source), dtype)


class MeshStage:
    """A mesh-informed layer. The `first` of a chain passes no gradient back, and so needs no transpose."""

    def __init__(
        self, pattern: Pattern, inputs: np.ndarray, outputs: np.ndarray, first: bool, team: Team, dtype: str
    ) -> None:
        """`inputs` and `outputs` list the nodes in the order of the activations' rows."""
        self.team = team
        numbered = pattern.numbered()
        numbered.indices = places(inputs)[numbered.indices]
        self.ahead = _Direction(Blocks.of(numbered, pattern.output_order, mesh_kernels.HEIGHT), outputs, dtype)
        self.directions = [self.ahead]
        if not first:
            numbered = pattern.numbered().T.tocsr()
            numbered.indices = places(outputs)[numbered.indices]
            self.back = _Direction(Blocks.of(numbered, pattern.input_order, mesh_kernels.HEIGHT), inputs, dtype)
            self.directions.append(self.back)
        held = np.flatnonzero(self.ahead.source >= 0)
        self.places = np.empty(len(held), np.int32)  # of each weight, in the blocks
        self.places[self.ahead.source[held]] = held
        self.gradients = aligned(team.size * len(self.ahead.source), dtype).reshape(team.size, -1)

    def load(self, kernel: np.ndarray, member: int) -> None:
        """Copy this member's share of the weights into the blocks."""
        for way in self.directions:
            mesh_kernels.pack(kernel, way.source, way.packed, *self.team.share(len(way.source), member))

    def forward(self, x: np.ndarray, y: np.ndarray, bias: np.ndarray, width: int, slope: float) -> None:
        mesh_kernels.product(*self.ahead.layout, self.ahead.packed, bias, x, y, width, slope, False)

    def backward(self, upstream: np.ndarray, x: np.ndarray, spare: np.ndarray, width: int, slope: float) -> None:
        """Replace the activations `x` by the gradient before their activation function."""
        mesh_kernels.product(*self.back.layout, self.back.packed, spare, upstream, x, width, slope, True)

    def differentiate(self, x: np.ndarray, upstream: np.ndarray, width: int, member: int, add: bool) -> None:
        """Write a chunk's weight gradient to this member's own, or `add` it."""
        mesh_kernels.weight_gradient(*self.ahead.layout, x, upstream, width, self.gradients[member], add)

    def collect(self, gradient: np.ndarray, member: int) -> None:
        """Sum all members' gradients into this member's share of `gradient`."""
        mesh_kernels.unpack(self.gradients, self.places, gradient, *self.team.share(len(gradient), member))


class DenseStage:
    """A dense layer, with the methods of `MeshStage`."""

    def __init__(self, inputs: int, outputs: int, team: Team, dtype: str) -> None:
        self.inputs, self.outputs, self.team = inputs, outputs, team
        self.gradients = aligned(team.size * inputs * outputs, dtype).reshape(team.size, inputs, outputs)

    def load(self, kernel: np.ndarray, member: int) -> None:
        self.kernel = kernel.reshape(self.inputs, self.outputs)

    def forward(self, x: np.ndarray, y: np.ndarray, bias: np.ndarray, width: int, slope: float) -> None:
        blas.multiply(self.kernel.T, _rows(x, self.inputs, width), _rows(y, self.outputs, width))
        mesh_kernels.activate(y, bias, self.outputs, width, slope)

    def backward(self, upstream: np.ndarray, x: np.ndarray, spare: np.ndarray, width: int, slope: float) -> None:
        blas.multiply(self.kernel, _rows(upstream, self.outputs, width), _rows(spare, self.inputs, width))
        mesh_kernels.mask(spare, x, self.inputs * width, slope)

    def differentiate(self, x: np.ndarray, upstream: np.ndarray, width: int, member: int, add: bool) -> None:
        blas.multiply(_rows(x, self.inputs, width), _rows(upstream, self.outputs, width).T, self.gradients[member], add)

    def collect(self, gradient: np.ndarray, member: int) -> None:
        part = slice(*self.team.share(len(gradient), member))
        np.sum(self.gradients.reshape(self.team.size, -1)[:, part], axis=0, out=gradient[part])


def _rows(flat: np.ndarray, nodes: int, width: int) -> np.ndarray:
    return flat[: nodes * width].reshape(nodes, width)
