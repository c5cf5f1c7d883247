"""Telling a field from the same values on the wrong nodes.

A field changes less between neighbours than between nodes drawn at random, and shuffled values do not. But solvers
give nearby nodes nearby numbers, so their order leaves stripes that are half as rough, like many a true field. What
gives stripes away is that some distant nodes follow a node through all samples far better than its neighbours do.

Reading stops if neighbours differ over 93% as much as random nodes. It also stops from 40%, and warns from 20%, if
there are such stripes.
"""

from typing import Self

import numpy as np
from scipy import sparse

from fem.space import FESpace

_SAMPLES, _PROBES = 48, 4000  # samples and nodes that are looked at, so that large data costs little more
_LARGE = 50_000  # nodes
_FEWEST_NODES = 50  # on fewer, any field may look like noise
_FEWEST_ACTIVE = 10  # a point load is as rough in one order as in another
# Jumps between neighbours, as a share of those between random nodes. Only a wave can be rougher than chance.
_SUSPECT, _STRIPED, _SHUFFLED, _WAVE = 0.2, 0.4, 0.93, 1.08
_SMOOTH = 0.15  # below `_SUSPECT` by more than a sample of the nodes can err
# Values of `best_gain` that show a wrong order. Fainter stripes need stronger evidence.
_CLEAR_GAIN, _STRONG_GAIN = 4, 9
_GAIN_PROBES = 100  # nodes for which `best_gain` searches all the others
_GAIN_RANK = 3  # a node chooses several neighbours, so its fourth best match counts and not its best
_RESOLVED = 0.73  # of the squared distance that noise would have from the mean of a node's neighbours
# A background is the lowest 2% of a field's range, and must cover a quarter of the nodes.
_BACKGROUND_BAND, _BACKGROUND_SHARE = 0.02, 0.25


def roughness(space: FESpace, rows: np.ndarray) -> float | None:
    """The mean jump between neighbours over that between random nodes; `None` if the data cannot tell."""
    return _Jumps.of(space, rows).ratio


def is_noise(space: FESpace, rows: np.ndarray) -> bool:
    """Whether the values seem to lie on the wrong nodes."""
    jumps = _Jumps.of(space, rows)
    if jumps.ratio is None or not _STRIPED < jumps.ratio < _WAVE or jumps.is_resolved():
        return False
    return jumps.ratio > _SHUFFLED or jumps.best_gain() > _CLEAR_GAIN


def is_suspect(space: FESpace, rows: np.ndarray) -> bool:
    """Whether the field has faint stripes, as a fine pattern of materials also would."""
    jumps = _Jumps.of(space, rows)
    if jumps.ratio is None or not _SUSPECT < jumps.ratio <= _STRIPED or jumps.is_resolved():
        return False
    return jumps.best_gain() > _STRONG_GAIN


def is_speckled(space: FESpace, rows: np.ndarray) -> bool:
    """Whether noise may be features finer than the mesh on an even background, and no other order would smooth it."""
    jumps = _Jumps(_few_samples(space, rows), *_neighbours(space), space.components)
    ceiling = jumps.values.min(axis=0) + _BACKGROUND_BAND * np.ptp(jumps.values, axis=0)
    return bool(np.mean(jumps.values <= ceiling) > _BACKGROUND_SHARE) and jumps.best_gain() < _STRONG_GAIN


def squared_jumps(space: FESpace, rows: np.ndarray) -> float:
    """The mean squared jump between neighbours, to compare two readings of the same values."""
    a, b = _neighbours(space)
    values = _few_samples(space, rows)
    return float(np.mean((values[a] - values[b]) ** 2)) if len(a) else 0.0


class _Jumps:
    """The jumps of a few samples between neighbours `a` and `b`, and their `ratio` to those between random nodes."""

    @classmethod
    def of(cls, space: FESpace, rows: np.ndarray) -> Self:
        """On a large mesh, a field that is clearly smooth between the probed neighbours is read nowhere else."""
        a, b = _neighbours(space)
        if space.dim // space.components > _LARGE:
            nodes, pairs = np.unique(np.r_[a, b], return_inverse=True)
            probed = cls(_few_samples(space, rows, nodes), pairs[: len(a)], pairs[len(a) :], space.components)
            if probed.ratio is not None and probed.ratio < _SMOOTH:
                return probed
        return cls(_few_samples(space, rows), a, b, space.components)

    def __init__(self, values: np.ndarray, a: np.ndarray, b: np.ndarray, components: int) -> None:
        self.ratio: float | None = None
        self.a = a
        self.b = b
        self.size = len(values)
        if self.size < _FEWEST_NODES:
            return
        values -= np.median(values, axis=0)
        spread = np.abs(values).mean(axis=0)
        telling = spread**2 * self.size > _FEWEST_ACTIVE * (values**2).mean(axis=0)
        if not telling.any() or not len(self.a):
            return
        # All components of a sample share a scale, so that one of mere rounding errors has no say.
        scale = spread.reshape(-1, components).max(axis=1).repeat(components)
        self.values = values[:, telling] / scale[telling]
        self.near = np.abs(self.values[self.a] - self.values[self.b])
        # The mean difference over all pairs of nodes follows from the sorted values.
        weights = 2 * np.arange(self.size) - self.size + 1.0
        self.random = 2 * (weights @ np.sort(self.values, axis=0)) / (self.size * (self.size - 1))
        self.ratio = float(self.near.mean(axis=0).sum() / self.random.sum())

    def is_resolved(self) -> bool:
        """Whether nodes lie nearer to the mean of their neighbours than noise with such jumps would."""
        nodes, row, counts = np.unique(self.a, return_inverse=True, return_counts=True)
        mean = sparse.csr_array((1 / counts[row], (row, self.b)), shape=(len(nodes), self.size))
        of_noise = np.mean(self.near**2) * np.mean(1 + 1 / counts) / 2
        return bool(np.mean((self.values[nodes] - mean @ self.values) ** 2) < _RESOLVED * of_noise)

    def best_gain(self) -> float:
        """By what factor squared jumps would shrink if each node could choose its neighbours."""
        nodes, row, counts = np.unique(self.a, return_inverse=True, return_counts=True)
        around = np.bincount(row, np.sum(self.near**2, axis=1)) / counts
        lengths = np.einsum("ij,ij->i", self.values, self.values)
        gains = []
        for k in range(0, len(nodes), max(1, len(nodes) // _GAIN_PROBES)):
            squares = lengths - 2 * (self.values @ self.values[nodes[k]]) + lengths[nodes[k]]
            squares = squares[squares > 1e-9 * lengths.mean()]  # the nodes of a constant region say nothing
            best = np.partition(squares, _GAIN_RANK)[_GAIN_RANK] if len(squares) > _GAIN_RANK else np.inf
            gains.append(around[k] / best)
        return float(np.median(gains))


def _few_samples(space: FESpace, rows: np.ndarray, nodes: np.ndarray | slice = slice(None)) -> np.ndarray:
    """A column for each component of a few samples, at these nodes."""
    chosen = np.unique(np.linspace(0, len(rows) - 1, _SAMPLES).astype(int))
    values = np.array([rows[k].reshape(-1, space.components)[nodes] for k in chosen], np.float64)
    np.nan_to_num(values, copy=False, posinf=0, neginf=0)
    peaks = np.abs(values).max(axis=(1, 2), keepdims=True)
    values /= np.where(peaks > 0, peaks, 1)  # each by itself, or a run that diverged would outweigh the rest
    return values.swapaxes(0, 1).reshape(values.shape[1], -1)


def _neighbours(space: FESpace) -> tuple[np.ndarray, np.ndarray]:
    """Some nodes, each paired with all the nodes that share a cell, or for degree 0 a facet, with it."""
    cells = space.mesh.cells
    count = len(space.mesh.points if space.degree else cells)
    probes = np.sort(np.random.default_rng(0).permutation(count)[:_PROBES])
    if space.degree:
        cells = cells[np.isin(cells, probes, kind="table").any(axis=1)]
    ones = np.ones(cells.size, np.int32)
    starts = np.arange(0, cells.size + 1, cells.shape[1])
    touches = sparse.csr_array((ones, cells.ravel().copy(), starts))
    if space.degree:
        touches = touches.T.tocsr()
    shared = (touches[probes] @ touches.T).tocoo()
    a = probes[shared.row]
    b = shared.col
    # The diagonals of quadrilaterals and hexahedra lie in one or two cells only.
    least = space.mesh.dim if not space.degree else {"quad": 2, "hexahedron": 3}.get(space.mesh.cell_type, 1)
    kept = (a != b) & (shared.data >= least)
    return a[kept], b[kept]
