"""A fixed function of each value, straight between its knots."""

from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from keras_minn._config import decode, encode, serializable
from keras_minn.numerics.curve import Curve


@serializable
class PiecewiseLinear(keras.layers.Layer):
    """It takes the `values` at the rising `knots`, and goes straight on beyond the first and the last."""

    def __init__(self, knots: np.ndarray, values: np.ndarray, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._curve = Curve(np.asarray(knots, np.float64), np.asarray(values, np.float64))

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        x = tf.cast(inputs, self.compute_dtype)
        offset, slope, bends = self._curve.terms()
        y = slope * x + offset
        for knot, bend in bends:
            y += bend * tf.maximum(x, knot)
        return y

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), **encode({"knots": self._curve.knots, "values": self._curve.values}, 3)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**decode(config))
