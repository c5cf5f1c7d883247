"""The dense layers that the architectures share, seeded without touching any global generator."""

import keras
import numpy as np

SLOPE = 0.1


def draw_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31 - 1))


def hidden_dense(units: int, rng: np.random.Generator, spread: bool = False) -> keras.layers.Dense:
    """A leaky dense layer. `spread` scatters its kinks, which zero biases would all put at the mean input."""
    return keras.layers.Dense(
        units,
        activation=keras.layers.LeakyReLU(SLOPE),
        kernel_initializer=keras.initializers.HeNormal(draw_seed(rng)),
        bias_initializer=keras.initializers.RandomUniform(-2, 2, draw_seed(rng)) if spread else "zeros",
    )
