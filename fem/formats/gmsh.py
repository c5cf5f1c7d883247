"""Gmsh's `.msh` files, versions 2 to 4.1, text and binary. Physical groups keep their names, or go by their numbers."""

from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fem._cells import CELLS, KINDS, Block, kind_of
from fem.formats import _scan
from fem.formats._scan import Cursor
from fem.formats.limits import MOST_CELLS, MOST_POINTS, check_size
from fem.formats.raw import Fields, Numbering, RawMesh, at_step, groups, records

# For each kind of cell, Gmsh's codes with their numbers of nodes.
_CODES = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, **{62 + i: 7 + i for i in range(5)}},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21, 42: 28, 43: 36, 44: 45, 45: 55, 46: 66},
    "quad": {
        3: 4,
        10: 9,
        16: 8,
        36: 16,
        37: 25,
        38: 36,
        39: 12,
        40: 16,
        41: 20,
        **{40 + n: n**2 for n in range(7, 12)},
    },
    "tetra": {
        4: 4,
        11: 10,
        29: 20,
        30: 35,
        31: 56,
        32: 22,
        33: 28,
        71: 84,
        72: 120,
        73: 165,
        74: 220,
        75: 286,
        137: 16,
    },
    "hexahedron": {5: 8, 12: 27, 17: 20, 99: 32, 100: 44, **{88 + n: n**3 for n in range(4, 11)}},
    "wedge": {6: 6, 13: 18, 18: 15, 90: 40, 91: 75, 106: 126, 107: 196, 108: 288, 109: 405, 110: 550, 111: 24},
    "pyramid": {7: 5, 14: 14, 19: 13, 118: 30, 119: 55, 120: 91, 125: 21},
}
_TYPES = {code: (kind, nodes) for kind, codes in _CODES.items() for code, nodes in codes.items()}
_EDGES = [*range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15]
_VTK_ORDER = {11: [*range(8), 9, 8], 17: _EDGES, 12: [*_EDGES, 22, 23, 21, 24, 20, 25, 26]}
_MOST_COMPONENTS = 9  # of a view: those of a tensor


class _Elements(NamedTuple):
    """Elements of one type."""

    code: int
    numbers: np.ndarray
    nodes: np.ndarray
    owner: np.ndarray | tuple[int, int]  # each one's group (version 2), or the entity of all (version 4)


def read(path: Path) -> RawMesh:
    return _Reader(_scan.load(path)).read()


def _type(code: int) -> tuple[str, int]:
    if code not in _TYPES:
        raise ValueError(f"elements of Gmsh's type {code} are not supported. Export triangles or tetrahedra.")
    return _TYPES[code]


def _text_layout(_: int, code: int, tags: int) -> tuple[int, slice]:
    return 3 + check_size(tags, MOST_CELLS, "tags") + _type(code)[1], slice(1, 3)


def _binary_layout(code: int, elements: int, tags: int) -> tuple[int, slice]:
    return 3 + elements * (1 + check_size(tags, MOST_CELLS, "tags") + _type(code)[1]), slice(0, 3)


class _Reader:
    def __init__(self, data: bytes) -> None:
        self.file = Cursor(data)
        self.version = 0.0  # until the header is read
        self.size = "i8"  # the type of counts
        self.names: dict[tuple[int, int], str] = {}  # of the groups, by dimension and number
        self.physical: dict[tuple[int, int], list[int]] = {}  # the groups of each entity
        self.nodes: list[tuple[np.ndarray, np.ndarray]] = []  # numbers and points
        self.elements: list[_Elements] = []
        self.data: list[tuple[bytes, bytes]] = []  # the names and bodies of the other sections

    def read(self) -> RawMesh:
        while self.file.peek():
            line = self.file.filled_line()
            if not line.startswith(b"$"):
                continue
            if not self.version and line not in (b"$MeshFormat", b"$Comments"):
                break
            self.section(line[1:])
        if not self.version:
            raise ValueError("it does not begin with $MeshFormat")
        if not self.nodes:
            raise ValueError("it has no $Nodes section")
        return self.assemble()

    def section(self, name: bytes) -> None:
        """Read a section, and its last line."""
        old = self.version < 3
        if name == b"MeshFormat":
            self.header()
        elif name == b"PhysicalNames":
            self.physical_names()
        elif name in (b"Entities", b"PartitionedEntities") and not old:
            self.entities(partitioned=name != b"Entities")
        elif name == b"Nodes" and old:
            self.nodes_2()
        elif name == b"Nodes":
            self.nodes_4()
        elif name == b"ParametricNodes":
            self.parametric_nodes()
        elif name == b"Elements" and old:
            self.elements_2()
            return
        elif name == b"Elements":
            self.elements_4()
        else:
            self.data.append((name, self.file.until(b"$End" + name)))
            return
        if self.file.until(b"$End" + name).strip():
            raise ValueError(f"its section ${name.decode()} is longer than it says")

    def physical_names(self) -> None:
        for _ in range(int(self.file.filled_line())):
            dim, tag, text = self.file.filled_line().split(None, 2)
            self.names[int(dim), int(tag)] = _scan.string(text).strip('"')

    def header(self) -> None:
        version, binary, size = self.file.filled_line().split()[:3]
        self.version = float(version)
        self.size = "i4" if int(size) == 4 else "i8"
        if not (2 <= self.version < 3 or self.version in (4, 4.1)):
            raise ValueError(f"it has format version {self.version:g}, and 2 to 4.1 are read. Save it as 4.1.")
        if int(binary):
            self.file.order = "<" if self.file.line().startswith(b"\1") else ">"

    def entities(self, partitioned: bool) -> None:
        """Note the physical groups of each entity, and pass over the rest."""
        file = self.file

        def tags() -> list[int]:
            return file.array(file.count(MOST_CELLS, "tags", self.size), "i4").tolist()

        if partitioned:
            file.array(1, self.size)
            file.table(file.count(MOST_CELLS, "entities", self.size), 2, "i4")
        for dim, count in enumerate(file.array(4, self.size).tolist()):
            for _ in range(count):
                tag, *parent = file.array(3 if partitioned else 1, "i4").tolist()
                if partitioned:
                    tags()  # its partitions
                file.array(6 if dim or self.version == 4 else 3, "f8")  # its bounding box, or its place
                physical = tags()
                if not parent or parent[0] == dim:  # a cut between partitions inherits the groups of what it cuts
                    self.physical[dim, tag] = [abs(group) for group in physical]
                if dim:
                    tags()  # the entities that bound it

    def nodes_2(self) -> None:
        count = check_size(int(self.file.filled_line()), MOST_POINTS, "points")
        self.nodes.append(_numbered(self.file, count, 3))

    def parametric_nodes(self) -> None:
        """Version 2: a node goes on with its entity, and with its place on it if that is a curve or a surface."""
        file = self.file
        rows = []
        for _ in range(check_size(int(file.filled_line()), MOST_POINTS, "points")):
            if file.order:
                rows.append([*file.array(1, "i4"), *file.array(3, "f8")])
                file.array(file.array(2, "i4")[0] % 3, "f8")
            else:
                rows.append(file.filled_line().split()[:4])
        table = _scan.convert([word for row in rows for word in row], float).reshape(len(rows), 4)
        self.nodes.append((_scan.integers(table[:, 0]), table[:, 1:]))

    def blocks_4(self, limit: int, what: str) -> tuple[int, int]:
        """The numbers of blocks and of their entries, from the head of a section."""
        blocks, total = self.file.array(2 if self.version == 4 else 4, self.size)[:2].tolist()
        return blocks, check_size(total, limit, what)

    def block_4(self, limit: int, what: str) -> tuple[int, int, int, int]:
        """The head of a block: its entity's dimension and number, its type, and its number of entries."""
        dim, tag, detail = self.file.array(3, "i4").tolist()
        if self.version == 4:
            dim, tag = tag, dim
        return dim, tag, detail, self.file.count(limit, what, self.size)

    def nodes_4(self) -> None:
        for _ in range(self.blocks_4(MOST_POINTS, "points")[0]):
            dim, _, parametric, count = self.block_4(MOST_POINTS, "points")
            width = 3 + dim if parametric else 3
            if self.version == 4:
                tags, points = _numbered(self.file, count, width)
            else:
                tags = self.file.array(count, self.size)
                points = self.file.table(count, width, "f8")
            self.nodes.append((tags, points[:, :3]))

    def elements_4(self) -> None:
        blocks, total = self.blocks_4(MOST_CELLS, "cells")
        for _ in range(blocks):
            dim, tag, code, count = self.block_4(MOST_CELLS, "cells")
            rows = self.file.table(count, 1 + _type(code)[1], "i4" if self.version == 4 else self.size)
            self.elements.append(_Elements(code, rows[:, 0], rows[:, 1:], (dim, tag)))
            total -= count
        if total > 0:
            raise EOFError

    def elements_2(self) -> None:
        file = self.file
        total = check_size(int(file.filled_line()), MOST_CELLS, "cells")
        body = file.until(b"$EndElements")
        tables = []  # each a type, its number of tags, and rows of an element's number, its tags and its nodes
        if file.order:
            flat = np.frombuffer(body, file.order + "i4", len(body) // 4).astype(np.int64)
            for table in records(flat, _binary_layout):
                code, _, tags = table[0, :3].tolist()
                tables.append((code, tags, table[:, 3:].reshape(-1, 1 + tags + _type(code)[1])))
        else:
            for table in records(_scan.numbers(body, int), _text_layout):
                tables.append((int(table[0, 1]), int(table[0, 2]), np.delete(table, [1, 2], axis=1)))
        for code, tags, rows in tables:
            physical = rows[:, 1] if tags else np.zeros(len(rows), np.int64)
            self.elements.append(_Elements(code, rows[:, 0], rows[:, 1 + tags :], physical))
        found = sum(len(rows) for *_, rows in tables)
        if found != total:
            raise ValueError(f"it announces {total} elements and holds {found}")

    def assemble(self) -> RawMesh:
        raw = RawMesh(np.vstack([points for _, points in self.nodes]))
        raw.point_ids = np.concatenate([tags for tags, _ in self.nodes])
        raw.cell_ids = np.concatenate([np.empty(0, np.int64), *(each.numbers for each in self.elements)])
        place = Numbering(raw.point_ids, raw.points)
        for code, _, rows, owner in self.elements:
            kind, nodes = _TYPES[code]
            name = kind if nodes == KINDS[kind][1] else f"{kind}{nodes}"
            name, cells = raw.add(name, place(rows[:, _VTK_ORDER.get(code, slice(None))]))
            dim = KINDS[kind_of(name)][0]
            for tag, chosen in self.groups_of(owner):
                if tag:
                    raw.name(self.names.get((dim, tag), str(tag)), (name, cells[chosen]))
        raw.tags = {name: str(tag) for (_, tag), name in self.names.items()}
        raw.point_data = self.fields(b"NodeData", raw.point_ids)
        raw.cell_data = self.fields(b"ElementData", raw.cell_ids)
        return raw

    def groups_of(self, owner: np.ndarray | tuple[int, int]) -> Iterable[tuple[int, np.ndarray | slice]]:
        """The physical groups of a block of elements, each with the rows that belong to it."""
        if isinstance(owner, tuple):
            return [(tag, slice(None)) for tag in self.physical.get(owner, ())]
        return groups(owner)

    def fields(self, section: bytes, tags: np.ndarray) -> Fields:
        """An array for each step of each view, at the nodes or elements that have the numbers `tags`."""
        found: Fields = {}
        for title, steps in self.views(section).items():
            for k, (time, bodies) in enumerate(steps):
                name = at_step(title, k, time) if len(steps) > 1 else title
                found[name] = partial(_values, bodies, self.file.order, tags)
        return found

    def views(self, section: bytes) -> dict[str, list[tuple[float, list[bytes]]]]:
        """Each view's steps, as their times and sections. A step may have several, one for each partition."""
        views: dict[str, list[tuple[float, list[bytes]]]] = {}
        latest: dict[tuple[str, float, bytes], tuple[set[bytes], list[bytes]]] = {}
        for name, body in self.data:
            if name != section:
                continue
            strings, reals, integers = _tags(Cursor(body))
            title = _scan.string(strings[0]).strip('"') if strings else ""
            time = float(reals[0]) if reals else 0.0
            partition = integers[3] if len(integers) > 3 else b""
            key = title, time, integers[0]
            partitions, bodies = latest.get(key, (set(), []))
            if not partitions or partition in partitions:  # a new step begins
                partitions = set()
                bodies = []
                latest[key] = partitions, bodies
                views.setdefault(title, []).append((time, bodies))
            partitions.add(partition)
            bodies.append(body)
        return views


def _numbered(file: Cursor, count: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows of a number and `width` reals."""
    if file.order:
        rows = file.array(count, [("tag", "i4"), ("values", "f8", (width,))])
        return rows["tag"], rows["values"]
    rows = file.table(count, 1 + width, "f8")
    return _scan.integers(rows[:, 0]), rows[:, 1:]


def _tags(file: Cursor) -> list[list[bytes]]:
    """The strings, reals and integers at the head of a view."""
    return [[file.filled_line() for _ in range(int(file.filled_line()))] for _ in range(3)]


def _values(bodies: list[bytes], order: str, tags: np.ndarray) -> np.ndarray:
    """A view's values in the order of the nodes or elements; NaN where it has none."""
    parts = []
    for file in (Cursor(body, order) for body in bodies):
        _, width, count = map(int, _tags(file)[2][:3])
        parts.append(_numbered(file, count, check_size(width, _MOST_COMPONENTS, "components")))
    numbers, given = map(np.concatenate, zip(*parts, strict=True))
    values = np.full((len(tags), given.shape[1]), np.nan)
    values[Numbering(tags, what="node or element")(numbers)] = given
    return values[:, 0] if values.shape[1] == 1 else values


def write(
    path: Path,
    points: np.ndarray,
    block: Block,
    boundaries: Mapping[str, np.ndarray],
    regions: Mapping[str, np.ndarray],
) -> None:
    """Binary format 2.2, in which a group needs no geometric entity. Each boundary and region is a physical group."""
    import meshio

    cell_type, cells = block
    cell = CELLS[cell_type]
    named = {name: facets for name, facets in boundaries.items() if len(facets)}
    groups = {name: np.array([tag, cell.dim - 1]) for tag, name in enumerate(named, 1)}
    first_region = len(named) + 1
    own_tags = np.full(len(cells), 0 if regions else first_region)
    blocks = [block]
    tags = [own_tags]
    for tag, (name, chosen) in enumerate(regions.items(), first_region):
        again = chosen[own_tags[chosen] > 0]
        if len(again):  # a cell is listed once for each of its groups
            blocks.append((cell_type, cells[again]))
            tags.append(np.full(len(again), tag))
        own_tags[np.setdiff1d(chosen, again)] = tag
        key = f"{name} " if name in groups else name  # a boundary may have the same name
        groups[key] = np.array([tag, cell.dim])
    if named:
        blocks.append((cell.facet_name, np.vstack(list(named.values()))))
        tags.append(np.repeat(np.arange(1, len(named) + 1), [len(facets) for facets in named.values()]))
    # The format has no way to escape a name.
    plain = str.maketrans('"\\\n\r', "'/  ")
    raw = meshio.Mesh(
        points,
        blocks,
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={name.translate(plain): group for name, group in groups.items()},
    )
    meshio.gmsh.write(path, raw, fmt_version="2.2", binary=True)
