"""Nearby rows of a sparse matrix use nearly the same columns, so a group of them is a small dense block."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

_ROWS_AT_ONCE = 1 << 14  # bounds the memory of the sort


@dataclass(frozen=True, eq=False)
class Blocks:
    """Block `g` joins `rows[g]` to `columns[starts[g]:starts[g + 1]]`.

    `source[k, r]` is the position in the weight vector of the entry in the block's row `r` and column
    `columns[k]`, or -1 where there is none. Missing rows of the last block have the number `shape[0]`.
    """

    rows: np.ndarray
    starts: np.ndarray
    columns: np.ndarray
    source: np.ndarray

    @classmethod
    def of(cls, numbered: sparse.csr_matrix, order: np.ndarray, height: int) -> "Blocks":
        """Group the rows, taken in `order`, by `height`. The entries of `numbered` are weight positions."""
        rows = np.full(math.ceil(len(order) / height) * height, len(order), np.int32)
        rows[: len(order)] = order
        parts = []
        for first in range(0, len(order), _ROWS_AT_ONCE):
            parts.append(_group(numbered[order[first : first + _ROWS_AT_ONCE]], height))
        widths, columns, source = (np.concatenate(each) for each in zip(*parts, strict=True))
        starts = np.concatenate([[0], np.cumsum(widths)])
        return cls(rows.reshape(-1, height), starts, columns, source)


def _group(part: sparse.csr_matrix, height: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Make a block of every `height` rows. Return the blocks' widths, and their `columns` and `source`."""
    row_count, column_count = part.shape
    row = np.repeat(np.arange(row_count), np.diff(part.indptr))
    keys = row // height * column_count + part.indices
    # The keys come in sorted runs, which a stable sort only has to merge.
    by_key = np.argsort(keys, kind="stable")
    keys = keys[by_key]
    new = np.diff(keys, prepend=-1) != 0
    block, column = np.divmod(keys[new], column_count)
    source = np.full((len(column), height), -1, np.int32)
    source[np.cumsum(new) - 1, row[by_key] % height] = part.data[by_key]
    widths = np.bincount(block, minlength=math.ceil(row_count / height))
    return widths, column.astype(np.int32), source
