"""Sets of nodes without cells, for a network's hidden levels.

Coarsening sweeps across the nodes, keeps each one that is still free, and strikes out its neighbours
within `k` local spacings. So kept nodes are that far apart, and no node is farther from a kept one.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from fem.checks import coordinates, frozen, positive, real_array

# The next free node lies, on average, this many spacings beyond the struck-out ball.
_OVERSHOOT = 0.25
_NOISE = 1e-3  # of the least radius: coordinates that differ by less lie in one row


class NodeSet:
    """Points that carry one value each.

    >>> fem.NodeSet([0, 1, 2, 3, 4], spacing=1).coarsen(2).nodes.ravel()
    array([0., 2., 4.])

    Args:
        nodes: `(dim, d)` coordinates.
        spacing: the typical distance between neighbours, one number or one for each node.
            By default it is measured from the nearest nodes.
    """

    def __init__(self, nodes: ArrayLike, spacing: ArrayLike | None = None) -> None:
        self._nodes = frozen(coordinates(nodes, "`nodes`"))
        if not self.dim:
            raise ValueError("A NodeSet needs at least one node; received none.")
        lengths = _measured(self._nodes) if spacing is None else real_array(spacing, "`spacing`")
        if lengths.shape not in ((), (self.dim,)) or not (np.isfinite(lengths) & (lengths > 0)).all():
            raise ValueError(f"`spacing` must be one positive number, or one for each of the {self.dim} nodes.")
        self._spacing = frozen(np.full(self.dim, lengths, dtype=np.float64))

    @property
    def nodes(self) -> np.ndarray:
        """`(dim, d)` coordinates."""
        return self._nodes

    @property
    def spacing(self) -> np.ndarray:
        """The typical distance between neighbours around each node."""
        return self._spacing

    @property
    def dim(self) -> int:
        """The number of nodes."""
        return len(self._nodes)

    def coarsen(self, k: float) -> NodeSet:
        """Those of the nodes, in their order, that lie about `k >= 1` times the local spacing apart."""
        if positive(k, "k") < 1:
            raise ValueError(f"`k` multiplies the spacing and must be at least 1; received {k!r}.")
        if k == 1:
            return self
        kept = _thin(self._nodes, (k - _OVERSHOOT) * self._spacing)
        return NodeSet(self._nodes[kept], k * self._spacing[kept])

    def __reduce__(self) -> tuple[Any, ...]:
        return NodeSet, (self._nodes, self._spacing)

    def __repr__(self) -> str:
        return f"<NodeSet: {self.dim:,} nodes in {self._nodes.shape[1]}D>"


def _measured(nodes: np.ndarray) -> np.ndarray:
    """Each node's mean distance to the nearest others, of which it takes one for each axis."""
    distinct, index = np.unique(nodes, axis=0, return_inverse=True)
    if len(distinct) == 1:
        return np.ones(len(nodes))
    distances, _ = scipy.spatial.cKDTree(distinct).query(distinct, min(nodes.shape[1] + 1, len(distinct)))
    return distances[:, 1:].mean(axis=1)[index.ravel()]


def _thin(nodes: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Indices of a maximal subset in which no two nodes are within the smaller of their radii."""
    # Rounding keeps a grid's rows together in the sweep when its coordinates carry noise.
    rounded = np.round((nodes - nodes.min(axis=0)) / (_NOISE * radii.min()))
    order = np.lexsort(rounded.T[::-1])
    nodes = nodes[order]
    radii = radii[order]
    tree = scipy.spatial.cKDTree(nodes, balanced_tree=False)
    squares = radii**2
    flags = bytearray(b"\1" * len(nodes))  # `find` skips the struck-out nodes at C speed
    free = np.frombuffer(flags, np.uint8)
    kept = []
    i = 0
    while i >= 0:
        kept.append(i)
        near = np.array(tree.query_ball_point(nodes[i], radii[i], return_sorted=False))
        offsets = nodes[near] - nodes[i]
        free[near[np.einsum("ij,ij->i", offsets, offsets) <= squares[near]]] = 0
        i = flags.find(1, i + 1)
    return np.sort(order[kept])
