"""The squared norm `v' A v` of a finite element function, in standard operations."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import sparse

from keras_minn.domain.pattern import spatial_order
from keras_minn.sparse.tiles import Tiles


class SquaredNorm:
    """The norm of a symmetric `matrix`. `order` keeps nearby dofs together."""

    def __init__(self, matrix: Any, order: np.ndarray) -> None:
        self.matrix = sparse.csr_matrix(matrix, dtype=np.float64)
        self.order = order
        # Sums run on entries near one, so that float32 copes with any unit of length.
        self.unit = float(self.matrix.diagonal().sum())

    @classmethod
    def of(cls, space: Any, stiffness: bool = False) -> "SquaredNorm":
        """Return the L2 norm of a space, or with `stiffness` its H1 norm."""
        if isinstance(space, cls):
            return space
        if not hasattr(type(space), "mass_matrix"):
            raise TypeError(
                f"A norm needs a finite element space, but received a {type(space).__name__}. "
                "Pass the fem.FESpace of the outputs."
            )
        matrix = space.mass_matrix + space.stiffness_matrix if stiffness else space.mass_matrix
        return cls(matrix, spatial_order(space.nodes))

    @cached_property
    def _tiles(self) -> Tiles:
        numbered = self.matrix.copy()
        numbered.data = np.arange(numbered.nnz, dtype=np.int32)
        return Tiles(numbered, self.order)

    def check(self, *arrays: tf.Tensor) -> None:
        """Refuse arrays that are not as wide as the space's dimension."""
        width = self.matrix.shape[0]
        for array in arrays:
            if array.shape.rank == 0 or array.shape[-1] not in (None, width):
                raise ValueError(
                    f"Expected {width} values in the last axis, the dimension of the space, but received the "
                    f"shape {tuple(array.shape)}. Pass the space that the outputs belong to."
                )

    def scaled(self, v: tf.Tensor, minus: tf.Tensor | None = None) -> tf.Tensor:
        """Return the squared norm of each function in `v`, or in `v - minus`, over `unit`."""
        values = tf.constant(self.matrix.data / self.unit, dtype=v.dtype)

        @tf.custom_gradient
        def form(columns: tf.Tensor) -> tuple[tf.Tensor, Callable]:
            product = self._tiles.multiply(self._tiles.lay_out(values), self._tiles.gather(columns))
            return tf.reduce_sum(product * columns, axis=0), lambda upstream: product * (2 * upstream)

        def by_node(u: tf.Tensor) -> tf.Tensor:
            return tf.transpose(u if u.shape.rank == 2 else tf.reshape(u, [-1, self.matrix.shape[0]]))

        if minus is not None and v.shape.rank == minus.shape.rank == 2:
            return form(by_node(v) - by_node(minus))  # TensorFlow cancels the first transpose against a layer's last
        v = v if minus is None else v - minus
        return tf.reshape(form(by_node(v)), tf.shape(v)[:-1])

    def relative(self, truth: tf.Tensor, prediction: tf.Tensor) -> tf.Tensor:
        """Return the squared norm of each difference over that of its truth."""
        size = tf.stop_gradient(tf.reduce_max(tf.abs(truth), axis=-1, keepdims=True))
        return self.scaled((prediction - truth) / size) / self.scaled(truth / size)

    def to_arrays(self) -> dict[str, np.ndarray]:
        matrix = self.matrix
        return {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr, "order": self.order}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "SquaredNorm":
        size = len(arrays["order"])
        matrix = sparse.csr_matrix((arrays["data"], arrays["indices"], arrays["indptr"]), shape=(size, size))
        matrix.check_format(full_check=True)
        return cls(matrix, arrays["order"])
