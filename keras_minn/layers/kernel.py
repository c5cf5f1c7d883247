"""The prediction of a fitted kernel regression."""

from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from keras_minn._config import decode, encode, serializable


@serializable
class KernelSum(keras.layers.Layer):
    """`matern(|x * rates - centres|) @ amounts + x @ slopes + offset`, with the Matern function of order 5/2.

    The terms nearly cancel, so the sum is taken in float64.
    """

    def __init__(self, arrays: dict[str, np.ndarray], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._arrays = tuple((name, np.asarray(array, np.float64)) for name, array in arrays.items())

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        fitted, x = dict(self._arrays), tf.cast(inputs, tf.float64)
        z, centres = x * fitted["rates"], fitted["centres"]
        squares = tf.reduce_sum(z * z, 1, keepdims=True) + (centres**2).sum(axis=1) + z @ (-2 * centres.T)
        r = tf.sqrt(tf.maximum(squares, np.float64(1e-30)))  # the root has no slope at 0
        y = (1 + r + r * r / 3) * tf.exp(-r) @ fitted["amounts"] + x @ fitted["slopes"] + fitted["offset"]
        return tf.cast(y, self.compute_dtype)

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        return input_shape[0], len(dict(self._arrays)["offset"])

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), **encode({"arrays": dict(self._arrays)})}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**decode(config))
