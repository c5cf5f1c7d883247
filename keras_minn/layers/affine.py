"""A fixed linear map with an offset, dense or sparse."""

from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf
from scipy import sparse

from keras_minn._arrays import from_sparse, to_sparse
from keras_minn._config import decode, encode, serializable
from keras_minn.sparse.fixed import FixedProduct


@serializable
class Affine(keras.layers.Layer):
    """`(x - centre) @ matrix + offset`, with no weights. The matrix is stored in the precision of the layer."""

    def __init__(self, matrix: Any, offset: Any = 0.0, centre: Any = 0.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        dtype = np.float64 if self.variable_dtype == "float64" else np.float32
        self._offset = np.asarray(offset, dtype)
        self._centre = np.asarray(centre, dtype)
        self._product = None
        if sparse.issparse(matrix):
            self._matrix = sparse.csc_array(matrix, dtype=dtype)
            self._product = FixedProduct(self._matrix.T, np.arange(matrix.shape[1]))
        else:
            self._matrix = np.ascontiguousarray(matrix, dtype)
            with tf.init_scope():
                self._tensor = tf.constant(self._matrix)

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        self.compute_output_shape(inputs.shape)
        x = tf.cast(inputs, self.compute_dtype)
        if self._centre.any():
            x = x - tf.cast(self._centre, x.dtype)
        if x.shape.rank == 2:
            y = self._multiply(x)
        else:
            y = self._multiply(tf.reshape(x, [-1, self._matrix.shape[0]]))
            y = tf.reshape(y, tf.concat([tf.shape(x)[:-1], self._matrix.shape[1:]], 0))
        if self._offset.any():
            y = y + tf.cast(self._offset, x.dtype)
        return y

    def _multiply(self, rows: tf.Tensor) -> tf.Tensor:
        if self._product:
            return tf.transpose(self._product(tf.transpose(rows)))
        return rows @ tf.cast(self._tensor, rows.dtype)

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        before, after = self._matrix.shape
        if input_shape[-1] not in (None, before):
            raise ValueError(
                f"Layer '{self.name}' expects {before} values in the last axis but received the shape "
                f"{tuple(input_shape)}. Pass arrays of shape (samples, {before})."
            )
        return (*input_shape[:-1], after)

    def get_config(self) -> dict[str, Any]:
        matrix = from_sparse(self._matrix) if self._product else self._matrix
        return {**super().get_config(), **encode({"matrix": matrix, "offset": self._offset, "centre": self._centre})}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        config = decode(config)
        if isinstance(config["matrix"], dict):
            config["matrix"] = to_sparse(config["matrix"])
        layer = cls.__new__(cls)
        Affine.__init__(layer, **config)  # subclasses have other arguments, and nothing more to store
        return layer
