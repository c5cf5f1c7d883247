"""The product by `tf.sparse`: slow, plain, and the reference for every other back end."""

from functools import cached_property

import numpy as np
import tensorflow as tf

from keras_minn.domain.pattern import Pattern


def coordinates(pattern: Pattern) -> np.ndarray:
    """Return each connection's (output, input), as `tf.SparseTensor` wants them."""
    return np.stack([pattern.rows(), pattern.indices], axis=1, dtype=np.int64)


class SparseProduct:
    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern

    @cached_property
    def _coordinates(self) -> tf.Tensor:
        with tf.init_scope():
            return tf.constant(coordinates(self.pattern))

    def __call__(self, weights: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """Return `W x`, where `x` and the result hold a row per node."""
        return tf.sparse.sparse_dense_matmul(tf.SparseTensor(self._coordinates, weights, self.pattern.shape), x)
