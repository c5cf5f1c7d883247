"""Translate a frozen model with tf2onnx, after rewriting the operations that it or onnxruntime lacks."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import tensorflow as tf

from .. import __version__
from .frozen import Frozen

OPSET = 17
_LARGEST_FILE = 2**31 - 2**24  # bytes: Protocol Buffers' limit, less room for the operations


def _leaky_relu(op: tf.Operation, x: tf.Tensor) -> tf.Tensor:
    slope = op.get_attr("alpha")
    return tf.nn.leaky_relu(x, slope) if x.dtype == tf.float32 else tf.maximum(x, 0) + slope * tf.minimum(x, 0)


def _erf(op: tf.Operation | None, x: tf.Tensor) -> tf.Tensor:
    return tf.cast(tf.math.erf(tf.cast(x, tf.float32)), x.dtype)


# onnxruntime has the first two in float32 only. Erfc is in the GELU.
_REWRITES: dict[str, Callable[..., tf.Tensor]] = {
    "LeakyRelu": _leaky_relu,
    "Erf": _erf,
    "Erfc": lambda op, x: 1 - _erf(op, x),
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
    names |= {y.name: f"outputs_{k}" if len(outputs) > 1 else "outputs" for k, y in enumerate(outputs)}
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
    model.producer_name, model.producer_version = "keras-minn", __version__
    for end in (*model.graph.input, *model.graph.output):
        for axis in end.type.tensor_type.shape.dim[:1]:
            axis.dim_param = "samples"
    return model.SerializeToString()


@contextmanager
def _quiet() -> Iterator[None]:
    logger = logging.getLogger("tf2onnx")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)
