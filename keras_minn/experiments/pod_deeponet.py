"""POD-DeepONet (Lu et al., 2022): a branch network gives the coefficients of a fixed POD basis."""

import math
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np

from ..layers.normalization import Denormalize, Normalize
from ..numerics.pod import POD
from ._dense import SLOPE, draw_seed, hidden_dense

CONFIGURATIONS: dict[str, dict[str, Any]] = {
    "darcy": {"modes": 115, "filters": (64, 128), "hidden": (128,)},
    "kuramoto": {"modes": 200, "hidden": (500, 500, 500)},
    "advection": {"modes": 50, "hidden": (100, 100)},
}


def build_pod_deeponet(
    inputs: np.ndarray,
    outputs: np.ndarray,
    shape: Sequence[int],
    *,
    modes: int,
    hidden: Sequence[int],
    filters: Sequence[int] = (),
    seed: int = 0,
) -> keras.Sequential:
    """Build an untrained POD-DeepONet from flat raw inputs to flat raw outputs.

    The training `inputs` and `outputs` give the normalisation and the basis, of at most `modes` modes.
    The branch has dense layers of the `hidden` widths. With `filters`, the inputs are fields on a grid of
    `shape`, and first pass a strided convolution for each entry; without, they are plain parameters.
    """
    if filters and inputs.shape[1] != math.prod(shape):
        raise ValueError(f"convolutions need inputs on the grid {tuple(shape)}, got width {inputs.shape[1]}")
    rng = np.random.default_rng(seed)
    layers = [keras.Input(inputs.shape[1:]), Normalize.from_data(inputs, per_node=not filters)]
    if filters:
        convolution = (keras.layers.Conv1D, keras.layers.Conv2D, keras.layers.Conv3D)[len(shape) - 1]
        layers.append(keras.layers.Reshape((*shape, 1)))
        for count in filters:
            initializer = keras.initializers.HeNormal(draw_seed(rng))
            layers.append(convolution(count, 5, strides=2, padding="same", kernel_initializer=initializer))
            layers.append(keras.layers.LeakyReLU(SLOPE))
        layers.append(keras.layers.Flatten())
    layers += [hidden_dense(units, rng, spread=k == 0 and not filters) for k, units in enumerate(hidden)]

    basis = POD(None, outputs, modes).modes
    modes, dim = basis.shape
    # Starting near the mean output trains faster than first unlearning a random one.
    small = keras.initializers.VarianceScaling(1e-4, seed=draw_seed(rng))
    trunk = keras.layers.Dense(dim, use_bias=False, kernel_initializer="zeros", trainable=False, name="pod")
    layers += [keras.layers.Dense(modes, kernel_initializer=small), trunk, Denormalize.from_data(outputs)]
    model = keras.Sequential(layers, name="pod_deeponet")
    trunk.set_weights([basis * math.sqrt(dim / modes)])  # coefficients of size one give outputs of size one
    return model
