"""The layers that turn what a surrogate learns of an output back into the output."""

from typing import Any, Self

import keras
import numpy as np

from keras_minn._config import decode, encode, serializable


@serializable
class Clip(keras.layers.Layer):
    """`networks.graph.Clip`."""

    def __init__(self, low: Any, high: Any, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.low = np.asarray(low, np.float64)
        self.high = np.asarray(high, np.float64)

    def call(self, inputs: Any) -> Any:
        if np.isfinite(self.low).any():
            inputs = keras.ops.maximum(inputs, keras.ops.cast(self.low, inputs.dtype))
        if np.isfinite(self.high).any():
            inputs = keras.ops.minimum(inputs, keras.ops.cast(self.high, inputs.dtype))
        return inputs

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), **encode({"low": self.low, "high": self.high}, version=3)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**decode(config))


@serializable
class Exponential(keras.layers.Layer):
    """`networks.graph.Exponential`."""

    def __init__(self, sign: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.sign = float(sign)

    def call(self, inputs: Any) -> Any:
        return self.sign * keras.ops.exp(inputs)

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), **encode({"sign": self.sign}, version=3)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**decode(config))
