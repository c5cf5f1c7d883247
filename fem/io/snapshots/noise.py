"""Telling a field from the same values on the wrong nodes.

A field changes less between neighbours than between nodes drawn at random. Shuffled values do not.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from fem.space import FESpace

_SAMPLES, _PROBES = 24, 4000
_FEWEST_NODES = 50  # on fewer, any field may look like noise
_FEWEST_ACTIVE = 10  # a point load is as rough in one order as in another
_SHUFFLED = 0.8
_DOUBTFUL = 0.25


def roughness(space: FESpace, rows: np.ndarray) -> float | None:
    """The mean jump between neighbours over that between random nodes; `None` if the data cannot tell."""
    return _Jumps(space, rows).ratio


def is_noise(space: FESpace, rows: np.ndarray) -> bool:
    jumps = _Jumps(space, rows)
    if jumps.ratio is None or jumps.ratio < _DOUBTFUL:
        return False
    # A wave at the limit of a coarse mesh is rougher than chance, which shuffled values are not.
    if jumps.ratio > _SHUFFLED + 2 / np.sqrt(jumps.size):
        return jumps.ratio < 1.1 + 1 / np.sqrt(jumps.size) and not jumps.is_resolved()
    return jumps.size >= 4 * _FEWEST_NODES and jumps.is_patchwork()


def squared_jumps(space: FESpace, rows: np.ndarray) -> float:
    """The mean squared jump between neighbours, to compare two readings of the same values."""
    a, b = _neighbours(space)
    values = _some(space, rows)
    return float(np.mean((values[a] - values[b]) ** 2)) if len(a) else 0.0


class _Jumps:
    def __init__(self, space: FESpace, rows: np.ndarray) -> None:
        self.ratio: float | None = None
        values = _some(space, rows)
        self.size = len(values)
        if self.size < _FEWEST_NODES:
            return
        values -= np.median(values, axis=0)
        spread = np.abs(values).mean(axis=0)
        telling = spread**2 * self.size > _FEWEST_ACTIVE * (values**2).mean(axis=0)
        self.a, self.b = _neighbours(space)
        if not telling.any() or not len(self.a):
            return
        # All components of a sample share a scale, so that one of mere rounding errors has no say.
        scale = spread.reshape(-1, space.components).max(axis=1).repeat(space.components)
        self.values = values[:, telling] / scale[telling]
        self.near = np.abs(self.values[self.a] - self.values[self.b])
        weights = 2 * np.arange(self.size) - self.size + 1.0
        self.random = 2 * (weights @ np.sort(self.values, axis=0)) / (self.size * (self.size - 1))
        self.ratio = float(self.near.mean(axis=0).sum() / self.random.sum())

    def is_resolved(self) -> bool:
        """Whether nodes lie near the mean of their neighbours, for the size of the jumps."""
        nodes, row = np.unique(self.a, return_inverse=True)
        mean = sparse.csr_array((1 / np.bincount(row)[row], (row, self.b)), shape=(len(nodes), self.size))
        return bool(np.mean((self.values[nodes] - mean @ self.values) ** 2) < 0.2 * np.mean(self.near**2))

    def is_patchwork(self) -> bool:
        """Whether the field jumps almost everywhere, although other nodes would continue it smoothly.

        Solvers number nearby nodes alike, so their order on a grid gives stripes and not white noise.
        """
        if np.median(self.near, axis=0).sum() < 0.15 * self.random.sum() or self.is_resolved():
            return False
        nodes = np.unique(self.a)
        nodes = nodes[:: max(1, len(nodes) // 100)]
        lengths = np.einsum("ij,ij->i", self.values, self.values)
        twins = [np.partition(lengths - 2 * self.values @ self.values[i] + lengths[i], 4)[4] for i in nodes]
        return bool(np.median(np.sum(self.near**2, axis=1)) > 3**2 * np.median(twins))


def _some(space: FESpace, rows: np.ndarray) -> np.ndarray:
    """A column for each component of a few samples."""
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, _SAMPLES).astype(int))]
    values = np.nan_to_num(rows.astype(np.float64), posinf=0, neginf=0).reshape(len(rows), -1, space.components)
    values /= np.abs(values).max() or 1
    return values.swapaxes(0, 1).reshape(values.shape[1], -1)


def _neighbours(space: FESpace) -> tuple[np.ndarray, np.ndarray]:
    """Some nodes, each paired with all the nodes that share a cell, or for degree 0 a facet, with it."""
    cells = space.mesh.cells
    ones, starts = np.ones(cells.size, np.int32), np.arange(0, cells.size + 1, cells.shape[1])
    touches = sparse.csr_array((ones, cells.ravel().copy(), starts))
    touches = touches.T.tocsr() if space.degree else touches
    probes = np.sort(np.random.default_rng(0).permutation(touches.shape[0])[:_PROBES])
    shared = (touches[probes] @ touches.T).tocoo()
    a, b = probes[shared.row], shared.col
    # The diagonals of quadrilaterals and hexahedra lie in one or two cells only.
    least = space.mesh.dim if not space.degree else {"quad": 2, "hexahedron": 3}.get(space.mesh.cell_type, 1)
    kept = (a != b) & (shared.data >= least)
    return a[kept], b[kept]
