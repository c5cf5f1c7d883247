"""The product as batches of small dense products.

A tile is a group of nearby outputs with the few inputs that reach them. Gathering those inputs and multiplying by
the tile's zero-padded weights runs at the speed of dense algebra. Only standard operations are used, so the
result exports, compiles under XLA and suits GPUs. The gradient is written by hand, with gathers where automatic
differentiation would scatter.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import tensorflow as tf
from scipy import sparse

from keras_minn.domain.blocks import Blocks
from keras_minn.domain.pattern import Pattern

HEIGHTS = (8, 16, 32, 64, 128)
# Gathering a value takes about as long as this many multiply-adds of a small dense product.
GATHER_COST = 40
# Tiles are padded to the widest of their batch. A new batch starts where that would waste too much.
MOST_PADDING = 1.3


class Tiles:
    """One direction of the product. The entries of `numbered` are positions in the weight vector.

    `shared` indices are tensors, which graphs refer to and do not copy. A gradient that refers to one cannot be
    exported, so whatever a gradient uses stays in NumPy.
    """

    def __init__(self, numbered: sparse.csr_matrix, order: np.ndarray, shared: bool = True) -> None:
        blocks = Blocks.of(numbered, order, _best_height(numbered, order))
        widths = np.diff(blocks.starts)
        columns, sources, rows = [], [], []
        for members in _batches(widths):
            steps = np.arange(widths[members].max())
            real = steps < widths[members, None]
            at = np.where(real, blocks.starts[members, None] + steps, 0)
            source = blocks.source[at]
            source[(source < 0) | ~real[:, :, None]] = numbered.nnz  # a zero appended to the weights
            columns.append(blocks.columns[at])
            sources.append(np.ascontiguousarray(source.transpose(0, 2, 1)))
            rows.append(blocks.rows[members].ravel())
        self._size = numbered.nnz
        self._columns, self._sources = columns, sources
        # Missing rows read any real one: their entries of the gradient are never used.
        self._rows = [part % len(order) for part in rows]
        self._row_places = np.argsort(np.concatenate(rows))[: len(order)].astype(np.int32)
        if shared:
            with tf.init_scope():
                self._columns, self._sources = ([tf.constant(p) for p in parts] for parts in (columns, sources))

    @cached_property
    def _weight_places(self) -> np.ndarray:
        source = np.concatenate(self._sources, axis=None)
        places = np.empty(self._size + 1, np.int32)
        places[source] = np.arange(len(source), dtype=np.int32)
        return places[:-1]

    def gather(self, x: tf.Tensor) -> list[tf.Tensor]:
        """Each tile's inputs."""
        return [tf.gather(x, columns) for columns in self._columns]

    def lay_out(self, weights: tf.Tensor) -> list[tf.Tensor]:
        """Each tile's weights."""
        padded = tf.pad(weights, [[0, 1]])
        return [tf.gather(padded, source) for source in self._sources]

    def multiply(self, blocks: list[tf.Tensor], gathered: list[tf.Tensor]) -> tf.Tensor:
        parts = []
        for block, rows, x in zip(blocks, self._rows, gathered, strict=True):
            parts.append(tf.reshape(tf.matmul(block, x), [rows.shape[0], -1]))
        return tf.gather(tf.concat(parts, axis=0), self._row_places)

    def weight_gradient(self, upstream: tf.Tensor, gathered: list[tf.Tensor]) -> tf.Tensor:
        parts = []
        for source, rows, x in zip(self._sources, self._rows, gathered, strict=True):
            tiled = tf.reshape(tf.gather(upstream, rows), [*source.shape[:2], tf.shape(x)[2]])
            parts.append(tf.reshape(tf.matmul(tiled, x, transpose_b=True), [-1]))
        return tf.gather(tf.concat(parts, axis=0), self._weight_places)


class TileProduct:
    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern

    @cached_property
    def forward(self) -> Tiles:
        return Tiles(self.pattern.numbered(), self.pattern.output_order)

    @cached_property
    def backward(self) -> Tiles:
        return Tiles(self.pattern.numbered().T.tocsr(), self.pattern.input_order, shared=False)

    def __call__(self, weights: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """`W x`, where `x` and the result hold a row per node."""

        @tf.custom_gradient
        def product(weights: tf.Tensor, x: tf.Tensor) -> tuple[tf.Tensor, Callable]:
            gathered = self.forward.gather(x)

            def gradient(upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
                upstream = tf.convert_to_tensor(upstream)
                return (
                    self.forward.weight_gradient(upstream, gathered),
                    self.backward.multiply(self.backward.lay_out(weights), self.backward.gather(upstream)),
                )

            return self.forward.multiply(self.forward.lay_out(weights), gathered), gradient

        return product(weights, x)


def _best_height(numbered: sparse.csr_matrix, order: np.ndarray) -> int:
    """Taller tiles gather less and multiply more zeros. Judge by a sample, and not by a clock, so runs repeat."""
    runs = np.arange(0, len(order), HEIGHTS[-1])
    runs = runs[:: -(-len(runs) // 32)]
    part = numbered[np.concatenate([order[start : start + HEIGHTS[-1]] for start in runs])]
    row = np.repeat(np.arange(part.shape[0]), np.diff(part.indptr))

    def cost(height: int) -> int:
        keys = np.sort(row // height * part.shape[1] + part.indices)
        return int(np.count_nonzero(np.diff(keys)) + 1) * (GATHER_COST + height)

    return min(HEIGHTS, key=cost)


def _batches(widths: np.ndarray) -> list[np.ndarray]:
    """Tiles of similar width, widest first."""
    order = np.argsort(-widths, kind="stable")
    batches = []
    while len(order):
        rest = widths[order]
        fits = rest[0] * np.arange(1, len(rest) + 1) <= MOST_PADDING * np.cumsum(rest)
        count = len(rest) if fits.all() else int(fits.argmin())
        if rest[count:].sum() == 0:
            count = len(rest)
        batches.append(np.sort(order[:count]))
        order = order[count:]
    return batches
