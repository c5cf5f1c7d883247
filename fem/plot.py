"""Pictures of finite element functions."""

from __future__ import annotations

from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import Delaunay

from fem import _topology
from fem._cells import CELLS, Cell
from fem.checks import real_array
from fem.assembly.integrals import facet_owners
from fem.nodes import NodeSet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from fem.space import FESpace

_ARROWS = 400
_FINE_ENOUGH = 100_000  # cells, beyond which splitting them shows nothing more
# Right, up and towards the viewer, for drawing a solid on flat axes.
_VIEW = np.array([[1, 1, 0], [-1, 1, 2], [1, -1, 1]]) / np.sqrt([[2], [6], [3]])


def plot(
    space: FESpace,
    u: ArrayLike,
    ax: Axes | None = None,
    *,
    vmin: float | None = None,
    vmax: float | None = None,
    cmap: Any = None,
    colorbar: bool = True,
    **style: Any,
) -> Axes:
    """Draw one function: a graph on an interval, or colours on a region, a surface or a solid's boundary.

    A vector field is coloured by its length, with arrows in the plane.

    Args:
        space: the function's space.
        u: its `(space.dim,)` values.
        ax: where to draw; by default a new pyplot figure. A 3D mesh is projected onto flat axes.
        vmin, vmax: the range of the colours, or of a graph's vertical axis.
        cmap: a Matplotlib colour map or its name.
        colorbar: whether to add one.
        **style: passed to the Matplotlib artist.
    """
    values = real_array(u, "`u`")
    if values.shape not in ((space.dim,), (1, space.dim)):
        raise ValueError(f"A plot shows one function, of shape ({space.dim},); received {values.shape}.")
    d = space.mesh.points.shape[1]
    points, pieces, values = _sample(space, values.reshape(-1, space.components))
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").add_subplot(projection="3d" if d == 3 else None)
    if d == 1:
        _graph(ax, points[pieces, 0], values[pieces], style)
        if vmin is not None or vmax is not None:
            ax.set_ylim(vmin, vmax)
        return ax
    shades = values[:, 0] if space.components == 1 else np.linalg.norm(values, axis=1)
    style = {"cmap": cmap, "rasterized": True} | style
    if d == 2 and space.mesh.dim == 2:
        smooth: dict[str, Any] = {"shading": "gouraud"} if space.degree else {}
        artist: Any = ax.tripcolor(points[:, 0], points[:, 1], shades, triangles=pieces, **smooth | style)
        if space.components == 2:
            _arrows(ax, space, np.reshape(u, (-1, 2)))
    else:
        artist = _facets(ax, points[pieces], shades[pieces].mean(axis=1), style)
    artist.set_clim(vmin, vmax)
    ax.set_aspect("equal")
    if colorbar:
        ax.figure.colorbar(artist, ax=ax, shrink=0.8, pad=0.12 if ax.name == "3d" else 0.05)
    return ax


def _sample(space: FESpace, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points, the segments or triangles between them, and values: what is visible, linear on each piece."""
    mesh, basis, cell = space.mesh, space._basis, CELLS[space.mesh.cell_type]
    if space.degree == 1 and not space.bubble and cell.is_simplex:
        return mesh.points, mesh.boundary_facets if mesh.dim == 3 else mesh.cells, u
    shown, parts = cell, [(list(range(len(cell.vertices))), np.arange(len(mesh.cells)))]
    if mesh.dim == 3:
        shown, parts = CELLS[cell.facet_name], list(facet_owners(mesh, mesh.boundary_facets))
    coarse = sum(len(cells) for _, cells in parts) < _FINE_ENOUGH and space.degree > 0
    lattice, pattern = _lattice(shown, 3 if space.bubble else space.degree + 1) if coarse else _lattice(shown, 1)
    points, values = [], []
    for side, cells in parts:
        xi = shown.values(lattice) @ cell.vertices[side]
        points.append(cell.values(xi) @ mesh.points[mesh.cells[cells]])
        values.append(basis.values(xi) @ u[basis.cell_dofs[cells]])
    where = np.concatenate(points)
    pieces = (len(lattice) * np.arange(len(where))[:, None, None] + pattern).reshape(-1, shown.dim + 1)
    return where.reshape(-1, where.shape[2]), pieces, np.concatenate(values).reshape(-1, u.shape[1])


def _lattice(cell: Cell, n: int) -> tuple[np.ndarray, np.ndarray]:
    """A reference line, triangle or square cut `n` times a side: points and simplices."""
    if n == 1:
        return cell.vertices, _topology.simplices(cell.name, np.arange(len(cell.vertices))[None])
    steps = np.array([p for p in product(range(n + 1), repeat=cell.dim) if not cell.is_simplex or sum(p) <= n])
    return steps / n, np.arange(n)[:, None] + [0, 1] if cell.dim == 1 else Delaunay(steps).simplices


def _graph(ax: Axes, x: np.ndarray, y: np.ndarray, style: dict[str, Any]) -> None:
    """One line a component, broken only where the mesh has a gap."""
    order = np.argsort(x[:, 0])
    x, y = x[order], y[order]
    gaps = 2 * np.flatnonzero(x[1:, 0] - x[:-1, 1] > 1e-6 * (x[1:, 1] - x[1:, 0])) + 2
    ax.plot(np.insert(x.ravel(), gaps, np.nan), np.insert(y.reshape(x.size, -1), gaps, np.nan, axis=0), **style)


def _arrows(ax: Axes, space: FESpace, vectors: np.ndarray) -> None:
    nodes = space.nodes[::2]
    if len(nodes) > _ARROWS:
        # Evenly spread, however the mesh is graded.
        spread = NodeSet(nodes, np.sqrt(space.mesh.measure / _ARROWS) / 2).coarsen(2).nodes
        chosen = np.isin(nodes @ [1, 1j], spread @ [1, 1j])
        nodes, vectors = nodes[chosen], vectors[chosen]
    if vectors.any():
        ax.quiver(*nodes.T, *vectors.T, color="white", edgecolor="black", linewidth=0.3)


def _facets(ax: Any, corners: np.ndarray, shades: np.ndarray, style: dict[str, Any]) -> Any:
    """Segments or triangles of one colour each."""
    from matplotlib.collections import LineCollection, PolyCollection
    from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

    lines = corners.shape[1] == 2
    if not lines:
        style = {"antialiased": False} | style  # or seams show between the triangles
    if ax.name == "3d":
        corners = np.pad(corners, ((0, 0), (0, 0), (0, 3 - corners.shape[2])))
        artist = (Line3DCollection if lines else Poly3DCollection)(corners, array=shades, **style)
        ax.add_collection3d(artist)
        low, high = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
        margin = 0.02 * (high - low).max()
        ax.auto_scale_xyz(*zip(low - margin, high + margin, strict=True))
        return artist
    if corners.shape[2] == 3:
        seen = corners @ _VIEW.T
        far_first = np.argsort(seen[:, :, 2].mean(axis=1))
        corners, shades = seen[far_first, :, :2], shades[far_first]
        ax.set_axis_off()
    artist = (LineCollection if lines else PolyCollection)(list(corners), array=shades, **style)
    ax.add_collection(artist)
    ax.autoscale_view()
    return artist
