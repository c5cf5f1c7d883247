"""XDMF 2 and 3, as DOLFIN, DOLFINx, ParaView and meshio write it, with arrays in the XML, in HDF5 or in raw files."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from fem import _topology
from fem._cells import KINDS, dimension
from fem.files import atomic_path
from fem.formats import _scan, polytopes
from fem.formats.frames import at_time, field, is_bookkeeping, series
from fem.formats.limits import MOST_CELLS, MOST_POINTS, MOST_VALUES, check_size
from fem.formats.names import choose_columns, narrowed
from fem.formats.raw import RawMesh, grid_points, grid_size, joined, records, structured, writable_blocks
from fem.formats.stored import Stored, reading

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
_SIMPLICES = {"line": 1, "triangle": 2, "tetra": 3}
_WRITTEN = {*KINDS, "line3", "triangle6", "quad8", "quad9", "tetra10", "wedge15", "hexahedron20"}
Step = list[list[Element]]  # its pieces, each with the grids that hold its attributes
_MOST_PACKING = 2000  # deflate shrinks by about 1000 at best, so a smaller dataset was never written


def read(path: Path) -> RawMesh:
    """The mesh. Of a time series, that of the first step."""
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
        kind, part = item.get("ItemType") or item.get("Type") or "Uniform", ""
        shape = [check_size(int(n), limit, what) for n in item.get("Dimensions", "").split()]
        if kind.lower() == "hyperslab" and len(item) == 2 and item[1].get("Format", "").upper() == "HDF":
            part, item = item[0].text or "", item[1]
        elif kind.lower() != "uniform":
            raise ValueError(f"arrays of type {kind} are not supported. Open it in ParaView and save it as .vtu.")
        size, text, form = (
            check_size(math.prod(shape), limit, what),
            (item.text or "").strip(),
            item.get("Format", "XML"),
        )
        number = (item.get("NumberType") or item.get("DataType", "Float")).lower()
        letter = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}[number]
        dtype = np.dtype(letter + item.get("Precision", "1" if "char" in number else "4"))
        if form.upper() == "HDF":
            text, _, slab = text.partition("|")  # OpenGeoSys names its hyperslab so
            values = self.dataset(text, part or " ".join(slab.split(":")[:3]), limit, what)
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

    def dataset(self, text: str, slab: str, limit: int, what: str) -> np.ndarray:
        """An array in an HDF5 file. `slab` may give the starts, strides and counts of a part."""
        import h5py

        name, _, inside = text.rpartition(":")
        with h5py.File(other := _scan.beside(self.path, name), "r") as file:
            if not isinstance(dataset := file.get(inside.strip()), h5py.Dataset) or dataset.dtype.kind not in "fiu":
                raise ValueError(f"{other} has no array {inside!r}. Copy the two files from the same run.")
            ranges = _scan.convert(slab.split(), int).reshape(3, -1).T.tolist()
            check_size(math.prod([count for *_, count in ranges] or dataset.shape), limit, what)
            if not dataset.is_virtual and dataset.nbytes > _MOST_PACKING * dataset.id.get_storage_size():
                raise EOFError
            return dataset[tuple(slice(start, start + stride * count, stride) for start, stride, count in ranges)]


def read_field(path: Path, wanted: str | None, one_sample: bool) -> Stored:
    """A field, with a sample for each step that holds it."""
    with reading(path):
        try:
            return _read_field(path, wanted, one_sample)
        except PermissionError:
            raise
        except (LookupError, TypeError, SyntaxError, OSError, RuntimeError) as error:
            raise EOFError(error) from error


def _read_field(path: Path, wanted: str | None, one_sample: bool) -> Stored:
    document = _Document(path)
    steps = list(_steps(document.file.root))
    names = list(dict.fromkeys(name for step in steps for name in _names(step)))
    names = [name for name in names if name == wanted or not is_bookkeeping(name)]
    if not names:
        raise ValueError("it holds no point or cell data. Export it with its fields.")
    # DOLFIN calls an unnamed function f_12, with another number each time.
    single = one_sample or len(steps) > 1
    asked = narrowed(wanted, names)[0]
    name, samples = choose_columns(names, asked, path, single and not all(re.fullmatch(r"f_\d+", n) for n in names))
    chosen, components = {names[i] for sample in samples for i in sample}, len(samples[0]) > 1
    steps = [step for step in steps if chosen.intersection(_names(step))]
    if components and not all(chosen.issubset(_names(step)) for step in steps):
        steps = _side_by_side(steps, chosen)
    again = wanted if components or asked != wanted else None
    parts = (
        (f"step {i}", at_time(field(document.frame(step, chosen), again, path, single), _time(step)))
        for i, step in enumerate(steps)
    )
    found = series(parts, len(steps))
    return found if again else replace(found, name=name)


def _time(step: Step) -> float | None:
    time = step[0][0].find("Time[@Value]")
    return None if time is None else _scan.real(time.attrib["Value"])


def _steps(parent: Element) -> Iterator[Step]:
    for child in parent:
        if child.tag == "Domain" or child.get("CollectionType", "").lower() == "temporal":
            yield from _steps(child)
        elif child.tag == "Grid":
            yield [[grid] for grid in child.iter("Grid") if grid.find("Grid") is None]


def _names(step: Step) -> list[str]:
    return [item.get("Name", "") for grid in step[0] for item in grid.findall("Attribute")]


def _side_by_side(steps: list[Step], chosen: set[str]) -> list[Step]:
    """The steps of components that each have a collection of their own."""
    columns = [[step for step in steps if name in _names(step)] for name in sorted(chosen)]
    if len({len(column) for column in columns}) > 1 or any(len(step) > 1 for step in steps):
        raise ValueError("the components differ in their steps. Export them together.")
    return [[[step[0][0] for step in same]] for same in zip(*columns, strict=True)]


class _Document:
    def __init__(self, path: Path) -> None:
        self.file = _File(path)
        self.grids = {grid.get("Name"): grid for grid in reversed(list(self.file.root.iter("Grid")))}
        self.latest: tuple[list[Element], RawMesh] | None = None

    def frame(self, step: Step, chosen: set[str]) -> RawMesh:
        return polytopes.without_polygons(joined([self._piece(grids, chosen) for grids in step]))

    def _piece(self, grids: list[Element], chosen: set[str]) -> RawMesh:
        mesh = self._mesh(grids[0])
        raw, functions = RawMesh(mesh.points, mesh.blocks), dict[str, Element]()
        for grid in grids:
            if not np.array_equal(self._mesh(grid).points, raw.points):
                raise ValueError("the components lie on different meshes. Export them together.")
            self.file.attach(grid, raw)
            functions |= {a.get("Name", ""): a for a in grid.findall("Attribute[@ItemType='FiniteElementFunction']")}
        data = [{k: load for k, load in each.items() if k in chosen} for each in (raw.point_data, raw.cell_data)]
        for name in chosen.intersection(functions):
            data[functions[name].get("ElementDegree") == "0"][name] = partial(self._function, functions[name], raw)
        return RawMesh(raw.points, raw.blocks, point_data=data[0], cell_data=data[1])

    def _mesh(self, grid: Element) -> RawMesh:
        parts = [self._part(grid, tag) for tag in ("Topology", "Geometry")]
        if self.latest is None or self.latest[0] != parts:
            self.latest = parts, self.file.grid(*parts)
        return self.latest[1]

    def _part(self, grid: Element, tag: str) -> Element:
        """A grid's own topology or geometry, or the one that it includes."""
        found = grid.find(tag)
        if found is None:
            name = re.search(r"@Name=[\"'](.*?)[\"']", " ".join(child.get("xpointer", "") for child in grid))
            found = next(self.grids.get(name[1] if name else "", self.file.root).iter(tag), None)
        if found is None:
            raise ValueError(f"a step has no {tag.lower()}. Export the mesh and the fields into one file.")
        return self.file.resolve(found)

    def _function(self, item: Element, raw: RawMesh) -> np.ndarray:
        """DOLFIN's checkpoint: each cell lists its dofs component by component, those at its vertices first."""
        family, degree, (name, cells) = item.get("ElementFamily"), int(item.get("ElementDegree", 1)), raw.blocks[0]
        if len(raw.blocks) > 1 or name not in _SIMPLICES or not (family == "CG" or (family, degree) == ("DG", 0)):
            raise ValueError(f"it holds a {family}{degree} function. Interpolate it into CG1, and write that.")
        numbers, vector = (self.file.field(each, 1).ravel() for each in item.findall("DataItem")[:2])
        dofs = numbers.astype(np.int64).reshape(len(cells), -1, math.comb(degree + _SIMPLICES[name], degree))
        if degree == 0:
            return vector[dofs[:, :, 0]]
        values = np.full((len(raw.points), dofs.shape[1]), np.nan)
        values[cells] = vector[dofs[:, :, : cells.shape[1]]].swapaxes(1, 2)
        return values


def heavy_file(path: Path) -> Path:
    """Where an XDMF file keeps its values. Not `name.h5`, which may be the user's; and XDMF allows no colon."""
    return path.with_name(f"{path.name.replace(':', '_').strip()}.h5")


def write(path: Path, mesh: RawMesh, values: np.ndarray, on_cells: bool, name: str, overwrite: bool) -> None:
    """Write `(samples, places, components)` values as a time series."""
    import h5py
    from meshio.xdmf.common import meshio_to_xdmf_type, meshio_type_to_xdmf_index

    blocks, heavy = writable_blocks(mesh, _WRITTEN), heavy_file(path)
    if len(blocks) == 1:
        kind, cells = meshio_to_xdmf_type[blocks[0][0]][0], blocks[0][1]
        topology = {"TopologyType": kind, "NodesPerElement": str(cells.shape[1])}
    else:
        heads = [[meshio_type_to_xdmf_index[kind], *[2] * (kind == "line")] for kind, _ in blocks]
        rows = [np.hstack([np.tile(head, (len(c), 1)), c]) for head, (_, c) in zip(heads, blocks, strict=True)]
        cells, topology = np.concatenate([block.ravel() for block in rows]), {"TopologyType": "Mixed"}
    topology["NumberOfElements"] = str(sum(len(c) for _, c in blocks))
    attribute = {
        "Name": name,
        "AttributeType": {1: "Scalar", 3: "Vector", 9: "Tensor"}.get(values.shape[2], "Matrix"),
        "Center": "Cell" if on_cells else "Node",
    }
    arrays = {"points": mesh.points, "cells": cells}
    arrays |= {f"samples/{k}": v[:, 0] if v.shape[1] == 1 else v for k, v in enumerate(values)}
    others = [(key, "Node", load) for key, load in mesh.point_data.items()]
    others += [(key, "Cell", load) for key, load in mesh.cell_data.items()]
    arrays |= {key: load() for key, _, load in others}

    def add(grid: Element, tag: str, attributes: dict[str, str], key: str) -> None:
        array = arrays[key]
        item = ElementTree.SubElement(ElementTree.SubElement(grid, tag, attributes), "DataItem", Format="HDF")
        item.set("DataType", "Float" if array.dtype.kind == "f" else "Int")
        item.set("Precision", str(array.itemsize))
        item.set("Dimensions", " ".join(map(str, array.shape)))
        item.text = f"{heavy.name}:/{key}"

    root = Element("Xdmf", Version="3.0")
    domain = ElementTree.SubElement(root, "Domain")
    steps = ElementTree.SubElement(domain, "Grid", Name="samples", GridType="Collection", CollectionType="Temporal")
    for k in range(len(values)):
        grid = ElementTree.SubElement(steps, "Grid", Name=f"sample_{k}", GridType="Uniform")
        ElementTree.SubElement(grid, "Time", Value=str(k))
        add(grid, "Topology", topology, "cells")
        add(grid, "Geometry", {"GeometryType": "XYZ"}, "points")
        add(grid, "Attribute", attribute, f"samples/{k}")
        for key, centre, _ in others:
            add(grid, "Attribute", {"Name": key, "AttributeType": "Scalar", "Center": centre}, key)
    ElementTree.indent(root)
    with atomic_path(path, overwrite) as light, atomic_path(heavy, overwrite) as temporary:
        with h5py.File(temporary, "w") as file:
            file.update(arrays)
        ElementTree.ElementTree(root).write(light, "utf-8", xml_declaration=True)
