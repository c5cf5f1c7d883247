"""Fields that come with their own points, as in VTU and XDMF files, and series of them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from pathlib import Path

import numpy as np
import scipy

from fem._cells import Block, dimension
from fem.checks import number_array
from fem.formats import ghosts
from fem.formats.limits import check_room
from fem.formats.names import Absent, choose_columns, component_index, component_names, narrowed, natural_key, setting
from fem.formats.raw import CELL_IDS, NODE_IDS, Fields, RawMesh, time_of
from fem.formats.rounding import is_rounding
from fem.formats.stored import Origin, Stored
from fem.formats.tags import tags_of

_NEAR = 0.1  # of the distance to the next point: coordinates are often printed with few digits
_LEAST_MOVE = 1e-5  # of the mesh's extent: six digits are the fewest that programs print
_LEAST_JUMP = 1e-4  # of a field's range: each piece of a mesh computes its own value at a shared point
_MOST_BENDING = 0.25  # of the extent: how far from an affine map a deformation may be
_THINNEST = 1e-3  # of the largest extent: a flat mesh still gets this much across
_SAME_POINT = 1e-9  # of the extent
_MOST_COPIES = 64  # of one point, as where every cell has its own
_LEAST_REACH = 1e-4  # of the distance to the next point
_LARGEST_COORDINATE = 1e100  # whose square does not overflow
_VALID = "vtkValidPointMask"
_BOOKKEEPING = re.compile(r"vtkGhost|vtkOriginal|vtkValidPointMask|gmsh:|(point|cell)_tags$|ObjectId$")


def centres(points: np.ndarray, blocks: Sequence[Block]) -> np.ndarray:
    """The mean of each cell's points, through all the blocks."""
    if not blocks or any(not 0 <= cells.min(initial=0) <= cells.max(initial=0) < len(points) for _, cells in blocks):
        raise ValueError("its cells do not fit its points. Export it again.")
    return np.concatenate([points[cells].mean(axis=1) for _, cells in blocks])


def connectivity(blocks: Sequence[Block]) -> np.ndarray:
    """The points of all cells in one flat array."""
    return np.concatenate([np.zeros(0, np.int64), *(cells.ravel() for _, cells in blocks)])


def field(raw: RawMesh, wanted: str | None, path: Path, one_sample: bool) -> Stored:
    """The samples of one of a mesh's fields. Cells of lower dimension are left out, with their share of the data."""
    asked, place, chosen = narrowed(wanted, [*raw.point_data, *raw.cell_data, *raw.numbers])
    names = _offered(raw, asked, place)
    name, columns = choose_columns(names, asked, path, one_sample)
    samples = [[names[i] for i in sample] for sample in columns]
    firsts = [sample[0] for sample in samples]
    if not place and set(samples[0]) <= raw.numbers.keys() - raw.point_data.keys() - raw.cell_data.keys():
        return _numbers(raw, samples[0], name, path)
    on_cells = place == "cells" or firsts[0] not in raw.point_data
    blocks, of_top_dimension = _top_cells(raw)
    rows = of_top_dimension if on_cells else ghosts.owners(raw)
    values, present = _values(raw, samples, on_cells, rows, name, path)
    components = _component_names(raw, samples[0], values.shape[2])
    if chosen:
        index = [component_index(each, components, values.shape[2], name) for each in chosen]
        values = values[:, :, index]
        components = tuple(components[i] for i in index) if components and len(index) > 1 else ()
        name = str(wanted)
    vertices = np.asarray(raw.points, np.float64)
    points = centres(vertices, blocks) if on_cells else vertices
    has_settings = all("@" in first and time_of(first) is None for first in firsts)
    tags: Fields = {key: partial(np.asarray, each) for key, each in tags_of(raw).items()}
    bare = replace(raw, points=vertices, point_data={}, cell_data=tags, steps=(), numbers={}, check_steps=None)
    settings = tuple(map(setting, firsts)) if has_settings else ()
    origins = tuple(Origin(path, time_of(first), vertices) for first in firsts)
    return Stored(
        values,
        name,
        samples_first=True,
        points=points,
        on_cells=on_cells,
        cells=connectivity(blocks),
        settings=settings,
        origins=origins,
        mesh=bare,
        beside=tuple(raw.point_data),
        components=components,
        present=None if present.all() else present,
        doubts=tuple(raw.remarks[array] for array in samples[0] if array in raw.remarks),
    )


def _numbers(raw: RawMesh, names: list[str], name: str, path: Path) -> Stored:
    """One sample of results that lie nowhere on the mesh."""
    values = np.array([[raw.numbers[each]() for each in names]])
    return Stored(values, name, samples_first=True, origins=(Origin(path),), columns=tuple(names))


def _component_names(raw: RawMesh, arrays: list[str], count: int) -> tuple[str, ...]:
    """The names of the `count` components that these arrays have together, if each has one."""
    names = raw.components.get(arrays[0], ()) if len(arrays) == 1 else component_names(arrays)
    return names if len(names) == count > 1 else ()


def _offered(raw: RawMesh, asked: str | None, place: str) -> list[str]:
    """The names of the arrays to choose from, in the order of their samples."""
    data = {"points": raw.point_data, "cells": raw.cell_data}.get(place, raw.point_data | raw.cell_data | raw.numbers)
    names = [name for name in data if name == asked or not is_bookkeeping(name)]
    if not names:
        raise Absent(f"it holds a mesh but no data at its {place or 'points or cells'}. Export it with its fields.")
    if not any("@" in name for name in names):  # COMSOL's own order is that of its table of parameters
        names.sort(key=natural_key)
    return names


def _top_cells(raw: RawMesh) -> tuple[list[Block], np.ndarray]:
    """The blocks of the highest dimension, and for every cell whether it is in one of them."""
    dims = np.array([dimension(kind) for kind, _ in raw.blocks], int)
    top = dims == dims.max(initial=0)
    blocks = [(kind, np.asarray(cells, np.int64)) for kind, cells in compress(raw.blocks, top)]
    return blocks, top.repeat([len(cells) for _, cells in raw.blocks])


def _values(
    raw: RawMesh, samples: list[list[str]], on_cells: bool, rows: np.ndarray | slice, name: str, path: Path
) -> tuple[np.ndarray, np.ndarray]:
    """The field `name` as `(samples, rows, components)`, and at which rows it lives.

    Each sample lists the arrays of its components.
    """
    data = raw.cell_data if on_cells else raw.point_data
    count = raw.cell_count if on_cells else len(raw.points)
    present = np.ones(count, bool)

    def load(array: str) -> np.ndarray:
        if array not in data:
            raise ValueError(f"{name!r} mixes point data and cell data. Choose one kind, as in {path}:NAME:cells.")
        given = data[array]()
        values = number_array(given, f"its array {array!r}")
        if values.shape[:1] != (count,) or not values.size:
            raise ValueError(f"{array!r} has shape {values.shape}, for {count} places. Export it again.")
        values = values.reshape(count, -1)
        if np.ma.is_masked(given):
            present[np.ma.getmaskarray(given).reshape(count, -1).all(axis=1)] = False
        if _VALID in data:
            values = np.where(data[_VALID]().reshape(count, 1), values, np.nan)
        return values[rows]

    arrays = [np.hstack([load(array) for array in sample]) for sample in samples]
    if len({array.shape for array in arrays}) > 1:
        raise ValueError(f"the arrays of {name!r} differ in their components. Name one of them.")
    if not present[rows].any():
        raise Absent(f"{name!r} lies only on cells of lower dimension than the mesh's. Export those on their own.")
    return np.stack(arrays), present[rows]


def at_time(part: Stored, time: float | None, listed: tuple[Path, int] | None = None) -> Stored:
    return replace(part, origins=tuple(replace(origin, time=time, listed=listed) for origin in part.origins))


def is_bookkeeping(name: str) -> bool:
    """Whether an array holds numbers or flags that a program keeps for itself, and so is no field."""
    return bool(_BOOKKEEPING.match(name) or NODE_IDS.fullmatch(name) or CELL_IDS.fullmatch(name))


def series(parts: Iterable[tuple[str, Stored]], count: int) -> Stored:
    """The samples of `count` named parts, all in the first one's order of points."""
    first = None
    start = moved = ""  # the names of the first part, and of the first whose points have moved
    arrays = []
    origins: list[Origin] = []
    settings: list[str] = []
    doubts: dict[str, None] = {}
    for where, part in parts:
        if first is None:
            first, start = part, where
            check_room((count, *part.values.shape), part.values.itemsize)
        values, moves = _aligned(part, first, f"of {where} are not those of {start}")
        if values.shape[1:] != first.values.shape[1:] or (first.points is None) != (part.points is None):
            raise ValueError(
                f"A sample of {where} has shape {values.shape[1:]}, but one of {start} has "
                f"{first.values.shape[1:]}. Give files of one kind, on one mesh."
            )
        if part.columns != first.columns:
            raise ValueError(f"The columns of {where} are not those of {start}. Give all files the same header.")
        if part.components != first.components and sorted(part.components) == sorted(first.components):
            values = values[..., [part.components.index(each) for each in first.components]]
        if not moved:
            moved = part.moved or (where if moves else "")
        arrays.append(values)
        settings += part.settings
        doubts |= dict.fromkeys(part.doubts)
        for origin in part.origins:
            same = origins and np.array_equal(np.asarray(origin.points), np.asarray(origins[-1].points))
            origins.append(replace(origin, points=origins[-1].points) if same else origin)
    assert first is not None
    values = np.concatenate(arrays)
    if len(set(settings)) != len(values):  # they do not tell the samples apart
        settings = []
    if len(origins) != len(values):
        origins = []
    whole = replace(first, values=values, labels=(), moved=moved, doubts=tuple(doubts))
    return replace(whole, settings=tuple(settings), origins=tuple(origins))


def _aligned(part: Stored, first: Stored, differ: str) -> tuple[np.ndarray, bool]:
    """The values of `part` at the places of `first`, and whether those have moved."""
    numbered = first.ids is not None and part.ids is not None and np.array_equal(np.sort(first.ids), np.sort(part.ids))
    if first.points is None or part.points is None:
        if not numbered and (first.ids is not None or part.ids is not None):
            raise ValueError(f"The node or element numbers {differ}. Export the same set from each run.")
        return part.values, False
    if np.array_equal(first.points, part.points):
        return part.values, False
    index = _reordered(part, part.points, first, first.points)
    if index is None and numbered and first.points.shape == part.points.shape:
        ranks = np.argsort(np.argsort(np.asarray(first.ids)))
        by_number = np.argsort(np.asarray(part.ids))[ranks]
        if is_deformed(first.points, part.points[by_number]):
            index = by_number
    if index is None:
        raise ValueError(f"The points {differ}. All samples must lie on one mesh: interpolate them onto one.")
    shift = np.abs(part.points[index] - first.points).max()
    extent = np.ptp(first.points, axis=0).max()
    return part.values[:, index], not is_rounding(shift, _LEAST_MOVE, extent, first.points, part.points)


def is_deformed(points: np.ndarray, others: np.ndarray) -> bool:
    """Whether `others` are the same points in the same order, stretched or bent, rather than scrambled."""
    design = np.column_stack([points - points.mean(axis=0), np.ones(len(points))])
    misfit = others - design @ np.linalg.lstsq(design, others)[0]
    extent = np.ptp(others, axis=0)
    allowed = _MOST_BENDING * np.maximum(extent, _THINNEST * extent.max())
    return bool((np.abs(misfit).max(axis=0) <= allowed).all())


def nearest(targets: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each target the index of the point that lies on it, or -1, and how far off such a point may be."""
    if not (np.abs(points) < _LARGEST_COORDINATE).all() or not (np.abs(targets) < _LARGEST_COORDINATE).all():
        raise ValueError("some coordinates are missing or not finite. Export them again.")
    tree = scipy.spatial.cKDTree(targets)
    gaps = tree.query(targets, 2)[0][:, 1]
    rounding = _SAME_POINT * np.ptp(targets, axis=0).max()
    if (gaps <= rounding).any():  # copies of a point are no neighbours
        gaps = tree.query(targets, _MOST_COPIES)[0]
        gaps = np.where(gaps > rounding, gaps, np.inf).min(axis=1)
        gaps[np.isinf(gaps)] = rounding
    distances, index = scipy.spatial.cKDTree(points).query(targets)
    reach = 2 * distances + _LEAST_REACH * gaps
    return np.where(distances <= _NEAR * gaps, index, -1), reach


def _reordered(part: Stored, points: np.ndarray, first: Stored, targets: np.ndarray) -> np.ndarray | None:
    """For each target its point, by coordinates or else because the cells are the same."""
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
        return np.arange(len(points))
    if (index < 0).any():
        return np.arange(len(points)) if same_cells and points.shape == targets.shape else None  # a mesh that moves
    # Where the field jumps between copies of a point, coordinates cannot tell which copy is which.
    distances, pairs = scipy.spatial.cKDTree(points).query(targets, 2)
    twins = pairs[distances[:, 1] <= reach]
    jump = np.abs(part.values[:, twins[:, 0]] - part.values[:, twins[:, 1]]).max(initial=0)
    return index if is_rounding(jump, _LEAST_JUMP, np.ptp(part.values.real), part.values.real) else None
