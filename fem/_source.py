"""What a mesh remembers of the points and cells it was made from, as plain arrays.

Only what cannot be derived from the mesh is kept, so a mesh that needed no cleaning carries nothing.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fem.checks import frozen

if TYPE_CHECKING:
    from fem.mesh import Mesh

Block = tuple[str, np.ndarray]
_KEYS = ("source_points", "vertex_of_source", "source_cells", "source_types", "source_shapes", "source_connectivity")


def record(
    mesh: Mesh, points: np.ndarray, twins: np.ndarray | None, parents: np.ndarray, blocks: Sequence[Block]
) -> None:
    """Tell a new mesh its source. `twins` gives the point that each point was merged into."""
    kept: dict[str, Any] = {}
    if len(points) != len(mesh.points):
        kept["source_points"] = points.reshape(len(points), -1).astype(np.float64)
    if twins is not None:
        kept["vertex_of_source"] = vertices(mesh)[twins]
    (name, cells), *others = blocks
    if others or name != mesh.cell_type or not np.array_equal(cells, mesh.source_indices[mesh.cells]):
        kept |= {
            "source_cells": parents,
            "source_types": np.array([name for name, _ in blocks]),
            "source_shapes": np.array([cells.shape for _, cells in blocks], np.int64),
            "source_connectivity": np.concatenate([cells.ravel() for _, cells in blocks]).astype(np.int64),
        }
    vars(mesh)["_source"] = {key: frozen(array) for key, array in kept.items()}


def restore(mesh: Mesh, arrays: Mapping[str, Any]) -> None:
    """Give a mesh the source that was stored with it, after checking that the two fit."""
    kept = {key: frozen(np.array(arrays[key])) for key in _KEYS if key in arrays}
    size = mesh.source_size

    def require(key: str, shape: tuple[int, ...], low: int | None = None, high: float = np.inf) -> None:
        array = kept.get(key, np.array(""))
        fits = array.shape == shape and array.dtype.kind == ("f" if low is None else "i")
        if not fits or (low is not None and not ((low <= array) & (array < high)).all()):
            raise ValueError(f"`{key}` does not fit the mesh that it is stored with. Save the mesh again.")

    if "source_points" in kept:
        require("source_points", (size, mesh.points.shape[1]))
    if "vertex_of_source" in kept:
        require("vertex_of_source", (size,), -1, len(mesh.points))
    if "source_types" in kept or "source_cells" in kept:
        require("source_shapes", (np.size(kept.get("source_types", ())), 2), 1)
        require("source_connectivity", (int(kept["source_shapes"].prod(axis=1).sum()),), 0, size)
        require("source_cells", (len(mesh.cells),), 0, kept["source_shapes"][:, 0].sum())
    vars(mesh)["_source"] = kept


def points(mesh: Mesh) -> np.ndarray:
    if mesh.source_size == len(mesh.points):
        return mesh.points
    known = np.full((mesh.source_size, mesh.points.shape[1]), np.nan)
    known[mesh.source_indices] = mesh.points
    return frozen(known)


def vertices(mesh: Mesh) -> np.ndarray:
    vertex = np.full(mesh.source_size, -1, np.int64)
    vertex[mesh.source_indices] = np.arange(len(mesh.points))
    return frozen(vertex)


def blocks(mesh: Mesh) -> list[Block]:
    kept = mesh._source
    if "source_types" not in kept:
        return [(mesh.cell_type, frozen(mesh.source_indices[mesh.cells]))]
    shapes = kept["source_shapes"]
    parts = np.split(kept["source_connectivity"], np.cumsum(shapes.prod(axis=1))[:-1])
    return [(str(t), part.reshape(shape)) for t, part, shape in zip(kept["source_types"], parts, shapes, strict=True)]


def unmerged_cells(mesh: Mesh) -> np.ndarray:
    """The mesh's cells in the source's point numbers, each with its own copies of merged points."""
    shapes = np.array([cells.shape for _, cells in mesh.source_blocks])
    flat = np.concatenate([cells.ravel() for _, cells in mesh.source_blocks])
    widths = np.repeat(shapes[:, 1], shapes[:, 0])
    starts, widths = (np.cumsum(widths) - widths)[mesh.source_cells], widths[mesh.source_cells]
    cells = np.empty_like(mesh.cells)
    for column in range(min(widths.max(), 8)):  # corners come first
        point = flat[starts + np.minimum(column, widths - 1)][:, None]
        np.copyto(cells, point, where=mesh.vertex_of_source[point] == mesh.cells)
    return cells
