"""XDMF time series, as DOLFIN, DOLFINx, ParaView and meshio write them.

meshio's reader takes one collection only, and the first step's mesh for all steps.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from fem._source import Block
from fem.io.arrays import hdf5
from fem.io.arrays._base import Stored, check_room, reading
from fem.io.arrays._names import choose_columns
from fem.io.arrays.frames import Frame, field, join, series
from fem.io.arrays.vtk import xml

_SIMPLICES = {"line": 1, "triangle": 2, "tetra": 3}


def read(path: Path, wanted: str | None, one_sample: bool) -> Stored:
    """A field, with a sample for each step that holds it."""
    with reading(path), ExitStack() as files:
        document = _Document(path, files)
        steps = list(_steps(document.root))
        names = list(dict.fromkeys(name for step in steps for name in _names(step)))
        if not names:
            raise ValueError("it holds no point or cell data. Export it with its fields.")
        # DOLFIN calls an unnamed function f_12, with another number each time.
        single = (one_sample or len(steps) > 1) and not all(re.fullmatch(r"f_\d+", name) for name in names)
        name, samples = choose_columns(names, wanted, path, single)
        chosen = {names[i] for sample in samples for i in sample}
        steps = [step for step in steps if chosen.intersection(_names(step))]
        if len(samples[0]) > 1:
            steps = _by_time(steps, len(samples[0]), chosen)
        parts = (
            (f"step {i}", field(document.frame(step, chosen), wanted if len(samples[0]) > 1 else None, path, single))
            for i, step in enumerate(steps)
        )
        return Stored(**vars(series(parts, len(steps))) | {"name": name})


def _steps(parent: Element) -> Iterator[list[list[Element]]]:
    """For each step its pieces, each a list of grids that hold its attributes."""
    for child in parent:
        if child.tag == "Domain" or (child.tag == "Grid" and child.get("CollectionType") == "Temporal"):
            yield from _steps(child)
        elif child.tag == "Grid":
            yield [[grid] for grid in child.iter("Grid") if grid.find("Grid") is None]


def _names(step: list[list[Element]]) -> list[str]:
    return [item.get("Name", "") for grid in step[0] for item in grid.findall("Attribute")]


def _by_time(steps: list[list[list[Element]]], count: int, chosen: set[str]) -> list[list[list[Element]]]:
    """Components may each have a collection of their own."""
    if all(chosen.issubset(_names(step)) for step in steps):
        return steps
    columns = [[step for step in steps if name in _names(step)] for name in sorted(chosen)]
    if len(columns) != count or len({len(column) for column in columns}) > 1:
        raise ValueError("the components differ in their steps. Export them together.")
    return [[[grid for step in same for grid in step[0]]] for same in zip(*columns, strict=True)]


class _Document:
    def __init__(self, path: Path, files: ExitStack) -> None:
        self.path, self.files, self.root = path, files, xml(path)
        self.heavy: dict[str, Any] = {}
        self.grids = {grid.get("Name"): grid for grid in reversed(list(self.root.iter("Grid")))}
        self.latest: tuple[Element, Element, np.ndarray, list[Block]] | None = None

    def frame(self, step: list[list[Element]], chosen: set[str]) -> Frame:
        return join([self._piece(grids, chosen) for grids in step])

    def _piece(self, grids: list[Element], chosen: set[str]) -> Frame:
        points, blocks = self._mesh(grids[0])
        point_data, cell_data = {}, {}
        for grid in grids:
            if not np.array_equal(self._mesh(grid)[0], points):
                raise ValueError("the components lie on different meshes. Export them together.")
            for item in grid.findall("Attribute"):
                if (name := item.get("Name", "")) not in chosen:
                    continue
                if item.get("ItemType") == "FiniteElementFunction":
                    on_cells, load = item.get("ElementDegree") == "0", partial(self._function, item, points, blocks)
                else:
                    on_cells, load = item.get("Center") == "Cell", partial(self._values, item)
                (cell_data if on_cells else point_data)[name] = load()
        return Frame(points, blocks, point_data, cell_data)

    def _mesh(self, grid: Element) -> tuple[np.ndarray, list[Block]]:
        geometry, topology = self._part(grid, "Geometry"), self._part(grid, "Topology")
        if self.latest is None or self.latest[:2] != (geometry, topology):
            kind = geometry.get("GeometryType") or geometry.get("Type") or "XYZ"
            if kind not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
                raise ValueError(f"its geometry is of type {kind}. Export an unstructured grid.")
            columns = [self._array(item) for item in geometry.findall("DataItem")] or [self._values(geometry)]
            points = np.column_stack([c.ravel() for c in columns]) if "_" in kind else columns[0]
            points = points if points.ndim == 2 else points.reshape(-1, len(kind))
            self.latest = geometry, topology, points.astype(np.float64), self._blocks(topology)
        return self.latest[2:]

    def _part(self, grid: Element, tag: str) -> Element:
        """A grid's own geometry or topology, or the one that it includes."""
        found = grid.find(tag)
        if found is None:
            name = re.search(r"@Name=[\"'](.*?)[\"']", " ".join(child.get("xpointer", "") for child in grid))
            found = next(self.grids.get(name[1] if name else "", self.root).iter(tag), None)
        if found is None:
            raise ValueError(f"a step has no {tag.lower()}. Export the mesh and the fields into one file.")
        return self._resolved(found)

    def _resolved(self, item: Element) -> Element:
        if not (reference := item.get("Reference")):
            return item
        target = (item.text or "").strip() if reference == "XML" else reference
        try:
            found = self.root.find("." + target.removeprefix("/Xdmf"))
        except (SyntaxError, KeyError, TypeError):
            found = None
        if found is None:
            raise ValueError(f"it refers to {target!r}, which it does not hold. Export it again.")
        return found

    def _blocks(self, topology: Element) -> list[Block]:
        from meshio import ReadError
        from meshio._common import num_nodes_per_cell
        from meshio.xdmf.common import translate_mixed_cells, xdmf_to_meshio_type

        kind = (topology.get("TopologyType") or topology.get("Type") or "").lower()
        if kind == "polyvertex":
            return []
        cells = self._values(topology).astype(np.int64)
        try:
            if kind == "mixed":
                blocks = translate_mixed_cells(cells.ravel())
                return [(block.type, block.data) for block in blocks if block.dim == max(b.dim for b in blocks)]
            name = {key.lower(): value for key, value in xdmf_to_meshio_type.items()}[kind]
        except (KeyError, IndexError, ReadError) as error:
            raise ValueError(f"its {kind} cells cannot be read. Export triangles or tetrahedra.") from error
        return [(name, cells.reshape(-1, num_nodes_per_cell[name]))]

    def _function(self, item: Element, points: np.ndarray, blocks: list[Block]) -> np.ndarray:
        """DOLFIN's checkpoint: each cell lists its dofs component by component, those at its vertices first."""
        family, degree, items = item.get("ElementFamily"), int(item.get("ElementDegree", 1)), item.findall("DataItem")
        simplices = len(blocks) == 1 and blocks[0][0] in _SIMPLICES
        if not simplices or len(items) < 2 or not (family == "CG" or (family, degree) == ("DG", 0)):
            raise ValueError(f"it holds a {family}{degree} function. Interpolate it into CG1, and write that.")
        (name, cells), vector = blocks[0], self._array(items[1]).ravel()
        each = math.comb(degree + _SIMPLICES[name], degree)
        dofs = self._array(items[0]).astype(np.int64).reshape(len(cells), -1, each)
        if not (0 <= dofs.min() <= dofs.max() < len(vector) and 0 <= cells.min() <= cells.max() < len(points)):
            raise ValueError("its dofs do not fit its values. Export it again.")
        if degree == 0:
            return vector[dofs[:, :, 0]]
        values = np.full((len(points), dofs.shape[1]), np.nan)
        values[cells] = vector[dofs[:, :, : cells.shape[1]]].swapaxes(1, 2)
        return values

    def _values(self, parent: Element) -> np.ndarray:
        if (item := parent.find("DataItem")) is None:
            raise ValueError(f"its {parent.tag} has no values. Export an unstructured grid.")
        return self._array(item)

    def _array(self, item: Element, where: Any = ()) -> np.ndarray:
        item = self._resolved(item)
        kind, text = item.get("ItemType") or "Uniform", (item.text or "").strip()
        shape = [int(size) for size in item.get("Dimensions", "").split()]
        check_room(shape)
        if kind == "HyperSlab" and len(item) == 2:
            slab = self._array(item[0]).astype(np.int64).reshape(3, -1).T
            values = self._array(item[1], tuple(slice(a, a + step * n, step) for a, step, n in slab.tolist()))
        elif kind != "Uniform" or item.get("Format", "XML") not in ("XML", "HDF"):
            raise ValueError(f"it holds {kind} data in {item.get('Format')} format. Export it with HDF5 data.")
        elif item.get("Format") == "HDF":
            values = self._heavy(text, where)
        else:
            values = np.array(text.split(), np.float64).reshape(shape or -1)
            if len(where) > values.ndim:
                raise ValueError("a slice does not fit its array. Export it again.")
            values = values[where]
        if where or not shape:
            return values
        if values.size != math.prod(shape):
            raise ValueError(f"{text[:60]!r} has shape {values.shape}, not the stated {shape}. Export it again.")
        return values.reshape(shape)

    def _heavy(self, text: str, where: Any) -> np.ndarray:
        name, _, inner = text.rpartition(":")
        if name not in self.heavy:
            file = self.path.parent / name
            if not file.is_file() and not (file := self.path.parent / file.name).is_file():
                raise ValueError(f"its values are in {name!r}, which is not there. Keep the two files together.")
            self.heavy[name] = self.files.enter_context(hdf5.file(file))
        if not hasattr(dataset := self.heavy[name].get(inner or "/"), "dtype"):
            raise ValueError(f"{name!r} lacks the array {inner!r}. Export both files again.")
        return hdf5.load(dataset, where)
