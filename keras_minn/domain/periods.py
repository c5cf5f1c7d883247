"""Notice periodic boundaries, of which a mesh says nothing, from the snapshots."""

import numpy as np
from scipy.spatial import cKDTree


def find_periods(nodes: np.ndarray, samples: np.ndarray) -> list[float | None]:
    """The period along each axis, or None. `samples` has the shape `(samples, nodes, components)`.

    An axis is periodic if its two end faces have matching nodes, and the samples vary there, yet differ between
    the faces no more than between neighbours.
    """
    return [_period(nodes, samples - samples.mean(axis=0), axis) for axis in range(nodes.shape[1])]


def _period(nodes: np.ndarray, samples: np.ndarray, axis: int) -> float | None:
    along = nodes[:, axis]
    extent = float(np.ptp(along))
    low, high = (np.flatnonzero(np.abs(along - end) <= 1e-6 * extent) for end in (along.min(), along.max()))
    inner = np.setdiff1d(np.arange(len(nodes)), np.r_[low, high])
    if len(low) != len(high) or len(inner) < 2 * len(low) or len(low) < 3 * (nodes.shape[1] - 1):
        return None
    gaps, partners = cKDTree(nodes[high]).query(nodes[low] + extent * np.eye(nodes.shape[1])[axis])
    if gaps.max() > 1e-4 * extent:
        return None
    neighbours = inner[cKDTree(nodes[inner]).query(nodes[low])[1]]
    face = samples[:, low]
    across, beside, size = (
        np.linalg.norm(face - other) for other in (samples[:, high[partners]], samples[:, neighbours], 0)
    )
    # Values near a fixed wall also agree, by being small.
    if across >= min(1.5 * beside, 0.7 * size) or beside > 0.7 * size:
        return None
    # Some grids repeat the first face at the end, and others stop a step short of it.
    return extent if across < 0.1 * beside else extent + float(np.median(along[neighbours] - along[low]))
