"""Meshes of intervals, plane regions, solids and surfaces."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from itertools import combinations
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fem import _cleaning, _second_order, _source, _topology
from fem._cells import CELLS, Block, Cell, determinants
from fem._source import Ids
from fem.checks import coordinates, frozen, integer, real_array
from fem.files import PathLike
from fem.formats import matlab, mesh_arrays, mesh_files, npz
from fem.formats.raw import RawMesh

_FORMAT_VERSION = 2  # which added the file's own numbers of points and cells
_TYPES = {2: "line", 3: "triangle", 4: "quad", 8: "hexahedron"}
_CELLS_AT_ONCE = 8192  # so that their corners stay in the cache
_FLAT = 1e-13  # a cell with a smaller measure, relative to its diameter, has none

Condition = Callable[[np.ndarray], ArrayLike]  # from `(n, d)` points to `n` truth values


class Mesh:
    """An immutable mesh of one cell type.

    >>> fem.Mesh([(0, 0), (1, 0), (0, 1)], [(0, 1, 2)]).measure
    0.5

    Args:
        points: `(n, d)` coordinates, with `d` from 1 to 3.
        cells: `(m, k)` indices of points, from 0, in VTK's vertex order. Inverted cells are turned.
        boundaries: names of sets of facets, each given as rows of point indices.
        cell_type: "line", "triangle", "quad", "tetra" or "hexahedron". Needed only for a curved surface of
            quadrilaterals, which look like tetrahedra. Such a surface is split into triangles.
        regions: names of sets of cells, such as materials, each given as indices of cells.

    Points that no cell uses are dropped, and the others keep their order: `points` is the
    `source_size` given points at `source_indices`. `Dataset` drops the same columns of nodal data.
    The other `source_` members relate the mesh to the file or arrays that it was made from.
    """

    points: np.ndarray
    cells: np.ndarray
    cell_type: str
    cell_measures: np.ndarray
    cell_diameters: np.ndarray
    boundaries: Mapping[str, np.ndarray]
    regions: Mapping[str, np.ndarray]
    source_indices: np.ndarray
    source_size: int
    _source: Mapping[str, np.ndarray]

    def __init__(
        self,
        points: ArrayLike,
        cells: ArrayLike,
        boundaries: Mapping[str, ArrayLike] | None = None,
        *,
        cell_type: str | None = None,
        regions: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        given = real_array(points, "The mesh's points")
        cells = _indices(cells, len(given) if given.ndim else 0, "The mesh's cells")
        if not cells.size:
            raise ValueError("A mesh needs at least one cell; received none.")
        used = np.zeros(len(given), bool)
        used[cells] = True
        # Unused points may hold anything; errors keep the caller's numbering.
        points = coordinates(np.where(used, given.T, 0).T, "The mesh's points")
        cell_type = _cell_type(points, cells, cell_type)
        given_type, given_cells = cell_type, cells
        parents = np.arange(len(cells))
        if cell_type == "quad" and points.shape[1] == 3:
            cell_type = "triangle"
            cells, parents = _topology.split("quad", cells)
        cell = CELLS[cell_type]
        cells, measures, diameters = _oriented(cell, points, cells)
        named = _boundaries(cell, cells, len(points), boundaries or {})
        number = np.cumsum(used) - 1
        self.points = frozen(points[used])
        self.cells = frozen(number[cells])
        self.cell_type = cell_type
        self.cell_measures = frozen(measures)
        self.cell_diameters = frozen(diameters)
        self.boundaries = MappingProxyType({name: frozen(number[facets]) for name, facets in named.items()})
        self.regions = MappingProxyType(_regions(regions or {}, parents, len(given_cells)))
        self.source_indices = frozen(np.flatnonzero(used).copy())
        self.source_size = len(used)
        self._record_source(given, None, parents, [(given_type, given_cells)], Ids())

    @classmethod
    def interval(cls, a: float, b: float, cells: int) -> Mesh:
        """`cells` equal cells from `a` to `b`, with boundaries "left" and "right"."""
        cells = integer(cells, "cells", 1)
        if not -np.inf < a < b < np.inf:
            raise ValueError(f"An interval needs finite ends with a < b; received a={a!r}, b={b!r}.")
        return cls(np.linspace(a, b, cells + 1), _chain(np.arange(cells + 1)), {"left": [0], "right": [cells]})

    @classmethod
    def grid(cls, nx: int, ny: int, *, cell_type: str = "triangle") -> Mesh:
        """`nx` by `ny` points on the unit square, in the order of a flattened `(nx, ny)` array.

        The boundaries are "left", "right", "bottom" and "top". `cell_type` may also be "quad".
        """
        nx = integer(nx, "nx", 2)
        ny = integer(ny, "ny", 2)
        if cell_type not in ("triangle", "quad"):
            raise ValueError(f"A grid's `cell_type` is 'triangle' or 'quad'; received {cell_type!r}.")
        points = np.stack(np.meshgrid(np.linspace(0, 1, nx), np.linspace(0, 1, ny), indexing="ij"), axis=-1)
        index = np.arange(nx * ny).reshape(nx, ny)
        quads = index[:-1, :-1].reshape(-1, 1) + np.array([0, ny, ny + 1, 1])
        sides = {"left": index[0], "right": index[-1], "bottom": index[:, 0], "top": index[:, -1]}
        return cls(
            points.reshape(-1, 2),
            quads if cell_type == "quad" else _topology.simplices("quad", quads),
            {name: _chain(side) for name, side in sides.items()},
        )

    @classmethod
    def read(cls, path: PathLike, *, merge: bool | None = None) -> Mesh:
        """Read a mesh file, whose suffix names its format.

        Args:
            merge: whether coincident points become one vertex. By default they do, with a warning, where separate
                pieces meet in whole facets, and do not across a crack or a named boundary.
        """
        mesh = read_mesh(path, merge)
        merged = (mesh.vertex_of_source >= 0).sum() - len(mesh.points)
        if merged and merge is None:
            warnings.warn(
                f"{path} is made of pieces that touch, and {merged:,} duplicated points were merged to join them. "
                "Mesh.read(path, merge=False) keeps the pieces apart.",
                stacklevel=2,
            )
        return mesh

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write in the format that the suffix names. `.msh` and `.npz` keep the named boundaries and regions."""
        write_mesh(self, path, overwrite=overwrite)

    @property
    def dim(self) -> int:
        """The cells' dimension: 2 for a surface in 3D."""
        return CELLS[self.cell_type].dim

    @cached_property
    def source_points(self) -> np.ndarray:
        """All `source_size` points of the source. Those that a stored mesh did not record are NaN."""
        if "source_points" in self._source or self.source_size == len(self.points):
            return self._source.get("source_points", self.points)
        known = np.full((self.source_size, self.points.shape[1]), np.nan)
        known[self.source_indices] = self.points
        return frozen(known)

    @cached_property
    def vertex_of_source(self) -> np.ndarray:
        """For each of the source's points its vertex, or -1 if it was dropped. Merged points share one."""
        if "vertex_of_source" in self._source:
            return self._source["vertex_of_source"]
        vertex = np.full(self.source_size, -1, np.int64)
        vertex[self.source_indices] = np.arange(len(self.points))
        return frozen(vertex)

    @cached_property
    def source_cells(self) -> np.ndarray:
        """For each cell, the source's cell that it is or is a piece of, counted through `source_blocks`."""
        return self._source["source_cells"] if "source_cells" in self._source else frozen(np.arange(len(self.cells)))

    @property
    def source_cell_count(self) -> int:
        """The number of cells in `source_blocks`."""
        return int(self._source["source_shapes"][:, 0].sum()) if "source_shapes" in self._source else len(self.cells)

    @property
    def source_blocks(self) -> list[tuple[str, np.ndarray]]:
        """The source's cells of the highest dimension: pairs of a meshio cell type and rows of `source_points`."""
        if "source_types" not in self._source:
            return [(self.cell_type, frozen(self.source_indices[self.cells]))]
        types = self._source["source_types"]
        shapes = self._source["source_shapes"]
        parts = np.split(self._source["source_connectivity"], np.cumsum(shapes.prod(axis=1))[:-1])
        return [(str(name), part.reshape(shape)) for name, part, shape in zip(types, parts, shapes, strict=True)]

    @property
    def source_ids(self) -> Ids:
        """The numbers that the file gives its `points` and `cells`; `None` where it has none or counts from 1.

        With several Abaqus `parts`, those of the k-th are raised by `k * 2**40`.
        """
        points, cells, parts = (self._source.get(key) for key in _source.ID_KEYS)
        return Ids(points, cells, () if parts is None else tuple(map(str, parts.ravel())))

    @property
    def source_tags(self) -> dict[str, str]:
        """The numbers that a Gmsh file gives its named groups, which are all that a conversion to VTK keeps."""
        return dict(self._source["source_tags"].tolist()) if "source_tags" in self._source else {}

    def unmerged(self) -> Mesh:
        """The same cells, with the points that reading merged kept apart: the mesh for data that jumps there."""
        if "vertex_of_source" not in self._source:
            return self
        cell = CELLS[self.cell_type]
        cells = _source.unmerged_cells(self.cells, self.vertex_of_source, self.source_cells, self.source_blocks)
        merged = _topology.facets_of(cell, self.cells)
        apart = _topology.facets_of(cell, cells)
        named = {name: apart[_topology.find(facets, merged) >= 0] for name, facets in self.boundaries.items()}
        mesh = Mesh(self.source_points, cells, named, cell_type=self.cell_type, regions=self.regions)
        mesh._record_source(self.source_points, None, self.source_cells, self.source_blocks, self.source_ids)
        return mesh

    @cached_property
    def h(self) -> float:
        """The largest cell diameter."""
        return float(self.cell_diameters.max())

    @cached_property
    def measure(self) -> float:
        """The total length, area or volume."""
        return float(self.cell_measures.sum())

    @cached_property
    def aspect_ratio(self) -> float:
        """The largest ratio of a cell's diameter to the radius of its inscribed ball.

        For quadrilaterals and hexahedra the radius is half the least width (exact for parallelepipeds).
        """
        cell = CELLS[self.cell_type]
        facet = CELLS[cell.facet_name]
        worst = 0.0
        for at, corners in _corners(self.points, self.cells):
            sides = np.array([_stretch(facet, corners[:, side]).sum(axis=1) for side in cell.facets])
            across = sides.sum(axis=0) / cell.dim if cell.is_simplex else 2 * sides.max(axis=0)
            worst = max(worst, (self.cell_diameters[at] * across / self.cell_measures[at]).max())
        return float(worst)

    @cached_property
    def boundary_facets(self) -> np.ndarray:
        """The facets that belong to one cell only, as rows of point indices."""
        return frozen(_topology.outer_facets(CELLS[self.cell_type], self.cells))

    def with_boundary(self, name: str, where: Condition) -> Mesh:
        """The same mesh, in which `name` is the boundary's facets whose corners all meet the condition `where`.

        >>> mesh = fem.Mesh.grid(5, 5).with_boundary("inlet", lambda x: (x[:, 0] == 0) & (x[:, 1] <= 0.5))
        >>> len(mesh.boundaries["inlet"])
        2

        `where` maps `(n, d)` points to `n` truth values. An earlier boundary of that name is replaced.
        """
        if not isinstance(name, str):
            raise TypeError(f"A boundary's name must be a string; received {name!r}.")
        named = {**self.boundaries, name: facets_where(self, where)}
        mesh = copy.copy(self)
        object.__setattr__(mesh, "boundaries", MappingProxyType(named))  # nobody else holds the copy yet
        return mesh

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The mesh as plain arrays, which can be stored without pickle."""
        return {
            "points": self.points,
            "cells": self.cells,
            "cell_type": np.array(self.cell_type),
            "source_indices": self.source_indices,
            "source_size": np.array(self.source_size),
            "boundary_names": np.array(list(self.boundaries), dtype=str),
            **{f"boundary_{i}": facets for i, facets in enumerate(self.boundaries.values())},
            **({"region_names": np.array(list(self.regions), dtype=str)} if self.regions else {}),
            **{f"region_{i}": cells for i, cells in enumerate(self.regions.values())},
            **self._source,
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Mesh:
        """The inverse of `to_arrays`. Only `points` and `cells` are required."""
        named = {str(name): arrays[f"boundary_{i}"] for i, name in enumerate(arrays.get("boundary_names", ()))}
        cell_type = str(arrays["cell_type"]) if "cell_type" in arrays else None
        regions = {str(name): arrays[f"region_{i}"] for i, name in enumerate(arrays.get("region_names", ()))}
        mesh = cls(arrays["points"], arrays["cells"], named, cell_type=cell_type, regions=regions)
        if "source_indices" in arrays:
            size = int(arrays["source_size"])
            source = _indices(arrays["source_indices"], size, "`source_indices`").ravel()
            if len(source) != mesh.source_size:
                raise ValueError(f"`source_indices` has {len(source)} entries for {mesh.source_size} points.")
            # Nobody else holds the mesh yet, so it can still be told of its earlier source.
            object.__setattr__(mesh, "source_indices", frozen(source[mesh.source_indices]))
            object.__setattr__(mesh, "source_size", size)
            object.__setattr__(mesh, "_source", _source.restore(arrays, mesh.points, mesh.cells, size))
        return mesh

    def _record_source(
        self, points: np.ndarray, twins: np.ndarray | None, parents: np.ndarray, blocks: list[Block], ids: Ids
    ) -> None:
        own = self.cell_type, self.source_indices[self.cells]
        object.__setattr__(self, "_source", _source.record(own, points, twins, parents, blocks, ids))

    def __reduce__(self) -> tuple[Any, ...]:
        return Mesh.from_arrays, (self.to_arrays(),)

    def __setattr__(self, name: str, value: object) -> None:
        """Each attribute is set once, by the constructor."""
        if name not in Mesh.__annotations__ or name in vars(self):
            raise AttributeError(f"A Mesh is immutable; build a new one instead of setting `{name}`.")
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A Mesh is immutable; `{name}` cannot be deleted.")

    def __repr__(self) -> str:
        n, d = self.points.shape
        return f"<Mesh: {n:,} points in {d}D, {len(self.cells):,} {self.cell_type} cells, h={self.h:.3g}>"


def facets_where(mesh: Mesh, where: Condition) -> np.ndarray:
    """The boundary's facets whose corners all meet a condition."""
    if not callable(where):
        raise TypeError(f"The condition must be a function of points, such as lambda x: x[:, 0] < 1e-9; not {where!r}.")
    vertices = np.unique(mesh.boundary_facets)
    points = mesh.points[vertices]
    met = np.asarray(where(points))
    if met.dtype != bool or met.shape != vertices.shape:
        raise ValueError(
            f"The condition must return {len(points)} truth values for points of shape {points.shape}; it returned "
            f"shape {met.shape} of type {met.dtype}. The first coordinate is x[:, 0]."
        )
    chosen = np.isin(mesh.boundary_facets, vertices[met]).all(axis=1)
    if not chosen.any():
        raise ValueError(
            f"No facet of the boundary has all its corners where the condition holds ({met.sum()} of the boundary's "
            f"{len(points)} points meet it). Widen it, and allow for rounding, as np.isclose(x[:, 0], 1) does."
        )
    return frozen(mesh.boundary_facets[chosen])


def read_mesh(path: PathLike, merge: bool | None = None) -> Mesh:
    """Read a mesh as `Mesh.read` does, but with no warning about merged points."""
    path = mesh_files.existing(path)
    build = partial(build_mesh, merge=merge)
    if path.suffix.lower() == ".mat":
        with matlab.opened(path) as found:
            return mesh_arrays.read(found, 1, build)
    if path.suffix.lower() == ".npz":
        with npz.opened(path) as found:
            npz.check_version(found, "mesh_version", _FORMAT_VERSION)
            saved = "cell_type" in found
            return _remerged(Mesh.from_arrays(found), merge) if saved else mesh_arrays.read(found, 0, build)
    with mesh_files.parsed(path) as raw:
        return build(raw)


def write_mesh(mesh: Mesh, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a mesh in the format that the suffix names."""

    def is_whole(draft: Path) -> bool:
        again = read_mesh(draft, merge=False)
        return len(again.cells) == len(mesh.cells) and math.isclose(again.measure, mesh.measure, rel_tol=1e-3)

    if Path(path).suffix.lower() == ".npz":
        arrays = mesh.to_arrays()
        # A reader of version 1 would overlook the numbers, and put a table's rows on the wrong nodes.
        version = _FORMAT_VERSION if arrays.keys() & set(_source.ID_KEYS) else 1
        npz.write(path, {"mesh_version": np.array(version), **arrays}, overwrite=overwrite)
    else:
        block = mesh.cell_type, mesh.cells
        mesh_files.write(Path(path), mesh.points, block, mesh.boundaries, is_whole, overwrite, mesh.regions)


def build_mesh(raw: RawMesh, merge: bool | None = None) -> Mesh:
    """The mesh of what a reader found. `merge` is as in `Mesh.read`."""
    found = _cleaning.clean(raw, merge)
    mesh = Mesh(found.points, found.cells, found.boundaries, cell_type=found.cell_type, regions=found.regions)
    mesh._record_source(found.points, found.twins, found.parents, found.blocks, found.ids)
    if raw.tags:
        tags = frozen(np.array(list(raw.tags.items()), dtype=str))
        object.__setattr__(mesh, "_source", {**mesh._source, "source_tags": tags})
    return mesh


def has_second_order(mesh: Mesh) -> bool:
    """Whether its file's cells are all of second order, and of kinds that `with_all_nodes` can split."""
    return all(map(_second_order.is_second_order, mesh.source_blocks))


def with_all_nodes(mesh: Mesh) -> Mesh:
    """The mesh with its file's second-order cells split, so that all their nodes are vertices."""
    if not has_second_order(mesh):
        kinds = sorted({name for name, _ in mesh.source_blocks})
        raise ValueError(
            f"Only lines, triangles, quadrilaterals, tetrahedra and hexahedra of second order can be split at their "
            f"nodes, and the mesh's file has {kinds}. Leave out all_nodes=True."
        )
    points, blocks, vertices = mesh.source_points, mesh.source_blocks, mesh.vertex_of_source
    pieces, parents = _second_order.split(points, blocks)
    named = _second_order.pieces_of_facets(points, blocks, vertices, pieces, dict(mesh.boundaries))
    was_merged = "vertex_of_source" in mesh._source
    found = _cleaning.clean(RawMesh(points, pieces, named), None if was_merged else False)
    parents = parents[found.parents]
    regions = {name: np.flatnonzero(np.isin(parents, mesh.source_cells[own])) for name, own in mesh.regions.items()}
    split = Mesh(found.points, found.cells, found.boundaries, cell_type=found.cell_type, regions=regions)
    split._record_source(found.points, found.twins, parents, blocks, mesh.source_ids)
    return split


def _remerged(mesh: Mesh, merge: bool | None) -> Mesh:
    """A stored mesh as it was stored, unless `merge` asks for another."""
    if merge is None:
        return mesh
    if not merge:
        return mesh.unmerged()
    kind = CELLS[mesh.cell_type].facet_name
    named = {name: [(kind, mesh.source_indices[facets])] for name, facets in mesh.boundaries.items()}
    for name, chosen in mesh.regions.items():
        named.setdefault(name, []).append((mesh.cell_type, mesh.source_indices[mesh.cells[chosen]]))
    points, cells, parts = mesh.source_ids
    cells = None if cells is None else cells[: mesh.source_cell_count]
    return build_mesh(RawMesh(mesh.source_points, mesh.source_blocks, named, {}, {}, points, cells, parts), merge)


def _chain(index: np.ndarray) -> np.ndarray:
    """The segments that join these points in their order."""
    return np.column_stack([index[:-1], index[1:]])


def _indices(values: ArrayLike, size: int, name: str) -> np.ndarray:
    """The values as indices of `size` points."""
    are_integers = type(values) is np.ndarray and values.dtype.kind in "iu"
    array = np.asarray(values) if are_integers else real_array(values, name)
    if not are_integers and (array != np.round(array)).any():
        raise ValueError(f"{name} must hold whole numbers, the indices of points; received fractions or NaN.")
    if array.size and (array.min() < 0 or array.max() >= size):
        hint = " Indices start at 0: subtract 1." if (array.min(), array.max()) == (1, size) else ""
        raise ValueError(
            f"{name} refer to points {array.min():.0f} to {array.max():.0f}, "
            f"but the points are numbered 0 to {size - 1}.{hint}"
        )
    return array.astype(np.int64)


def _cell_type(points: np.ndarray, cells: np.ndarray, asked: str | None) -> str:
    """The type that was `asked` for, or else the one that the cells' corners imply."""
    if cells.ndim != 2 or cells.shape[1] not in _TYPES:
        raise ValueError(
            f"The mesh's cells need a row per cell of 2, 3, 4 or 8 vertices; received shape {cells.shape}."
        )
    name = asked or _TYPES[cells.shape[1]]
    if asked is None and name == "quad" and points.shape[1] == 3:
        blocks = _measured(CELLS["tetra"], points, cells)
        is_solid = any((np.abs(parts[:, 0]) > _FLAT * diameters**3).any() for parts, diameters in blocks)
        name = "tetra" if is_solid or len(cells) == 1 else "quad"
    if name not in CELLS or len(CELLS[name].vertices) != cells.shape[1]:
        raise ValueError(f"`cell_type` {name!r} does not describe cells of {cells.shape[1]} vertices.")
    if CELLS[name].dim > points.shape[1]:
        raise ValueError(f"{name} cells need {CELLS[name].dim} coordinates a point; received {points.shape[1]}.")
    return name


def _stretch(cell: Cell, corners: np.ndarray) -> np.ndarray:
    """Each cell's signed measure, split over Gauss points."""
    xi, weights = cell.rule(1 if cell.is_simplex else 3)
    return determinants(cell.jacobians(corners, xi)) * weights


def _diameters(corners: np.ndarray) -> np.ndarray:
    squares = np.zeros(len(corners))
    for a, b in combinations(range(corners.shape[1]), 2):
        edge = corners[:, a] - corners[:, b]
        np.maximum(squares, np.einsum("ij,ij->i", edge, edge), out=squares)
    return np.sqrt(squares)


def _corners(points: np.ndarray, cells: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """A few cells at a time, and their corners. In memory the cells come last, so that NumPy's loops are long."""
    by_axis = np.ascontiguousarray(points.T)
    for start in range(0, len(cells), _CELLS_AT_ONCE):
        at = slice(start, start + _CELLS_AT_ONCE)
        yield at, by_axis.take(cells[at].T, axis=1).T


def _measured(cell: Cell, points: np.ndarray, cells: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The `_stretch` and the diameters of a few cells at a time."""
    for _, corners in _corners(points, cells):
        yield _stretch(cell, corners), _diameters(corners)


def _oriented(cell: Cell, points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cells turned the right way out, with their measures and diameters."""
    parts, diameters = map(np.concatenate, zip(*_measured(cell, points, cells), strict=True))
    inverted = parts.sum(axis=1) < 0
    parts[inverted] *= -1
    bad = np.flatnonzero(~(parts.min(axis=1) > _FLAT * diameters**cell.dim))
    if len(bad):
        remedy = "" if cell.is_simplex else ", and list each cell's vertices around it, in VTK's order"
        raise ValueError(
            f"Cell {bad[0]} (points {cells[bad[0]].tolist()}) is degenerate: flat or folded over; "
            f"{len(bad)} of {len(cells)} cells are. Remove them or mesh again{remedy}."
        )
    if inverted.any():
        cells = np.where(inverted[:, None], cells[:, cell.mirror], cells)
    return cells, parts.sum(axis=1), diameters


def _regions(given: Mapping[str, ArrayLike], parents: np.ndarray, count: int) -> dict[str, np.ndarray]:
    """The regions as indices of the mesh's cells, whose `parents` are among the `count` cells that were given."""
    named = {}
    for name, values in given.items():
        chosen = np.asarray(values).ravel()
        if chosen.size and (chosen.dtype.kind not in "iu" or not 0 <= chosen.min() <= chosen.max() < count):
            raise ValueError(f"Region {name!r} must list indices of cells, whole numbers from 0 to {count - 1}.")
        if len(parents) == count:  # no cell was split
            named[str(name)] = frozen(np.unique(chosen).astype(np.int64))
        else:
            named[str(name)] = frozen(np.flatnonzero(np.isin(parents, chosen)))
    return named


def _boundaries(cell: Cell, cells: np.ndarray, size: int, given: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    """The named sets of facets, each checked against the cells of a mesh of `size` points."""
    named = {}
    width = len(cell.facets[0])
    for name, values in given.items():
        facets = _indices(values, size, f"The facets of boundary {name!r}")
        if not facets.size or (width == 1 and facets.ndim < 2):
            facets = facets.reshape(-1, width)
        if facets.ndim != 2 or facets.shape[1] != width:
            raise ValueError(f"Boundary {name!r} needs a row of {width} points per facet; received {facets.shape}.")
        named[str(name)] = facets
    for name, real in zip(named, _topology.are_facets(cell, cells, list(named.values())), strict=True):
        if not real.all():
            stray = named[name][~real][0].tolist()
            raise ValueError(f"Boundary {name!r} holds {stray}, which is not a facet of any cell.")
    return named
