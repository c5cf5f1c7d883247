"""Run a graph with NumPy and the compiled kernels. Only a graph that holds a network needs Numba."""

from collections.abc import Callable
from functools import partial, singledispatch
from typing import Any

import numpy as np
from scipy import sparse

from keras_minn.native.program import BLOCK, Program
from keras_minn.native.team import Team, one_blas_thread, usable_cores
from keras_minn.networks import graph
from keras_minn.networks.folding import folded
from keras_minn.numerics.kernel import kernel_sum

_CHUNK_VALUES = 4_000_000  # in the widest result of a chunk: 16 MB
_CHUNK_SAMPLES = 256  # enough to repay the packing of a dense matrix by BLAS
_LEAST_WORK = 100_000  # values; a thread with fewer costs more than it saves


class Predictor:
    """Calling it maps float32 rows of inputs to what the Keras model gives. Several threads may do so at once."""

    def __init__(self, last: graph.Operation) -> None:
        self.graph = last
        self.results = graph.results_of(last)
        ends = [result.sources[0] for result in graph.results_of(folded(last))]
        operations = graph.in_order(graph.Concatenate(tuple(ends)))[:-1]
        self.widths = operations[0].width, last.width
        places = {operation: k for k, operation in enumerate(operations)}
        self._steps = [(_function(each), [places[source] for source in each.sources]) for each in operations[1:]]
        self._ends = [places[end] for end in ends]
        self._widest = max(each.width for each in operations)
        self._on_mesh = any(network.levels for network in graph.networks_of(last))

    def __reduce__(self) -> tuple:
        return Predictor, (self.graph,)

    def __call__(self, inputs: np.ndarray) -> Any:
        count, outputs = len(inputs), [np.empty((len(inputs), result.width), np.float32) for result in self.results]
        worthwhile = count if self._on_mesh else min(count // BLOCK, count * self._widest // _LEAST_WORK)
        threads = min(usable_cores(), worthwhile) if worthwhile > 1 else 1
        most = BLOCK if self._on_mesh else _CHUNK_SAMPLES
        size = max(1, min(most, _CHUNK_VALUES // self._widest, -(-count // threads)))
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
        named = {each.name: y.reshape(count, *each.shape) for each, y in zip(self.results, outputs, strict=True)}
        return named.get(None, named)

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
    floors, taken = operation.floors.astype(np.float32), operation.floors > 0
    return lambda x: np.where(taken, np.log(np.maximum(x, floors)), x)


@_function.register
def _normalize(operation: graph.Normalize) -> Callable:
    mean, scale = operation.mean.astype(np.float32), operation.scale.astype(np.float32)
    return lambda x: (x - mean) / scale


@_function.register
def _concatenate(operation: graph.Concatenate) -> Callable:
    return lambda *parts: np.hstack(parts)


@_function.register
def _sum(operation: graph.Sum) -> Callable:
    weights, offset = operation.weights.astype(np.float32), np.asarray(operation.offset, np.float32)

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
def _kernel_sum(operation: graph.KernelSum) -> Callable:
    return lambda x: kernel_sum(x.astype(np.float64), operation.correlation, operation.fitted).astype(np.float32)


@_function.register
def _affine(operation: graph.Affine) -> Callable:
    centre, offset = (np.asarray(array, np.float32) for array in (operation.centre, operation.offset))
    centred, shifted = centre.any(), offset.any()
    product: Callable[[np.ndarray], Any]
    if operation.sparse:
        from keras_minn.native.sparse_rows import SparseRows  # importing it compiles

        product = SparseRows(sparse.csr_array(operation.matrix.T))
    else:
        product = partial(_dense_product, np.ascontiguousarray(operation.matrix, np.float32))

    def affine(x: np.ndarray) -> np.ndarray:
        steps = x.reshape(len(x) * operation.steps, -1)
        y = product(steps - centre if centred else steps)
        return (np.add(y, offset, out=y) if shifted else y).reshape(len(x), -1)

    return affine


def _dense_product(matrix: np.ndarray, x: np.ndarray) -> np.ndarray:
    return x @ matrix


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
