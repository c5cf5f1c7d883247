"""Run a graph with NumPy and the compiled kernels. Only a graph that holds a network needs Numba."""

import math
from collections.abc import Callable
from functools import singledispatch
from typing import Any

import numpy as np
from scipy import sparse

from keras_minn import native
from keras_minn.native.program import BLOCK, Program
from keras_minn.native.team import Team, one_blas_thread, usable_cores
from keras_minn.networks import graph
from keras_minn.networks.folding import folded
from keras_minn.numerics.curve import Curve
from keras_minn.numerics.kernel import kernel_sum

_CHUNK_VALUES = 4_000_000  # in the widest result of a chunk: 16 MB
_CHUNK_SAMPLES = 256  # enough to repay the packing of a dense matrix by BLAS
_LEAST_WORK = 100_000  # values; a thread with fewer costs more than it saves


class Predictor:
    """Calling it maps float32 rows of inputs to what the Keras model gives. Several threads may do so at once.

    To `fold` the graph takes milliseconds, which only many samples repay.
    """

    def __init__(self, last: graph.Operation, fold: bool = True) -> None:
        self.graph = last
        self.results = graph.results_of(last)
        ends = [result.sources[0] for result in graph.results_of(folded(last) if fold else last)]
        operations = graph.in_order(graph.Concatenate(tuple(ends)))[:-1]
        self.widths = operations[0].width, last.width
        places = {operation: k for k, operation in enumerate(operations)}
        self._steps = [(_function(each), [places[source] for source in each.sources]) for each in operations[1:]]
        self._ends = [places[end] for end in ends]
        self._widest = max(each.width for each in operations)
        self._on_mesh = any(network.levels for network in graph.networks_of(last))

    def __reduce__(self) -> tuple:
        return Predictor, (self.graph,)

    def __call__(self, inputs: np.ndarray) -> np.ndarray | dict[str | None, np.ndarray]:
        named = self.by_name(inputs)
        return named.get(None, named)

    def by_name(self, inputs: np.ndarray) -> dict[str | None, np.ndarray]:
        """The results as a dict, in which a lone one has no name."""
        count = len(inputs)
        outputs = [np.empty((count, result.width), np.float32) for result in self.results]
        threads = self._threads(count)
        size = self._chunk_size(count, threads)
        starts = iter(range(0, count, size))

        def work(_: int) -> None:
            with np.errstate(all="ignore"):  # callers check the outputs
                try:
                    for start in starts:
                        for whole, chunk in zip(outputs, self.run(inputs[start : start + size]), strict=True):
                            whole[start : start + size] = chunk
                finally:
                    list(starts)  # after an error or Ctrl-C, leave the other threads nothing to do

        if threads == 1:
            work(0)
        else:
            with one_blas_thread():
                Team(threads).run(work)
        return {each.name: y.reshape(count, *each.shape) for each, y in zip(self.results, outputs, strict=True)}

    def _threads(self, count: int) -> int:
        """As many as have enough to do with so many samples."""
        worthwhile = count if self._on_mesh else min(count // BLOCK, count * self._widest // _LEAST_WORK)
        return min(usable_cores(), worthwhile) if worthwhile > 1 else 1

    def _chunk_size(self, count: int, threads: int) -> int:
        most = BLOCK if self._on_mesh else _CHUNK_SAMPLES
        return max(1, min(most, _CHUNK_VALUES // self._widest, math.ceil(count / threads)))

    def run(self, inputs: np.ndarray) -> list[np.ndarray]:
        """The rows of each result, at once and in this thread."""
        values = [np.require(inputs, np.float32, ["C", "W"])]
        for function, sources in self._steps:
            values.append(function(*(values[k] for k in sources)))
        return [values[k] for k in self._ends]


@singledispatch
def _function(operation: graph.Operation) -> Callable[..., np.ndarray]:
    """What computes an operation from the results of its sources."""
    raise NotImplementedError(type(operation).__name__)


@_function.register
def _logarithm(operation: graph.Logarithm) -> Callable:
    floors = operation.floors.astype(np.float32)
    taken = operation.floors > 0
    return lambda x: np.where(taken, np.log(np.maximum(x, floors)), x)


@_function.register
def _normalize(operation: graph.Normalize) -> Callable:
    mean = operation.mean.astype(np.float32)
    scale = operation.scale.astype(np.float32)
    return lambda x: (x - mean) / scale


@_function.register
def _concatenate(operation: graph.Concatenate) -> Callable:
    return lambda *parts: np.hstack(parts)


@_function.register
def _sum(operation: graph.Sum) -> Callable:
    weights = operation.weights.astype(np.float32)
    offset = np.asarray(operation.offset, np.float32)

    def add(*terms: np.ndarray) -> np.ndarray:
        total = terms[0] * weights[0] + offset
        for weight, term in zip(weights[1:], terms[1:], strict=True):
            total += term if weight == 1 else weight * term
        return total

    return add


@_function.register
def _fix(operation: graph.Fix) -> Callable:
    def fix(x: np.ndarray) -> np.ndarray:
        x[:, operation.dofs] = operation.values  # in place: nothing else uses its source
        return x

    return fix


@_function.register
def _clip(operation: graph.Clip) -> Callable:
    low = np.asarray(operation.low, np.float32)
    high = np.asarray(operation.high, np.float32)
    has_low = np.isfinite(low).any()
    has_high = np.isfinite(high).any()

    def clip(x: np.ndarray) -> np.ndarray:
        # In place, here and in the next two: nothing else uses their sources.
        if has_low:
            np.maximum(x, low, out=x)
        if has_high:
            np.minimum(x, high, out=x)
        return x

    return clip


@_function.register
def _exponential(operation: graph.Exponential) -> Callable:
    def exponential(x: np.ndarray) -> np.ndarray:
        np.exp(x, out=x)
        return x if operation.sign > 0 else np.negative(x, out=x)

    return exponential


@_function.register
def _product_by_row(operation: graph.Product) -> Callable:
    return lambda x, factors: np.multiply(x, factors, out=x)


@_function.register
def _kernel_sum(operation: graph.KernelSum) -> Callable:
    return lambda x: kernel_sum(x.astype(np.float64), operation.correlation, operation.fitted).astype(np.float32)


@_function.register
def _affine(operation: graph.Affine) -> Callable:
    centre = np.asarray(operation.centre, np.float32)
    offset = np.asarray(operation.offset, np.float32)
    centred = centre.any()
    shifted = offset.any()
    product = _product(operation.matrix)

    def affine(x: np.ndarray) -> np.ndarray:
        steps = x.reshape(len(x) * operation.steps, -1)
        y = product(steps - centre if centred else steps)
        return (np.add(y, offset, out=y) if shifted else y).reshape(len(x), -1)

    return affine


@_function.register
def _mesh_informed(operation: graph.MeshInformed) -> Callable:
    return _affine(graph.Affine(operation.sources, operation.matrix, operation.offset))


@_function.register
def _piecewise_linear(operation: graph.PiecewiseLinear) -> Callable:
    return Curve(operation.knots, operation.values)


def _product(matrix: Any) -> Callable[[np.ndarray], np.ndarray]:
    """What multiplies rows by a dense or sparse matrix. Without Numba, SciPy takes the sparse ones."""
    if not sparse.issparse(matrix):
        dense = np.ascontiguousarray(matrix, np.float32)
        return lambda x: x @ dense
    transposed = sparse.csr_array(matrix.T, dtype=np.float32)
    if native.unavailable():
        return lambda x: np.ascontiguousarray((transposed @ x.T).T)
    from keras_minn.native.sparse_rows import SparseRows  # importing it compiles

    return SparseRows(transposed)


@_function.register
def _unrolled(operation: graph.Unrolled) -> Callable:
    step = Predictor(operation.step)

    def unrolled(constants: np.ndarray, state: np.ndarray, loads: np.ndarray) -> np.ndarray:
        states = np.empty((len(state), operation.count, state.shape[1]), np.float32)
        for k, load in enumerate(np.split(loads, operation.count, axis=1)):
            states[:, k] = state = state + step.run(np.hstack([constants, state, load]))[0]
        return states.reshape(len(state), -1)

    return unrolled


@_function.register
def _apply(operation: graph.Apply) -> Callable:
    from keras_minn.native.forward import predict  # importing it compiles

    program = Program(operation.network, operation.levels, training=False)
    fixed = program.table(), *program.stencils(), program.pack(operation.weights)
    place = program.output.at, program.output.width, operation.network.filters
    idle: list[tuple[np.ndarray, ...]] = []  # working memory that no thread holds; `pop` and `append` are atomic

    def apply(x: np.ndarray) -> np.ndarray:
        try:
            memory = idle.pop()
        except IndexError:
            memory = program.memory()
        y = np.empty((len(x), operation.width), np.float32)
        predict(*fixed, *memory, x, y, *place)
        idle.append(memory)
        return y

    return apply
