"""The product as batches of small dense products.

A tile is a group of nearby rows with the few columns that they use. Gathering those columns and multiplying by the
tile's zero-padded weights runs at the speed of dense algebra. Only standard operations are used, so the result
exports, compiles under XLA and suits GPUs.

Moving values costs more than multiplying them, and a column is moved once for each tile that uses it. So a layer's
tiles divide its larger side, whether that is the inputs or the outputs, and the same tiles serve the gradient.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import tensorflow as tf
from scipy import sparse

from keras_minn.domain.blocks import Blocks
from keras_minn.domain.pattern import Pattern

HEIGHTS = (4, 8, 16, 32, 64, 128, 256)
# In multiply-adds of a small dense product: gathering a value, and laying out a weight.
GATHER_COST = 40
LAY_OUT_COST = 150
MOVES = 3  # of each gathered value in a step of training, for each product: it is also transposed and summed
MANY = 256  # the samples that a layer's tiles are cut for
FEW = 4  # the most samples that get tiles cut for one
MOST_RAGGED = 4  # the longest row over the mean one, up to which partial sums are padded to equal length
# Tiles are padded to the widest of their batch. A new batch starts where that would waste too much.
MOST_PADDING = 1.3
JUDGED_RUNS = 32  # of rows, on which the heights are compared

Parts = list[tf.Tensor]  # one for each batch of tiles


class Tiles:
    """A matrix in tiles. The entries of `numbered` are positions in the weight vector.

    `samples` is how many share each laying out of the weights, unless those are fixed.
    """

    def __init__(self, numbered: sparse.csr_matrix, order: np.ndarray, samples: int | None = None) -> None:
        blocks = Blocks.of(numbered, order, _best_height(numbered, order, samples))
        widths = np.diff(blocks.starts)
        self._columns = []
        self._sources = []
        self._real = []
        rows = []
        for members in _batches(widths):
            steps = np.arange(widths[members].max())
            real = steps < widths[members, None]
            at = np.where(real, blocks.starts[members, None] + steps, 0)
            source = blocks.source[at]
            source[(source < 0) | ~real[:, :, None]] = numbered.nnz  # a zero appended to the weights
            self._columns.append(blocks.columns[at])
            self._real.append(real)
            # Graphs refer to a tensor and do not copy it. A gradient that did so could not be exported.
            with tf.init_scope():
                self._sources.append(tf.constant(np.ascontiguousarray(source.transpose(0, 2, 1))))
            rows.append(blocks.rows[members])
        self._size = numbered.nnz
        self._width = numbered.shape[1]
        self._rows = [part % len(order) for part in rows]  # missing rows read any real one, and have no weights
        self._row_places = np.argsort(np.concatenate(rows, axis=None))[: len(order)].astype(np.int32)

    @cached_property
    def _weight_places(self) -> np.ndarray:
        """Each weight's place among the tiles' gradients, as `weight_gradient` lays those out."""
        parts = map(np.asarray, self._sources)
        source = np.concatenate([part if _tall(part) else part.transpose(0, 2, 1) for part in parts], axis=None)
        places = np.empty(self._size + 1, np.int32)
        places[source] = np.arange(len(source), dtype=np.int32)
        return places[:-1]

    @cached_property
    def _column_places(self) -> np.ndarray:
        """For each column, its places among all the tiles' columns, and then the place after the last."""
        columns = np.concatenate(self._columns, axis=None)
        real = np.concatenate(self._real, axis=None)
        places = np.flatnonzero(real)[np.argsort(columns[real], kind="stable")]
        counts = np.bincount(columns[real], minlength=self._width)
        table = np.full((self._width, counts.max()), len(columns), np.int32)
        table[np.arange(counts.max()) < counts[:, None]] = places
        return table.T

    def gather(self, x: tf.Tensor) -> Parts:
        """Return each tile's columns of `x`."""
        return [tf.gather(x, columns) for columns in self._columns]

    def divide(self, y: tf.Tensor) -> Parts:
        """Return each tile's rows of `y`."""
        return [tf.gather(y, rows) for rows in self._rows]

    def lay_out(self, weights: tf.Tensor) -> Parts:
        """Return each tile's weights."""
        padded = tf.pad(weights, [[0, 1]])
        return [tf.gather(padded, source) for source in self._sources]

    def multiply(self, blocks: Parts, gathered: Parts) -> tf.Tensor:
        """Return the product of the matrix, from `lay_out`, and of `x`, from `gather`."""
        return tf.gather(_joined(list(map(tf.matmul, blocks, gathered))), self._row_places)

    def multiply_transposed(self, blocks: Parts, divided: Parts, portable: bool = False) -> tf.Tensor:
        """Return the product of the matrix's transpose and of `y`, from `divide`.

        `portable` does without a segment sum, which ONNX lacks, and suits columns of about equal length.
        """
        parts = _joined([tf.matmul(block, y, transpose_a=True) for block, y in zip(blocks, divided, strict=True)])
        if portable:
            return tf.reduce_sum(tf.gather(tf.pad(parts, [[0, 1], [0, 0]]), self._column_places), axis=0)
        return tf.math.unsorted_segment_sum(parts, np.concatenate(self._columns, axis=None), self._width)

    def weight_gradient(self, divided: Parts, gathered: Parts) -> tf.Tensor:
        """Return `y x'` at the place of each weight."""
        parts = []
        for source, y, x in zip(self._sources, divided, gathered, strict=True):
            # Without oneDNN, transposing a value takes ten times as long as moving it. So transpose the fewer.
            left, right = (y, x) if _tall(source) else (x, y)
            parts.append(tf.reshape(tf.matmul(left, right, transpose_b=True), [-1]))
        return tf.gather(tf.concat(parts, axis=0), self._weight_places)


def _tall(tiles: np.ndarray | tf.Tensor) -> bool:
    return tiles.shape[1] >= tiles.shape[2]


def _joined(parts: Parts) -> tf.Tensor:
    return tf.concat([tf.reshape(part, [part.shape[0] * part.shape[1], -1]) for part in parts], axis=0)


class TileProduct:
    """The product with a layer's weights, and its gradient. With `by_inputs`, the tiles are those of the transpose."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        outputs, inputs = pattern.shape
        sizes = pattern.row_sizes
        self.by_inputs = inputs > 2 * outputs and sizes.max() <= MOST_RAGGED * sizes.mean()
        self._tiles: dict[int, Tiles] = {}

    def tiles(self, samples: int | None) -> Tiles:
        """Return the tiles that suit so many samples, or an unknown number of them."""
        pattern = self.pattern
        samples = 1 if samples is not None and samples <= FEW else MANY
        if samples not in self._tiles:
            if self.by_inputs:
                self._tiles[samples] = Tiles(pattern.numbered().T.tocsr(), pattern.input_order, samples)
            else:
                self._tiles[samples] = Tiles(pattern.numbered(), pattern.output_order, samples)
        return self._tiles[samples]

    def __call__(self, weights: tf.Tensor, x: tf.Tensor) -> tf.Tensor:
        """Return `W x`, where `x` and the result hold a row per node."""
        tiles = self.tiles(x.shape[1])

        @tf.custom_gradient
        def product(weights: tf.Tensor, x: tf.Tensor) -> tuple[tf.Tensor, Callable]:
            blocks = tiles.lay_out(weights)
            inputs = tiles.divide(x) if self.by_inputs else tiles.gather(x)

            def gradient(upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
                if self.by_inputs:
                    outputs = tiles.gather(tf.convert_to_tensor(upstream))
                    return tiles.weight_gradient(inputs, outputs), tiles.multiply(blocks, outputs)
                outputs = tiles.divide(tf.convert_to_tensor(upstream))
                return tiles.weight_gradient(outputs, inputs), tiles.multiply_transposed(blocks, outputs)

            if self.by_inputs:
                return tiles.multiply_transposed(blocks, inputs, portable=True), gradient
            return tiles.multiply(blocks, inputs), gradient

        return product(weights, x)


def _best_height(numbered: sparse.csr_matrix, order: np.ndarray, samples: int | None) -> int:
    """Choose the tiles' height. Taller tiles gather less and multiply more zeros.

    The cost is counted on some of the rows, and not timed, so that runs repeat.
    """
    runs = np.arange(0, len(order), HEIGHTS[-1])
    runs = runs[:: math.ceil(len(runs) / JUDGED_RUNS)]
    part = numbered[np.concatenate([order[start : start + HEIGHTS[-1]] for start in runs])]
    row = np.repeat(np.arange(part.shape[0]), np.diff(part.indptr))

    def cost(height: int) -> int:
        keys = np.sort(row // height * part.shape[1] + part.indices)
        columns = int(np.count_nonzero(np.diff(keys))) + 1
        moving = MOVES * GATHER_COST + LAY_OUT_COST * height // samples if samples else GATHER_COST
        return columns * (height + moving)

    return min(HEIGHTS, key=cost)


def _batches(widths: np.ndarray) -> list[np.ndarray]:
    """Group the tiles into batches of similar width, widest first."""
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
