"""Compiled loops. Arrays have a column for each sample, so that the innermost loops vectorise.

Nothing here may use `fastmath`: a sample's rounding must not depend on its place in a block.
"""

import numpy as np
from numba import njit

_RUN = 128  # nodes at a time, whose distances then stay in the cache


@njit(cache=True)
def factor_pattern(starts: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The strict lower triangle of a Cholesky factor as unsorted CSR, from the matrix's lower triangle."""
    size = len(starts) - 1
    parent = np.full(size, -1)
    visited = np.full(size, -1)
    ends = np.zeros(size + 1, np.int64)
    filled = [np.int32(0)][:0]  # an empty list whose type Numba can tell
    for row in range(size):
        visited[row] = row
        for column in columns[starts[row] : starts[row + 1]]:
            while visited[column] != row:  # climb the elimination tree
                visited[column] = row
                filled.append(np.int32(column))
                if parent[column] < 0:
                    parent[column] = row
                column = parent[column]
        ends[row + 1] = len(filled)
    return ends, np.array(filled)


@njit(cache=True, nogil=True, error_model="numpy")
def factor(pattern: tuple, entries: np.ndarray, lower: np.ndarray, diagonal: np.ndarray) -> None:
    """Fill `lower` and `diagonal` with the L D L' factors, row by row."""
    starts, columns, row_starts, row_columns, column_starts, column_rows = pattern
    size, samples = diagonal.shape
    work = np.zeros((size, samples))
    pivot = np.empty(samples)
    ends = column_starts[:-1].copy()
    for row in range(size):
        for entry in range(starts[row], starts[row + 1]):
            for s in range(samples):
                work[columns[entry], s] = entries[entry, s]
        for column in row_columns[row_starts[row] : row_starts[row + 1]]:
            last = ends[column]
            ends[column] += 1
            for s in range(samples):
                pivot[s] = work[column, s]
                work[column, s] = 0.0
            for s in range(samples):
                lower[last, s] = pivot[s] / diagonal[column, s]
            for entry in range(column_starts[column], last + 1):
                target = column_rows[entry]
                for s in range(samples):
                    work[target, s] -= lower[entry, s] * pivot[s]
        for s in range(samples):
            diagonal[row, s] = work[row, s]
            work[row, s] = 0.0


@njit(cache=True, nogil=True, error_model="numpy")
def substitute(pattern: tuple, lower: np.ndarray, diagonal: np.ndarray, x: np.ndarray) -> None:
    """Replace loads `x` by solutions. The factors have a column for each sample, or one for all."""
    column_starts, column_rows = pattern[4:]
    size, samples = x.shape
    shared = lower.shape[1] == 1
    known = np.empty(samples)
    for column in range(size):
        for s in range(samples):
            known[s] = x[column, s]
        for entry in range(column_starts[column], column_starts[column + 1]):
            row = column_rows[entry]
            first = lower[entry, 0]
            for s in range(samples):
                x[row, s] -= (first if shared else lower[entry, s]) * known[s]
    for column in range(size - 1, -1, -1):
        for s in range(samples):
            known[s] = x[column, s] / diagonal[column, 0 if shared else s]
        for entry in range(column_starts[column], column_starts[column + 1]):
            row = column_rows[entry]
            first = lower[entry, 0]
            for s in range(samples):
                known[s] -= (first if shared else lower[entry, s]) * x[row, s]
        for s in range(samples):
            x[column, s] = known[s]


@njit(cache=True, nogil=True)
def logistic_load(rule: tuple, u: np.ndarray) -> np.ndarray:
    """The integrals of `u (1 - u)` times each basis function, whose values at quadrature points are CSR."""
    starts, dofs, values, weights = rule
    samples = u.shape[1]
    load = np.zeros_like(u)
    at = np.zeros(samples)
    for point in range(len(weights)):
        for entry in range(starts[point], starts[point + 1]):
            dof = dofs[entry]
            value = values[entry]
            keep = 0.0 if entry == starts[point] else 1.0
            for s in range(samples):
                at[s] = keep * at[s] + value * u[dof, s]
        for entry in range(starts[point], starts[point + 1]):
            dof = dofs[entry]
            value = values[entry] * weights[point]
            for s in range(samples):
                load[dof, s] += value * at[s] * (1 - at[s])
    return load


@njit(cache=True, nogil=True)
def largest_means(nodes: np.ndarray, weights: np.ndarray, f: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """At each node (a column of `nodes`), the largest weighted mean of `f` over balls of even `radii`."""
    size, samples = f.shape
    count = len(radii)
    per_length = (len(radii) - 1) / (radii[-1] - radii[0])
    weighted = f * weights.reshape(-1, 1)
    result = np.zeros_like(f)
    squares = np.empty(size)
    ring = np.empty(size, np.uint32)
    for centre in range(size):
        squares[:] = 0
        for axis in nodes:
            here = axis[centre]
            for node in range(size):
                squares[node] += (axis[node] - here) ** 2
        for node in range(size):  # the slack puts a grid's ties inside
            place = (np.sqrt(squares[node]) - radii[0]) * per_length - 1e-9
            ring[node] = np.int32(min(max(np.ceil(place), 0.0), count))
        sums = np.zeros((count + 1, samples))
        measures = np.zeros(count + 1)
        for node in range(size):
            k = ring[node]
            measures[k] += weights[node]
            for s in range(samples):
                sums[k, s] += weighted[node, s]
        for k in range(count):
            measures[k + 1] += measures[k]
            for s in range(samples):
                sums[k + 1, s] += sums[k, s]
                result[centre, s] = max(result[centre, s], sums[k, s] / measures[k])
    return result


@njit(cache=True, nogil=True, error_model="numpy")
def voronoi_distance(nodes: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """From each node (a column of `nodes`) to the nearest border of the Voronoi cells of `seeds` (rows).

    A cell is convex, so that is the distance to the nearest bisector of its own seed and another.
    """
    size = nodes.shape[1]
    count = len(seeds)
    halves = np.zeros((count, count))  # of the inverse distances between seeds
    for i in range(count):
        for j in range(i):
            square = 0.0
            for axis in range(len(nodes)):
                square += (seeds[i, axis] - seeds[j, axis]) ** 2
            halves[i, j] = halves[j, i] = 0.5 / np.sqrt(square)
    result = np.empty(size)
    squares = np.empty((count, _RUN))
    least = np.empty(_RUN)
    own = np.empty(_RUN, np.int64)
    for start in range(0, size, _RUN):
        run = min(_RUN, size - start)
        least[:] = np.inf
        for j in range(count):
            row = squares[j]
            row[:] = 0
            for axis in range(len(nodes)):
                x = nodes[axis, start : start + run]
                seed = seeds[j, axis]
                for n in range(run):
                    row[n] += (x[n] - seed) ** 2
            for n in range(run):
                own[n] = j if row[n] < least[n] else own[n]
                least[n] = min(least[n], row[n])
        for n in range(run):
            i = own[n]
            nearest = np.inf
            for j in range(count):
                distance = (squares[j, n] - least[n]) * halves[i, j]
                if distance < nearest and j != i:
                    nearest = distance
            result[start + n] = nearest
    return result
