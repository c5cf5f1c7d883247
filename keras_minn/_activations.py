"""What the initialisers and the fast paths need to know of an activation."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

_SLOPES = {keras.activations.linear: 1.0, keras.activations.relu: 0.0, keras.activations.leaky_relu: 0.2}


def unwrap(activation: Any) -> Any:
    """Return the function inside an `Activation` layer."""
    while type(activation) is keras.layers.Activation:
        activation = activation.activation
    return activation


def exact_slope(activation: Any) -> float | None:
    """Return `a` if the activation is `x` for positive `x` and `a x` otherwise, else None."""
    activation = unwrap(activation)
    if type(activation) is keras.layers.LeakyReLU:
        return float(activation.negative_slope)
    if type(activation) is keras.layers.ReLU and activation.max_value is None and not activation.threshold:
        return float(activation.negative_slope)
    return next((slope for function, slope in _SLOPES.items() if function is activation), None)


def typical_slope(activation: Any) -> float:
    """Return the rise of any activation over (-1, 0) relative to that over (0, 1), between 0 and 1."""
    slope = exact_slope(activation)
    if slope is not None:
        return slope
    activation = unwrap(activation)
    if isinstance(activation, keras.Layer):
        return 0.0  # calling it would build it; Keras's activation layers are rectifiers
    with tf.init_scope():
        values = np.asarray(activation(tf.constant([[-1.0, 0.0, 1.0, 0.0]]))).ravel()
    if len(values) < 3:  # a gated activation halves its inputs
        return 1.0
    below, at_zero, above = values[:3]
    if not above > at_zero:
        return 1.0
    return float(np.clip((at_zero - below) / (above - at_zero), 0, 1))
