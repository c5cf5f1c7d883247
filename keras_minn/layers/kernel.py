"""The prediction of a fitted kernel regression."""

from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from keras_minn._config import decode, encode, serializable
from keras_minn.numerics.kernel import kernel_sum


@serializable
class KernelSum(keras.layers.Layer):
    """The layer of `numerics.kernel.kernel_sum`, which runs in float64 whatever the layer's precision."""

    def __init__(self, arrays: dict[str, np.ndarray], correlation: str = "matern 5/2", **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._arrays = tuple((name, np.asarray(array, np.float64)) for name, array in arrays.items())
        self._correlation = correlation

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        y = kernel_sum(tf.cast(inputs, tf.float64), self._correlation, dict(self._arrays), keras.ops)
        return tf.cast(y, self.compute_dtype)

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        return input_shape[0], len(dict(self._arrays)["offset"])

    def get_config(self) -> dict[str, Any]:
        own = {"arrays": dict(self._arrays), "correlation": self._correlation}
        return {**super().get_config(), **encode(own, version=2)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**decode(config))
