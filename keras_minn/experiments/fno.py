"""The Fourier neural operator (Li et al., 2021), on a regular grid in one or two dimensions."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from .._config import decode, encode, serializable
from ..layers.normalization import Denormalize, Normalize
from ._dense import SLOPE, draw_seed, hidden_dense
from .spectral import SpectralConvolution

CONFIGURATIONS: dict[str, dict[str, Any]] = {
    "darcy": {"depth": 4, "channels": 32, "modes": 12, "head": 128},
    "kuramoto": {"depth": 3, "channels": 32, "modes": 12, "hidden": (500, 500)},
    "advection": {"depth": 2, "channels": 64, "modes": 16, "hidden": (100,)},
}
# Variances of the first weights, relative to those that keep a value's size.
_COORDINATE_VARIANCE = 0.3
_SPECTRAL_VARIANCE = 0.05  # so that each layer starts near its pointwise part


def build_fno(
    inputs: np.ndarray,
    outputs: np.ndarray,
    shape: Sequence[int],
    *,
    depth: int,
    channels: int,
    modes: int,
    head: int = 0,
    hidden: Sequence[int] = (),
    seed: int = 0,
) -> keras.Sequential:
    """Build an untrained FNO from flat raw inputs to flat raw outputs, which are a flattened array of `shape`.

    The training `inputs` and `outputs` give the normalisation. With `hidden`, the inputs are plain
    parameters, which dense layers of these widths and one more take to the grid; without, they lie on it.
    """
    nodes = math.prod(shape)
    if outputs.shape[1] != nodes or not (hidden or inputs.shape[1] == nodes):
        raise ValueError(
            f"a grid of shape {tuple(shape)} has {nodes} nodes, but the inputs have width {inputs.shape[1]} "
            f"and the outputs {outputs.shape[1]}; check the shape, and give `hidden` for plain parameters"
        )
    rng = np.random.default_rng(seed)
    widths = (*hidden, nodes) if hidden else ()
    layers = [
        keras.Input(inputs.shape[1:]),
        Normalize.from_data(inputs, per_node=bool(hidden)),
        *(hidden_dense(units, rng, spread=k == 0) for k, units in enumerate(widths)),
        FourierOperator(shape, depth, channels, modes, head, seed=draw_seed(rng)),
        Denormalize.from_data(outputs),
    ]
    return keras.Sequential(layers, name="fno")


@serializable
class FourierOperator(keras.layers.Layer):
    """Lift a field and its coordinates to `channels`, apply `depth` Fourier layers, and project to a field.

    `head` is the width of a hidden layer in the projection, 0 for none. The whole block is one Keras layer
    so that its values can stay in the layout of `SpectralConvolution` throughout.
    """

    def __init__(
        self,
        shape: Sequence[int],
        depth: int,
        channels: int,
        modes: int,
        head: int = 0,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.shape = tuple(int(n) for n in shape)
        self.depth = depth
        self.channels = channels
        self.modes = modes
        self.head = head
        self.seed = seed
        self._convolve = SpectralConvolution(self.shape, modes)
        self.input_spec = keras.InputSpec(ndim=2, axes={-1: math.prod(self.shape)})

    def build(self, input_shape: tuple[int | None, ...]) -> None:
        rng = np.random.default_rng(self.seed)

        def weight(name: str, shape: tuple[int, ...], variance: float) -> keras.Variable:
            initializer = keras.initializers.RandomNormal(0, math.sqrt(variance), draw_seed(rng))
            return self.add_weight(name=name, shape=shape, initializer=initializer)

        channels = self.channels
        self.lift = weight("lift", (1, channels), 1)
        self.lift_coordinates = weight("lift_coordinates", (len(self.shape) + 1, channels), _COORDINATE_VARIANCE)
        spectrum = (2, self._convolve.frequencies, channels, channels)
        self.spectral = [weight(f"spectral_{k}", spectrum, _SPECTRAL_VARIANCE / channels) for k in range(self.depth)]
        widths = [channels] * (self.depth + 1)
        if self.head:
            widths.append(self.head)
        widths.append(1)
        shapes = list(pairwise(widths))
        self.kernels = [weight(f"kernel_{k}", shape, 1 / shape[0]) for k, shape in enumerate(shapes)]
        self.biases = [weight(f"bias_{k}", shape[1:], 0) for k, shape in enumerate(shapes)]

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        nodes = math.prod(self.shape)
        axes = np.meshgrid(*(np.linspace(-1, 1, n) for n in self.shape), indexing="ij")
        coordinates = tf.constant(np.stack([*axes, np.ones(self.shape)], -1).reshape(nodes, -1), inputs.dtype)
        x = tf.matmul(tf.reshape(tf.transpose(inputs), (-1, 1)), self.lift)
        x = tf.reshape(x, (nodes, -1, self.channels)) + tf.matmul(coordinates, self.lift_coordinates)[:, None]
        x = tf.reshape(x, (-1, self.channels))
        for k, (kernel, bias) in enumerate(zip(self.kernels, self.biases, strict=True)):
            y = tf.nn.bias_add(tf.matmul(x, kernel), bias)
            if k < self.depth:
                waves = self._convolve(tf.reshape(x, (nodes, -1, self.channels)), self.spectral[k])
                y += tf.reshape(waves, (-1, self.channels))
            x = tf.nn.leaky_relu(y, SLOPE) if k < len(self.kernels) - 1 else y
        return tf.transpose(tf.reshape(x, (nodes, -1)))

    def compute_output_shape(self, input_shape: tuple[int | None, ...]) -> tuple[int | None, ...]:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        names = ("shape", "depth", "channels", "modes", "head", "seed")
        return super().get_config() | encode({name: getattr(self, name) for name in names})

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**decode(config))
