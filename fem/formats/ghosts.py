"""VTK's ghosts: cells that are hidden or belong to another piece, and points whose values another piece holds."""

import numpy as np
import scipy

from fem.formats.raw import GHOSTS, Fields, RawMesh

_COPY, _HIDDEN_POINT = 1, 2
_NO_CELL = 1 | 8 | 32  # a copy, replaced by finer cells, or hidden
_SAME_POINT = 1e-7  # of the extent: the rounding of single precision


def without_ghost_cells(raw: RawMesh) -> RawMesh:
    """The mesh without them. Its points stay, and those that only they used are marked as copies."""
    if not set(GHOSTS) & {*raw.cell_data, *raw.point_data}:
        return raw
    at_points = _flags(raw.point_data, len(raw.points))
    kept = _flags(raw.cell_data, raw.cell_count) & _NO_CELL == 0
    used = np.zeros(len(raw.points), bool)
    blocks = []
    start = 0
    for name, rows in raw.blocks:
        own = kept[start : start + len(rows)]  # a view, so the cells at hidden points leave `kept` too
        start += len(rows)
        own &= ~(at_points[rows] & _HIDDEN_POINT).any(axis=1)
        blocks.append((name, rows[own]))
        used[rows[own]] = True
    if kept.all():
        return raw
    raw = raw.with_cells(blocks, np.flatnonzero(kept))
    raw.point_data = {**raw.point_data, GHOSTS[0]: lambda: np.where(used, at_points, at_points | _COPY)}
    return raw


def owners(raw: RawMesh) -> np.ndarray | slice:
    """For each point the one that holds its value: itself, or the original if it is a copy."""
    copy = _flags(raw.point_data, len(raw.points)) & _COPY > 0
    if copy.all() or not copy.any():
        return slice(None)
    index = np.arange(len(copy))
    real = np.flatnonzero(~copy)
    copies = np.flatnonzero(copy)
    distances, nearest = scipy.spatial.cKDTree(raw.points[real]).query(raw.points[copies])
    found = distances <= _SAME_POINT * np.ptp(raw.points, axis=0).max()
    index[copies[found]] = real[nearest[found]]
    return index


def _flags(data: Fields, count: int) -> np.ndarray:
    """The ghost flags of the points or cells. Older files have levels instead, of which all but 0 are copies."""
    kinds, levels = GHOSTS
    if kinds in data:
        return data[kinds]().astype(np.int64).reshape(count)
    if levels in data:
        return np.where(data[levels]().reshape(count) > 0, _COPY, 0)
    return np.zeros(count, np.int64)
