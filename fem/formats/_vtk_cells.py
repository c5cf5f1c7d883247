"""VTK's lists of cells, which its legacy and XML formats share."""

from collections.abc import Mapping

import numpy as np

from fem.formats import polytopes
from fem.formats.polytopes import Faces
from fem.formats.raw import POLYGONS, TENSOR_ORDER, Fields, RawMesh, runs

_SHAPES = ("CURVE", "TRIANGLE", "QUADRILATERAL", "TETRAHEDRON", "HEXAHEDRON", "WEDGE", "PYRAMID")
_TYPES = {
    **{1: "vertex", 2: "vertex", 3: "line", 4: "line", 5: "triangle", 6: "triangle", 7: "polygon", 8: "quad"},
    **{9: "quad", 10: "tetra", 11: "hexahedron", 12: "hexahedron", 13: "wedge", 14: "pyramid", 21: "line3"},
    **{22: "triangle6", 23: "quad8", 24: "tetra10", 25: "hexahedron20", 26: "wedge", 27: "pyramid", 28: "quad9"},
    **{29: "hexahedron27", 30: "quad", 31: "wedge", 32: "wedge", 33: "hexahedron", 34: "triangle", 35: "line"},
    **{37: "pyramid"},
    **{68 + i: f"VTK_LAGRANGE_{shape}" for i, shape in enumerate(_SHAPES)},
    **{75 + i: f"VTK_BEZIER_{shape}" for i, shape in enumerate(_SHAPES)},
}
_ORDER = {8: TENSOR_ORDER["quad"], 11: TENSOR_ORDER["hexahedron"], 13: [0, 2, 1, 3, 5, 4]}
_CHAINS = {4: 2, 6: 3}  # a polyline is lines and a strip is triangles, of this many points each
_SIZES = {3: 2, 5: 3, 8: 4, 9: 4, 10: 4, 11: 8, 12: 8, 13: 6, 14: 5}
_LONGER = {(14, 13), (14, 14)}  # Gmsh marks pyramids of second order as linear
_EMPTY, _POLYGON, POLYHEDRON = 0, 7, 42
_CODES = 256  # a cell's type takes one byte
POLY_CODES = {"verts": 2, "lines": 4, "polys": 7, "strips": 6}  # in the order of their cell data

Cells = tuple[np.ndarray, np.ndarray]  # each cell's number of points, and all the points


def unstructured(
    points: np.ndarray,
    cells: Cells,
    codes: np.ndarray,
    point_data: Fields,
    cell_data: Fields,
    faces: Faces | None = None,
) -> RawMesh:
    """The mesh of an unstructured grid. Without `faces`, a polyhedron lists them in the place of its points."""
    sizes, flat = (part.astype(np.int64) for part in cells)
    if len(codes) != len(sizes) or (sizes < 0).any() or sizes.sum() != len(flat):
        raise ValueError("its lists of cell types, offsets and points do not agree")
    raw = RawMesh(points, point_data=point_data, cell_data=cell_data)
    ends = np.cumsum(sizes)
    copies = np.ones(len(sizes), np.int64)  # the number of our cells that each of VTK's becomes
    solid = codes == POLYHEDRON
    if solid.any():
        faces = faces or polytopes.of_streams(flat, (ends - sizes)[solid], np.flatnonzero(solid))
        pieces, parents = polytopes.tetrahedra(points, faces)
        copies[solid] = np.bincount(parents, minlength=len(sizes))[solid]
    # A block is a run of cells of one type and size, or of polyhedra of any size.
    size_and_code = np.where(solid, 0, sizes) * _CODES + codes.astype(np.int64)
    for start, stop in runs(size_and_code):
        code = int(codes[start])
        size = int(sizes[start])
        if code == POLYHEDRON:
            first, last = parents.searchsorted([start, stop])
            raw.add("tetra", pieces[first:last])
        elif code == _EMPTY or size < _CHAINS.get(code, 1):
            copies[start:stop] = 0
        else:
            rows = flat[ends[start] - size : ends[stop - 1]].reshape(stop - start, size)
            raw.add(*_block(code, rows))
            if code in _CHAINS:
                copies[start:stop] = size - _CHAINS[code] + 1
    if (copies == 1).all():
        return raw
    return raw.with_cells(raw.blocks, np.arange(len(sizes)).repeat(copies))


def _block(code: int, rows: np.ndarray) -> tuple[str, np.ndarray]:
    """Cells of one of VTK's types, under meshio's name and in its order of nodes."""
    size = rows.shape[1]
    if code not in _TYPES:
        raise ValueError(f"cells of VTK's type {code} are not supported. Apply ParaView's Tetrahedralize filter.")
    if size != _SIZES.get(code, size) and (code, size) not in _LONGER:
        raise ValueError(f"a {_TYPES[code]} cell has {size} points")
    if code == _POLYGON:
        return POLYGONS.get(size, "polygon"), rows
    if code in _CHAINS:
        rows = np.lib.stride_tricks.sliding_window_view(rows, _CHAINS[code], axis=1).reshape(-1, _CHAINS[code])
    elif code in _ORDER:
        rows = rows[:, _ORDER[code]]
    return _TYPES[code], rows


def poly_data(points: np.ndarray, lists: Mapping[str, Cells], point_data: Fields, cell_data: Fields) -> RawMesh:
    """The mesh of polygonal data, whose `lists` of cells are named as in `POLY_CODES`."""
    none = np.empty(0, np.int64)
    parts = [lists.get(name, (none, none)) for name in POLY_CODES]
    codes = np.repeat(list(POLY_CODES.values()), [len(sizes) for sizes, _ in parts])
    sizes, flat = (np.concatenate([array.astype(np.int64) for array in arrays]) for arrays in zip(*parts, strict=True))
    return unstructured(points, (sizes, flat), codes, point_data, cell_data)
