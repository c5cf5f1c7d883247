"""A graph as a Keras model of standard operations."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import keras
import numpy as np

from keras_minn.domain.pattern import Pattern
from keras_minn.layers.affine import Affine
from keras_minn.layers.dirichlet import Dirichlet
from keras_minn.layers.kernel import KernelSum
from keras_minn.layers.logarithm import Logarithm
from keras_minn.layers.mesh_informed import MeshInformed
from keras_minn.layers.mesh_unet import MeshUNet, Rectifier
from keras_minn.layers.normalization import Denormalize, Normalize
from keras_minn.layers.piecewise import PiecewiseLinear
from keras_minn.layers.runs import Result, Unrolled
from keras_minn.layers.transforms import Clip, Exponential
from keras_minn.networks import graph
from keras_minn.networks.network import INPUT, UNet, Weights


@contextmanager
def _full_precision() -> Iterator[None]:
    """Layers made meanwhile ignore a global policy of half precision, in which the model is not the one scored."""
    policy = keras.config.dtype_policy()
    keras.config.set_dtype_policy("float64" if policy.name == "float64" else "float32")
    try:
        yield
    finally:
        keras.config.set_dtype_policy(policy)


@_full_precision()
def keras_model(last: graph.Operation) -> keras.Model:
    """Return the model of the graph that ends in `last`. Named results become a dict of outputs."""
    named = {result.name: result for result in graph.results_of(last) if result.name is not None}
    operations = graph.in_order(last)
    if named:
        operations = operations[:-1]  # the last one only joins the results
    state = random.getstate()  # Keras draws a seed from it for weights that we then replace
    tensors: dict[graph.Operation, Any] = {}
    for operation in operations:
        tensors[operation] = _tensor(operation, *(tensors[source] for source in operation.sources))
    random.setstate(state)
    outputs = {name: tensors[result] for name, result in named.items()} if named else tensors[last]
    return keras.Model(tensors[operations[0]], outputs, name="surrogate")


def _tensor(operation: graph.Operation, *sources: Any) -> Any:
    """Return an operation's result, from new layers that are called on those of its sources."""
    match operation:
        case graph.Input():
            return keras.Input((operation.width,), dtype=keras.config.dtype_policy().compute_dtype, name="inputs")
        case graph.Logarithm():
            return Logarithm(operation.floors)(*sources)
        case graph.Normalize():
            return Normalize(operation.mean, operation.scale)(*sources)
        case graph.Clip():
            return Clip(operation.low, operation.high)(*sources)
        case graph.Exponential():
            return Exponential(operation.sign)(*sources)
        case graph.Product():
            return keras.layers.Multiply()(list(sources))
        case graph.Concatenate():
            return keras.layers.Concatenate()(list(sources))
        case graph.Affine(steps=1):
            return Affine(operation.matrix, operation.offset, operation.centre)(*sources)
        case graph.Affine():
            steps = keras.layers.Reshape((operation.steps, operation.matrix.shape[0]))(*sources)
            return keras.layers.Flatten()(Affine(operation.matrix, operation.offset, operation.centre)(steps))
        case graph.MeshInformed():
            return _mesh_informed(operation)(*sources)
        case graph.PiecewiseLinear():
            return PiecewiseLinear(operation.knots, operation.values)(*sources)
        case graph.Unrolled():
            return Unrolled(keras_model(operation.step), operation.count)(list(sources))
        case graph.Result():
            return Result(operation.times, operation.span)(*sources)
        case graph.KernelSum():
            return KernelSum(operation.fitted, operation.correlation)(*sources)
        case graph.Fix():
            return Dirichlet(operation.width, operation.values, dofs=operation.dofs)(*sources)
        case graph.Sum():
            return _weighted_sum(operation, sources)
        case graph.Apply(network=UNet() as network):
            given: dict[str, Any] = {"_levels": operation.levels, "_lift_bias": network.lift_bias}
            layer = MeshUNet(None, network.filters, network.widths, blocks=network.blocks, **given)
            y = layer(*sources)
            for name, part in layer.parts.items():
                _assign(part, name, operation.weights)
            return keras.layers.Flatten()(y)
        case graph.Apply():
            return _dense_layers(operation, *sources)
    raise NotImplementedError(type(operation).__name__)


def _weighted_sum(operation: graph.Sum, sources: tuple[Any, ...]) -> Any:
    offsets = [operation.offset, *np.zeros(len(sources) - 1)]  # the first term carries it
    terms = []
    for offset, weight, x in zip(offsets, operation.weights, sources, strict=True):
        terms.append(Denormalize(offset, weight)(x))
    return keras.layers.Add()(terms) if len(terms) > 1 else terms[0]


def _mesh_informed(operation: graph.MeshInformed) -> MeshInformed:
    """The layer with the operation's connections and weights. Its support is the longest connection."""
    matrix = operation.matrix.sorted_indices()
    inputs, outputs = operation.input_nodes, operation.output_nodes
    pattern = Pattern(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32), inputs, outputs)
    longest = np.linalg.norm(inputs[pattern.indices] - outputs[pattern.rows()], axis=1).max()
    layer = MeshInformed(inputs, outputs, longest or 1.0, kernel_initializer="zeros", _pattern=pattern)
    layer.build((None, len(inputs)))
    layer.set_weights([matrix.data, operation.offset])
    return layer


def _dense_layers(operation: graph.Apply, x: Any) -> Any:
    values = {INPUT: x}
    for step in operation.network.steps:
        layer = keras.layers.Dense(step.width, use_bias=bool(step.bias), kernel_initializer="zeros")
        y = layer(values[step.source])
        _assign(layer, step.name, operation.weights)
        if step.rectified:
            y = Rectifier()(y)
        if step.onto:
            y = keras.layers.Add()([values[step.onto], y])
        values[step.name] = y
    return values[step.name]


def _assign(layer: keras.Layer, step: str, weights: Weights) -> None:
    for variable in layer.weights:
        variable.assign(weights[f"{step}/{variable.name}"].reshape(variable.shape))
