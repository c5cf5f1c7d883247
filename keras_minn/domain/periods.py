"""Notice periodic boundaries, of which a mesh says nothing, from the snapshots."""

import numpy as np
from scipy.spatial import cKDTree

# Shares of the extent along the axis.
_ON_FACE = 1e-6  # a node this near an end lies on its face
_OPPOSITE = 1e-4  # a node this near another's image is its partner
# The samples' difference between the faces, as a multiple of that between a face and its neighbours.
_CONTINUOUS = 1.5  # below this, the field goes on across the boundary
_REPEATED = 0.1  # below this, the two faces are the same nodes
# Values near a fixed wall also agree, by being small. So differences must stay below this share of the values.
_SMALL = 0.7


def find_periods(nodes: np.ndarray, samples: np.ndarray) -> list[float | None]:
    """Return the period along each axis, or None. `samples` has the shape `(samples, nodes, components)`.

    An axis is periodic if its two end faces have matching nodes, and the samples vary there, yet differ between
    the faces no more than between neighbours.
    """
    variations = samples - samples.mean(axis=0)
    return [_period(nodes, variations, axis) for axis in range(nodes.shape[1])]


def _period(nodes: np.ndarray, samples: np.ndarray, axis: int) -> float | None:
    along = nodes[:, axis]
    extent = float(np.ptp(along))
    low = np.flatnonzero(along - along.min() <= _ON_FACE * extent)
    high = np.flatnonzero(along.max() - along <= _ON_FACE * extent)
    inner = np.setdiff1d(np.arange(len(nodes)), np.r_[low, high])
    fewest_on_face = 3 * (nodes.shape[1] - 1)  # fewer are a corner or an edge
    if len(low) != len(high) or len(inner) < 2 * len(low) or len(low) < fewest_on_face:
        return None
    images = nodes[low] + extent * np.eye(nodes.shape[1])[axis]
    gaps, partners = cKDTree(nodes[high]).query(images)
    if gaps.max() > _OPPOSITE * extent:
        return None

    neighbours = inner[cKDTree(nodes[inner]).query(nodes[low])[1]]
    face = samples[:, low]
    size = np.linalg.norm(face)
    across = np.linalg.norm(face - samples[:, high[partners]])
    beside = np.linalg.norm(face - samples[:, neighbours])
    if across >= _CONTINUOUS * beside or across >= _SMALL * size or beside > _SMALL * size:
        return None
    # Some grids repeat the first face at the end, and others stop a step short of it.
    if across < _REPEATED * beside:
        return extent
    return extent + float(np.median(along[neighbours] - along[low]))
