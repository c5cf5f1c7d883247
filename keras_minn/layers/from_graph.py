"""A graph as a Keras model of standard operations."""

import random
from typing import Any

import keras
import numpy as np

from keras_minn.layers.affine import Affine
from keras_minn.layers.dirichlet import Dirichlet
from keras_minn.layers.kernel import KernelSum
from keras_minn.layers.logarithm import Logarithm
from keras_minn.layers.mesh_unet import MeshUNet, Rectifier
from keras_minn.layers.normalization import Denormalize, Normalize
from keras_minn.layers.runs import Result, Unrolled
from keras_minn.networks import graph
from keras_minn.networks.network import INPUT, UNet, Weights


def keras_model(last: graph.Operation) -> keras.Model:
    state = random.getstate()  # Keras draws a seed from it for weights that we then replace
    named = {result.name: result for result in graph.results_of(last) if result.name is not None}
    tensors: dict[graph.Operation, Any] = {}
    for operation in graph.in_order(last)[: -1 if named else None]:
        tensors[operation] = _tensor(operation, *(tensors[source] for source in operation.sources))
    random.setstate(state)
    outputs = {name: tensors[result] for name, result in named.items()} or tensors[last]
    return keras.Model(next(iter(tensors.values())), outputs, name="surrogate")


def _tensor(operation: graph.Operation, *sources: Any) -> Any:
    """An operation's result, from new layers that are called on those of its sources."""
    match operation:
        case graph.Input():
            return keras.Input((operation.width,), name="inputs")
        case graph.Logarithm():
            return Logarithm(operation.floors)(*sources)
        case graph.Normalize():
            return Normalize(operation.mean, operation.scale)(*sources)
        case graph.Concatenate():
            return keras.layers.Concatenate()(list(sources))
        case graph.Affine(steps=1):
            return Affine(operation.matrix, operation.offset, operation.centre)(*sources)
        case graph.Affine():
            steps = keras.layers.Reshape((operation.steps, operation.matrix.shape[0]))(*sources)
            return keras.layers.Flatten()(Affine(operation.matrix, operation.offset, operation.centre)(steps))
        case graph.Unrolled():
            return Unrolled(keras_model(operation.step), operation.count)(list(sources))
        case graph.Result():
            return Result(operation.times, operation.span)(*sources)
        case graph.KernelSum():
            return KernelSum(operation.fitted, operation.correlation)(*sources)
        case graph.Fix():
            return Dirichlet(operation.width, operation.values, dofs=operation.dofs)(*sources)
        case graph.Sum():
            offsets = [operation.offset, *np.zeros(len(sources) - 1)]
            terms = [Denormalize(*each)(x) for *each, x in zip(offsets, operation.weights, sources, strict=True)]
            return keras.layers.Add()(terms) if len(terms) > 1 else terms[0]
        case graph.Apply(network=UNet() as network):
            layer = MeshUNet(None, network.filters, network.widths, blocks=network.blocks, _levels=operation.levels)
            y = layer(*sources)
            for name, part in layer.parts.items():
                _assign(part, name, operation.weights)
            return keras.layers.Flatten()(y)
        case graph.Apply():
            return _dense_layers(operation, *sources)
    raise NotImplementedError(type(operation).__name__)


def _dense_layers(operation: graph.Apply, x: Any) -> Any:
    values = {INPUT: x}
    for step in operation.network.steps:
        layer = keras.layers.Dense(step.width, use_bias=bool(step.bias), kernel_initializer="zeros")
        y = layer(values[step.source])
        _assign(layer, step.name, operation.weights)
        y = Rectifier()(y) if step.rectified else y
        values[step.name] = keras.layers.Add()([values[step.onto], y]) if step.onto else y
    return values[step.name]


def _assign(layer: keras.Layer, step: str, weights: Weights) -> None:
    for variable in layer.weights:
        variable.assign(weights[f"{step}/{variable.name}"].reshape(variable.shape))
