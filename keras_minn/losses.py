"""Losses in the norms of a finite element space."""

from typing import Any, ClassVar, Self

import keras
import tensorflow as tf

from keras_minn._config import decode, encode, serializable
from keras_minn.sparse.norm import SquaredNorm


class _NormLoss(keras.losses.Loss):
    _stiffness: ClassVar[bool]

    def __init__(self, space: Any, relative: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._norm = SquaredNorm.of(space, self._stiffness)
        self.relative = relative

    def call(self, y_true: tf.Tensor, y_pred: tf.Tensor) -> tf.Tensor:
        self._norm.check(y_true, y_pred)
        if self.relative:
            return self._norm.relative(y_true, y_pred)
        return self._norm.scaled(y_pred, y_true) * self._norm.unit

    def get_config(self) -> dict[str, Any]:
        return {
            **super().get_config(),
            **encode({"space": self._norm.to_arrays(), "relative": self.relative}),
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        config = decode(config)
        return cls(SquaredNorm.from_arrays(config.pop("space")), **config)


@serializable
class L2Loss(_NormLoss):
    """The mean over samples of the squared L2 norm of the error, `e' M e` with the mass matrix `M`.

    >>> V = fem.FESpace(fem.Mesh.interval(0, 1, 10))
    >>> round(float(minn.L2Loss(V)(np.zeros((1, 11)), V.nodes.T)), 4)  # the integral of x^2
    0.3333

    Args:
        space: the `FESpace` of the outputs.
        relative: divide each sample's term by the squared norm of its truth.
    """

    _stiffness = False


@serializable
class H1Loss(_NormLoss):
    """As `L2Loss`, in the H1 norm: `e' (M + K) e` with the stiffness matrix `K`.

    >>> V = fem.FESpace(fem.Mesh.interval(0, 1, 10))
    >>> round(float(minn.H1Loss(V)(np.zeros((1, 11)), V.nodes.T)), 4)  # the integral of x^2 + 1
    1.3333
    """

    _stiffness = True
