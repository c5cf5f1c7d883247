"""XDMF 2 and 3, with arrays in the XML, in HDF5 or in raw files. Of a time series, the first step is read."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fem import _topology
from fem.io._cleaning import KINDS, dimension
from fem.io.limits import MOST_CELLS, MOST_POINTS, MOST_VALUES, check_size
from fem.io.meshes import _scan
from fem.io.meshes._raw import RawMesh, grid_points, grid_size, joined, records, structured

_KINDS = {
    **{"polyvertex": "vertex", "polyline": "line", "edge": "line", "tri": "triangle", "triangle": "triangle"},
    **{"quad": "quad", "quadrilateral": "quad", "tet": "tetra", "tetrahedron": "tetra", "pyramid": "pyramid"},
    **{"wedge": "wedge", "hex": "hexahedron", "hexahedron": "hexahedron", "polygon": "polygon"},
}
_MIXED = {
    **{1: "polyvertex", 2: "polyline", 3: "polygon", 4: "tri", 5: "quad", 6: "tet", 7: "pyramid", 8: "wedge", 9: "hex"},
    **{34: "edge_3", 35: "quad_9", 36: "tri_6", 37: "quad_8", 38: "tet_10", 39: "pyramid_13", 40: "wedge_15"},
    **{41: "wedge_18", 48: "hex_20", 49: "hex_24", 50: "hex_27"},
}
_MOST_PACKING = 2000  # deflate shrinks by about 1000 at best, so a smaller dataset was never written


def read(path: Path) -> RawMesh:
    file = _File(path)
    pieces: dict[bytes, RawMesh] = {}  # grids that repeat the points are one piece
    for grid in _first_step(file.root):
        # What a grid lacks it includes, and writers include it from the first grid that has it.
        topology, geometry = (next(chain(grid.findall(t), file.root.iter(t)), None) for t in ("Topology", "Geometry"))
        if topology is None or geometry is None:
            raise ValueError("it has no grid with a Topology and a Geometry")
        raw = file.grid(file.resolve(topology), file.resolve(geometry))
        file.attach(grid, raw)
        if (known := pieces.setdefault(raw.points.tobytes(), raw)) is not raw:
            _extend(known, raw)
    return joined(list(pieces.values()))


def _first_step(parent: Element) -> Iterator[Element]:
    children = [child for child in parent if child.tag in ("Domain", "Grid")]
    if not children and parent.tag == "Grid":
        yield parent
    for child in children[:1] if parent.get("CollectionType", "").lower() == "temporal" else children:
        yield from _first_step(child)


def _extend(known: RawMesh, other: RawMesh) -> None:
    """Take in a grid on the same points: the same cells with more data, tagged facets, or further cells."""
    known.point_data |= other.point_data
    if [(t, rows.tobytes()) for t, rows in known.blocks] == [(t, rows.tobytes()) for t, rows in other.blocks]:
        known.cell_data |= other.cell_data
        return
    if len(other.blocks) == len(known.blocks) == 1:
        (name, rows), (own, cells) = other.blocks[0], known.blocks[0]
        if dimension(name) < dimension(own):
            tags = next(iter(other.cell_data.values()), lambda: np.zeros(len(rows)))()
            if tags.ndim == 1 and (tags == np.round(tags)).all():
                RawMesh(known.points, named=known.named).add(name, rows, _scan.integers(tags))
            return
        if name == own and (_topology.find(cells, rows) >= 0).all():
            return
    known.blocks += other.blocks
    known.cell_data = {}


def _cell_type(name: str, nodes: int) -> tuple[str, int]:
    """meshio's name of a topology, and its number of nodes."""
    stem, _, count = name.partition("_")
    if stem not in _KINDS:
        raise ValueError(f"its topology {name!r} is not supported. Export triangles or tetrahedra.")
    kind = _KINDS[stem]
    if kind == "polygon":
        return {3: "triangle", 4: "quad"}.get(nodes, kind), nodes
    if stem == "polyline" and nodes > 2:
        raise ValueError("polylines of more than two points are not supported. Export single lines.")
    return (kind + count, int(count)) if count else (kind, KINDS[kind][1])


def _mixed_layout(code: int, size: int, _: int) -> tuple[int, slice]:
    if 1 <= code <= 3:  # these state their size
        return 2 + size, slice(0, 2)
    return 1 + _cell_type(_MIXED.get(code, str(code)), 0)[1], slice(0, 1)


class _File:
    def __init__(self, path: Path) -> None:
        self.path, self.root = path, _scan.xml(_scan.load(path))
        if self.root.tag != "Xdmf":
            raise ValueError(f"its root element is <{self.root.tag}>, not <Xdmf>")

    def resolve(self, element: Element) -> Element:
        if (target := element.get("Reference")) is None:
            return element
        target = (element.text or "").strip() if target == "XML" else target
        if (found := self.root.find(re.sub(r"^/Xdmf|^(?=//)", ".", target))) is None:
            raise ValueError(f"its reference {target[:80]!r} leads nowhere")
        return found

    def grid(self, topology: Element, geometry: Element) -> RawMesh:
        name = (topology.get("TopologyType") or topology.attrib["Type"]).lower()
        sizes = [int(n) for n in (topology.get("Dimensions") or topology.get("NumberOfElements", "")).split()]
        if name.endswith("mesh"):
            grid_size(sizes)
            return structured(self.points(geometry, sizes[::-1]), sizes[::-1])
        check_size(sizes[0] if sizes else 0, MOST_CELLS, "cells")
        raw = RawMesh(self.points(geometry, []))
        flat = _scan.integers(self.array(topology.findall("DataItem")[0], MOST_VALUES, "values"))
        base = int(topology.get("BaseOffset") or topology.get("Offset") or 0)
        if name != "mixed":
            given = topology.get("NodesPerElement") or (flat.shape[1] if flat.ndim == 2 else 0)
            cell_type, nodes = _cell_type(name, int(given))
            raw.add(cell_type, flat.reshape(-1, nodes) - base)
            return raw
        for table in records(flat.ravel(), _mixed_layout):
            code, skip = int(table[0, 0]), 1 + (table[0, 0] <= 3)
            raw.add(_cell_type(_MIXED[code], table.shape[1] - skip)[0], table[:, skip:] - base)
        return raw

    def points(self, geometry: Element, shape: list[int]) -> np.ndarray:
        name = (geometry.get("GeometryType") or geometry.get("Type", "XYZ")).upper()
        arrays = [self.array(item, 3 * MOST_POINTS, "coordinates").ravel() for item in geometry.findall("DataItem")]
        if name in ("X", "XY", "XYZ"):
            return arrays[0].reshape(-1, len(name))
        if name in ("X_Y", "X_Y_Z"):
            return np.column_stack(arrays)
        if name in ("VXVY", "VXVYVZ"):
            return grid_points(arrays)
        if name in ("ORIGIN_DXDY", "ORIGIN_DXDYDZ"):  # both are listed with z first
            return grid_points([np.arange(n) for n in shape]) * arrays[1][::-1] + arrays[0][::-1]
        raise ValueError(f"its geometry {name!r} is not supported. Export XY or XYZ coordinates.")

    def attach(self, grid: Element, raw: RawMesh) -> None:
        for attribute in grid.findall("Attribute"):
            centre, items = attribute.get("Center", "Node"), attribute.findall("DataItem")
            if centre in ("Node", "Cell") and len(items) == 1:
                count = len(raw.points) if centre == "Node" else sum(len(rows) for _, rows in raw.blocks)
                fields = raw.point_data if centre == "Node" else raw.cell_data
                fields[attribute.get("Name", "")] = partial(self.field, items[0], count)

    def field(self, item: Element, count: int) -> np.ndarray:
        values = self.array(item, MOST_VALUES, "values").reshape(count, -1)
        return values[:, 0] if values.shape[1] == 1 else values

    def array(self, item: Element, limit: int, what: str) -> np.ndarray:
        item = self.resolve(item)
        if (kind := item.get("ItemType") or item.get("Type") or "Uniform").lower() != "uniform":
            raise ValueError(f"arrays of type {kind} are not supported. Open it in ParaView and save it as .vtu.")
        shape = [check_size(int(n), limit, what) for n in item.get("Dimensions", "").split()]
        size, text, form = (
            check_size(math.prod(shape), limit, what),
            (item.text or "").strip(),
            item.get("Format", "XML"),
        )
        number = (item.get("NumberType") or item.get("DataType", "Float")).lower()
        letter = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}[number]
        dtype = np.dtype(letter + item.get("Precision", "1" if "char" in number else "4"))
        if form.upper() == "HDF":
            values = self.dataset(text, limit, what)
        elif form.upper() == "BINARY":
            file = _scan.Cursor(_scan.beside(self.path, text).read_bytes(), "<>"[item.get("Endian") == "Big"])
            file.at = int(item.get("Seek", 0))
            values = file.array(size, dtype)
        else:
            values = _scan.numbers(text.encode(), dtype)
            values = values.astype(dtype) if letter == "f" and "Precision" in item.attrib else values
        if shape and values.size != size:
            raise ValueError(f"an array has {values.size} values instead of {size}")
        return values.reshape(shape or values.shape)

    def dataset(self, text: str, limit: int, what: str) -> np.ndarray:
        import h5py

        name, _, inside = text.rpartition(":")
        with h5py.File(other := _scan.beside(self.path, name), "r") as file:
            if not isinstance(dataset := file.get(inside.strip()), h5py.Dataset) or dataset.dtype.kind not in "fiu":
                raise ValueError(f"{other} has no array {inside!r}. Copy the two files from the same run.")
            check_size(math.prod(dataset.shape), limit, what)
            if not dataset.is_virtual and dataset.nbytes > _MOST_PACKING * dataset.id.get_storage_size():
                raise EOFError
            return dataset[()]
