"""Deciding which coincident points of a file are one vertex.

Partitions, blocks and cell-by-cell exports repeat the points where their pieces meet. A crack repeats them too, but its
two sides belong to one piece, and a contact surface is a named boundary.

Points coincide within a millionth of the largest coordinate, and at most a thousandth of the shortest edge. Pieces that
touch only in a corner stay apart. `Mesh(points, cells)` merges nothing, and a mesh that we stored as `.npz` comes back
as it was.
"""

from collections.abc import Sequence

import numpy as np
import scipy
from scipy import sparse

from fem import _topology
from fem._cells import Block

_SINGLE_ROUNDING = 1e-6  # of the largest coordinate: a few units in the last place of single precision
_OF_SHORTEST_EDGE = 1e-3
_COLLAPSED = 1e-8  # of the tolerance: a shorter edge joins a point to its own copy, and sets no scale
_MOST_NEIGHBOURS = 8  # that are linked to each point; chains of links join larger clusters


def twins(
    points: np.ndarray, corners: Sequence[Block], named: Sequence[Block], merge: bool | None
) -> np.ndarray | None:
    """For each point, the first of those that it is merged with; `None` if nothing is merged.

    `merge=None` joins separate pieces where a facet of one, in no `named` boundary, lies on a facet of another.
    """
    if merge is False:
        return None
    size = len(points)
    links = [(np.repeat(cells[:, 0], cells.shape[1] - 1), cells[:, 1:].ravel()) for _, cells in corners]
    used = np.zeros(size, bool)
    for _, cells in corners:
        used[cells] = True
    piece = _firsts(size, links)
    is_one_piece = np.ptp(piece[used]) == 0
    if (is_one_piece and not merge) or not np.isfinite(points[used]).all():
        return None
    place = _places(points, np.flatnonzero(used), links)
    twin = place if merge else _firsts(size, _seams(corners, named, place, piece))
    return None if (twin == np.arange(size)).all() else twin


def _firsts(size: int, links: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """For each point, the lowest one that a chain of links reaches."""
    if not links:
        return np.arange(size)
    a, b = (np.concatenate(ends) for ends in zip(*links, strict=True))
    count, label = sparse.csgraph.connected_components(
        sparse.coo_array((np.ones(len(a), bool), (a, b)), (size, size)), directed=False
    )
    first = np.full(count, size)
    np.minimum.at(first, label, np.arange(size))
    return first[label]


def _places(points: np.ndarray, used: np.ndarray, edges: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """For each point, the first at its place, up to rounding in single precision and well below any edge."""
    lengths = np.concatenate([np.linalg.norm(points[a] - points[b], axis=1) for a, b in edges])
    tolerance = _SINGLE_ROUNDING * np.abs(points[used]).max()
    shortest = lengths[lengths > _COLLAPSED * tolerance].min(initial=np.inf)
    tolerance = min(tolerance, _OF_SHORTEST_EDGE * shortest)
    order = used[np.lexsort(points[used].T)]
    same = (points[order[1:]] == points[order[:-1]]).all(axis=1)
    distinct = order[np.append(True, ~same)]  # a tree is slow on many equal points
    tree = scipy.spatial.KDTree(points[distinct])
    _, near = tree.query(points[distinct], k=_MOST_NEIGHBOURS, distance_upper_bound=tolerance)
    rows, columns = np.nonzero(near < len(distinct))
    equal_pairs = order[1:][same], order[:-1][same]
    near_pairs = distinct[rows], distinct[near[rows, columns]]
    return _firsts(len(points), [equal_pairs, near_pairs])


def _seams(
    corners: Sequence[Block], named: Sequence[Block], place: np.ndarray, piece: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The pairs of points that face each other across a facet that two pieces have."""
    doubled = np.bincount(place)[place] > 1
    faces = [cells[:, face] for kind, cells in corners for face in _topology.faces(kind)]
    links = []
    for width in {rows.shape[1] for rows in faces}:
        facets = np.vstack([rows[doubled[rows].all(axis=1)] for rows in faces if rows.shape[1] == width])
        kept = [rows for _, rows in named if rows.shape[1] == width]
        if kept:
            facets = facets[_topology.find(place[np.vstack(kept)], place[facets]) < 0]
        facets = np.take_along_axis(facets, np.argsort(place[facets], axis=1), axis=1)
        label = _topology.labels(place[facets])
        opposite = facets[np.unique(label, return_index=True)[1][label]]
        apart = piece[facets[:, 0]] != piece[opposite[:, 0]]
        links.append((facets[apart].ravel(), opposite[apart].ravel()))
    return links
