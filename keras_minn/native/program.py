"""A network on a mesh's levels as a table of instructions over flat arrays, which the compiled passes read."""

import math
from dataclasses import dataclass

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


@dataclass(frozen=True)
class Value:
    """Where an activation and its gradient lie."""

    rows: int
    width: int
    at: int
    gradient: int

    def of(self, flat: np.ndarray, at: int) -> np.ndarray:
        return flat[at : at + self.rows * self.width].reshape(self.rows, self.width)


@dataclass(frozen=True)
class Weight:
    """Where an array lies in the vector of all weights, and its padded shape."""

    at: int
    shape: tuple[int, ...]
    kind: str  # "kernel", or the kind of a step's bias
    gain: float

    def of(self, flat: np.ndarray) -> np.ndarray:
        return flat[self.at : self.at + math.prod(self.shape)].reshape(self.shape)


class Program:
    """`network` on `levels`, or on so many separate `rows`.

    For `training` every value keeps its own memory, and has a gradient. Otherwise memory is reused, to stay in cache.
    The input has a gradient only if the network is `recurrent`.

    Attributes:
        products: the multiply-adds of a forward pass.
    """

    def __init__(
        self, network: Network, levels: Levels | None, training: bool, rows: int = 1, recurrent: bool = False
    ) -> None:
        self.network, self._shapes, self._training = network, network.shapes(levels), training
        self.weights: dict[str, Weight] = {}
        self.weight_count = self.gradient_count = self.products = 0
        width = padded(network.channels) if training else network.channels
        self.input = Value(levels.sizes[0] if levels else rows, width, 0, 0 if recurrent else NONE)
        self.gradient_count += recurrent * self.input.rows * width
        self.value_count = padded(self.input.rows * width)
        self._instructions: list[list[int]] = []
        self._stencils: dict[Stencil, int] = {}  # the first row of each in `stencils()`
        self._rectified: dict[tuple[int, int], Value] = {}
        values = {INPUT: self.input}
        for step in network.steps:
            x, onto, stencil = values[step.source], values.get(step.onto or ""), step.stencil_in(levels)
            # Channels are mixed on the coarser side, where the nodes are fewer.
            if stencil and step.stencil == "down":
                values[step.name] = self._mix(step, self._resample(x, stencil, None), None, onto)
            elif stencil and step.stencil == "up":
                values[step.name] = self._resample(self._mix(step, x, None, None), stencil, onto)
            else:
                values[step.name] = self._mix(step, x, stencil, onto)
        self.output = values[network.steps[-1].name]

    def pack(self, weights: Weights) -> np.ndarray:
        """The vector of all weights."""
        flat = aligned(self.weight_count, np.float32)
        for name, array in self.unpack(flat).items():
            array[...] = weights[name]
        return flat

    def unpack(self, flat: np.ndarray) -> Weights:
        """Views of the vector of all weights, without their padding."""
        return {name: self.weights[name].of(flat)[tuple(map(slice, shape))] for name, shape in self._shapes.items()}

    def table(self) -> np.ndarray:
        """The instructions. The last column says whether the source's gradient is added to, or written first."""
        written, table = {self.output.gradient}, []
        for instruction in reversed(self._instructions):
            table.append([*instruction, instruction[-2] in written])
            written.add(instruction[-2])
        return np.array(table[::-1], np.int64)

    def stencils(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """All stencils as one list of compressed rows, with four values a connection.

        For training each is followed by its transpose.
        """
        parts = [(np.zeros(1, np.int32), np.zeros(0, np.int32), np.zeros((0, 4), np.float32))]
        for stencil in self._stencils:
            values = np.zeros((len(stencil.indices), 4), np.float32)
            values[:, : stencil.values.shape[1]] = stencil.values
            parts.append((np.diff(stencil.indptr), stencil.indices, values))
            if self._training:
                numbers = np.arange(len(values)), stencil.indices, stencil.indptr
                turned = sparse.csr_array(numbers, (stencil.outputs, stencil.inputs)).T.tocsr()
                parts.append((np.diff(turned.indptr), turned.indices, values[turned.data]))
        sizes, columns, values = (np.concatenate(each) for each in zip(*parts, strict=True))
        return np.cumsum(sizes, dtype=np.int32), columns.astype(np.int32), values.ravel()

    def memory(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What one thread needs for a forward pass: room for the values and for a tile, and a row of zeros."""
        widest = max(max(weight.shape[1:], default=0) for weight in self.weights.values())
        values, tile, zeros = (aligned(size, np.float32) for size in (self.value_count, 5 * TILE * widest, widest))
        return values, tile, zeros

    def _mix(self, step: Step, x: Value, stencil: Stencil | None, onto: Value | None) -> Value:
        filters, width = stencil.size if stencil else 1, padded(step.width)
        kernel = self._weight(f"{step.name}/kernel", (filters, x.width, width), "kernel", step.gain)
        bias, bias_row = NONE, width * (step.bias == "node")
        if step.bias:
            bias = self._weight(f"{step.name}/bias", (x.rows, width) if bias_row else (width,), step.bias)
        self.products += width * (x.rows * filters * x.width + (4 * len(stencil.indices) if stencil else 0))
        slopes = NONE
        if step.rectified and not self._training:
            y = self._rectified[x.rows, width] = self._rectified.get((x.rows, width)) or self._value(x.rows, width)
            slopes = y.at  # which says that they are not wanted
        else:
            y = self._value(x.rows, width, onto)
        if step.rectified and self._training:
            slopes, self.value_count = self.value_count, self.value_count + x.rows * width
        return self._add(CONVOLVE if stencil else MIX, x, y, onto, stencil, (filters, kernel, bias, bias_row, slopes))

    def _resample(self, x: Value, stencil: Stencil, onto: Value | None) -> Value:
        self.products += x.width * len(stencil.indices)
        y = self._value(stencil.outputs, x.width, onto)
        return self._add(RESAMPLE, x, y, onto, stencil, (1, NONE, NONE, 0, NONE))

    def _value(self, rows: int, width: int, onto: Value | None = None) -> Value:
        """A sum shares the gradient of the value `onto` which it is added and, in prediction, its memory."""
        if onto and not self._training:
            return onto
        value = Value(rows, width, self.value_count, onto.gradient if onto else self.gradient_count)
        self.value_count += rows * width
        self.gradient_count += 0 if onto else rows * width
        return value

    def _weight(self, name: str, shape: tuple[int, ...], kind: str, gain: float = 0.0) -> int:
        self.weights[name] = Weight(self.weight_count, shape, kind, gain)
        self.weight_count += math.prod(shape)
        return self.weights[name].at

    def _add(self, kind: int, x: Value, y: Value, onto: Value | None, stencil: Stencil | None, own: tuple) -> Value:
        places = NONE, NONE
        if stencil:
            rows = sum(each.outputs + each.inputs * self._training for each in self._stencils)
            first = self._stencils.setdefault(stencil, rows)
            places = first, first + stencil.outputs
        values = y.rows, x.rows, x.width, y.width, x.at, y.at, onto.at if onto else NONE
        self._instructions.append([kind, *values, *own, *places, x.gradient, y.gradient])
        return y


def padded(count: int) -> int:
    """The least width of a value that holds `count` channels."""
    return -(-count // BLOCK) * BLOCK
