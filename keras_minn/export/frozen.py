"""A model reduced to the operations that depend on its inputs.

All else is computed once, here. Above all that is the layout of the weights in tiles, which costs more than
the prediction of one sample. Both exports are made from what is left.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from ..checkpoint import fingerprint
from ..layers.runs import Result, Unrolled
from ..sparse.reference import SparseProduct
from ..sparse.tiles import TileProduct

_READS = {"ReadVariableOp", "ResourceGather", "ResourceGatherNd"}  # stateful, but only while training
_CALLS = {"PartitionedCall", "StatefulPartitionedCall", "If", "StatelessIf", "While", "StatelessWhile"}
_PYTHON = {"PyFunc", "PyFuncStateless", "EagerPyFunc"}


class NotFreezable(ValueError):
    """The model has a loop, a branch or a nested function, which only Keras's own export can write."""


class Frozen:
    """A model's prediction as `steps` on its inputs and on `constants`. Calling it builds them in the current graph.

    `specs` describes the inputs: one is named ``inputs``, and several have their names in the model. `names` are
    those of a surrogate's named outputs. A stepping network is a loop, unless it is `written_out`.
    """

    def __init__(self, model: keras.Model, written_out: bool = False) -> None:
        self.specs = input_specs(model)
        self.names = _output_names(model)
        names: list[str] = []

        def trace(*inputs: tf.Tensor) -> list[tf.Tensor]:
            results = keras.tree.flatten(call(model, inputs))
            self._sources = [x.name for x in inputs]
            self._results = [_origin(y).name for y in results]
            self.steps, fixed = _divide(inputs, results)
            names[:] = fixed
            return list(fixed.values())

        with _in_tiles(model), _written_out(model, written_out):
            function = tf.function(trace, input_signature=self.specs, autograph=False).get_concrete_function()
        with without_tf32():
            values = function(*(tf.zeros([1, *spec.shape[1:]], spec.dtype) for spec in self.specs))
        # Equal constants become one: steps that are written out repeat them all.
        firsts: dict[str, str] = {}
        arrays = {name: np.asarray(value) for name, value in zip(names, values, strict=True)}
        self._same = {name: firsts.setdefault(fingerprint(str(x.shape), x), name) for name, x in arrays.items()}
        self.constants = {name: arrays[name] for name in firsts.values()}
        self._graph = function.graph

    def __call__(
        self,
        inputs: Sequence[tf.Tensor],
        stored: Mapping[str, tf.Tensor] | None = None,
        rewrites: Mapping[str, Callable[..., tf.Tensor]] | None = None,
    ) -> list[tf.Tensor]:
        """Build the steps on these `inputs`, and return the outputs.

        `stored` stands in for some constants. `rewrites` builds some types of operation in another way.
        """
        stored = stored or {}
        rewrites = rewrites or {}
        graph = inputs[0].graph
        made = dict(zip(self._sources, inputs, strict=True))
        for name, value in self.constants.items():
            made[name] = tf.convert_to_tensor(stored.get(name, value))
        made |= {name: made[first] for name, first in self._same.items()}
        for op in self.steps:
            arguments = [made[_origin(x).name] for x in op.inputs]
            if op.type in rewrites:
                outputs = [rewrites[op.type](op, *arguments)]
            else:
                attrs = {key: value for key, value in op.node_def.attr.items() if not key.startswith("_")}
                outputs = graph.create_op(op.type, arguments, [y.dtype for y in op.outputs], attrs=attrs).outputs
            for old, new in zip(op.outputs, outputs, strict=True):
                new.set_shape(old.shape)
                made[old.name] = new
        return [made[name] for name in self._results]


@contextmanager
def without_tf32() -> Iterator[None]:
    """Multiply in full single precision for a while. By default, recent GPUs keep only three digits of each factor."""
    was_on = tf.config.experimental.tensor_float_32_execution_enabled()
    tf.config.experimental.enable_tensor_float_32_execution(False)
    try:
        yield
    finally:
        tf.config.experimental.enable_tensor_float_32_execution(was_on)


def call(model: keras.Model, inputs: Sequence[Any]) -> Any:
    """The model's prediction for a flat list of its inputs."""
    packed = inputs[0] if len(inputs) == 1 else keras.tree.pack_sequence_as(model.input, inputs)
    return model(packed, training=False)


def input_specs(model: keras.Model) -> list[tf.TensorSpec]:
    """The shape, the type and the exported name of each of the model's inputs."""
    if not isinstance(model, keras.Model):
        raise TypeError(f"Expected a Keras model; received {type(model).__name__}.")
    inputs = getattr(model, "inputs", None)
    if not inputs or any(None in x.shape[1:] for x in inputs):
        raise ValueError(
            f"The shape of the inputs of model '{model.name}' is not known. "
            "Export keras.Sequential([keras.Input((width,)), model])."
        )
    return [tf.TensorSpec((None, *x.shape[1:]), x.dtype, x.name if len(inputs) > 1 else "inputs") for x in inputs]


def _output_names(model: keras.Model) -> list[str]:
    """The names of a surrogate's named outputs, in the order in which Keras flattens them. Other models have none."""
    is_surrogate = any(isinstance(layer, Result) for layer in model.layers)
    if is_surrogate and isinstance(getattr(model, "output", None), dict):
        return sorted(model.output)
    return []


def _origin(tensor: tf.Tensor) -> tf.Tensor:
    """Look through copies. A custom gradient is one, of the weights and the inputs together."""
    while tensor.op.type in ("Identity", "IdentityN"):
        tensor = tensor.op.inputs[tensor.value_index]
    return tensor


def _divide(
    inputs: Sequence[tf.Tensor], results: Sequence[tf.Tensor]
) -> tuple[list[tf.Operation], dict[str, tf.Tensor]]:
    """The operations that lead from `inputs` to `results`, in order, and the other tensors that those use."""
    operations = inputs[0].graph.get_operations()
    sources = {x.op for x in inputs}
    varying = set(sources)
    for op in operations:
        has_state = op.op_def.is_stateful and op.type not in _READS
        if has_state or any(_origin(x).op in varying for x in op.inputs):
            varying.add(op)

    used = {y.name: y for y in map(_origin, results)}
    steps = []
    for op in reversed(operations):
        if op in varying and op not in sources and any(y.name in used for y in op.outputs):
            _check_exportable(op)
            steps.append(op)
            used |= {x.name: x for x in map(_origin, op.inputs)}
    return steps[::-1], {name: tensor for name, tensor in used.items() if tensor.op not in varying}


def _check_exportable(op: tf.Operation) -> None:
    if op.type in _PYTHON:
        raise ValueError(f"Cannot export '{op.name}', which calls Python. Write it in TensorFlow operations.")
    if op.type in _CALLS or any(x.dtype == tf.resource for x in op.inputs):
        raise NotFreezable(
            f"Cannot export '{op.name}', a {op.type} operation. Write that layer with no tf.function, "
            "tf.cond or tf.while_loop, or use model.export."
        )


@contextmanager
def _written_out(model: keras.Model, wanted: bool) -> Iterator[None]:
    """If `wanted`, have stepping networks repeat their operations for each step for a while, in place of a loop."""
    layers = [layer for layer in model._flatten_layers() if isinstance(layer, Unrolled)]
    try:
        for layer in layers:
            layer.written_out = wanted
        yield
    finally:
        for layer in layers:
            layer.written_out = False


@contextmanager
def _in_tiles(model: keras.Model) -> Iterator[None]:
    """Have layers of the `tf.sparse` back end multiply by tiles for a while: ONNX has no sparse product."""
    layers = [layer for layer in model._flatten_layers() if isinstance(getattr(layer, "_product", None), SparseProduct)]
    products = [layer._product for layer in layers]
    try:
        for layer in layers:
            layer._product = TileProduct(layer._product.pattern)
        yield
    finally:
        for layer, product in zip(layers, products, strict=True):
            layer._product = product
