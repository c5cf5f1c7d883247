"""XDMF 2 and 3, as DOLFIN, DOLFINx, ParaView and meshio write it, with arrays in the XML, in HDF5 or in raw files."""

import copy
import io
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from fem import _topology
from fem._cells import KINDS, dimension
from fem.files import atomic_path, together
from fem.formats import _scan, polytopes
from fem.formats.components import XDMF_TENSOR
from fem.formats.frames import at_time, field, is_bookkeeping, series
from fem.formats.limits import MOST_CELLS, MOST_POINTS, MOST_VALUES, check_size
from fem.formats.names import choose_columns, narrowed
from fem.formats.raw import (
    POLYGONS,
    Fields,
    RawMesh,
    grid_points,
    grid_size,
    joined,
    records,
    structured,
    writable_blocks,
)
from fem.formats.stored import Samples, Stored, reading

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
_SIZED = (1, 2, 3)  # in a mixed topology, these codes are followed by the number of nodes
_LETTERS = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}  # NumPy's, for the types of number
_ATTRIBUTE_TYPES = {1: "Scalar", 3: "Vector", 9: "Tensor"}  # by the number of components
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
        known = pieces.setdefault(raw.points.tobytes(), raw)
        if known is not raw:
            _extend(known, raw)
    return joined(list(pieces.values()))


def _first_step(parent: Element) -> Iterator[Element]:
    children = [child for child in parent if child.tag in ("Domain", "Grid")]
    if not children and parent.tag == "Grid":
        yield parent
    if _is_temporal(parent):
        children = children[:1]
    for child in children:
        yield from _first_step(child)


def _is_temporal(grid: Element) -> bool:
    return grid.get("CollectionType", "").lower() == "temporal"


def _extend(known: RawMesh, other: RawMesh) -> None:
    """Take in a grid on the same points: the same cells with more data, tagged facets, or further cells."""
    known.point_data |= other.point_data
    if [(t, rows.tobytes()) for t, rows in known.blocks] == [(t, rows.tobytes()) for t, rows in other.blocks]:
        known.cell_data |= other.cell_data
        return
    if len(other.blocks) == len(known.blocks) == 1:
        name, rows = other.blocks[0]
        own, cells = known.blocks[0]
        if dimension(name) < dimension(own):
            loaders = list(other.cell_data.values())
            tags = loaders[0]() if loaders else np.zeros(len(rows))
            if tags.ndim == 1 and (tags == np.round(tags)).all():
                facets = RawMesh(known.points, named=known.named)  # it shares the groups, but not the cells
                facets.add(name, rows, _scan.integers(tags))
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
        return POLYGONS.get(nodes, kind), nodes
    if stem == "polyline" and nodes > 2:
        raise ValueError("polylines of more than two points are not supported. Export single lines.")
    return (kind + count, int(count)) if count else (kind, KINDS[kind][1])


def _mixed_layout(code: int, size: int, _: int) -> tuple[int, slice]:
    if code in _SIZED:
        return 2 + size, slice(0, 2)
    return 1 + _cell_type(_MIXED.get(code, str(code)), 0)[1], slice(0, 1)


def _dtype(item: Element) -> np.dtype:
    number = (item.get("NumberType") or item.get("DataType", "Float")).lower()
    usual_size = "1" if "char" in number else "4"
    return np.dtype(_LETTERS[number] + item.get("Precision", usual_size))


def _components(attribute: Element) -> tuple[str, ...]:
    """The names of an attribute's components: those that we wrote, or those that its type implies."""
    if names := tuple(item.get("Value", "") for item in attribute.findall("Information[@Name='Component']")):
        return names
    kind = attribute.get("AttributeType") or attribute.get("Type", "")
    return XDMF_TENSOR if kind.lower() == "tensor6" else ()


class _File:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.root = _scan.xml(_scan.load(path))
        if self.root.tag != "Xdmf":
            raise ValueError(f"its root element is <{self.root.tag}>, not <Xdmf>")

    def resolve(self, element: Element) -> Element:
        """The element that this one refers to, or else itself."""
        target = element.get("Reference")
        if target is None:
            return element
        if target == "XML":
            target = (element.text or "").strip()
        found = self.root.find(re.sub(r"^/Xdmf|^(?=//)", ".", target))
        if found is None:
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
            code = int(table[0, 0])
            rows = table[:, 2:] if code in _SIZED else table[:, 1:]
            cell_type, _ = _cell_type(_MIXED[code], rows.shape[1])
            raw.add(cell_type, rows - base)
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
        """Give `raw` the grid's data at points and cells."""
        for attribute in grid.findall("Attribute"):
            centre = attribute.get("Center", "Node")
            items = attribute.findall("DataItem")
            if centre in ("Node", "Cell") and len(items) == 1:
                count = len(raw.points) if centre == "Node" else raw.cell_count
                fields = raw.point_data if centre == "Node" else raw.cell_data
                fields[attribute.get("Name", "")] = partial(self.field, items[0], count)
                raw.components[attribute.get("Name", "")] = _components(attribute)

    def field(self, item: Element, count: int) -> np.ndarray:
        values = self.array(item, MOST_VALUES, "values").reshape(count, -1)
        return values[:, 0] if values.shape[1] == 1 else values

    def array(self, item: Element, limit: int, what: str) -> np.ndarray:
        """The values of a DataItem, of which there may be `limit`."""
        item = self.resolve(item)
        kind = item.get("ItemType") or item.get("Type") or "Uniform"
        shape = [check_size(int(n), limit, what) for n in item.get("Dimensions", "").split()]
        slab = ""
        if kind.lower() == "hyperslab" and len(item) == 2 and item[1].get("Format", "").upper() == "HDF":
            slab = item[0].text or ""
            item = item[1]
        elif kind.lower() != "uniform":
            raise ValueError(f"arrays of type {kind} are not supported. Open it in ParaView and save it as .vtu.")
        size = check_size(math.prod(shape), limit, what)
        text = (item.text or "").strip()
        form = item.get("Format", "XML").upper()
        dtype = _dtype(item)
        if form == "HDF":
            text, _, own_slab = text.partition("|")  # OpenGeoSys names its hyperslab so
            values = self.dataset(text, slab or " ".join(own_slab.split(":")[:3]), limit, what)
        elif form == "BINARY":
            order = ">" if item.get("Endian") == "Big" else "<"
            file = _scan.Cursor(_scan.beside(self.path, text).read_bytes(), order)
            file.at = int(item.get("Seek", 0))
            values = file.array(size, dtype)
        else:
            values = _scan.numbers(text.encode(), dtype)
            if dtype.kind == "f" and "Precision" in item.attrib:
                values = values.astype(dtype)
        if shape and values.size != size:
            raise ValueError(f"an array has {values.size} values instead of {size}")
        return values.reshape(shape or values.shape)

    def dataset(self, text: str, slab: str, limit: int, what: str) -> np.ndarray:
        """An array in an HDF5 file. `slab` may give the starts, strides and counts of a part."""
        import h5py

        name, _, inside = text.rpartition(":")
        other = _scan.beside(self.path, name)
        with h5py.File(other, "r") as file:
            dataset = file.get(inside.strip())
            if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "fiu":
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
    single = one_sample or len(steps) > 1
    # DOLFIN calls an unnamed function f_12, with another number each time.
    unnamed = all(re.fullmatch(r"f_\d+", name) for name in names)
    asked, _, _ = narrowed(wanted, names)
    name, samples = choose_columns(names, asked, path, single and not unnamed)
    chosen = {names[i] for sample in samples for i in sample}
    has_components = len(samples[0]) > 1
    steps = [step for step in steps if chosen.intersection(_names(step))]
    if has_components and not all(chosen.issubset(_names(step)) for step in steps):
        steps = _side_by_side(steps, chosen)
    # A frame holds only the chosen arrays, so it is asked by name only to order or to narrow them.
    of_frame = wanted if has_components or asked != wanted else None
    parts = (
        (f"step {i}", at_time(field(document.frame(step, chosen), of_frame, path, single), _time(step)))
        for i, step in enumerate(steps)
    )
    found = series(parts, len(steps))
    return found if of_frame else replace(found, name=name)


def _time(step: Step) -> float | None:
    time = step[0][0].find("Time[@Value]")
    return None if time is None else _scan.real(time.attrib["Value"])


def _steps(parent: Element) -> Iterator[Step]:
    for child in parent:
        if child.tag == "Domain" or _is_temporal(child):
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
    """A file's steps as meshes with fields. Steps in a row that share their mesh read it once."""

    def __init__(self, path: Path) -> None:
        self.file = _File(path)
        self.grids = {grid.get("Name"): grid for grid in reversed(list(self.file.root.iter("Grid")))}
        self.latest: tuple[list[Element], RawMesh] | None = None

    def frame(self, step: Step, chosen: set[str]) -> RawMesh:
        return polytopes.without_polygons(joined([self._piece(grids, chosen) for grids in step]))

    def _piece(self, grids: list[Element], chosen: set[str]) -> RawMesh:
        mesh = self._mesh(grids[0])
        raw = RawMesh(mesh.points, mesh.blocks)
        functions: dict[str, Element] = {}
        for grid in grids:
            if not np.array_equal(self._mesh(grid).points, raw.points):
                raise ValueError("the components lie on different meshes. Export them together.")
            self.file.attach(grid, raw)
            functions |= {a.get("Name", ""): a for a in grid.findall("Attribute[@ItemType='FiniteElementFunction']")}
        point_data: Fields = {name: load for name, load in raw.point_data.items() if name in chosen}
        cell_data: Fields = {name: load for name, load in raw.cell_data.items() if name in chosen}
        for name in chosen.intersection(functions):
            data = cell_data if functions[name].get("ElementDegree") == "0" else point_data
            data[name] = partial(self._function, functions[name], raw)
        return RawMesh(raw.points, raw.blocks, point_data=point_data, cell_data=cell_data, components=raw.components)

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
        family = item.get("ElementFamily")
        degree = int(item.get("ElementDegree", 1))
        name, cells = raw.blocks[0]
        if len(raw.blocks) > 1 or name not in _SIMPLICES or not (family == "CG" or (family, degree) == ("DG", 0)):
            raise ValueError(f"it holds a {family}{degree} function. Interpolate it into CG1, and write that.")
        numbers, vector = (self.file.field(each, 1).ravel() for each in item.findall("DataItem")[:2])
        nodes_a_cell = math.comb(degree + _SIMPLICES[name], degree)
        dofs = numbers.astype(np.int64).reshape(len(cells), -1, nodes_a_cell)
        if degree == 0:
            return vector[dofs[:, :, 0]]
        values = np.full((len(raw.points), dofs.shape[1]), np.nan)
        values[cells] = vector[dofs[:, :, : cells.shape[1]]].swapaxes(1, 2)
        return values


def heavy_file(path: Path) -> Path:
    """Where an XDMF file keeps its values. Not `name.h5`, which may be the user's; and XDMF allows no colon."""
    return path.with_name(f"{path.name.replace(':', '_').strip()}.h5")


def _written_topology(mesh: RawMesh) -> tuple[dict[str, str], np.ndarray]:
    """The attributes of a mesh's Topology, and its array."""
    from meshio.xdmf.common import meshio_to_xdmf_type, meshio_type_to_xdmf_index

    blocks = writable_blocks(mesh, _WRITTEN)
    count = str(mesh.cell_count)
    if len(blocks) == 1:
        kind, cells = blocks[0]
        name = meshio_to_xdmf_type[kind][0]
        return {"TopologyType": name, "NodesPerElement": str(cells.shape[1]), "NumberOfElements": count}, cells
    rows = []
    for kind, cells in blocks:
        head = [meshio_type_to_xdmf_index[kind]]
        if kind == "line":  # a polyline states its number of nodes
            head.append(2)
        rows.append(np.hstack([np.tile(head, (len(cells), 1)), cells]).ravel())
    return {"TopologyType": "Mixed", "NumberOfElements": count}, np.concatenate(rows)


def _attribute(field: Samples) -> tuple[Element, np.ndarray]:
    """A field's Attribute, without its DataItem, and its samples in the shape that readers expect of that."""
    tensor = field.as_tensor(XDMF_TENSOR)
    name, values, on_cells, components = tensor or field
    kind = "Tensor6" if tensor else _ATTRIBUTE_TYPES.get(values.shape[2], "Matrix")
    attribute = Element("Attribute", Name=name, AttributeType=kind, Center="Cell" if on_cells else "Node")
    attribute.extend([Element("Information", Name="Component", Value=each) for each in components])
    if kind == "Matrix":  # VTK takes the last two axes for a matrix's own
        return attribute, values[:, :, None]
    return attribute, values[:, :, 0] if kind == "Scalar" else values


def write(path: Path, mesh: RawMesh, fields: Sequence[Samples], times: Sequence[float], overwrite: bool) -> None:
    """Write a time series. A field with one sample holds at all times."""
    import h5py

    heavy = heavy_file(path)
    topology, cells = _written_topology(mesh)
    arrays = {"points": mesh.points, "cells": cells}
    groups = ["samples", *(f"samples_{i}" for i in range(1, len(fields)))]
    attributes = [_attribute(each) for each in fields]
    for group, (_, samples) in zip(groups, attributes, strict=True):
        arrays |= {f"{group}/{k}": values for k, values in enumerate(samples)}
    others = [(key, "Node", load) for key, load in mesh.point_data.items()]
    others += [(key, "Cell", load) for key, load in mesh.cell_data.items()]
    arrays |= {key: load() for key, _, load in others}

    def add(grid: Element, element: Element, key: str) -> None:
        array = arrays[key]
        grid.append(element)
        item = ElementTree.SubElement(element, "DataItem", Format="HDF")
        item.set("DataType", "Float" if array.dtype.kind == "f" else "Int")
        item.set("Precision", str(array.itemsize))
        item.set("Dimensions", " ".join(map(str, array.shape)))
        item.text = f"{heavy.name}:/{key}"

    root = Element("Xdmf", Version="3.0")
    domain = ElementTree.SubElement(root, "Domain")
    steps = ElementTree.SubElement(domain, "Grid", Name="samples", GridType="Collection", CollectionType="Temporal")
    for k, time in enumerate(times):
        grid = ElementTree.SubElement(steps, "Grid", Name=f"sample_{k}", GridType="Uniform")
        ElementTree.SubElement(grid, "Time", Value=str(time))
        add(grid, Element("Topology", topology), "cells")
        add(grid, Element("Geometry", GeometryType="XYZ"), "points")
        for group, (attribute, samples) in zip(groups, attributes, strict=True):
            add(grid, copy.deepcopy(attribute), f"{group}/{k % len(samples)}")
        for key, centre, _ in others:
            add(grid, Element("Attribute", Name=key, AttributeType="Scalar", Center=centre), key)
    ElementTree.indent(root)
    image = io.BytesIO()  # HDF5 crashes the process if the disk is full, so it is kept away from the disk
    with h5py.File(image, "w") as file:
        file.update(arrays)
    with together(), atomic_path(path, overwrite) as light, atomic_path(heavy, overwrite) as temporary:
        temporary.write_bytes(image.getbuffer())
        ElementTree.ElementTree(root).write(light, "utf-8", xml_declaration=True)
