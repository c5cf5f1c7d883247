"""A POD basis as layers: to coefficients, back from them, and back with a learned correction."""

from typing import Any, Self

import keras
import numpy as np

from keras_minn._config import decode, encode, serializable
from keras_minn.layers.affine import Affine
from keras_minn.layers.mesh_informed import MeshInformed
from keras_minn.numerics.pod import POD


@serializable
class PODEncoder(Affine):
    """The coefficients of a function in `basis`, a `POD`.

    >>> V = fem.FESpace(fem.Mesh.interval(0, 1, 10))
    >>> snapshots = np.array([[1.0], [2.0], [4.0]]) * V.nodes.T
    >>> minn.PODEncoder(minn.POD(V, snapshots))(snapshots).shape
    TensorShape([3, 1])

    With `normalize` they are divided by the first one's deviation, which leaves them near one in any unit.
    """

    def __init__(self, basis: POD, normalize: bool = True, **kwargs: Any) -> None:
        unit = _unit(basis, normalize)
        super().__init__(basis._duals.T / unit, centre=basis.mean, **kwargs)


@serializable
class PODDecoder(Affine):
    """The function with given coefficients in `basis`, a `POD`. It undoes a `PODEncoder` of the same arguments.

    >>> V = fem.FESpace(fem.Mesh.interval(0, 1, 10))
    >>> snapshots = np.array([[1.0], [2.0], [4.0]]) * V.nodes.T
    >>> np.allclose(minn.PODDecoder(minn.POD(V, snapshots))(np.zeros((1, 1))), snapshots.mean(axis=0))
    True
    """

    def __init__(self, basis: POD, normalize: bool = True, **kwargs: Any) -> None:
        unit = _unit(basis, normalize)
        super().__init__(basis.modes * unit, basis.mean, **kwargs)


@serializable
class PODCorrection(keras.layers.Layer):
    """A `PODDecoder` plus a mesh-informed network for what the basis misses (Vitullo et al., 2024).

    >>> V = fem.FESpace(fem.Mesh.interval(0, 1, 10))
    >>> snapshots = np.array([[1.0], [2.0], [4.0]]) * V.nodes.T
    >>> minn.PODCorrection(minn.POD(V, snapshots), V.coarsen(2), support=0.3)(np.ones((4, 1))).shape
    TensorShape([4, 11])

    The correction is a dense layer onto `hidden_space` and a `MeshInformed` layer from there. It is kept orthogonal
    to the basis, so the coefficients keep their meaning, and it starts at zero.

    Call it on the coefficients, or on `[coefficients, features]` to drive the correction by other values, such as
    the model's inputs.

    Args:
        basis: a `POD` of an `FESpace`.
        hidden_space: the nodes of the hidden layer, such as `space.coarsen(3)`.
        support, metric: those of the `MeshInformed` layer.
        activation: that of the hidden layer.
    """

    def __init__(
        self, basis: POD, hidden_space: Any, support: float, metric: Any = None, activation: Any = "silu", **kwargs: Any
    ) -> None:
        parts = kwargs.pop("_parts", None)
        super().__init__(**kwargs)
        if parts is None:
            dtype = self.dtype_policy
            encoder = PODEncoder(basis, dtype=dtype)
            decoder = PODDecoder(basis, dtype=dtype)
            local = MeshInformed(hidden_space, basis.space, support, metric, kernel_initializer="zeros", dtype=dtype)
            hidden = keras.layers.Dense(local._pattern.shape[1], activation, dtype=dtype)
            # The weakest mode is about as large as what the basis misses.
            size = float(basis.deviations[-1] * np.std(basis.modes[-1]))
            parts = encoder, decoder, hidden, local, size
        self.encoder, self.decoder, self.hidden, self.local, self._size = parts

    def build(self, input_shape: Any) -> None:
        features = input_shape[-1] if _is_pair(input_shape) else input_shape
        for layer, shape in ((self.hidden, features), (self.local, (None, self.hidden.units))):
            if not layer.built:
                layer.build(tuple(shape))

    def call(self, inputs: Any) -> Any:
        coefficients, features = inputs if isinstance(inputs, list | tuple) else (inputs, inputs)
        correction = self._size * self.local(self.hidden(features))
        inside = correction @ keras.ops.cast(self.encoder._tensor, correction.dtype)
        return self.decoder(coefficients - inside) + correction

    def compute_output_shape(self, input_shape: Any) -> tuple:
        coefficients = input_shape[0] if _is_pair(input_shape) else input_shape
        return self.decoder.compute_output_shape(coefficients)

    def get_config(self) -> dict[str, Any]:
        layers = [keras.layers.serialize(layer) for layer in (self.encoder, self.decoder, self.hidden, self.local)]
        return {**super().get_config(), **encode({"size": self._size}), "layers": layers}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        config = decode(config)
        parts = *map(keras.layers.deserialize, config.pop("layers")), config.pop("size")
        return cls(None, None, 0, _parts=parts, **config)  # type: ignore[arg-type]


def _is_pair(input_shape: Any) -> bool:
    """Say whether these are the shapes of `[coefficients, features]`, and not that of the coefficients alone."""
    return isinstance(input_shape[0], list | tuple)


def _unit(basis: POD, normalize: bool) -> float:
    if not isinstance(basis, POD):
        raise TypeError(f"basis must be a POD(space, snapshots, modes). Received: {type(basis).__name__}")
    if not len(basis):
        raise ValueError("The basis has no modes, because its snapshots are all the same. Give snapshots that vary.")
    return float(basis.deviations[0]) if normalize else 1.0
