"""The error by which surrogates are judged."""

from typing import Any, Self

import keras
import tensorflow as tf

from keras_minn._config import decode, encode, serializable
from keras_minn.sparse.norm import SquaredNorm


@serializable
class RelativeL2Error(keras.metrics.Mean):
    """The mean over samples of `|truth - prediction| / |truth|`, in the L2 norm of `space`.

    >>> V = fem.FESpace(fem.Mesh.interval(0, 1, 10))
    >>> round(float(minn.RelativeL2Error(V)(V.nodes.T, 1.1 * V.nodes.T)), 4)
    0.1

    Like every Keras metric it accumulates over calls, until `reset_state()`.
    """

    def __init__(self, space: Any, name: str = "relative_l2_error", dtype: Any = None) -> None:
        super().__init__(name=name, dtype=dtype)
        self._norm = SquaredNorm.of(space)
        self._direction = "down"  # read by EarlyStopping and ModelCheckpoint

    def update_state(self, y_true: Any, y_pred: Any, sample_weight: Any = None) -> None:
        truth = keras.ops.cast(y_true, self.dtype)
        prediction = keras.ops.cast(y_pred, self.dtype)
        self._norm.check(truth, prediction)
        errors = tf.sqrt(tf.maximum(self._norm.relative(truth, prediction), 0))
        super().update_state(errors, sample_weight=sample_weight)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), **encode({"space": self._norm.to_arrays()})}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        config = decode(config)
        return cls(SquaredNorm.from_arrays(config.pop("space")), **config)
