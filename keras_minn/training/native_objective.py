"""Loss and gradient of a whole chain of layers, outside TensorFlow.

The training data is transposed once, into chunks of a few dozen samples with a row per node. Each thread takes
its chunks through every layer, the loss and back while they are in cache, so activation memory does not depend on
the number of samples. Calling kernels layer by layer from TensorFlow would lose that to copies.
Data that streams from disk is transposed anew for each evaluation, a chunk at a time.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from fem.memory import total_memory
from fem.norms import squared_norms
from keras_minn.layers.mesh_informed import MeshInformed
from keras_minn.native import mesh_kernels
from keras_minn.native.mesh_kernels import STEP
from keras_minn.native.stages import DenseStage, MeshStage
from keras_minn.native.team import Team, aligned, one_blas_thread, usable_cores
from keras_minn.native.transpose import by_node
from keras_minn.training.chain import Chain
from keras_minn.training.losses import Target, Weighted, values_of
from keras_minn.training.objective import Objective

MESH_WIDTH = 128  # samples in a chunk
# BLAS rearranges a dense kernel on every call, which wider chunks repay.
DENSE_WIDTH = 256
MOSTLY_DENSE = 0.75  # the share of the weights in dense kernels from which chunks are that wide
MOST_ACTIVATION_BYTES = 1 << 28
# Weights times samples. A thread with less to do than this costs more than it saves.
LEAST_WORK = 4_000_000


@dataclass
class _Chunk:
    """Some samples with a row of `width` places per node, and the share of each in the loss."""

    width: int
    inputs: np.ndarray
    targets: np.ndarray
    shares: np.ndarray


class _Workspace:
    """One thread's activations."""

    def __init__(self, chain: Chain, sizes: list[int], width: int) -> None:
        self.values = [aligned((size + 1) * width, chain.dtype) for size in sizes[1:]]
        self.slopes: dict[int, np.ndarray] = {}
        self.spare = aligned((max(sizes[1:]) + 1) * width, chain.dtype)
        self.biases = [aligned(size, chain.dtype) for size in sizes[1:]]


class NativeObjective(Objective):
    """The loss of a `Chain` by the native kernels. `sizes` and `orders` are those of the input and of every layer."""

    def __init__(self, chain: Chain, x: np.ndarray, y: Target, batch: int | None = None, stream: bool = False) -> None:
        layers = [link.layer for link in chain.links]
        super().__init__([weight for layer in layers for weight in (layer.kernel, layer.bias) if weight is not None])
        self.chain = chain
        self.sizes = [x.shape[1], *(layer.units for layer in layers)]
        samples = min(batch or len(x), len(x))
        self.width = self._chunk_width(layers)
        self.team = Team(self._threads(samples))
        if batch:  # a mini-batch is one chunk of each thread's
            self.width = math.ceil(samples / (self.team.size * STEP)) * STEP
        threads = "1 thread" if self.team.size == 1 else f"{self.team.size} threads"
        self.description = f"native kernels on {threads}"

        self.orders = _orders(layers, self.sizes)
        self.stages: list[MeshStage | DenseStage] = []
        for layer, (inputs, outputs) in zip(layers, pairwise(self.orders), strict=True):
            if isinstance(layer, MeshInformed):
                first = layer is layers[0]
                self.stages.append(MeshStage(layer._pattern, inputs, outputs, first, self.team, chain.dtype))
            else:
                self.stages.append(DenseStage(len(inputs), len(outputs), self.team, chain.dtype))
        self.biases = [aligned(size + 1, chain.dtype) for size in self.sizes[1:]]
        self.workspaces = [_Workspace(chain, self.sizes, self.width) for _ in range(self.team.size)]
        self.fixed_rows, self.fixed_values = _fixed_rows(chain, self.orders[-1])
        self._prepare(x, y, stream)

    def _chunk_width(self, layers: list[Any]) -> int:
        """Return the number of samples that a thread takes through the layers at once."""
        dense = sum(np.prod(layer.kernel.shape) for layer in layers if not isinstance(layer, MeshInformed))
        wanted = DENSE_WIDTH if dense > MOSTLY_DENSE * self.size else MESH_WIDTH
        sample_bytes = 2 * sum(self.sizes) * self.dtype.itemsize
        affordable = MOST_ACTIVATION_BYTES // sample_bytes // STEP * STEP
        return min(wanted, max(affordable, STEP))

    def _threads(self, samples: int) -> int:
        """Return the number of threads that have enough to do, and fit in a quarter of the memory."""
        # Each thread has its own activations and its own copy of the gradient.
        thread_bytes = (2 * sum(self.sizes) * self.width + 2 * self.size) * self.dtype.itemsize
        affordable = total_memory() // 4 // thread_bytes
        worthwhile = min(math.ceil(samples / STEP), samples * self.size // LEAST_WORK)
        return min(usable_cores(), worthwhile, affordable)

    def _prepare(self, x: np.ndarray, target: Target, stream: bool) -> None:
        """Fold the output scaling into the norm and the targets, and transpose the data."""
        chain = self.chain
        y = values_of(target)
        order = self.orders[-1]
        scaling = sparse.diags(np.broadcast_to(chain.after.scale if chain.after else 1.0, len(order)))
        matrix = (scaling @ chain.matrix @ scaling).tocsr()[order][:, order]
        matrix.sort_indices()
        unit = matrix.diagonal().mean()
        self.norm = (
            matrix.indptr.astype(np.int64),
            matrix.indices.astype(np.int32),
            (matrix.data / unit).astype(self.dtype),
            _nodes_needed(matrix),
        )
        shares = np.full(len(y), unit / len(y))
        if chain.relative:
            with np.errstate(divide="ignore"):
                shares /= squared_norms(chain.matrix, y)
        if isinstance(target, Weighted):
            shares[target.weights == 0] = 0  # such a sample's truth may be zero, and its share infinite
            shares *= target.weights
        # Kernels see shares near one, whatever the data's unit. A replica's samples may all weigh nothing.
        self.whole_factor = float(shares.mean()) or 1.0
        with np.errstate(invalid="ignore"):
            shares /= self.whole_factor

        def load(part: slice, width: int) -> _Chunk:
            targets = by_node(y[part], order, width, self.dtype, chain.after)
            weighting = by_node(shares[part, None], np.zeros(1, int), width, self.dtype)
            return _Chunk(width, self._inputs(x[part], width), targets, weighting)

        def fetcher(part: slice, width: int) -> Callable[[], _Chunk]:
            if stream:
                return partial(load, part, width)
            chunk = load(part, width)
            return lambda: chunk

        # For each thread, the functions that return its chunks.
        self.chunks = []
        for member in range(self.team.size):
            self.chunks.append([fetcher(part, width) for part, width in self._parts(len(x), member)])
        self.active = self.chunks
        self.factor = self.whole_factor

    def next_batch(self, rng: np.random.Generator) -> None:
        self.active = [[chunks[rng.integers(len(chunks))]] for chunks in self.chunks]
        self.factor = self.whole_factor * sum(map(len, self.chunks)) / self.team.size

    def _parts(self, samples: int, member: int) -> Iterator[tuple[slice, int]]:
        """Yield the samples of each of a thread's chunks, with the chunk's width."""
        first_step, last_step = self.team.share(math.ceil(samples / STEP), member)
        first = STEP * first_step
        last = STEP * last_step
        for start in range(first, last, self.width):
            width = min(self.width, last - start)
            yield slice(start, start + width), width

    def _inputs(self, x: np.ndarray, width: int) -> np.ndarray:
        return by_node(x, self.orders[0], width, self.dtype, self.chain.before)

    def _by_layer(self, flat: np.ndarray) -> list[tuple[np.ndarray, np.ndarray | None]]:
        """Return views of each layer's kernel and bias in a flat vector."""
        parts = iter(flat[part] for part in self.slices)
        return [(next(parts), next(parts) if link.layer.use_bias else None) for link in self.chain.links]

    def _load(self, weights: np.ndarray) -> None:
        layers = self._by_layer(weights)
        for (_, bias), loaded, order in zip(layers, self.biases, self.orders[1:], strict=True):
            if bias is not None:
                bias.take(order, out=loaded[:-1], mode="clip")

        def load_kernels(member: int) -> None:
            for stage, (kernel, _) in zip(self.stages, layers, strict=True):
                stage.load(kernel, member)

        self.team.run(load_kernels)

    def _forward(self, x: np.ndarray, width: int, work: _Workspace) -> np.ndarray:
        for i, (link, stage) in enumerate(zip(self.chain.links, self.stages, strict=True)):
            stage.forward(x, work.values[i], self.biases[i], width, link.slope)
            x = work.values[i]
            if link.smooth:
                used = x[: self.sizes[i + 1] * width]
                used[:], work.slopes[i] = link.smooth(used)
        return x

    def _backward(self, chunk: _Chunk, member: int, add: bool) -> None:
        work = self.workspaces[member]
        links = self.chain.links
        width = chunk.width
        for i in reversed(range(len(links))):
            upstream = work.values[i]
            x = work.values[i - 1] if i else chunk.inputs
            if links[i].smooth:
                upstream[: len(work.slopes[i])] *= work.slopes[i]
            mesh_kernels.bias_gradient(upstream, width, work.biases[i], add)
            self.stages[i].differentiate(x, upstream, width, member, add)
            if i:
                self.stages[i].backward(upstream, x, work.spare, width, links[i - 1].slope)

    def _sweep(self, member: int) -> float:
        """Take a thread's chunks forward and back, and return their part of the loss."""
        work = self.workspaces[member]
        loss = 0.0
        slope = self.chain.links[-1].slope
        with np.errstate(all="ignore"):  # a trial step may overflow; the line search then steps back
            for number, fetch in enumerate(self.active[member]):
                chunk = fetch()
                y = self._forward(chunk.inputs, chunk.width, work)
                by_row = y[: self.sizes[-1] * chunk.width].reshape(-1, chunk.width)
                by_row[self.fixed_rows] = self.fixed_values
                loss += mesh_kernels.quadratic_loss(
                    *self.norm, chunk.targets, chunk.shares, y, work.spare, chunk.width, slope
                )
                by_row[self.fixed_rows] = 0  # it now holds the gradient, and no weight moves a fixed value
                self._backward(chunk, member, number > 0)
        return loss

    def __call__(self, weights: np.ndarray, gradient: np.ndarray) -> float:
        layers = self._by_layer(gradient)

        def collect(member: int) -> None:
            for stage, (kernel, _) in zip(self.stages, layers, strict=True):
                stage.collect(kernel, member)

        self._load(weights)
        # Our threads fill the cores; BLAS's own would compete with them.
        with one_blas_thread(), np.errstate(all="ignore"):
            loss = self.factor * sum(self.team.run(self._sweep))
            self.team.run(collect)
            for i, (_, bias) in enumerate(layers):
                if bias is not None:
                    bias[self.orders[i + 1]] = sum(work.biases[i] for work in self.workspaces)
            gradient *= self.factor
            return loss + self._penalty(weights, gradient)

    def _penalty(self, weights: np.ndarray, gradient: np.ndarray | None = None) -> float:
        """Return the regularisers' part of the loss, and add their part to `gradient`."""
        penalty = 0.0
        for variable, part in zip(self.variables, self.slices, strict=True):
            if variable.regularizer is not None:
                l1, l2 = (float(getattr(variable.regularizer, name, 0)) for name in ("l1", "l2"))
                w = weights[part]
                penalty += l1 * np.abs(w).sum(dtype=np.float64) + l2 * np.square(w).sum(dtype=np.float64)
                if gradient is not None:
                    gradient[part] += l1 * np.sign(w) + 2 * l2 * w
        return float(penalty)

    def predict(self, weights: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, float]:
        result = np.empty((len(x), self.sizes[-1]), self.dtype)
        where = np.argsort(self.orders[-1])

        def sweep(member: int) -> None:
            for part, width in self._parts(len(x), member):
                y = self._forward(self._inputs(x[part], width), width, self.workspaces[member])
                by_row = y[: len(where) * width].reshape(-1, width)
                out = result[part]
                out[:] = by_row[where].T[: len(out)]

        self._load(weights)
        with one_blas_thread():
            self.team.run(sweep)
        if after := self.chain.after:
            result *= after.scale.astype(self.dtype)
            result += after.mean.astype(self.dtype)
        result[:, list(self.chain.fixed)] = list(self.chain.fixed.values())
        return result, self._penalty(weights)


def _fixed_rows(chain: Chain, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of the last layer that are fixed, and as a column the values that they need before `after`."""
    values = np.full(len(order), np.nan)
    values[list(chain.fixed)] = list(chain.fixed.values())
    if chain.after:
        values = (values - chain.after.mean) / chain.after.scale
    rows = np.flatnonzero(np.isfinite(values[order]))
    return rows, values[order[rows], None]


def _nodes_needed(matrix: sparse.csr_matrix) -> np.ndarray:
    """Return for each row the number of leading nodes that it and the rows before it use. Columns must be sorted."""
    last_entries = np.maximum(matrix.indptr[1:] - 1, 0)
    last_used = np.maximum(matrix.indices[last_entries], np.arange(matrix.shape[0]))
    return np.maximum.accumulate(last_used).astype(np.int64) + 1


def _orders(layers: list[Any], sizes: list[int]) -> list[np.ndarray]:
    """Return the order of each level's rows: spatial, except beside a dense layer, whose kernel fixes it."""
    orders = []
    for size, (before, after) in zip(sizes, pairwise([None, *layers, None]), strict=True):
        beside_dense = any(layer is not None and not isinstance(layer, MeshInformed) for layer in (before, after))
        if beside_dense:
            orders.append(np.arange(size, dtype=np.int32))
        elif before is None:
            orders.append(layers[0]._pattern.input_order)
        else:
            orders.append(before._pattern.output_order)
    return orders
