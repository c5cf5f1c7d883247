"""VTK's lists of cells, which its legacy and XML formats share."""

from collections.abc import Mapping

import numpy as np

from fem.formats import polytopes
from fem.formats.polytopes import Faces
from fem.formats.raw import TENSOR_ORDER, Fields, RawMesh, runs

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
POLYHEDRON = 42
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
    """Without `faces`, a polyhedron lists them in the place of its points."""
    sizes, flat = (part.astype(np.int64) for part in cells)
    if len(codes) != len(sizes) or (sizes < 0).any() or sizes.sum() != len(flat):
        raise ValueError("its lists of cell types, offsets and points do not agree")
    raw, ends = RawMesh(points, point_data=point_data, cell_data=cell_data), np.cumsum(sizes)
    copies = np.ones(len(sizes), np.int64)
    if (solid := codes == POLYHEDRON).any():
        faces = faces or polytopes.of_streams(flat, (ends - sizes)[solid], np.flatnonzero(solid))
        pieces, parents = polytopes.tetrahedra(points, faces)
        copies[solid] = np.bincount(parents, minlength=len(sizes))[solid]
    for start, stop in runs(sizes * ~solid * 256 + codes.astype(np.int64)):
        code, size = int(codes[start]), int(sizes[start])
        if code == POLYHEDRON:
            raw.add("tetra", pieces[slice(*parents.searchsorted([start, stop]))])
            continue
        rows = flat[ends[start] - size : ends[stop - 1]].reshape(stop - start, size)
        if code == 0 or size < _CHAINS.get(code, 1):
            copies[start:stop] = 0
            continue
        if code not in _TYPES:
            raise ValueError(f"cells of VTK's type {code} are not supported. Apply ParaView's Tetrahedralize filter.")
        if size != _SIZES.get(code, size) and (code, size) not in _LONGER:
            raise ValueError(f"a {_TYPES[code]} cell has {size} points")
        if code in _CHAINS:
            copies[start:stop] = size - _CHAINS[code] + 1
            rows = np.lib.stride_tricks.sliding_window_view(rows, _CHAINS[code], axis=1).reshape(-1, _CHAINS[code])
        name = {3: "triangle", 4: "quad"}.get(size, "polygon") if code == 7 else _TYPES[code]
        raw.add(name, rows[:, _ORDER[code]] if code in _ORDER else rows)
    return raw if (copies == 1).all() else raw.with_cells(raw.blocks, np.arange(len(sizes)).repeat(copies))


def poly_data(points: np.ndarray, lists: Mapping[str, Cells], point_data: Fields, cell_data: Fields) -> RawMesh:
    none = np.empty(0, np.int64)
    parts = [lists.get(name, (none, none)) for name in POLY_CODES]
    codes = np.repeat(list(POLY_CODES.values()), [len(sizes) for sizes, _ in parts])
    sizes, flat = (np.concatenate([array.astype(np.int64) for array in arrays]) for arrays in zip(*parts, strict=True))
    return unstructured(points, (sizes, flat), codes, point_data, cell_data)
