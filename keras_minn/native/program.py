"""A network on a mesh's levels as a table of instructions over flat arrays, which the compiled passes read."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from keras_minn.domain.levels import Levels
from keras_minn.domain.stencil import Stencil
from keras_minn.native.team import aligned
from keras_minn.networks.network import INPUT, Network, Step, Weights

MIX, CONVOLVE, RESAMPLE = range(3)
TILE = 48  # nodes whose filtered channels are formed at once, to stay in the fastest cache
BLOCK = 16  # channel counts are padded to multiples of this: two vectors
NONE = -1  # in place of an address
STENCIL_FILTERS = 4  # the values that the kernels read for each connection: curvature, and a slope for three axes
MOST_FILTERS = STENCIL_FILTERS + 1  # a node's own value is a filter too


class Instruction(NamedTuple):
    """A row of the table that `forward` and `backward` read, which unpack it in this order.

    An address is a place in the flat array of values, of gradients or of weights, or `NONE`.
    """

    kind: int
    rows: int
    source_rows: int
    source_width: int
    width: int
    source: int
    target: int
    onto: int
    filters: int = 1
    kernel: int = NONE
    bias: int = NONE
    bias_stride: int = 0  # from one node's bias to the next one's, which is 0 where they share it
    slopes: int = NONE  # for the rectifier's derivatives. It is `target` where they are not wanted.
    stencil: int = NONE  # its first row in `Program.stencils()`
    transposed_stencil: int = NONE
    source_gradient: int = NONE
    target_gradient: int = NONE
    adds: bool = False  # whether the source's gradient is added to, or is written first


@dataclass(frozen=True)
class Value:
    """Where an activation and its gradient lie."""

    rows: int
    width: int
    at: int
    gradient: int

    def of(self, flat: np.ndarray, at: int) -> np.ndarray:
        """Return the activation or the gradient that starts `at` this place, with a row for each node."""
        return flat[at : at + self.rows * self.width].reshape(self.rows, self.width)


@dataclass(frozen=True)
class Weight:
    """Where an array lies in the vector of all weights, and its padded shape."""

    at: int
    shape: tuple[int, ...]
    kind: str  # "kernel", or the kind of a step's bias
    gain: float

    def of(self, flat: np.ndarray) -> np.ndarray:
        """Return a view of the array, with its padding."""
        return flat[self.at : self.at + math.prod(self.shape)].reshape(self.shape)


class Program:
    """The instructions that run `network` on `levels`, or on so many separate `rows`.

    For `training` every value keeps its own memory, and has a gradient. Otherwise memory is reused, to stay in cache.
    The input has a gradient only if the network is `recurrent`.

    Attributes:
        products: the multiply-adds of a forward pass.
    """

    def __init__(
        self, network: Network, levels: Levels | None, training: bool, rows: int = 1, recurrent: bool = False
    ) -> None:
        self.network = network
        self._shapes = network.shapes(levels)
        self._training = training
        self.weights: dict[str, Weight] = {}
        self.weight_count = 0
        self.products = 0

        if levels:
            rows = levels.sizes[0]
        width = padded(network.channels) if training else network.channels
        self.input = Value(rows, width, 0, 0 if recurrent else NONE)
        self.gradient_count = rows * width if recurrent else 0
        self.value_count = padded(rows * width)

        self._instructions: list[Instruction] = []
        self._stencils: dict[Stencil, int] = {}  # the first row of each in `stencils()`
        self._stencil_rows = 0
        self._rectified: dict[tuple[int, int], Value] = {}  # by shape, the memory that prediction reuses
        values = {INPUT: self.input}
        for step in network.steps:
            onto = values[step.onto] if step.onto else None
            values[step.name] = self._translate(step, values[step.source], step.stencil_in(levels), onto)
        self.output = values[network.steps[-1].name]

    def pack(self, weights: Weights) -> np.ndarray:
        """Return the vector of all weights."""
        flat = aligned(self.weight_count, np.float32)
        for name, array in self.unpack(flat).items():
            array[...] = weights[name]
        return flat

    def unpack(self, flat: np.ndarray) -> Weights:
        """Return views of the vector of all weights, without their padding."""
        weights = {}
        for name, shape in self._shapes.items():
            unpadded = tuple(slice(size) for size in shape)
            weights[name] = self.weights[name].of(flat)[unpadded]
        return weights

    def table(self) -> np.ndarray:
        """Return the instructions, a row each."""
        written = {self.output.gradient}
        backwards = []
        for instruction in reversed(self._instructions):
            backwards.append(instruction._replace(adds=instruction.source_gradient in written))
            written.add(instruction.source_gradient)
        return np.array(backwards[::-1], np.int64)

    def stencils(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return all stencils as one list of compressed rows: the starts, the columns, and four values a connection.

        For training each stencil is followed by its transpose.
        """
        sizes = [np.zeros(1, np.int32)]
        columns = [np.zeros(0, np.int32)]
        values = [np.zeros((0, STENCIL_FILTERS), np.float32)]
        for stencil in self._stencils:
            filters = np.zeros((len(stencil.indices), STENCIL_FILTERS), np.float32)
            filters[:, : stencil.values.shape[1]] = stencil.values
            sizes.append(np.diff(stencil.indptr))
            columns.append(stencil.indices)
            values.append(filters)
            if self._training:
                numbered = np.arange(len(filters)), stencil.indices, stencil.indptr
                transposed = sparse.csr_array(numbered, (stencil.outputs, stencil.inputs)).T.tocsr()
                sizes.append(np.diff(transposed.indptr))
                columns.append(transposed.indices)
                values.append(filters[transposed.data])
        starts = np.cumsum(np.concatenate(sizes), dtype=np.int32)
        return starts, np.concatenate(columns).astype(np.int32), np.concatenate(values).ravel()

    def memory(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return what one thread needs for a forward pass: room for the values and for a tile, and a row of zeros."""
        widest = max(max(weight.shape[1:], default=0) for weight in self.weights.values())
        values = aligned(self.value_count, np.float32)
        tile = aligned(MOST_FILTERS * TILE * widest, np.float32)
        return values, tile, aligned(widest, np.float32)

    def _translate(self, step: Step, x: Value, stencil: Stencil | None, onto: Value | None) -> Value:
        """Add the instructions of one step, and return its result."""
        # Channels are mixed on the coarser side, where the nodes are fewer.
        if stencil and step.stencil == "down":
            coarse = self._resample(x, stencil, None)
            return self._mix(step, coarse, None, onto)
        if stencil and step.stencil == "up":
            coarse = self._mix(step, x, None, None)
            return self._resample(coarse, stencil, onto)
        return self._mix(step, x, stencil, onto)

    def _mix(self, step: Step, x: Value, stencil: Stencil | None, onto: Value | None) -> Value:
        """Add the instruction that multiplies by the step's kernel, after the filters of `stencil` if there is one."""
        filters = stencil.size if stencil else 1
        width = padded(step.width)
        self.products += x.rows * filters * x.width * width
        if stencil:
            self.products += STENCIL_FILTERS * len(stencil.indices) * width

        kernel = self._weight(f"{step.name}/kernel", (filters, x.width, width), "kernel", step.gain)
        bias, bias_stride = NONE, 0
        if step.bias == "node":
            bias = self._weight(f"{step.name}/bias", (x.rows, width), step.bias)
            bias_stride = width
        elif step.bias == "channel":
            bias = self._weight(f"{step.name}/bias", (width,), step.bias)

        if step.rectified:
            y, slopes = self._rectified_value(x.rows, width, onto)
        else:
            y = self._value(x.rows, width, onto)
            slopes = NONE
        instruction = self._instruction(CONVOLVE if stencil else MIX, x, y, onto, stencil)
        self._instructions.append(
            instruction._replace(filters=filters, kernel=kernel, bias=bias, bias_stride=bias_stride, slopes=slopes)
        )
        return y

    def _resample(self, x: Value, stencil: Stencil, onto: Value | None) -> Value:
        """Add the instruction that takes `x` to another level."""
        self.products += x.width * len(stencil.indices)
        y = self._value(stencil.outputs, x.width, onto)
        self._instructions.append(self._instruction(RESAMPLE, x, y, onto, stencil))
        return y

    def _value(self, rows: int, width: int, onto: Value | None = None) -> Value:
        """Reserve a value. A sum shares the gradient of the value `onto` which it goes; in prediction, its memory."""
        if onto and not self._training:
            return onto
        value = Value(rows, width, self.value_count, onto.gradient if onto else self.gradient_count)
        self.value_count += rows * width
        if not onto:
            self.gradient_count += rows * width
        return value

    def _rectified_value(self, rows: int, width: int, onto: Value | None) -> tuple[Value, int]:
        """Reserve the result of a rectifier, and return it with the address of its derivatives."""
        if self._training:
            value = self._value(rows, width, onto)
            slopes = self.value_count
            self.value_count += rows * width
            return value, slopes
        if (rows, width) not in self._rectified:
            self._rectified[rows, width] = self._value(rows, width)
        value = self._rectified[rows, width]
        return value, value.at

    def _weight(self, name: str, shape: tuple[int, ...], kind: str, gain: float = 0.0) -> int:
        """Reserve an array of weights, and return its address."""
        self.weights[name] = Weight(self.weight_count, shape, kind, gain)
        self.weight_count += math.prod(shape)
        return self.weights[name].at

    def _first_row(self, stencil: Stencil) -> int:
        """Return where the stencil starts in `stencils()`, to which it is added on its first use."""
        if stencil not in self._stencils:
            self._stencils[stencil] = self._stencil_rows
            self._stencil_rows += stencil.outputs
            if self._training:
                self._stencil_rows += stencil.inputs
        return self._stencils[stencil]

    def _instruction(self, kind: int, x: Value, y: Value, onto: Value | None, stencil: Stencil | None) -> Instruction:
        """Return the instruction that makes `y` from `x`, as yet without weights."""
        instruction = Instruction(
            kind=kind,
            rows=y.rows,
            source_rows=x.rows,
            source_width=x.width,
            width=y.width,
            source=x.at,
            target=y.at,
            onto=onto.at if onto else NONE,
            source_gradient=x.gradient,
            target_gradient=y.gradient,
        )
        if not stencil:
            return instruction
        first = self._first_row(stencil)
        return instruction._replace(stencil=first, transposed_stencil=first + stencil.outputs)


def padded(count: int) -> int:
    """Return the least width of a value that holds `count` channels."""
    return math.ceil(count / BLOCK) * BLOCK
