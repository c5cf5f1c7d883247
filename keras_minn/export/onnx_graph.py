"""Translate a frozen model with tf2onnx, after rewriting the operations that it or onnxruntime lacks."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import metadata

import tensorflow as tf

from .frozen import Frozen

OPSET = 17
_LARGEST_FILE = 2**31 - 2**24  # bytes: Protocol Buffers' limit, less room for the operations


def _leaky_relu(op: tf.Operation, x: tf.Tensor) -> tf.Tensor:
    slope = op.get_attr("alpha")
    return tf.nn.leaky_relu(x, slope) if x.dtype == tf.float32 else tf.maximum(x, 0) + slope * tf.minimum(x, 0)


def _in_float32(function: Callable[[tf.Tensor], tf.Tensor]) -> Callable[..., tf.Tensor]:
    return lambda op, x: tf.cast(function(tf.cast(x, tf.float32)), x.dtype)


# onnxruntime has these activations in float32 only, and no Erfc, which is in the GELU.
_REWRITES: dict[str, Callable[..., tf.Tensor]] = {
    "LeakyRelu": _leaky_relu,
    "Elu": _in_float32(tf.nn.elu),
    "Selu": _in_float32(tf.nn.selu),
    "Softplus": _in_float32(tf.nn.softplus),
    "Softsign": _in_float32(tf.nn.softsign),
    "Erf": _in_float32(tf.math.erf),
    "Erfc": _in_float32(lambda x: 1 - tf.math.erf(x)),
}


def convert(frozen: Frozen) -> bytes:
    """The contents of an ONNX file."""
    from tf2onnx import optimizer, tfonnx

    size = sum(value.nbytes for value in frozen.constants.values())
    if size > _LARGEST_FILE:
        raise ValueError(f"The model takes {size / 1e9:.1f} GB, and an ONNX file holds 2 GB. Use the SavedModel.")
    with tf.Graph().as_default() as graph:
        inputs = [tf.compat.v1.placeholder(spec.dtype, spec.shape) for spec in frozen.specs]
        outputs = [tf.identity(y) for y in frozen(inputs, rewrites=_REWRITES)]
    names = {x.name: spec.name for x, spec in zip(inputs, frozen.specs, strict=True)}
    if taken := set(frozen.names) & set(names.values()):
        raise ValueError(f"An output is named {taken.pop()!r}, as the file's input must be. Train with another name.")
    numbered = ["outputs"] if len(outputs) == 1 else [f"outputs_{k}" for k in range(len(outputs))]
    given = frozen.names or numbered
    names |= {y.name: name for y, name in zip(outputs, given, strict=True)}
    with _quiet():
        translated = tfonnx.process_tf_graph(
            graph,
            continue_on_error=True,  # onnxruntime names what is left over
            opset=OPSET,
            input_names=[x.name for x in inputs],
            output_names=[y.name for y in outputs],
            tensors_to_rename=names,
        )
        model = optimizer.optimize_graph(translated).make_model("A keras-minn surrogate")
    model.producer_name = "keras-minn"
    model.producer_version = metadata.version("keras-minn")
    for end in (*model.graph.input, *model.graph.output):
        for axis in end.type.tensor_type.shape.dim[:1]:
            axis.dim_param = "samples"
    return model.SerializeToString()


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence tf2onnx. It also writes to the root logger, which would give that a handler for good."""

    def foreign(record: logging.LogRecord) -> bool:
        return "tf2onnx" not in record.pathname

    root = logging.getLogger()
    own = logging.getLogger("tf2onnx")
    nowhere = logging.NullHandler()
    level = own.level
    own.setLevel(logging.CRITICAL)
    root.addFilter(foreign)
    root.addHandler(nowhere)
    try:
        yield
    finally:
        root.removeHandler(nowhere)
        root.removeFilter(foreign)
        own.setLevel(level)
