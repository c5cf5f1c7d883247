"""Initial weights of a mesh-informed layer. Each scheme sees the layer's pattern, and not only a shape."""

import random
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np

from keras_minn._config import serializable
from keras_minn.domain.pattern import Pattern, shortest_offsets

_ROWS_AT_ONCE = 8192  # bounds the memory of the offsets
_BUMP_DECAY = 4  # at the edge of the support, a local average's weight is 2% of that at its centre


@dataclass(frozen=True)
class Wiring:
    """What a scheme may know of its layer."""

    pattern: Pattern
    support: float
    metric: Any
    slope: float


class _Scheme(keras.initializers.Initializer):
    def __init__(self, seed: int | None = None) -> None:
        self.seed = seed

    def __call__(self, shape: Any, dtype: Any = None) -> Any:
        raise ValueError(
            f"{type(self).__name__} needs a pattern of connections. Use it as the kernel_initializer of a "
            "MeshInformed layer, and a Keras initializer elsewhere."
        )

    def draw(self, wiring: Wiring) -> np.ndarray:
        # Keras seeds its own initialisers from `random`, so `keras.utils.set_random_seed` covers ours too.
        seed = random.getrandbits(32) if self.seed is None else self.seed
        return self._draw(wiring, np.random.default_rng(seed))

    def _draw(self, wiring: Wiring, rng: np.random.Generator) -> np.ndarray:
        raise NotImplementedError

    def get_config(self) -> dict[str, Any]:
        return {"seed": self.seed}


@serializable
class MeshHe(_Scheme):
    """`"mesh_he"`: normal weights of variance `2 / ((1 + a^2) s)`.

    >>> V = fem.FESpace(fem.Mesh.interval(0, 1, 10))
    >>> layer = minn.MeshInformed(V, V, 0.25, kernel_initializer=minn.MeshHe(seed=0))

    `s` is the number of weights in the row, and `a` the slope of the layer's activation for negative values.
    """

    def _draw(self, wiring: Wiring, rng: np.random.Generator) -> np.ndarray:
        sizes = wiring.pattern.row_sizes
        weights = rng.standard_normal(wiring.pattern.size, dtype=np.float32)
        weights *= np.repeat(np.sqrt(2 / ((1 + wiring.slope**2) * sizes)).astype(np.float32), sizes)
        return weights


@serializable
class MeshTotal(_Scheme):
    """`"mesh_total"`: normal weights of variance one over the layer's total number of weights.

    >>> V = fem.FESpace(fem.Mesh.interval(0, 1, 10))
    >>> layer = minn.MeshInformed(V, V, 0.25, kernel_initializer=minn.MeshTotal(seed=0))
    """

    def _draw(self, wiring: Wiring, rng: np.random.Generator) -> np.ndarray:
        return rng.standard_normal(wiring.pattern.size, dtype=np.float32) / wiring.pattern.size**0.5


@serializable
class LocalAverage(_Scheme):
    """`"local_average"`: each row starts as a weighted mean of its inputs, so smooth fields stay smooth.

    >>> V = fem.FESpace(fem.Mesh.interval(0, 1, 10))
    >>> layer = minn.MeshInformed(V, V, 0.25, kernel_initializer=minn.LocalAverage())
    >>> np.allclose(layer(np.ones((1, 11))), 1)
    True

    Args:
        gain: the sum of a row's weights.
        tilt: the size of a random slope added to each row, which makes it sense a derivative as well.
        signed: negate half the rows, at random, so that rectifiers pass on both signs of a field.
        seed: of the slopes and signs.
    """

    def __init__(self, gain: float = 1.0, tilt: float = 0.0, seed: int | None = None, *, signed: bool = False) -> None:
        super().__init__(seed)
        self.gain = float(gain)
        self.tilt = float(tilt)
        self.signed = signed

    def _draw(self, wiring: Wiring, rng: np.random.Generator) -> np.ndarray:
        pattern = wiring.pattern
        slopes = self.tilt / wiring.support * rng.standard_normal(pattern.outputs.shape)
        weights = np.empty(pattern.size, np.float32)
        for first in range(0, pattern.shape[0], _ROWS_AT_ONCE):
            bounds = pattern.indptr[first : first + _ROWS_AT_ONCE + 1]
            part = slice(bounds[0], bounds[-1])
            starts = bounds[:-1] - bounds[0]
            sizes = np.diff(bounds)
            rows = np.repeat(np.arange(first, first + len(sizes)), sizes)
            offsets = shortest_offsets(pattern.inputs[pattern.indices[part]], pattern.outputs[rows], wiring.metric)
            bump = np.exp(-_BUMP_DECAY * np.einsum("ij,ij->i", offsets, offsets) / wiring.support**2)
            bump /= np.repeat(np.add.reduceat(bump, starts), sizes)
            rise = np.einsum("ij,ij->i", offsets, slopes[rows])
            rise -= np.repeat(np.add.reduceat(bump * rise, starts), sizes)
            weights[part] = bump * (self.gain + rise)
        if self.signed:
            weights *= np.repeat(rng.choice(np.array([-1, 1], np.float32), pattern.shape[0]), pattern.row_sizes)
        return weights

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "gain": self.gain, "tilt": self.tilt, "signed": self.signed}


BY_NAME = {"mesh_he": MeshHe, "mesh_total": MeshTotal, "local_average": LocalAverage}


def get(identifier: Any) -> Any:
    """Look up an initialiser as `keras.initializers.get` does, with our names too."""
    if isinstance(identifier, str) and identifier in BY_NAME:
        return BY_NAME[identifier]()
    try:
        return keras.initializers.get(identifier)
    except ValueError as error:
        raise ValueError(
            f"Unknown initializer {identifier!r}. Use one of {', '.join(BY_NAME)}, or a Keras initializer."
        ) from error


def initial_kernel(initializer: Any, wiring: Wiring, dtype: Any) -> Any:
    """Return one value per connection, from one of our schemes or from any Keras initialiser.

    Those of Keras that scale by fan use each row's and each column's own count.
    """
    pattern = wiring.pattern
    if isinstance(initializer, _Scheme):
        return keras.ops.cast(initializer.draw(wiring), dtype)
    weights = initializer((pattern.size,), dtype=dtype)
    if not isinstance(initializer, keras.initializers.VarianceScaling):
        return weights
    # Keras takes a vector's length for its fan. The true fans are the counts of each row and column.
    fan_in = np.repeat(pattern.row_sizes, pattern.row_sizes)
    fan_out = np.bincount(pattern.indices)[pattern.indices]
    fan = {"fan_in": fan_in, "fan_out": fan_out, "fan_avg": (fan_in + fan_out) / 2}[initializer.mode]
    return weights * keras.ops.cast(np.sqrt(pattern.size / fan), dtype)
