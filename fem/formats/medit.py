"""Medit's text meshes, which FreeFEM, Mmg and TetGen also write. The labels of boundary elements name groups."""

import re
from pathlib import Path

from fem.formats import _scan
from fem.formats._scan import Cursor
from fem.formats.limits import MOST_CELLS, MOST_POINTS
from fem.formats.raw import RawMesh

_CELLS = {
    **{b"edges": ("line", 2), b"triangles": ("triangle", 3), b"quadrilaterals": ("quad", 4)},
    **{b"tetrahedra": ("tetra", 4), b"pyramids": ("pyramid", 5), b"prisms": ("wedge", 6), b"pentahedra": ("wedge", 6)},
    **{b"hexahedra": ("hexahedron", 8), b"hexaedra": ("hexahedron", 8), b"edgesp2": ("line", 3)},
    **{b"trianglesp2": ("triangle", 6), b"quadrilateralsq2": ("quad", 9), b"tetrahedrap2": ("tetra", 10)},
    **{b"hexahedraq2": ("hexahedron", 27)},
}
_KEYWORD = re.compile(rb"(?m)^[ \t]*[A-Za-z]|\Z")
_MOST_VERSIONS = 100  # a larger number shows that the file is damaged


def read(path: Path) -> RawMesh:
    file = Cursor(re.sub(rb"#.*", b"", _scan.load(path)))
    if file.words(1) != [b"MeshVersionFormatted"]:
        raise ValueError("it does not begin with MeshVersionFormatted")
    precision = "f4" if file.count(_MOST_VERSIONS, "versions") < 2 else "f8"
    d = 3
    raw = None
    while (key := b"".join(file.words(1)).lower()) not in (b"", b"end"):
        if key == b"dimension":
            d = file.count(3, "dimensions")
        elif key == b"vertices":
            raw = RawMesh(file.table(file.count(MOST_POINTS, "points"), d + 1, precision)[:, :d])
        elif key in _CELLS and raw is not None:
            kind, nodes = _CELLS[key]
            rows = file.table(file.count(MOST_CELLS, "cells"), nodes + 1, int)
            raw.add(kind, rows[:, :-1] - 1, rows[:, -1])
        elif key in _CELLS or not key[:1].isalpha():
            raise ValueError(f"{key[:30].decode('latin-1')!r} is out of place")
        elif not file.peek()[:1].isalpha() and (following := _KEYWORD.search(file.data, file.at)):
            file.at = following.start()  # past the numbers of a section that is not needed
    if raw is None:
        raise ValueError("it has no Vertices")
    return raw
