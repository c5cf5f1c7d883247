"""COMSOL's text meshes: its own format (`.mphtxt`), and the sectionwise export of a mesh or of results."""

import re
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fem._cells import KINDS
from fem.formats import _scan
from fem.formats._scan import Cursor
from fem.formats.limits import MOST_CELLS, MOST_POINTS, check_size
from fem.formats.raw import TENSOR_ORDER, RawMesh, groups, in_vtk_order, joined

_KINDS = {
    **{"vtx": "vertex", "ver": "vertex", "poi": "vertex", "edg": "line", "lin": "line", "int": "line", "seg": "line"},
    **{"tri": "triangle", "qua": "quad", "tet": "tetra", "pyr": "pyramid", "pri": "wedge", "hex": "hexahedron"},
}
_OBJECT = re.compile(rb"(?m)^[ \t]*0[ \t]+0[ \t]+1\s++(?:#.*+\s++)*+\d+[ \t]+([A-Z]\w+)")
_TYPE = re.compile(rb"(?m)^[ \t]*\d[ \t]+(vtx|edg|tri|quad|tet|pyr|prism|hex)2?\b")
_VERTICES = re.compile(rb"(?m)^[ \t]*\d+[ \t]*# number of mesh (?:vertices|points)")
_ENTITIES = re.compile(rb"(?m)^[ \t]*\d+[ \t]*# number of (?:geometric entity indices|domains)")
_SECTION = re.compile(rb'(?m)^[ \t"]*%[ \t]*(Coordinates|Elements[ \t]*\(|Data)(.*)')
_MOST_VERSIONS, _MOST_TYPES, _MOST_NODES = 10**6, 100, 27  # larger numbers show that the file is damaged


class _Selection(NamedTuple):
    """A named set of the geometry's entities of one dimension."""

    label: str
    dim: int
    entities: set[int]


def read(path: Path) -> RawMesh:
    data = _scan.load(path)
    if len(parts := _SECTION.split(data)) > 1:
        return _sectionwise(parts)
    if len(parts := _OBJECT.split(data)) > 1:
        return _native(parts)
    raise ValueError("it holds no COMSOL mesh. Export it as .mphtxt, or as text in the sectionwise format.")


def is_sectionwise(head: bytes) -> bool:
    return any(match[1] == b"Coordinates" for match in _SECTION.finditer(head))


def _uncommented(data: bytes) -> Cursor:
    return Cursor(re.sub(rb"#.*", b"", data))


def _native(parts: list[bytes]) -> RawMesh:
    objects = list(zip(parts[1::2], parts[2::2], strict=True))
    meshes = [body for kind, body in objects if kind == b"Mesh"]
    if not meshes:
        raise ValueError("it holds a geometry but no mesh. Export from the Mesh node.")
    # A selection names its mesh by a tag; with several meshes, boundaries keep their numbers only.
    selections = [_selection(body) for kind, body in objects if kind == b"Selection" and len(meshes) == 1]
    return joined([_mesh(body, selections) for body in meshes])


def _selection(body: bytes) -> _Selection:
    lines = [line for line in _scan.string(body).splitlines() if line.partition("#")[0].strip()]
    length, _, label = lines[1].strip().partition(" ")
    file = _uncommented("\n".join(lines[3:]).encode())
    dim = file.count(3, "dimensions")
    entities = file.array(file.count(MOST_CELLS, "entities"), int)
    return _Selection(label[: int(length)], dim, set(entities.tolist()))


def _mesh(body: bytes, selections: list[_Selection]) -> RawMesh:
    head, *types = _TYPE.split(body)
    file = _uncommented(head)
    version = file.count(_MOST_VERSIONS, "versions")
    d = file.count(3, "dimensions")
    if start := _VERTICES.search(head):  # later versions put a geometric model first
        file = _uncommented(head[start.start() :])
    size = file.count(MOST_POINTS, "points")
    lowest = file.count(MOST_POINTS, "points") if version <= 4 or b"# lowest mesh" in head else 0
    raw = RawMesh(file.table(size, d, float))
    if file.count(_MOST_TYPES, "element types") != len(types) // 2:
        raise EOFError
    for name, part in zip(types[::2], types[1::2], strict=True):
        _add_elements(raw, _KINDS[name[:3].decode()], part, lowest, selections)
    return raw


def _add_elements(raw: RawMesh, kind: str, part: bytes, lowest: int, selections: list[_Selection]) -> None:
    """Add the elements of one kind, whose points count from `lowest`, and name them by their entities."""
    file = _uncommented(part)
    width = file.count(_MOST_NODES, "nodes an element")
    rows = file.table(file.count(MOST_CELLS, "cells"), width, int) - lowest
    _, rows = raw.add(kind, rows[:, TENSOR_ORDER.get(kind, slice(None))])
    if start := _ENTITIES.search(part):  # early versions put curve parameters first
        file = _uncommented(part[start.start() :])
    entities = file.array(file.count(MOST_CELLS, "cells"), int)
    if len(entities) != len(rows):
        return
    for entity, chosen in groups(entities):
        labels = [each.label for each in selections if each.dim == KINDS[kind][0] and entity in each.entities]
        for label in (str(entity + 1), *labels):  # COMSOL shows boundaries numbered from 1
            raw.name(label, (kind, rows[chosen]))


def _sectionwise(parts: list[bytes]) -> RawMesh:
    claims = {key: int(n) for key, n in re.findall(rb"%[ \t]*(Nodes|Elements)[:,;\" \t]+(\d+)", parts[0])}
    check_size(claims.get(b"Nodes", 0), MOST_POINTS, "points")
    check_size(claims.get(b"Elements", 0), MOST_CELLS, "cells")
    raw = None
    for key, title, body in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
        name = _scan.string(title).strip(' \t\r",;').removeprefix("(").removesuffix(")")
        if key == b"Coordinates" and raw is None:
            raw = RawMesh(_table(body, float))
        elif raw is None or key == b"Coordinates":
            raise ValueError("it does not have one '% Coordinates' section, before the others")
        elif key == b"Data":
            raw.point_data[name] = partial(_column, body)
        elif (kind := _KINDS.get(name[:3].lower())) is None:
            raise ValueError(f"elements of type {name!r} are not supported. Export triangles or tetrahedra.")
        else:
            rows = _table(body, int)[:, : KINDS[kind][1]] - 1
            raw.add(kind, in_vtk_order(raw.points, kind, rows))
    assert raw is not None
    if len(raw.points) < claims.get(b"Nodes", 0) or raw.cell_count < claims.get(b"Elements", 0):
        raise EOFError
    return raw


def _table(body: bytes, dtype: type) -> np.ndarray:
    body = re.sub(rb"%.*", b"", body).strip(b" \t\r\n,;")
    first = body.partition(b"\n")[0].strip()
    # Between other separators a comma is a decimal mark.
    decimal = b"." not in body and (b";" in first or (len(first.split()) > 1 and b", " not in first))
    body = body.replace(b",", b"." if decimal else b" ").replace(b";", b" ").replace(b'"', b" ")
    values = _scan.numbers(body, dtype)
    width = len(body.partition(b"\n")[0].split())
    if not width or len(values) % width:
        raise EOFError
    return values.reshape(-1, width)


def _column(body: bytes) -> np.ndarray:
    cells = re.sub(rb"%.*", b"", body)
    if re.search(rb"\di\b", cells):
        return np.array([complex(cell.replace("i", "j")) for cell in re.findall(r'[^\s,;"]+', _scan.string(cells))])
    values = _table(body, float)
    return values[:, 0] if values.shape[1] == 1 else values
