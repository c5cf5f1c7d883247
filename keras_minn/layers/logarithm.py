"""The logarithm of those inputs that span orders of magnitude."""

from typing import Any, Self

import keras
import numpy as np

from keras_minn._config import decode, encode, serializable


@serializable
class Logarithm(keras.layers.Layer):
    """`log(max(x, floor))` in each column whose floor is positive. The other columns pass unchanged."""

    def __init__(self, floors: np.ndarray, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.floors = np.asarray(floors, np.float64)

    def call(self, inputs: Any) -> Any:
        # A floor in the other columns too, or their unused logarithms would make the gradient NaN.
        floors = keras.ops.cast(np.where(self.floors > 0, self.floors, 1), inputs.dtype)
        return keras.ops.where(self.floors > 0, keras.ops.log(keras.ops.maximum(inputs, floors)), inputs)

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), **encode({"floors": self.floors})}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**decode(config))
