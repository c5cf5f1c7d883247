"""Compiled searches for short paths inside a simplex mesh.

A *walk* heads straight for its goal from cell to cell, and fails at a wall. On a surface it heads for the
goal's shadow on each cell. Where walking fails or bends, Dijkstra's search over the vertices finds the way.
"""

import heapq
from typing import NamedTuple

import numpy as np
from numba import njit

_TOLERANCE = 1e-8  # barycentric coordinates below this count as zero


class Cells(NamedTuple):
    points: np.ndarray
    vertices: np.ndarray
    gradients: np.ndarray  # of each cell's barycentric coordinates
    star_starts: np.ndarray  # CSR: the cells around each vertex
    stars: np.ndarray


class Sites(NamedTuple):
    """Points in the mesh, each with the lengths of the walks to the vertices around it (CSR)."""

    feet: np.ndarray
    cell: np.ndarray
    clearance: np.ndarray  # no wall is nearer than this
    starts: np.ndarray
    vertices: np.ndarray
    lengths: np.ndarray


@njit(cache=True, inline="always")
def _chord(a: np.ndarray, i: int, b: np.ndarray, j: int) -> float:
    """The straight distance from `a[i]` to `b[j]`."""
    total = 0.0
    for axis in range(a.shape[1]):
        total += (a[i, axis] - b[j, axis]) ** 2
    return np.sqrt(total)


@njit(cache=True, inline="always")
def _weight(
    points: np.ndarray, gradients: np.ndarray, origin: int, cell: int, corner: int, at: np.ndarray, row: int
) -> float:
    """One barycentric coordinate of `at[row]`; `origin` is the cell's first vertex."""
    total = 1.0 if corner == 0 else 0.0
    for axis in range(points.shape[1]):
        total += gradients[cell, corner, axis] * (at[row, axis] - points[origin, axis])
    return total


@njit(cache=True)
def _walk(mesh: Cells, at: np.ndarray, cell: int, face: np.ndarray) -> float:
    """The length of the walk from `at[0]`, in `cell`, to `at[1]`. It is infinite if a wall is in the way.

    Row 2 of `at` holds the step being tried, and row 3 the best so far. `face` holds the vertices around the current
    point, and in the end its first entry receives the cell where the walk ends.
    """
    points, vertices, gradients, star_starts, stars = mesh
    corners = vertices.shape[1]
    axes = points.shape[1]
    length = 0.0
    left = _chord(at, 0, at, 1)
    while True:
        steepest, size = 0.0, 0
        for corner in range(corners):  # the smallest face that holds the current point
            steepest = max(steepest, _sum_abs(gradients, cell, corner))
            if _weight(points, gradients, vertices[cell, 0], cell, corner, at, 0) > _TOLERANCE:
                face[size] = vertices[cell, corner]
                size += 1
        if left * steepest <= 100 * _TOLERANCE:
            face[0] = cell
            return length + left
        best = left - _TOLERANCE / steepest
        chosen = -1
        for entry in range(star_starts[face[0]], star_starts[face[0] + 1]):
            other = stars[entry]
            shared = 0
            for corner in range(corners):
                for k in range(size):
                    shared += vertices[other, corner] == face[k]
            if shared < size:
                continue
            origin = vertices[other, 0]
            share = 1.0
            for axis in range(axes):
                at[2, axis] = 0.0
            for corner in range(corners):
                here = _weight(points, gradients, origin, other, corner, at, 0)
                there = _weight(points, gradients, origin, other, corner, at, 1)
                if there < -_TOLERANCE:
                    share = min(share, here / (here - there) if here > 0 else 0.0)
                for axis in range(axes):
                    at[2, axis] += (there - here) * (points[vertices[other, corner], axis] - points[origin, axis])
            for axis in range(axes):
                at[2, axis] = at[0, axis] + share * at[2, axis]
            remaining = _chord(at, 2, at, 1)
            if remaining < best:
                best, chosen = remaining, other
                for axis in range(axes):
                    at[3, axis] = at[2, axis]
        if chosen < 0:
            return np.inf
        length += _chord(at, 0, at, 3)
        cell, left = chosen, best
        for axis in range(axes):
            at[0, axis] = at[3, axis]


@njit(cache=True, inline="always")
def _sum_abs(gradients: np.ndarray, cell: int, corner: int) -> float:
    total = 0.0
    for axis in range(gradients.shape[2]):
        total += abs(gradients[cell, corner, axis])
    return total


@njit(cache=True, nogil=True)
def walks(mesh: Cells, feet: np.ndarray, cell: np.ndarray, starts: np.ndarray, goals: np.ndarray) -> np.ndarray:
    """The lengths of the walks from each foot to the vertices in its row of the CSR `(starts, goals)`."""
    points, vertices = mesh.points, mesh.vertices
    at = np.empty((4, feet.shape[1]))
    face = np.empty(4, np.int64)
    lengths = np.empty(len(goals))
    for row in range(len(feet)):
        for entry in range(starts[row], starts[row + 1]):
            for axis in range(feet.shape[1]):
                at[0, axis] = feet[row, axis]
                at[1, axis] = points[goals[entry], axis]
            length = _walk(mesh, at, cell[row], face)
            lengths[entry] = np.inf
            if length < np.inf:
                for corner in range(vertices.shape[1]):  # across a crack lies another vertex in this place
                    if vertices[face[0], corner] == goals[entry]:
                        lengths[entry] = length
    return lengths


@njit(cache=True, nogil=True)
def measure(
    mesh: Cells, graph: tuple, a: Sites, b: Sites, rows: np.ndarray, columns: np.ndarray, reach: float
) -> np.ndarray:
    """Path lengths between `a[rows]` and `b[columns]`, fastest when equal rows are adjacent.

    With a finite `reach`, a length is only good for telling on which side of `reach` the distance lies.
    """
    starts, neighbours, steps = graph
    a_feet, a_cell, a_clearance, a_starts, a_vertices, a_lengths = a
    b_feet, b_cell, b_clearance, b_starts, b_vertices, b_lengths = b
    at = np.empty((4, a_feet.shape[1]))
    face = np.empty(4, np.int64)
    reached = np.full(len(mesh.points), np.inf)
    last_step = np.full(len(mesh.points), np.inf)
    heap = [(0.0, 0)]
    touched = [0]
    searched = -1
    enough = reach if reach < np.inf else 0.0
    result = np.empty(len(rows))
    for pair in range(len(rows)):
        i = rows[pair]
        j = columns[pair]
        chord = _chord(a_feet, i, b_feet, j)
        result[pair] = chord
        if chord <= a_clearance[i] + b_clearance[j] or a_cell[i] == b_cell[j]:
            continue
        best = np.inf
        # A cut-off search serves a whole row, so it goes first; without a cut-off the walk is cheaper.
        for search in (reach < np.inf, reach == np.inf):
            if best <= max(enough, chord * (1 + 1e-12)):
                break
            if not search:
                forward = True  # always walking the same way keeps the metric symmetric on surfaces
                for axis in range(at.shape[1]):
                    if a_feet[i, axis] != b_feet[j, axis]:
                        forward = a_feet[i, axis] < b_feet[j, axis]
                start = 0 if forward else 1
                for axis in range(at.shape[1]):
                    at[start, axis] = a_feet[i, axis]
                    at[1 - start, axis] = b_feet[j, axis]
                best = min(best, _walk(mesh, at, a_cell[i] if forward else b_cell[j], face))
                continue
            if searched != i:
                searched = i
                heap.clear()
                while touched:
                    reached[touched.pop()] = np.inf
                for entry in range(a_starts[i], a_starts[i + 1]):
                    reached[a_vertices[entry]] = a_lengths[entry]
                    touched.append(a_vertices[entry])
                    heapq.heappush(heap, (a_lengths[entry], a_vertices[entry]))
            for entry in range(b_starts[j], b_starts[j + 1]):
                last_step[b_vertices[entry]] = b_lengths[entry]
                best = min(best, reached[b_vertices[entry]] + b_lengths[entry])
            # The search pauses as soon as this pair is settled, and goes on for the next of its row.
            while heap and best > enough and heap[0][0] < min(best, reach):
                length, vertex = heapq.heappop(heap)
                if length > reached[vertex]:
                    continue
                for entry in range(starts[vertex], starts[vertex + 1]):
                    other = neighbours[entry]
                    longer = length + steps[entry]
                    if longer < reached[other]:
                        touched.append(other)
                        reached[other] = longer
                        best = min(best, longer + last_step[other])
                        heapq.heappush(heap, (longer, other))
            for entry in range(b_starts[j], b_starts[j + 1]):
                last_step[b_vertices[entry]] = np.inf
        result[pair] = best
    return result
