"""Nearby rows of a sparse matrix use nearly the same columns, so a group of them is a small dense block."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

_ROWS_AT_ONCE = 1 << 14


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
        rows = np.full(-(-len(order) // height) * height, len(order), np.int32)
        rows[: len(order)] = order
        widths, columns, sources = [], [], []
        for first in range(0, len(order), _ROWS_AT_ONCE):
            part = numbered[order[first : first + _ROWS_AT_ONCE]]
            row = np.repeat(np.arange(part.shape[0]), np.diff(part.indptr))
            keys = row // height * part.shape[1] + part.indices
            # The keys come in sorted runs, which a stable sort only has to merge.
            by_key = np.argsort(keys, kind="stable")
            keys = keys[by_key]
            new = np.diff(keys, prepend=-1) != 0
            block, column = np.divmod(keys[new], part.shape[1])
            source = np.full((len(column), height), -1, np.int32)
            source[np.cumsum(new) - 1, row[by_key] % height] = part.data[by_key]
            widths.append(np.bincount(block, minlength=-(-part.shape[0] // height)))
            columns.append(column.astype(np.int32))
            sources.append(source)
        starts = np.concatenate([[0], np.cumsum(np.concatenate(widths))])
        return cls(rows.reshape(-1, height), starts, np.concatenate(columns), np.concatenate(sources))
