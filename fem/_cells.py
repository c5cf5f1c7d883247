"""Reference cells, their maps onto a mesh's cells, and quadrature on them.

Reference cells lie in the unit cube, with vertices in the order of VTK, meshio and sfepy.
"""

import math
import re
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy

Block = tuple[str, np.ndarray]  # a cell type by meshio's name, and a row of point indices for each cell
# The cells that files hold, with their dimension and corners. Cells of higher order list their corners first.
KINDS = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}
_VTK_NAMES = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}


@dataclass(frozen=True, eq=False)
class Cell:
    """A reference cell. Its `facets` list their corners among its `vertices`."""

    name: str
    vertices: np.ndarray
    facets: tuple[tuple[int, ...], ...]
    facet_name: str
    mirror: tuple[int, ...]  # the vertex order that turns the cell inside out

    @property
    def dim(self) -> int:
        return self.vertices.shape[1]

    @property
    def is_simplex(self) -> bool:
        return len(self.vertices) == self.dim + 1

    @property
    def centre(self) -> np.ndarray:
        return self.vertices.mean(axis=0, keepdims=True)

    def values(self, xi: np.ndarray) -> np.ndarray:
        """The vertices' (multi)linear shape functions at reference points: (points, vertices)."""
        if self.is_simplex:
            return np.column_stack([1 - xi.sum(axis=1), xi])
        return self._factors(xi).prod(axis=2)

    def gradients(self, xi: np.ndarray) -> np.ndarray:
        """Their reference gradients: (points, dim, vertices)."""
        if self.is_simplex:
            slopes = np.column_stack([-np.ones(self.dim), np.eye(self.dim)])
            return np.broadcast_to(slopes, (len(xi), *slopes.shape))
        factors = self._factors(xi)
        signs = 2 * self.vertices - 1
        return np.stack([signs[:, a] * np.delete(factors, a, 2).prod(axis=2) for a in range(self.dim)], axis=1)

    def _factors(self, xi: np.ndarray) -> np.ndarray:
        return np.where(self.vertices == 1, xi[:, None, :], 1 - xi[:, None, :])

    def jacobians(self, corners: np.ndarray, xi: np.ndarray) -> np.ndarray:
        """Tangents (cells, points, dim, d) of cells given by `corners`; a simplex has one for all points."""
        local = corners - corners[:, :1]  # keeps the digits of a mesh far from the origin
        if self.is_simplex:
            return local[:, None, 1:]
        return self.gradients(xi) @ local[:, None]

    def clip(self, xi: np.ndarray) -> np.ndarray:
        """Reference points moved into the cell."""
        if self.is_simplex:
            xi = np.maximum(xi, 0)
            return xi / np.maximum(xi.sum(axis=1, keepdims=True), 1)
        return np.clip(xi, 0, 1)

    def rule(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """Points and positive weights, exact up to degree `order` (in each variable, unless a simplex)."""
        d = self.dim
        if d == 0:
            return np.zeros((1, 0)), np.ones(1)
        if self.is_simplex and order == 2:
            near = (d + 2 - math.sqrt(d + 2)) / ((d + 1) * (d + 2))
            return near + (1 - (d + 1) * near) * self.vertices, np.full(d + 1, 1 / math.factorial(d + 1))
        if self.name == "triangle" and order == 4:
            # The symmetric six-point rule, where the product rule below takes nine.
            signs = np.array([1, -1])
            nears = (8 - math.sqrt(10) + signs * math.sqrt(38 - 44 * math.sqrt(0.4))) / 18
            shares = (620 + signs * math.sqrt(213125 - 53320 * math.sqrt(10))) / 7440
            return np.vstack([a + (1 - 3 * a) * self.vertices for a in nears]), np.repeat(shares, 3)
        return self._product_rule(order)

    def _product_rule(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """A Gauss rule along each axis. A simplex is a collapsed cube, and Gauss-Jacobi weights absorb the collapse."""
        d = self.dim
        points = np.zeros((1, 0))
        weights = np.ones(1)
        for axis in range(d):
            power = d - 1 - axis if self.is_simplex else 0
            x, w = _gauss_jacobi(order // 2 + 1, power)
            room = 1 - points.sum(axis=1) if self.is_simplex else np.ones(len(points))
            points = np.column_stack([np.repeat(points, len(x), axis=0), np.outer(room, (x + 1) / 2).ravel()])
            weights = np.outer(weights, w / 2 ** (power + 1)).ravel()
        return points, weights


def _gauss_jacobi(count: int, power: int) -> tuple[np.ndarray, np.ndarray]:
    if count == 1:  # all that a mesh of simplices needs, which then loads without SciPy's special functions
        return np.array([-power / (power + 2)]), np.array([2 ** (power + 1) / (power + 1)])
    return scipy.special.roots_jacobi(count, power, 0)


def determinants(jacobians: np.ndarray) -> np.ndarray:
    """How much the maps stretch measure: signed for square Jacobians, positive for embedded cells."""
    dim, d = jacobians.shape[-2:]
    if dim == 0:
        return np.ones(jacobians.shape[:-2])
    first = jacobians[..., 0, :]
    if dim == 1:
        return first[..., 0] if d == 1 else np.linalg.norm(first, axis=-1)
    second = jacobians[..., 1, :]
    if d == 2:
        return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]
    normal = np.cross(first, second)
    return np.linalg.norm(normal, axis=-1) if dim == 2 else (normal * jacobians[..., 2, :]).sum(axis=-1)


def inverses(jacobians: np.ndarray) -> np.ndarray:
    """(..., d, dim) matrices that turn reference gradients into physical (on a surface, tangential) ones."""
    if jacobians.shape[-1] == jacobians.shape[-2]:
        return np.linalg.inv(jacobians)
    transposed = jacobians.swapaxes(-1, -2)
    return transposed @ np.linalg.inv(jacobians @ transposed)


_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_CUBE = [(x, y, z) for z in (0, 1) for x, y in _SQUARE]
CELLS = {
    "vertex": Cell("vertex", vertices=np.zeros((1, 0)), facets=(), facet_name="", mirror=(0,)),
    "line": Cell("line", vertices=np.eye(2, 1, -1), facets=((0,), (1,)), facet_name="vertex", mirror=(1, 0)),
    "triangle": Cell(
        "triangle", vertices=np.eye(3, 2, -1), facets=((0, 1), (1, 2), (2, 0)), facet_name="line", mirror=(0, 2, 1)
    ),
    "quad": Cell(
        "quad",
        vertices=np.array(_SQUARE, float),
        facets=((0, 1), (1, 2), (2, 3), (3, 0)),
        facet_name="line",
        mirror=(0, 3, 2, 1),
    ),
    "tetra": Cell(
        "tetra",
        vertices=np.eye(4, 3, -1),
        facets=((0, 2, 1), (0, 1, 3), (1, 2, 3), (0, 3, 2)),
        facet_name="triangle",
        mirror=(0, 2, 1, 3),
    ),
    "hexahedron": Cell(
        "hexahedron",
        vertices=np.array(_CUBE, float),
        facets=((0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)),
        facet_name="quad",
        mirror=(0, 3, 2, 1, 4, 7, 6, 5),
    ),
}


@cache
def kind_of(cell_type: str) -> str:
    """The name of a cell type without its order: "triangle" for "triangle6"."""
    kind = re.sub(r"^vtk_(lagrange|bezier)_|\d+$", "", cell_type.lower())
    return _VTK_NAMES.get(kind, kind)


def dimension(cell_type: str) -> int:
    kind = kind_of(cell_type)
    if kind == "polygon":
        return 2
    if kind not in KINDS:
        raise ValueError(f"{cell_type} cells are not supported. Export triangles or tetrahedra.")
    return KINDS[kind][0]
