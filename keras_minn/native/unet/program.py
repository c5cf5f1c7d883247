"""A network as a table of steps over flat arrays, which the compiled passes read."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from keras_minn.sparse.stencil import Stencil

MIX, CONVOLVE, RESAMPLE, ACTIVATE = range(4)
TILE = 48  # nodes whose filtered channels are formed at once, to stay in the fastest cache
BLOCK = 16  # channel counts are multiples of this


@dataclass(frozen=True)
class Value:
    """Where an activation and its gradient lie. The network's input has no gradient: -1."""

    rows: int
    width: int
    at: int
    gradient: int


@dataclass(frozen=True)
class Weight:
    at: int
    shape: tuple[int, ...]
    kind: str  # "kernel", "bias" or "node bias"
    gain: float = 0.0  # of the initial values

    def of(self, flat: np.ndarray) -> np.ndarray:
        return flat[self.at : self.at + int(np.prod(self.shape))].reshape(self.shape)


class Program:
    """Each method appends a step and returns its result.

    A sum shares its gradient's memory with the value `onto` which it is added, so that value must not be used by
    any later step.
    """

    def __init__(self, rows: int, width: int) -> None:
        self.weights: dict[str, Weight] = {}
        self.weight_count = self.gradient_count = self.products = 0
        self.input = Value(rows, width, 0, -1)
        self.value_count = rows * width
        self._steps: list[list[int]] = []
        self._matrices = [(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros((0, 4), np.float32))]
        self._places: dict[Stencil, tuple[int, int]] = {}

    def mix(
        self,
        name: str,
        x: Value,
        width: int,
        stencil: Stencil | None = None,
        bias: str | None = "bias",
        onto: Value | None = None,
        gain: float = 1.0,
    ) -> Value:
        """A dense map of each node's channels or, with a stencil, of their filtered values."""
        filters = stencil.size if stencil else 1
        kernel = self._weight(f"{name}/kernel", (filters, x.width, width), "kernel", gain)
        offset, offset_row = -1, 0
        if bias and not onto:
            offset_row = width if bias == "node bias" else 0
            offset = self._weight(f"{name}/bias", (x.rows, width) if offset_row else (width,), bias)
        self.products += x.rows * width * (filters * x.width + (4 * len(stencil.indices) // x.rows if stencil else 0))
        y = self._value(x.rows, width, onto)
        return self._step(CONVOLVE if stencil else MIX, x, y, onto, stencil, filters, kernel, offset, offset_row)

    def resample(self, x: Value, stencil: Stencil, onto: Value | None = None) -> Value:
        return self._step(RESAMPLE, x, self._value(stencil.outputs, x.width, onto), onto, stencil)

    def activate(self, x: Value) -> Value:
        """`x` must have no other use."""
        return self._step(ACTIVATE, x, self._value(x.rows, x.width, x))

    def arrays(self, name: str, flat: np.ndarray) -> list[np.ndarray]:
        """The kernel of the step `name`, and its bias if it has one, as views of a vector of all weights."""
        return [self.weights[key].of(flat) for key in (f"{name}/kernel", f"{name}/bias") if key in self.weights]

    def table(self) -> np.ndarray:
        """The steps. The last column says whether the source's gradient is added to, or written first."""
        written = {self._steps[-1][-1]}
        table = []
        for step in reversed(self._steps):
            d_source, d_target = step[-2:]
            table.append([*step, d_source in written and d_source != d_target])
            written.add(d_source)
        return np.array(table[::-1], np.int64)

    def stencils(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """All stencils as one list of compressed rows, with four values a connection."""
        sizes, columns, values = (np.concatenate(parts) for parts in zip(*self._matrices, strict=True))
        starts = np.concatenate([[0], np.cumsum(sizes)])
        return starts.astype(np.int32), columns.astype(np.int32), values.ravel()

    def _value(self, rows: int, width: int, sharing: Value | None) -> Value:
        value = Value(rows, width, self.value_count, sharing.gradient if sharing else self.gradient_count)
        self.value_count += rows * width
        self.gradient_count += 0 if sharing else rows * width
        return value

    def _weight(self, name: str, shape: tuple[int, ...], kind: str, gain: float = 0.0) -> int:
        self.weights[name] = Weight(self.weight_count, shape, kind, gain)
        self.weight_count += int(np.prod(shape))
        return self.weights[name].at

    def _step(
        self,
        kind: int,
        x: Value,
        y: Value,
        onto: Value | None = None,
        stencil: Stencil | None = None,
        filters: int = 1,
        kernel: int = -1,
        bias: int = -1,
        bias_row: int = 0,
    ) -> Value:
        places = self._place(stencil) if stencil else (-1, -1)
        shape = y.rows, x.rows, x.width, y.width, filters
        addresses = x.at, y.at, onto.at if onto else -1, kernel, bias, bias_row
        self._steps.append([kind, *shape, *addresses, *places, x.gradient, y.gradient])
        return y

    def _place(self, stencil: Stencil) -> tuple[int, int]:
        """The first rows of the stencil and of its transpose."""
        if stencil not in self._places:
            values = np.zeros((len(stencil.indices), 4), np.float32)
            values[:, : stencil.values.shape[1]] = stencil.values
            numbers = np.arange(len(values)), stencil.indices, stencil.indptr
            numbered = sparse.csr_array(numbers, (stencil.outputs, stencil.inputs))
            first = sum(len(sizes) for sizes, _, _ in self._matrices)
            self._matrices += [(np.diff(m.indptr), m.indices, values[m.data]) for m in (numbered, numbered.T.tocsr())]
            self._places[stencil] = first, first + stencil.outputs
        return self._places[stencil]


def padded(count: int) -> int:
    """The least width of a value that holds `count` channels."""
    return -(-count // BLOCK) * BLOCK
