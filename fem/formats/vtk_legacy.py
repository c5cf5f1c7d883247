"""VTK's legacy `.vtk` files, text and binary: unstructured grids, polygonal data and the three structured grids."""

from functools import partial
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from fem.formats import _scan, _vtk_cells
from fem.formats._scan import Cursor
from fem.formats.limits import MOST_CELLS, MOST_POINTS, MOST_VALUES, check_size
from fem.formats.raw import Fields, RawMesh, grid_points, grid_size, records, structured

_DTYPES = {
    **{"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8", "vtkidtype": "i4"},
    **{"unsigned_char": "u1", "unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
    **{f"vtktype{sign}int{8 * size}": f"{sign or 'i'}{size}" for sign in ("", "u") for size in (1, 2, 4, 8)},
    **{"float": "f4", "double": "f8", "vtktypefloat32": "f4", "vtktypefloat64": "f8"},
}
_LISTS = {"CELLS": "cells", "VERTICES": "verts", "LINES": "lines", "POLYGONS": "polys", "TRIANGLE_STRIPS": "strips"}
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1, "EDGE_FLAGS": 1}


def read(path: Path) -> RawMesh:
    file = Cursor(_scan.load(path))
    if not file.filled_line().lower().startswith(b"# vtk datafile"):
        raise ValueError("it does not begin with '# vtk DataFile'")
    file.line()  # the title
    file.order = ">" if file.filled_line().upper() == b"BINARY" else ""
    kind = ""
    arrays = {}
    lists = {}
    data: dict[str, Fields] = {"POINT_DATA": {}, "CELL_DATA": {}}
    fields: Fields = {}  # where arrays now go; those before the data of points or cells are dropped
    count = 0
    while _skip_metadata(file):
        key, *words = _words(file)
        key = key.upper()
        if key == "DATASET":
            kind = words[0].upper()
        elif key == "POINTS":
            arrays[key] = _array(file, check_size(int(words[0]), MOST_POINTS, "points"), 3, words[1])
        elif key in ("X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES"):
            arrays[key] = _array(file, check_size(int(words[0]), MOST_POINTS, "points"), 1, words[1])
        elif key in ("DIMENSIONS", "ORIGIN", "SPACING", "ASPECT_RATIO"):
            arrays[key.replace("ASPECT_RATIO", "SPACING")] = _scan.convert(words, float)
        elif key in _LISTS:
            lists[_LISTS[key]] = _cells(file, check_size(int(words[0]), MOST_CELLS, "cells"), int(words[1]))
        elif key == "CELL_TYPES":
            arrays[key] = file.array(check_size(int(words[0]), MOST_CELLS, "cells"), "i4")
        elif key in data:
            fields = data[key]
            count = int(words[0])
        else:
            found = _attribute(file, key, words, count)
            fields |= {unquote(name): partial(np.asarray, values) for name, values in found if values.dtype != object}
    try:
        return _assemble(kind, arrays, lists, data["POINT_DATA"], data["CELL_DATA"])
    except KeyError as error:
        raise ValueError(f"it lacks its {str(error).upper()} section, so it may be cut short") from error


def _assemble(kind: str, arrays: dict, lists: dict, point_data: Fields, cell_data: Fields) -> RawMesh:
    if kind == "UNSTRUCTURED_GRID":
        return _vtk_cells.unstructured(arrays["POINTS"], lists["cells"], arrays["CELL_TYPES"], point_data, cell_data)
    if kind == "POLYDATA":
        return _vtk_cells.poly_data(arrays["POINTS"], lists, point_data, cell_data)
    if kind not in ("STRUCTURED_GRID", "RECTILINEAR_GRID", "STRUCTURED_POINTS"):
        raise ValueError(f"its DATASET is {kind or 'missing'}")
    shape = _scan.integers(arrays["DIMENSIONS"]).tolist()
    grid_size(shape)
    if kind == "STRUCTURED_GRID":
        points = arrays["POINTS"]
    elif kind == "RECTILINEAR_GRID":
        points = grid_points([arrays[f"{axis}_COORDINATES"] for axis in "XYZ"])
    else:
        points = grid_points([np.arange(n) for n in shape]) * arrays["SPACING"] + arrays["ORIGIN"]
    raw = structured(points, shape)
    raw.point_data, raw.cell_data = point_data, cell_data
    return raw


def _words(file: Cursor) -> list[str]:
    return _scan.string(file.filled_line()).split()


def _skip_metadata(file: Cursor) -> bool:
    """Pass the notes on the array before, and say whether anything follows."""
    while file.peek().upper() == b"METADATA":
        file.filled_line()
        while file.peek() and file.line():
            pass
    return bool(file.peek())


def _array(file: Cursor, count: int, width: int, name: str) -> np.ndarray:
    """`count` rows of `width` values of the type `name`. Text is passed over, and gives an empty array of objects."""
    name = name.lower()
    if name in ("string", "utf8_string", "variant"):
        for _ in range(count * width):
            _skip_string(file)
        return np.empty(0, object)
    if name == "bit":
        values = _bits(file, count * width).reshape(count, width)
    elif name in _DTYPES:
        values = file.table(count, width, _DTYPES[name])
    else:
        raise ValueError(f"it has an array of the unknown type {name!r}")
    return values[:, 0] if width == 1 else values


def _bits(file: Cursor, count: int) -> np.ndarray:
    if not file.order:
        return file.array(count, "u1")
    packed = file.array((count + 7) // 8, "u1")
    return np.unpackbits(packed)[:count]


def _skip_string(file: Cursor) -> None:
    if not file.order:
        file.line()
        return
    first = int(file.array(1, "u1")[0])  # its top two bits say how many bytes the length takes
    rest = file.array((7, 3, 1, 0)[first >> 6], "u1").tobytes()
    file.array(int.from_bytes(bytes([first & 63]) + rest), "u1")


def _cells(file: Cursor, count: int, size: int) -> _vtk_cells.Cells:
    check_size(size, MOST_VALUES, "values")
    if file.peek().upper() == b"OFFSETS":  # since version 5
        offsets = _array(file, count, 1, _words(file)[1])
        _skip_metadata(file)
        return np.diff(offsets.astype(np.int64)), _array(file, size, 1, _words(file)[1])
    flat = file.array(size, "i4")  # each cell's number of points, and then its points
    tables = [np.empty((0, 1), np.int64), *records(flat, lambda n, *_: (n + 1, slice(0, 1)))]
    sizes = np.concatenate([rows[:, 0] for rows in tables])
    return sizes, np.concatenate([rows[:, 1:].ravel() for rows in tables])


def _attribute(file: Cursor, key: str, words: list[str], count: int) -> list[tuple[str, np.ndarray]]:
    """The named arrays of a section of data, whose first line is `key` and `words`."""
    colour = "unsigned_char" if file.order else "float"
    if key == "FIELD":
        found = []
        for _ in range(int(words[1])):
            _skip_metadata(file)
            name, *sizes = _words(file)
            if name != "NULL_ARRAY":
                found.append((name, _array(file, int(sizes[1]), int(sizes[0]), sizes[2])))
        return found
    if key == "LOOKUP_TABLE":
        _array(file, int(words[1]), 4, colour)
        return []
    if key == "SCALARS":
        dtype = words[1]
        width = int(words[2]) if len(words) > 2 else 1
        if file.peek().upper() == b"LOOKUP_TABLE":
            file.filled_line()
    elif key in ("COLOR_SCALARS", "TEXTURE_COORDINATES"):
        dtype = words[2] if len(words) > 2 else colour
        width = int(words[1])
    elif key in _WIDTHS:
        dtype = words[1]
        width = _WIDTHS[key]
    else:
        raise ValueError(f"{key[:30]!r} stands where a keyword should")
    return [(words[0], _array(file, count, width, dtype))]
