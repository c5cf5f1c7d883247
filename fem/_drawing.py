"""Drawing a function, given by a basis on a mesh, with Matplotlib."""

from __future__ import annotations

from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from fem import _topology
from fem._cells import CELLS, Cell
from fem.assembly import Basis
from fem.assembly.integrals import facet_owners
from fem.mesh import Mesh
from fem.nodes import NodeSet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ARROWS = 400  # about 20 by 20, beyond which they hide the colours
_LEAST_GAP = 1e-6  # of a segment's length: more than rounding leaves between neighbours
_MOST_SPLIT_CELLS = 100_000  # beyond which splitting them shows nothing more
# Right, up and towards the viewer, for drawing a solid on flat axes.
_VIEW = np.array([[1, 1, 0], [-1, 1, 2], [1, -1, 1]]) / np.sqrt([[2], [6], [3]])


def draw(mesh: Mesh, basis: Basis, degree: int, bubble: bool, u: np.ndarray, ax: Axes | None, **style: Any) -> Axes:
    """Draw `u`, which has a row for each node of `basis`. `fem.plot.plot` lists the options."""
    vmin, vmax, cmap = (style.pop(name, None) for name in ("vmin", "vmax", "cmap"))
    colorbar = style.pop("colorbar", True)
    d = mesh.points.shape[1]
    points, pieces, values = _sample(mesh, basis, degree, bubble, u)
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot(projection="3d" if d == 3 else None)
    if d == 1:
        _graph(ax, points[pieces, 0], values[pieces], style)
        if vmin is not None or vmax is not None:
            ax.set_ylim(vmin, vmax)
        return ax
    shades = values[:, 0] if u.shape[1] == 1 else np.linalg.norm(values, axis=1)
    style = {"cmap": cmap, "rasterized": True} | style
    if d == 2 and mesh.dim == 2:
        smooth: dict[str, Any] = {"shading": "gouraud"} if degree else {}
        artist: Any = ax.tripcolor(points[:, 0], points[:, 1], shades, triangles=pieces, **smooth | style)
        if u.shape[1] == 2:
            _arrows(ax, mesh, basis.nodes, u)
    else:
        artist = _facets(ax, points[pieces], shades[pieces].mean(axis=1), style)
    artist.set_clim(vmin, vmax)
    ax.set_aspect("equal")
    if colorbar:
        ax.figure.colorbar(artist, ax=ax, shrink=0.8, pad=0.12 if ax.name == "3d" else 0.05)
    return ax


def _sample(mesh: Mesh, basis: Basis, degree: int, bubble: bool, u: np.ndarray) -> tuple[np.ndarray, ...]:
    """Points, the segments or triangles between them, and values: what is visible, linear on each piece."""
    cell = CELLS[mesh.cell_type]
    if degree == 1 and not bubble and cell.is_simplex:
        return mesh.points, mesh.boundary_facets if mesh.dim == 3 else mesh.cells, u
    if mesh.dim == 3:
        shown = CELLS[cell.facet_name]
        parts = list(facet_owners(mesh, mesh.boundary_facets))
    else:
        shown = cell
        all_corners = list(range(len(cell.vertices)))
        parts = [(all_corners, np.arange(len(mesh.cells)))]
    count = sum(len(cells) for _, cells in parts)
    lattice, pattern = _lattice(shown, _cuts(degree, bubble, count))
    points = []
    values = []
    for side, cells in parts:
        xi = shown.values(lattice) @ cell.vertices[side]
        points.append(cell.values(xi) @ mesh.points[mesh.cells[cells]])
        values.append(basis.values(xi) @ u[basis.cell_dofs[cells]])
    where = np.concatenate(points)
    pieces = (len(lattice) * np.arange(len(where))[:, None, None] + pattern).reshape(-1, shown.dim + 1)
    return where.reshape(-1, where.shape[2]), pieces, np.concatenate(values).reshape(-1, u.shape[1])


def _cuts(degree: int, bubble: bool, cells: int) -> int:
    """Into how many pieces a cell's side is cut, to show the function's curvature."""
    if degree == 0 or cells >= _MOST_SPLIT_CELLS:
        return 1
    return 3 if bubble else degree + 1  # thirds put a point at a triangle's centre, where the bubble is


def _lattice(cell: Cell, n: int) -> tuple[np.ndarray, np.ndarray]:
    """A reference line, triangle or square cut `n` times a side: points and simplices."""
    if n == 1:
        return cell.vertices, _topology.simplices(cell.name, np.arange(len(cell.vertices))[None])
    steps = np.array([p for p in product(range(n + 1), repeat=cell.dim) if not cell.is_simplex or sum(p) <= n])
    if cell.dim == 1:
        return steps / n, np.arange(n)[:, None] + [0, 1]
    return steps / n, scipy.spatial.Delaunay(steps).simplices


def _graph(ax: Axes, x: np.ndarray, y: np.ndarray, style: dict[str, Any]) -> None:
    """Draw one line for each component, broken only where the mesh has a gap."""
    order = np.argsort(x[:, 0])
    x = x[order]
    y = y[order]
    starts, ends = x.T
    after_gap = 1 + np.flatnonzero(starts[1:] - ends[:-1] > _LEAST_GAP * (ends[1:] - starts[1:]))
    breaks = 2 * after_gap  # a segment has two points
    ax.plot(np.insert(x.ravel(), breaks, np.nan), np.insert(y.reshape(x.size, -1), breaks, np.nan, axis=0), **style)


def _arrows(ax: Axes, mesh: Mesh, nodes: np.ndarray, vectors: np.ndarray) -> None:
    if len(nodes) > _ARROWS:
        # Evenly spread, however the mesh is graded.
        spread = NodeSet(nodes, np.sqrt(mesh.measure / _ARROWS) / 2).coarsen(2).nodes
        chosen = np.isin(nodes @ [1, 1j], spread @ [1, 1j])
        nodes = nodes[chosen]
        vectors = vectors[chosen]
    if vectors.any():
        ax.quiver(*nodes.T, *vectors.T, color="white", edgecolor="black", linewidth=0.3)


def _facets(ax: Any, corners: np.ndarray, shades: np.ndarray, style: dict[str, Any]) -> Any:
    """Draw segments or triangles of one colour each, and return their artist."""
    from matplotlib.collections import LineCollection, PolyCollection
    from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

    lines = corners.shape[1] == 2
    if not lines:
        style = {"antialiased": False} | style  # or seams show between the triangles
    if ax.name == "3d":
        corners = np.pad(corners, ((0, 0), (0, 0), (0, 3 - corners.shape[2])))
        artist = (Line3DCollection if lines else Poly3DCollection)(corners, array=shades, **style)
        ax.add_collection3d(artist)
        low = corners.min(axis=(0, 1))
        high = corners.max(axis=(0, 1))
        margin = 0.02 * (high - low).max()
        ax.auto_scale_xyz(*zip(low - margin, high + margin, strict=True))
        return artist
    if corners.shape[2] == 3:
        seen = corners @ _VIEW.T
        far_first = np.argsort(seen[:, :, 2].mean(axis=1))
        corners = seen[far_first, :, :2]
        shades = shades[far_first]
        ax.set_axis_off()
    collection: Any = LineCollection if lines else PolyCollection
    artist = collection(corners, array=shades, **style)  # far quicker with one array than with a list
    ax.add_collection(artist)
    ax.autoscale_view()
    return artist
