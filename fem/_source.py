"""What a mesh remembers of the points and cells it was made from, as plain arrays.

Only what cannot be derived from the mesh is kept, so a mesh that needed no cleaning carries nothing.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fem._cells import Block
from fem.checks import frozen

_KEYS = ("source_points", "vertex_of_source", "source_cells", "source_types", "source_shapes", "source_connectivity")
ID_KEYS = ("source_point_ids", "source_cell_ids", "source_parts")
_LOWEST_ID = -(2**62)  # a file may give any whole number


class Ids(NamedTuple):
    """The numbers that a file gives its points and cells; `None` where it has none or simply counts from 1.

    The cells of the highest dimension come first. The numbers of the k-th of several `parts` are raised by k * 2**40.
    """

    points: np.ndarray | None = None
    cells: np.ndarray | None = None
    parts: tuple[str, ...] = ()


def record(
    own: Block, points: np.ndarray, twins: np.ndarray | None, parents: np.ndarray, blocks: Sequence[Block], ids: Ids
) -> dict[str, np.ndarray]:
    """What a mesh keeps, whose `own` cells count the source's `points`. The rest is as in `_cleaning.Cleaned`."""
    used = np.zeros(len(points), bool)
    used[own[1]] = True
    kept: dict[str, Any] = {}
    if not used.all():
        kept["source_points"] = points.reshape(len(points), -1).astype(np.float64)
    if twins is not None:
        kept["vertex_of_source"] = np.where(used, np.cumsum(used) - 1, -1)[twins]
    (name, cells), *others = blocks
    if others or name != own[0] or not np.array_equal(cells, own[1]):
        kept |= {
            "source_cells": parents,
            "source_types": np.array([name for name, _ in blocks]),
            "source_shapes": np.array([cells.shape for _, cells in blocks], np.int64),
            "source_connectivity": np.concatenate([cells.ravel() for _, cells in blocks]).astype(np.int64),
        }
    if ids.points is not None and not _counts_from_one(ids.points, len(points)):
        kept["source_point_ids"] = ids.points.astype(np.int64)
    if ids.cells is not None and not _counts_from_one(ids.cells, sum(len(rows) for _, rows in blocks)):
        kept["source_cell_ids"] = ids.cells.astype(np.int64)
    if len(ids.parts) > 1:
        kept["source_parts"] = np.array(ids.parts)
    return {key: frozen(array) for key, array in kept.items()}


def _counts_from_one(numbers: np.ndarray, count: int) -> bool:
    return np.array_equal(numbers, np.arange(1, count + 1))


def restore(arrays: Mapping[str, Any], points: np.ndarray, cells: np.ndarray, size: int) -> dict[str, np.ndarray]:
    """The record among stored arrays, after checking that it fits a mesh whose source had `size` points."""
    stored = {key: np.asarray(arrays[key]) for key in (*_KEYS, *ID_KEYS, "source_tags") if key in arrays}
    kept = {key: frozen(np.array(each, np.int64 if each.dtype == np.int32 else None)) for key, each in stored.items()}

    def require(key: str, shape: tuple[int, ...], low: int | None = None, high: float = np.inf) -> None:
        """The array must hold whole numbers from `low` and below `high`, or floats if there is no `low`."""
        array = kept.get(key, np.array(""))
        fits = array.shape == shape and array.dtype.kind == ("f" if low is None else "i")
        if not fits or (low is not None and not ((low <= array) & (array < high)).all()):
            raise ValueError(f"`{key}` does not fit the mesh that it is stored with. Save the mesh again.")

    if "source_points" in kept:
        require("source_points", (size, points.shape[1]))
    if "vertex_of_source" in kept:
        require("vertex_of_source", (size,), -1, len(points))
    if "source_types" in kept or "source_cells" in kept:
        require("source_shapes", (np.size(kept.get("source_types", ())), 2), 1)
        require("source_connectivity", (int(kept["source_shapes"].prod(axis=1).sum()),), 0, size)
        require("source_cells", (len(cells),), 0, kept["source_shapes"][:, 0].sum())
    if "source_tags" in kept and kept["source_tags"].shape[1:] != (2,):
        require("source_tags", ())
    if "source_point_ids" in kept:
        require("source_point_ids", (size,), _LOWEST_ID)
    if "source_cell_ids" in kept:
        count = kept["source_shapes"][:, 0].sum() if "source_shapes" in kept else len(cells)
        require("source_cell_ids", (max(count, kept["source_cell_ids"].size),), _LOWEST_ID)
    return kept


def unmerged_cells(
    merged: np.ndarray, vertices: np.ndarray, parents: np.ndarray, blocks: Sequence[Block]
) -> np.ndarray:
    """The `merged` cells in the source's point numbers, each with its own copies of merged points."""
    shapes = np.array([cells.shape for _, cells in blocks])
    flat = np.concatenate([cells.ravel() for _, cells in blocks])
    widths = np.repeat(shapes[:, 1], shapes[:, 0])
    starts = (np.cumsum(widths) - widths)[parents]
    widths = widths[parents]
    cells = np.empty_like(merged)
    for column in range(widths.max()):
        point = flat[starts + np.minimum(column, widths - 1)][:, None]
        np.copyto(cells, point, where=vertices[point] == merged)
    return cells
