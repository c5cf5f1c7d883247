"""VTK's XML files: `.vtu`, `.vtp`, `.vts`, `.vtr` and `.vti`, and the files that list such pieces."""

import base64
import lzma
import re
import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np

from fem.checks import narrowed
from fem.files import atomic_path
from fem.formats import _scan, _vtk_cells, polytopes
from fem.formats.components import VTK_TENSOR
from fem.formats.limits import MOST_CELLS, MOST_POINTS, MOST_VALUES, check_size
from fem.formats.names import numbered
from fem.formats.raw import Fields, RawMesh, grid_points, grid_size, joined, structured, writable_blocks
from fem.formats.stored import Samples

_DTYPES = {f"{name}{8 * size}": f"{name[0].lower()}{size}" for name in ("Int", "UInt") for size in (1, 2, 4, 8)}
_DTYPES |= {"Float32": "f4", "Float64": "f8"}
_DATASETS = ("UnstructuredGrid", "PolyData", "StructuredGrid", "RectilinearGrid", "ImageData")
_DEEPEST = 2  # levels of files that list others: a collection of blocks of pieces
_MOST_LZ4_PACKING = 256  # the format shrinks nothing further
_BLOCK = 1 << 20  # bytes that are compressed at a time
_UNPACKERS: dict[str, Callable[[], Any]] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}


def read(path: Path, depth: int = 0) -> RawMesh:
    file = _File(_scan.load(path))
    kind = file.root.get("type", "")
    if kind in _DATASETS:
        dataset = _child(file.root, kind)
        return replace(
            joined([file.piece(dataset, piece) for piece in dataset.findall("Piece")]), components=_components(dataset)
        )
    listed = [*file.root.iter("Piece"), *file.root.iter("DataSet")]
    first = [item for item in listed if item.get("timestep") == listed[0].get("timestep")]
    if kind == "Collection":  # a part that comes again at one time is another step
        parts = [item.get("part", item.get("file")) for item in first]
        first = [first[parts.index(part)] for part in dict.fromkeys(parts)]
    sources = dict.fromkeys(item.get("Source") or item.get("file") for item in first)
    names = [name for name in sources if name]
    if not names or depth > _DEEPEST:
        raise ValueError(f"it is a VTK file of type {kind!r} with no grid. Save an unstructured grid as .vtu.")
    return joined([read(_scan.beside(path, name), depth + 1) for name in names])


def _components(dataset: Element) -> dict[str, tuple[str, ...]]:
    """The names of the arrays' components. Six without names are a symmetric tensor's."""
    found = {}
    for array in dataset.iterfind("Piece/*/DataArray[@NumberOfComponents]"):
        names = tuple(array.get(f"ComponentName{k}", "") for k in range(len(array.attrib)))
        names = tuple(takewhile(bool, names))
        is_tensor = array.get("NumberOfComponents") == str(len(VTK_TENSOR))
        found[array.get("Name", "")] = VTK_TENSOR if is_tensor and not names else names
    return found


def _child(parent: Element, tag: str, name: str | None = None) -> Element:
    for child in parent.findall(tag):
        if name in (None, child.get("Name")):
            return child
    raise ValueError(f"its {parent.tag} lacks {name or tag}")


def _vector(element: Element, key: str, default: str) -> np.ndarray:
    return _scan.convert(element.get(key, default).split(), float)


def _text(element: Element) -> bytes:
    """An array's text, without the notes that VTK puts among it."""
    return "".join([element.text or "", *(note.tail or "" for note in element)]).encode()


def _unpadded(text: bytes) -> bytes:
    """Decode Base64 that was encoded in several parts, as an array's header and values are."""
    return b"".join(base64.b64decode(part + b"==") for part in text.split(b"=") if part)


class _File:
    def __init__(self, data: bytes) -> None:
        self.appended = b""
        self.raw = False  # whether the appended data are bytes, and not Base64
        start = data.find(b"<AppendedData")
        if start >= 0:  # raw bytes are not XML
            tag = re.compile(rb"[^>]*>\s*_").match(data, start)
            end = data.rfind(b"</AppendedData>")
            if not tag or end < 0:
                raise EOFError
            self.appended = data[tag.end() : end]
            self.raw = b"base64" not in tag[0]
            data = data[:start] + b"</VTKFile>"
        self.root = _scan.xml(data)
        if self.root.tag != "VTKFile":
            raise ValueError(f"its root element is <{self.root.tag}>, not <VTKFile>")
        self.order = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self.header = np.dtype(self.order + _DTYPES[self.root.get("header_type", "UInt32")])
        starts = sorted({int(item.attrib["offset"]) for item in self.root.iter() if "offset" in item.attrib})
        self.ends = dict(zip(starts, [*starts[1:], len(self.appended)], strict=False))

    def piece(self, dataset: Element, piece: Element) -> RawMesh:
        if dataset.tag not in ("UnstructuredGrid", "PolyData"):
            return self.grid(dataset, piece)
        size = check_size(int(piece.attrib["NumberOfPoints"]), MOST_POINTS, "points")
        lists = ["Cells"] if dataset.tag == "UnstructuredGrid" else [name.title() for name in _vtk_cells.POLY_CODES]
        counts = {name: check_size(int(piece.get(f"NumberOf{name}", 0)), MOST_CELLS, "cells") for name in lists}
        if not size:
            return RawMesh(np.empty((0, 3)))
        points = self.points(piece, size)
        cells = {name.lower(): self.cells(_child(piece, name), count) for name, count in counts.items() if count}
        point_data = self.fields(piece, "PointData", size)
        cell_data = self.fields(piece, "CellData", sum(counts.values()))
        if "cells" not in cells:
            return _vtk_cells.poly_data(points, cells, point_data, cell_data)
        parent = _child(piece, "Cells")
        codes = self.array(_child(parent, "DataArray", "types"), counts["Cells"])
        return _vtk_cells.unstructured(points, cells["cells"], codes, point_data, cell_data, self.faces(parent, codes))

    def faces(self, parent: Element, codes: np.ndarray) -> polytopes.Faces | None:
        """The faces of the polyhedra, which come as streams or, since VTK 9.4, as two lists."""
        solid = np.flatnonzero(codes == _vtk_cells.POLYHEDRON)
        named = {item.get("Name") for item in parent}
        if not len(solid):
            return None

        def array(name: str, count: int) -> np.ndarray:
            return _scan.integers(self.array(_child(parent, "DataArray", name), count))

        if "faceoffsets" in named:
            ends = array("faceoffsets", len(codes))[solid]
            return polytopes.of_streams(array("faces", int(ends[-1])), np.append(0, ends[:-1]), solid)
        cell_ends = array("polyhedron_offsets", len(codes))
        chosen = array("polyhedron_to_faces", int(cell_ends[-1]))
        face_ends = array("face_offsets", int(chosen.max()) + 1)
        return polytopes.of_lists((cell_ends, chosen), (face_ends, array("face_connectivity", int(face_ends[-1]))))

    def grid(self, dataset: Element, piece: Element) -> RawMesh:
        extent = _scan.integers(_vector(piece, "Extent", "")).reshape(3, 2).tolist()
        shape = [high - low + 1 for low, high in extent]
        size = grid_size(shape)
        if dataset.tag == "StructuredGrid":
            points = self.points(piece, size)
        elif dataset.tag == "RectilinearGrid":
            axes = _child(piece, "Coordinates").findall("DataArray")
            points = grid_points([self.array(axis, n) for axis, n in zip(axes, shape, strict=True)])
        else:
            steps = grid_points([np.arange(low, high + 1) for low, high in extent]) * _vector(dataset, "Spacing", "1")
            turn = _vector(dataset, "Direction", "1 0 0 0 1 0 0 0 1").reshape(3, 3)
            points = steps @ turn.T + _vector(dataset, "Origin", "0")
        raw = structured(points, shape)
        raw.point_data = self.fields(piece, "PointData", size)
        raw.cell_data = self.fields(piece, "CellData", raw.cell_count)
        return raw

    def points(self, piece: Element, size: int) -> np.ndarray:
        return self.array(_child(_child(piece, "Points"), "DataArray"), size).reshape(size, -1)

    def cells(self, parent: Element, count: int) -> _vtk_cells.Cells:
        ends = _scan.integers(self.array(_child(parent, "DataArray", "offsets"), count))
        flat = self.array(_child(parent, "DataArray", "connectivity"), int(ends[-1]))
        return np.diff(ends, prepend=0), _scan.integers(flat)

    def fields(self, piece: Element, tag: str, count: int) -> Fields:
        arrays = [array for array in piece.findall(f"{tag}/DataArray") if array.get("type") in _DTYPES]
        return {array.get("Name", f"array {i}"): partial(self.array, array, count) for i, array in enumerate(arrays)}

    def array(self, element: Element, count: int) -> np.ndarray:
        """`count` values, or rows of them if there are several components."""
        width = check_size(int(element.get("NumberOfComponents") or 1), MOST_VALUES, "components")
        size = check_size(count * width, MOST_VALUES, "values")
        dtype = np.dtype(_DTYPES[element.attrib["type"]])
        form = element.get("format", "ascii")
        if form == "ascii":
            values = _scan.numbers(_text(element), dtype)
        else:
            data = self.appended_to(element) if form == "appended" else _unpadded(_text(element))
            values = np.frombuffer(self.unpacked(data, size * dtype.itemsize), self.order + dtype.str[1:])
        if len(values) != size:
            raise ValueError(f"its array {element.get('Name', '')!r} has {len(values)} values instead of {size}")
        values = values.astype(dtype if dtype.kind == "f" or form != "ascii" else np.int64)
        return values if width == 1 else values.reshape(count, width)

    def appended_to(self, element: Element) -> bytes:
        """An array's part of the appended data."""
        start = int(element.attrib["offset"])
        data = self.appended[start : self.ends[start]]
        return data if self.raw else _unpadded(data)

    def unpacked(self, data: bytes, size: int) -> bytes:
        """The bytes of an array that should have `size`, never unpacking more than that."""
        file = _scan.Cursor(data, self.order)
        first = int(file.array(1, self.header)[0])  # the number of bytes, or that of compressed blocks
        name = self.root.get("compressor")
        if not name or not first:
            return data[file.at : file.at + first]
        parts = []
        block, _, *lengths = file.array(2 + first, self.header).tolist()
        for length in lengths:
            parts.append(_inflated(name, file.array(length, "u1").tobytes(), min(block, size)))
            size -= len(parts[-1])
        return b"".join(parts)


def _inflated(compressor: str, data: bytes, most: int) -> bytes:
    if compressor == "vtkLZ4DataCompressor":
        from lz4 import block

        try:
            return block.decompress(data, uncompressed_size=min(most, _MOST_LZ4_PACKING * len(data)))
        except block.LZ4BlockError as error:
            raise ValueError("a compressed array is not as its header says") from error
    unpacker = _UNPACKERS[compressor]()
    values = unpacker.decompress(data, most + 1)
    if len(values) > most or not unpacker.eof:
        raise ValueError("a compressed array is not as its header says")
    return values


def write(path: Path, mesh: RawMesh, fields: Sequence[Samples], overwrite: bool) -> None:
    """Write a `.vtu` with an array for each sample of each field, beside the mesh's own data."""
    from meshio._vtk_common import meshio_to_vtk_type as codes

    blocks = writable_blocks(mesh, codes)
    counts = [len(cells) for _, cells in blocks]
    root = Element("VTKFile", type="UnstructuredGrid", version="0.1", byte_order="LittleEndian")
    root.set("compressor", "vtkZLibDataCompressor")
    piece = SubElement(SubElement(root, "UnstructuredGrid"), "Piece")
    piece.attrib.update(NumberOfPoints=str(len(mesh.points)), NumberOfCells=str(mesh.cell_count))
    _add_array(SubElement(piece, "Points"), "Points", mesh.points)
    lists = SubElement(piece, "Cells")
    _add_array(lists, "connectivity", np.concatenate([cells.ravel() for _, cells in blocks]))
    _add_array(lists, "offsets", np.cumsum(np.repeat([cells.shape[1] for _, cells in blocks], counts)))
    _add_array(lists, "types", np.repeat([codes[kind] for kind, _ in blocks], counts).astype(np.uint8))
    at_points = SubElement(piece, "PointData")
    at_cells = SubElement(piece, "CellData")
    for given in fields:
        name, values, on_cells, components = given.as_tensor(VTK_TENSOR) or given
        for key, sample in zip(numbered(name, len(values)), values, strict=True):
            _add_array(at_cells if on_cells else at_points, key, sample, components)
    for parent, data in ((at_points, mesh.point_data), (at_cells, mesh.cell_data)):
        taken = {array.get("Name") for array in parent}
        for key in data.keys() - taken:
            _add_array(parent, key, data[key]())
    with atomic_path(path, overwrite) as temporary:
        ElementTree(root).write(temporary, "utf-8", xml_declaration=True)


def _add_array(parent: Element, name: str, values: np.ndarray, components: Sequence[str] = ()) -> None:
    values = narrowed(values)
    kind = next(key for key, code in _DTYPES.items() if code == values.dtype.str[1:])
    array = SubElement(parent, "DataArray", type=kind, Name=name, format="binary")
    if values.ndim > 1 and values.shape[1] > 1:
        array.set("NumberOfComponents", str(values.shape[1]))
    array.attrib.update({f"ComponentName{k}": each for k, each in enumerate(components)})
    data = values.astype(f"<{_DTYPES[kind]}", copy=False).tobytes()
    packed = [zlib.compress(data[start : start + _BLOCK], level=1) for start in range(0, len(data), _BLOCK)]
    last = len(data) - _BLOCK * (len(packed) - 1)
    header = np.array([len(packed), _BLOCK, last, *map(len, packed)], "<u4")
    array.text = (base64.b64encode(header.tobytes()) + base64.b64encode(b"".join(packed))).decode()
