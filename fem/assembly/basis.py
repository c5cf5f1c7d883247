"""A nodal basis, in a form that does not depend on who numbered it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse


@dataclass(frozen=True, eq=False)
class Basis:
    nodes: np.ndarray  # (dofs, d)
    cell_dofs: np.ndarray  # (cells, local dofs)
    reference_nodes: np.ndarray  # (local dofs, dim)
    values: Callable[[np.ndarray], np.ndarray]  # reference points -> (points, local dofs)
    gradients: Callable[[np.ndarray], np.ndarray]  # reference points -> (points, dim, local dofs)

    def rows(self, entries: np.ndarray, dofs: np.ndarray) -> sparse.csr_array:
        """The matrix whose row `i` holds `entries[i]` in the columns `dofs[i]`."""
        index = np.int32 if max(dofs.size, len(self.nodes)) < 2**31 else np.int64
        starts = np.arange(0, dofs.size + 1, dofs.shape[1], dtype=index)
        matrix = sparse.csr_array(
            (entries.flatten(), dofs.astype(index).ravel(), starts), shape=(len(dofs), len(self.nodes))
        )
        matrix.sort_indices()
        return matrix


def scatter(blocks: np.ndarray, cell_dofs: np.ndarray) -> sparse.csr_array:
    """Add element matrices `(cells, local dofs, local dofs)` into a global one."""
    dofs = cell_dofs.astype(np.int32)
    size = int(cell_dofs.max()) + 1
    rows = np.repeat(dofs, dofs.shape[1], axis=1)
    columns = np.tile(dofs, dofs.shape[1])
    return sparse.coo_array((blocks.ravel(), (rows.ravel(), columns.ravel())), shape=(size, size)).tocsr()
