"""Fixed changes of scale inside a model, so that it learns on values near one and deals in raw ones."""

from typing import Any, Self

import keras
import numpy as np
from numpy.typing import ArrayLike

from keras_minn._config import decode, encode, serializable

_ROUNDING = 1e-12  # a deviation below this share of the mean is the rounding of values that never vary


class _Scaling(keras.layers.Layer):
    def __init__(self, mean: ArrayLike, scale: ArrayLike, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.mean = np.array(mean, dtype=np.float64)
        self.scale = np.array(scale, dtype=np.float64)
        if not (np.isfinite(self.mean).all() and np.isfinite(self.scale).all() and (self.scale > 0).all()):
            raise ValueError("mean must be finite, and scale finite and positive. Check the data for NaN.")
        self.supports_masking = True

    @classmethod
    def from_data(cls, array: ArrayLike, per_node: bool = False, **kwargs: Any) -> Self:
        """Take each column's mean, and one standard deviation for all columns, from `(samples, width)` data.

        One scale keeps a smooth field smooth. Use `per_node=True` for parameters, whose units differ.
        """
        data = np.asarray(array)
        if data.ndim != 2 or not len(data):
            raise ValueError(f"Expected data of shape (samples, width). Received the shape {data.shape}.")
        mean = data.mean(axis=0, dtype=np.float64)
        variance = data.var(axis=0, dtype=np.float64)
        size = np.abs(mean) if per_node else np.abs(mean).max()
        scale = np.sqrt(variance if per_node else variance.mean())
        varies = scale > _ROUNDING * size
        constant_scale = np.where(size > 0, size, 1.0)
        return cls(mean, np.where(varies, scale, constant_scale), **kwargs)

    def build(self, input_shape: tuple) -> None:
        for values in (self.mean, self.scale):
            if values.size > 1 and values.shape != (input_shape[-1],):
                raise ValueError(
                    f"Layer '{self.name}' has statistics of shape {values.shape} but received the shape "
                    f"{tuple(input_shape)}. Take them from data of that width."
                )

    def _statistics(self) -> tuple[Any, Any]:
        return keras.ops.cast(self.mean, self.compute_dtype), keras.ops.cast(self.scale, self.compute_dtype)

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), **encode({"mean": self.mean, "scale": self.scale})}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**decode(config))


@serializable
class Normalize(_Scaling):
    """`(x - mean) / scale`, for the start of a model. See `from_data`.

    >>> x = np.array([[10.0], [30.0]])
    >>> minn.Normalize.from_data(x)(x).numpy().tolist()
    [[-1.0], [1.0]]
    """

    def call(self, inputs: Any) -> Any:
        mean, scale = self._statistics()
        return (keras.ops.cast(inputs, self.compute_dtype) - mean) / scale


@serializable
class Denormalize(_Scaling):
    """`x * scale + mean`, for the end of a model. See `from_data`.

    >>> minn.Denormalize.from_data([[10.0], [30.0]])(np.ones((1, 1))).numpy().tolist()
    [[30.0]]
    """

    def call(self, inputs: Any) -> Any:
        mean, scale = self._statistics()
        return keras.ops.cast(inputs, self.compute_dtype) * scale + mean
