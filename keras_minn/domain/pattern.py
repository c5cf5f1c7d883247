"""Which input nodes reach which output nodes."""

import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from fem.memory import free_memory, gigabytes

# The index, the weight, its gradient and their blocked copies: the least that training needs.
BYTES_PER_CONNECTION = 64
# Blocked copies are padded, and indexed with 32 bits.
MOST_CONNECTIONS = 500_000_000
_SHORTEST_RUN = 4  # points, the height of a block; the order within one does not matter


@dataclass(frozen=True, eq=False)
class Pattern:
    """Connections as compressed rows, one row per output, with the nodes' coordinates."""

    indptr: np.ndarray
    indices: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray

    @classmethod
    def within(cls, inputs: np.ndarray, outputs: np.ndarray, support: float, metric: Any) -> "Pattern":
        """Join the nodes that are at most `support` apart."""
        count = metric.count(outputs, inputs, support)
        needed = count * BYTES_PER_CONNECTION
        free = free_memory()
        if needed > free or count > MOST_CONNECTIONS:
            raise MemoryError(
                f"support={support:g} joins {len(inputs):,} inputs to {len(outputs):,} outputs by about "
                f"{count:,} connections, which need {gigabytes(needed)}; {gigabytes(free)} is free, and a layer "
                f"holds at most {MOST_CONNECTIONS:,}. Use a smaller support, or a coarser space on one side "
                "(space.coarsen(k))."
            )
        indptr, indices = metric.neighbours(outputs, inputs, support)
        pattern = cls(indptr, indices, inputs, outputs)
        lonely = np.flatnonzero(pattern.row_sizes == 0)
        if len(lonely):
            gap = float(metric.nearest(outputs[lonely], inputs).max())
            if np.isfinite(gap):
                remedy = f"Use a support of at least {gap * 1.001:.4g}"  # still enough when rounded to four digits
            else:
                remedy = "No support reaches them: give every part of the domain an input node"
            raise ValueError(
                f"support={support:g} is too small: {len(lonely):,} of {len(outputs):,} output nodes have no input "
                f"that near (the first is node {lonely[0]}, at {outputs[lonely[0]].round(6).tolist()}). {remedy}."
            )
        return pattern

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.outputs), len(self.inputs)

    @property
    def size(self) -> int:
        return len(self.indices)

    @property
    def row_sizes(self) -> np.ndarray:
        return np.diff(self.indptr)

    def rows(self) -> np.ndarray:
        """Return each connection's output."""
        return np.repeat(np.arange(self.shape[0], dtype=np.int32), self.row_sizes)

    def matrix(self, values: np.ndarray) -> sparse.csr_matrix:
        """Return `values` as a matrix, outputs by inputs, which shares the pattern's memory."""
        return sparse.csr_matrix((values, self.indices, self.indptr.astype(np.int32)), shape=self.shape)

    def numbered(self) -> sparse.csr_matrix:
        """Return the matrix whose entries are the connections' positions in the weight vector."""
        return self.matrix(np.arange(self.size, dtype=np.int32))

    @cached_property
    def checksum(self) -> int:
        rows = np.ascontiguousarray(self.indptr, "<i8")
        columns = np.ascontiguousarray(self.indices, "<i4")
        return zlib.crc32(columns.data, zlib.crc32(rows.data))

    @cached_property
    def output_order(self) -> np.ndarray:
        return spatial_order(self.outputs)

    @cached_property
    def input_order(self) -> np.ndarray:
        return spatial_order(self.inputs)


def spatial_order(points: np.ndarray) -> np.ndarray:
    """Order points by k-d splits, so that every aligned run of 4, 8, 16... of them is compact."""
    count = len(points)
    order = np.arange(count, dtype=np.int32)
    axes = np.ascontiguousarray((points - points.mean(axis=0)).T, dtype=np.float32)
    size = 1 << (count - 1).bit_length()
    while size > _SHORTEST_RUN:
        whole = count // size * size
        for start, stop, length in ((0, whole, size), (whole, count, count - whole)):
            if stop > start and length > size // 2:
                moves = start + _split_runs(axes[:, start:stop], length, size // 2)
                order[start:stop] = order[moves]
                axes[:, start:stop] = axes[:, moves]
        size //= 2
    return order


def _split_runs(axes: np.ndarray, length: int, lower: int) -> np.ndarray:
    """Return the order in which each run of `length` points starts with the `lower` ones along its widest axis."""
    runs = axes.reshape(len(axes), -1, length)
    numbers = np.arange(runs.shape[1])
    widest = np.ptp(runs, axis=2).argmax(axis=0)
    within_runs = np.argpartition(runs[widest, numbers], lower, axis=1)
    return (within_runs + length * numbers[:, None]).ravel()


def shortest_offsets(points: np.ndarray, centres: np.ndarray, metric: Any) -> np.ndarray:
    """Return `points - centres`, taken across a periodic boundary of `metric` where that is shorter."""
    offsets = points - centres
    for axis, period in enumerate(getattr(metric, "periods", ())):
        if period:
            offsets[:, axis] -= period * np.round(offsets[:, axis] / period)
    return offsets
