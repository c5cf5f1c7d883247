"""Fields that come with their own points, as in VTU and XDMF files, and series of them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import scipy

from fem._cells import Block, dimension
from fem.checks import real_array
from fem.formats.limits import check_room
from fem.formats.names import choose_columns, natural_key
from fem.formats.stored import Stored

_NEAR = 0.1  # of the distance to the next point: coordinates are often printed with few digits
_BOOKKEEPING = ("vtkGhost", "vtkOriginal", "vtkValidPointMask", "gmsh:")


@dataclass(frozen=True, eq=False)
class Frame:
    """A mesh, as points and cells of its highest dimension, with arrays at either."""

    points: np.ndarray
    blocks: Sequence[Block]
    point_data: Mapping[str, np.ndarray]
    cell_data: Mapping[str, np.ndarray]

    @classmethod
    def of(
        cls,
        points: np.ndarray,
        blocks: Sequence[Block],
        at_points: Mapping[str, np.ndarray],
        at_cells: Mapping[str, np.ndarray],
    ) -> Frame:
        """Without the cells of lower dimension, and their share of the data."""
        dims = np.array([dimension(name) for name, _ in blocks], int)
        top = dims == dims.max(initial=0)
        kept = top.repeat([len(cells) for _, cells in blocks])
        blocks = [(name, np.asarray(cells, np.int64)) for (name, cells), keep in zip(blocks, top, strict=True) if keep]
        return cls(np.asarray(points, np.float64), blocks, at_points, {k: v[kept] for k, v in at_cells.items()})


def join(pieces: Sequence[Frame]) -> Frame:
    """The pieces that a parallel run wrote, as one."""
    if len(pieces) == 1:
        return pieces[0]
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    blocks = [(name, cells + start) for p, start in zip(pieces, starts, strict=False) for name, cells in p.blocks]

    def common(parts: list[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
        return {k: np.concatenate([part[k] for part in parts]) for k in parts[0] if all(k in part for part in parts)}

    data = common([piece.point_data for piece in pieces]), common([piece.cell_data for piece in pieces])
    return Frame(np.concatenate([piece.points for piece in pieces]), blocks, *data)


def centres(points: np.ndarray, blocks: Sequence[Block]) -> np.ndarray:
    if not blocks or any(not 0 <= cells.min(initial=0) <= cells.max(initial=0) < len(points) for _, cells in blocks):
        raise ValueError("its cells do not fit its points. Export it again.")
    return np.concatenate([points[cells].mean(axis=1) for _, cells in blocks])


def connectivity(blocks: Sequence[Block]) -> np.ndarray:
    return np.concatenate([np.zeros(0, np.int64), *(cells.ravel() for _, cells in blocks)])


def field(frame: Frame, wanted: str | None, path: Path, one_sample: bool) -> Stored:
    """The samples of one of a frame's fields."""
    names = [n for n in {**frame.point_data, **frame.cell_data} if n == wanted or not n.startswith(_BOOKKEEPING)]
    if not names:
        raise ValueError("it holds a mesh but no point or cell data. Export it with its fields.")
    if not any("@" in name for name in names):  # COMSOL's own order is that of its table of parameters
        names.sort(key=natural_key)
    name, samples = choose_columns(names, wanted, path, one_sample)
    on_cells = names[samples[0][0]] not in frame.point_data
    data = frame.cell_data if on_cells else frame.point_data
    points = centres(frame.points, frame.blocks) if on_cells else frame.points

    def column(i: int) -> np.ndarray:
        if names[i] not in data:
            raise ValueError(f"{name!r} mixes point data and cell data. Choose one kind.")
        values = real_array(data[names[i]], f"its array {names[i]!r}")
        if values.shape[:1] != points.shape[:1] or not values.size:
            raise ValueError(f"{names[i]!r} has shape {values.shape}, for {len(points)} places. Export it again.")
        return values.reshape(len(points), -1)

    arrays = [np.hstack([column(i) for i in sample]) for sample in samples]
    if len({array.shape for array in arrays}) > 1:
        raise ValueError(f"the arrays of {name!r} differ in their components. Name one of them.")
    return Stored(np.stack(arrays), name, True, points=points, on_cells=on_cells, cells=connectivity(frame.blocks))


def series(parts: Iterable[tuple[str, Stored]], count: int) -> Stored:
    """The samples of `count` named parts, all in the first one's order of points."""
    first, origin, arrays = None, "", []
    for where, part in parts:
        if first is None:
            first, origin = part, where
            check_room((count, *part.values.shape), part.values.itemsize)
        values = part.values
        if first.points is not None and part.points is not None and not np.array_equal(first.points, part.points):
            if (moved := _reordered(part, part.points, first, first.points)) is None:
                raise ValueError(
                    f"The points of {where} are not those of {origin}. All samples must lie on one mesh: "
                    "interpolate them onto one."
                )
            values = moved
        if values.shape[1:] != first.values.shape[1:] or (first.points is None) != (part.points is None):
            raise ValueError(
                f"A sample of {where} has shape {values.shape[1:]}, but one of {origin} has "
                f"{first.values.shape[1:]}. Give files of one kind, on one mesh."
            )
        if part.columns != first.columns:
            raise ValueError(f"The columns of {where} are not those of {origin}. Give all files the same header.")
        arrays.append(values)
    assert first is not None
    return replace(first, values=np.concatenate(arrays), labels=())


def nearest(targets: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each target the index of the point that lies on it, or -1, and how far off such a point may be."""
    if not (np.abs(points) < 1e100).all() or not (np.abs(targets) < 1e100).all():
        raise ValueError("some coordinates are missing or not finite. Export them again.")
    tree = scipy.spatial.cKDTree(targets)
    gaps = tree.query(targets, 2)[0][:, 1]
    rounding = 1e-9 * np.ptp(targets, axis=0).max()
    if (gaps <= rounding).any():  # copies of a point are no neighbours
        gaps = tree.query(targets, 64)[0]
        gaps = np.where(gaps > rounding, gaps, np.inf).min(axis=1)
        gaps[np.isinf(gaps)] = rounding
    distances, index = scipy.spatial.cKDTree(points).query(targets)
    return np.where(distances <= _NEAR * gaps, index, -1), 2 * distances + 1e-4 * gaps


def _reordered(part: Stored, points: np.ndarray, first: Stored, targets: np.ndarray) -> np.ndarray | None:
    if points.shape[1] != targets.shape[1] or part.on_cells != first.on_cells:
        return None
    same_cells = (
        part.cells is not None
        and first.cells is not None
        and part.cells.size
        and np.array_equal(part.cells, first.cells)
    )
    index, reach = nearest(targets, points)
    if points.shape == targets.shape and (index >= 0).all() and (np.abs(points - targets).max(axis=1) <= reach).all():
        return part.values
    if (index < 0).any():
        return part.values if same_cells and points.shape == targets.shape else None  # a mesh that moves
    # Where the field jumps between copies of a point, coordinates cannot tell which copy is which.
    distances, pairs = scipy.spatial.cKDTree(points).query(targets, 2)
    twins = pairs[distances[:, 1] <= reach]
    jump = np.abs(part.values[:, twins[:, 0]] - part.values[:, twins[:, 1]]).max(initial=0)
    return None if jump > 1e-4 * np.abs(part.values).max() else part.values[:, index]
