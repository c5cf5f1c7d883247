"""The layers that a surrogate in time, or with named outputs, needs beyond the others."""

from itertools import accumulate
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from keras_minn._config import decode, encode, serializable


@serializable
class Unrolled(keras.layers.Layer):
    """The layer of `networks.graph.Unrolled`. It is a loop, unless its steps are `written_out`, as for ONNX."""

    written_out = False

    def __init__(self, step: keras.Model, count: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.step, self.count = step, count

    def call(self, inputs: list[tf.Tensor]) -> tf.Tensor:
        constants, first, loads = inputs

        def advance(state: tf.Tensor, load: tf.Tensor) -> tf.Tensor:
            return tf.ensure_shape(state + self.step(tf.concat([constants, state, load], axis=1)), first.shape)

        if self.written_out:
            _, *later_states = accumulate(tf.split(loads, self.count, axis=1), advance, initial=first)
            return tf.concat(later_states, axis=1)
        by_step = tf.transpose(tf.reshape(loads, [-1, self.count, loads.shape[1] // self.count]), [1, 0, 2])
        states = tf.transpose(tf.scan(advance, by_step, first), [1, 0, 2])
        return tf.reshape(states, [-1, self.count * first.shape[1]])

    def compute_output_shape(self, input_shape: list[tuple]) -> tuple:
        return input_shape[1][0], self.count * input_shape[1][1]

    def get_config(self) -> dict[str, Any]:
        step = keras.saving.serialize_keras_object(self.step)
        return {**super().get_config(), **encode({"count": self.count}, version=2), "step": step}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        rest = decode({key: value for key, value in config.items() if key != "step"})
        return cls(keras.saving.deserialize_keras_object(config["step"]), **rest)


@serializable
class Result(keras.layers.Layer):
    """The layer of `networks.graph.Result`. It gives a run its axis of steps, and stores their `times`."""

    def __init__(self, times: np.ndarray | None = None, span: float | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.times, self.span = times, span

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        return tf.reshape(inputs, [-1, *self.compute_output_shape(inputs.shape)[1:]])

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        samples, width = input_shape
        return (samples, width) if self.times is None else (samples, len(self.times), width // len(self.times))

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), **encode({"times": self.times, "span": self.span}, version=2)}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**decode(config))
