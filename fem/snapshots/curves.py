"""The curve through points that lie along one, as those on the wall of a plane mesh do.

A walk goes from point to point, as straight on as it can. It is a curve if it has few corners, is not much longer than
the way round its points, and keeps away from itself. A walk through points that fill a region fails one of these.
"""

import numpy as np
import scipy

_NEIGHBOURS = 12  # among which the next point is looked for
_STRAIGHT = 0.7  # the cosine of a turn that is no corner
_MOST_CORNERS = 8
_POINTS_A_CORNER = 4  # at least
_MOST_OPEN = 2  # curves, as the walls of a channel: more are the rows of a stretched grid
_LONGEST = 2.5  # times the sum of the extents, of which the way round a box is twice
_APART = 2.5  # steps: how far most points are from the rest of the curve
_OWN_STRETCH = 3  # points to either side, which are not the rest of the curve
_GAP = 4  # times the steps beside it: a longer step leads to another curve


def segments(points: np.ndarray) -> np.ndarray | None:
    """The pairs of points that follow one another, or `None` if the points lie on no curve."""
    if len(points) <= _NEIGHBOURS:
        return None
    found = _along(points, np.arange(len(points)))  # files often list them along the curve
    if found is None and (walk := _walk(points)) is not None:
        found = _along(points, walk)
    return found


def _along(points: np.ndarray, order: np.ndarray) -> np.ndarray | None:
    """The segments of the curves that pass through the points in this order, if they are curves."""
    steps = np.linalg.norm(np.diff(points[order], axis=0), axis=1)
    beside = np.maximum(np.append(steps[1:], np.inf), np.append(np.inf, steps[:-1]))
    is_gap = steps > _GAP * beside
    if steps[~is_gap].sum() > _LONGEST * np.ptp(points, axis=0).sum() or not _is_smooth_and_apart(points[order]):
        return None
    chains = [_chain(points, piece) for piece in np.split(order, np.flatnonzero(is_gap) + 1)]
    open_ones = sum(chain[0, 0] != chain[-1, 1] for chain in chains)
    return np.vstack(chains) if open_ones <= _MOST_OPEN else None


def _chain(points: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The segments of one curve, which is closed if its ends are about a step apart."""
    gap, first, last = np.linalg.norm(points[order[[0, 0, -1]]] - points[order[[-1, 1, -2]]], axis=1)
    if len(order) > _NEIGHBOURS and gap <= _APART * max(first, last):
        order = np.append(order, order[0])
    return np.column_stack([order[:-1], order[1:]])


def _is_smooth_and_apart(path: np.ndarray) -> bool:
    steps = np.diff(path, axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    cosines = np.einsum("ij,ij->i", steps[1:], steps[:-1]) / (lengths[1:] * lengths[:-1])
    if np.count_nonzero(cosines < _STRAIGHT) > min(_MOST_CORNERS, len(path) // _POINTS_A_CORNER):
        return False
    distances, near = scipy.spatial.cKDTree(path).query(path[:-1], _NEIGHBOURS)
    along = np.abs(near - np.arange(len(near))[:, None])
    is_elsewhere = np.minimum(along, len(path) - along) > _OWN_STRETCH
    to_the_rest = np.where(is_elsewhere, distances, np.inf).min(axis=1)
    return bool(np.median(to_the_rest / lengths) > _APART)


def _walk(points: np.ndarray) -> np.ndarray | None:
    """An order of the points, from the outermost in both directions; `None` once it has too many corners."""
    _, near = scipy.spatial.cKDTree(points).query(points, _NEIGHBOURS)
    order = [int(np.linalg.norm(points - points.mean(axis=0), axis=1).argmax())]
    is_left = np.arange(len(points)) != order[0]
    corners = 0
    has_turned_round = False
    while len(order) < len(points):
        here = order[-1]
        choices = near[here][is_left[near[here]]]
        if not len(choices) and not has_turned_round:
            order.reverse()
            has_turned_round = True
            continue
        if not len(choices):  # on to another curve
            left = np.flatnonzero(is_left)
            choices = left[[np.linalg.norm(points[left] - points[here], axis=1).argmin()]]
        heading = points[here] - points[order[-2:][0]]
        ways = points[choices] - points[here]
        is_ahead = ways @ heading >= _STRAIGHT * np.linalg.norm(ways, axis=1) * np.linalg.norm(heading)
        corners += not is_ahead.any()
        if corners > _MOST_CORNERS:
            return None
        order.append(int(choices[is_ahead.argmax()]))  # the nearest that is ahead, or else the nearest
        is_left[order[-1]] = False
    return np.array(order)
