"""The dense layers that the architectures share, seeded without touching any global generator."""

import keras
import numpy as np

SLOPE = 0.1  # of the leaky rectifier, as in the paper
_SPREAD = 2  # of the biases, in deviations of a normalised input


def draw_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31 - 1))


def hidden_dense(units: int, rng: np.random.Generator, spread: bool = False) -> keras.layers.Dense:
    """Return a leaky dense layer. `spread` scatters its kinks, which zero biases would all put at the mean input."""
    return keras.layers.Dense(
        units,
        activation=keras.layers.LeakyReLU(SLOPE),
        kernel_initializer=keras.initializers.HeNormal(draw_seed(rng)),
        bias_initializer=keras.initializers.RandomUniform(-_SPREAD, _SPREAD, draw_seed(rng)) if spread else "zeros",
    )
