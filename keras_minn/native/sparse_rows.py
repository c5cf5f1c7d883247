"""The product of a fixed sparse matrix with each of some samples."""

import numpy as np
from scipy import sparse

from keras_minn.native.compiler import kernel
from keras_minn.native.simd import LANES, fill, fma, load, spread, store

Array = np.ndarray
_FEWEST = 3  # samples, for the vectors to repay turning them


class SparseRows:
    """Calling it maps float32 rows `x` to `x @ matrix.T`."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self._rows = matrix.shape[0]
        starts = matrix.indptr.astype(np.int32)
        columns = matrix.indices.astype(np.int32)
        self._matrix = starts, columns, matrix.data.astype(np.float32)

    def __call__(self, x: Array) -> Array:
        y = np.empty((len(x), self._rows), np.float32)
        if len(x) < _FEWEST:
            for sample in range(len(x)):
                self.into(x[sample], y[sample : sample + 1], self._rows)
        else:
            _side_by_side(*self._matrix, x, y, np.empty(LANES * (x.shape[1] + 1), np.float32))
        return y

    def into(self, x: Array, y: Array, count: int) -> None:
        """Write the product with one sample to the leading `count` columns of `y`, row after row."""
        _alone(*self._matrix, x, y, count)


@kernel("iif fm n")
def _alone(starts: Array, columns: Array, values: Array, x: Array, y: Array, count: int) -> None:
    for row in range(len(y)):
        for j in range(count):
            total = np.float32(0)
            i = np.uint64(row * count + j)
            k = np.uint64(starts[i])
            end = np.uint64(starts[i + np.uint64(1)])
            while k < end:
                total += values[k] * x[np.uint32(columns[k])]
                k += np.uint64(1)
            y[row, j] = total


@kernel("iif mm f")
def _side_by_side(starts: Array, columns: Array, values: Array, x: Array, y: Array, turned: Array) -> None:
    """Multiply several samples at once, one in each lane. The last vector of `turned` takes each result."""
    result = LANES * x.shape[1]
    zero = fill(turned, 0)
    for first in range(0, len(x), LANES):
        count = min(LANES, len(x) - first)
        for j in range(x.shape[1]):
            for lane in range(LANES):
                turned[np.uint64(LANES * j + lane)] = x[np.uint64(first + min(lane, count - 1)), j]
        for i in range(y.shape[1]):
            # Four sums, so that in a long row no product waits for the one before it.
            a = b = c = d = zero
            k = np.int64(starts[i])
            end = starts[i + 1]
            while k + 4 <= end:
                a = fma(spread(values, k), load(turned, LANES * columns[np.uint64(k)]), a)
                b = fma(spread(values, k + 1), load(turned, LANES * columns[np.uint64(k + 1)]), b)
                c = fma(spread(values, k + 2), load(turned, LANES * columns[np.uint64(k + 2)]), c)
                d = fma(spread(values, k + 3), load(turned, LANES * columns[np.uint64(k + 3)]), d)
                k += 4
            for rest in range(k, end):
                a = fma(spread(values, rest), load(turned, LANES * columns[np.uint64(rest)]), a)
            store(turned, result, (a + b) + (c + d))
            for lane in range(count):
                y[np.uint64(first + lane), i] = turned[np.uint64(result + lane)]
