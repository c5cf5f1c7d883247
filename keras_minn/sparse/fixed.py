"""The product with a sparse matrix whose values never change, so that its tiles are laid out once."""

from functools import cached_property

import numpy as np
import tensorflow as tf
from scipy import sparse

from keras_minn.sparse.tiles import Tiles


class FixedProduct:
    """The map `matrix @ x`, on arrays with a row per node. Rows that are near in `order` should share columns."""

    def __init__(self, matrix: sparse.csr_array, order: np.ndarray) -> None:
        self._matrix, self._order = matrix, order
        self._blocks: dict[tf.DType, list[tf.Tensor]] = {}

    @cached_property
    def _tiles(self) -> Tiles:
        matrix = self._matrix
        numbers = np.arange(matrix.nnz, dtype=np.int32), matrix.indices, matrix.indptr
        return Tiles(sparse.csr_matrix(numbers, matrix.shape), self._order)

    def __call__(self, x: tf.Tensor) -> tf.Tensor:
        if x.dtype not in self._blocks:
            with tf.init_scope():
                self._blocks[x.dtype] = self._tiles.lay_out(tf.cast(self._matrix.data, x.dtype))
        return self._tiles.multiply(self._blocks[x.dtype], self._tiles.gather(x))
