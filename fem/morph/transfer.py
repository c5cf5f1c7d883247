"""Carry fields from one mesh to another of the same shape.

Linear interpolation flattens peaks. So each corner's value is first continued half way to the point along the gradient
that is recovered there, which is exact for a quadratic field if the gradients are.
"""

import numpy as np
from scipy import sparse

from fem import _topology
from fem.morph.nearest import Nearest


class Transfer:
    """Evaluates the fields on these `cells` elsewhere. Some cells may be flat or folded, as after a poor morph."""

    def __init__(self, points: np.ndarray, cells: np.ndarray, cell_type: str) -> None:
        self._points = points
        self._cell_count = len(cells)
        self._simplices, self._parents = _topology.split(cell_type, cells)
        self._nearest = Nearest(points[self._simplices])

    def onto(self, points: np.ndarray, cells: np.ndarray, degree: int) -> sparse.csr_array:
        """The matrix from values on the own vertices to those at these `points`; for degree 0, between the cells."""
        if degree:
            return self._at(points)
        holders = self._parents[self._nearest.holding(points[cells].mean(axis=1)).simplices]
        return _rows(np.ones((len(cells), 1)), holders[:, None], self._cell_count)

    def _at(self, points: np.ndarray) -> sparse.csr_array:
        feet = self._nearest.holding(points)
        vertices = self._simplices[feet.simplices]
        corners = self._points[vertices]
        on_mesh = np.einsum("pk,pkd->pd", feet.weights, corners)
        # A curved wall leaves some points just outside. The field is continued to them, but by no more than a cell.
        sizes = self._nearest.sizes[feet.simplices]
        beyond = (points - on_mesh) * (sizes / np.maximum(feet.gaps, sizes))[:, None]
        steps = (on_mesh[:, None] - corners) / 2 + beyond[:, None]

        count = len(self._points)
        matrix = _rows(feet.weights, vertices, count)
        for axis, derivative in enumerate(self._derivatives()):
            matrix = matrix + _rows(feet.weights * steps[..., axis], vertices, count) @ derivative
        return matrix

    def _derivatives(self) -> list[sparse.csr_array]:
        """For each axis, the matrix from values to their mean derivative over the cells around each vertex."""
        count = len(self._points)
        shares = np.broadcast_to(self._nearest.measures[:, None], self._simplices.shape)
        totals = np.bincount(self._simplices.ravel(), shares.ravel(), count).clip(np.finfo(float).tiny)
        means = sparse.csr_array(_rows(shares / totals[self._simplices], self._simplices, count).T)
        return [means @ _rows(slopes, self._simplices, count) for slopes in np.moveaxis(self._nearest.slopes, 2, 0)]


def _rows(values: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    """The matrix that has each row's `values` in its `columns`."""
    starts = np.arange(0, columns.size + 1, columns.shape[1])
    return sparse.csr_array((values.flatten(), columns.flatten(), starts), (len(columns), width))
