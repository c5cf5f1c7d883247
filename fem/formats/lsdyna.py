"""LS-DYNA's keyword files: nodes, solids, shells and thick shells, in fixed, long and free fields.

lsdyna-mesh-reader misreads solids on two lines and shells with thicknesses, and never returns from free fields.
"""

import re
from collections.abc import Iterator
from itertools import accumulate
from pathlib import Path

import numpy as np

from fem.formats import _scan
from fem.formats.raw import Numbering, RawMesh

_INCLUDE = re.compile(r"(?im)^\*include[ \t]*\n(?:\$.*\n)*([^*\n]+)$")
_KEYWORD = re.compile(r"(?m)^\*(\w+)(.*)")
_ELEMENT = re.compile(r"ELEMENT_(SOLID|TSHELL|SHELL)(\w*)")
# The lines that an option adds to each element.
_MORE_LINES = {"": 0, "_ORTHO": 2, "_DOF": 1, "_OFFSET": 1, "_THICKNESS": 1, "_BETA": 1, "_MCID": 1}
_MORE_LINES |= {"_THICKNESS_BETA": 1, "_THICKNESS_OFFSET": 2, "_TET4TOTET10": 0}
_STANDARD, _I10, _LONG = 8, 10, 20  # the widths of a field, in columns
_WIDTHS = {"-": _STANDARD, "%": _I10, "+": _LONG}  # by the mark after a keyword
_COORDINATE = 16  # the least width of one


def read(path: Path) -> RawMesh:
    text = re.sub(r"(?m)^\$.*\n?", "", _scan.with_includes(path, _INCLUDE))
    parts = _KEYWORD.split(text.upper())
    if "END" not in parts[1::3]:
        raise EOFError
    nodes = []
    cells: dict[str, list[list[str]]] = {}
    usual = _STANDARD
    for key, flags, body in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
        lines = [line for line in body.split("\n") if line.strip()]
        width = _WIDTHS.get(flags.strip(), usual)
        if key == "KEYWORD":
            if re.search(r"LONG *= *Y", flags):
                usual = _LONG
            elif re.search(r"I10 *= *Y", flags):
                usual = _I10
        elif key in ("INCLUDE_TRANSFORM", "NODE_TRANSFORM", "PART_MOVE") or (key == "INCLUDE" and lines):
            raise ValueError(f"it moves or includes parts with *{key}. Save it as one keyword file in LS-PrePost.")
        elif key == "NODE":
            widths = [width] + [max(width, _COORDINATE)] * 3
            nodes += [_fields(line, widths) for line in lines]
        elif match := _ELEMENT.fullmatch(key):
            family, option = match.groups()
            if option not in _MORE_LINES:
                raise ValueError(f"*{key} is not supported. Export the mesh as a Nastran or Abaqus file.")
            for kind, row in _elements(family, iter(lines), width, _MORE_LINES[option]):
                cells.setdefault(kind, []).append(row)
    if not nodes:
        raise ValueError("it has no *NODE section")
    return _assemble(nodes, cells)


def _assemble(nodes: list[list[str]], cells: dict[str, list[list[str]]]) -> RawMesh:
    """The mesh of the rows of nodes and of each kind of cell. Every row begins with its number."""
    table = _scan.convert([word for row in nodes for word in row], float).reshape(-1, 4)
    ids = _scan.integers(table[:, 0])
    raw = RawMesh(table[:, 1:], point_ids=ids)
    place = Numbering(ids, raw.points)
    cell_ids = [np.empty(0, np.int64)]
    for kind, rows in cells.items():
        numbers = _scan.convert([word for row in rows for word in row], int).reshape(len(rows), -1)
        raw.add(kind, place(numbers[:, 1:]))
        cell_ids.append(numbers[:, 0])
    raw.cell_ids = np.concatenate(cell_ids)
    return raw


def _fields(line: str, widths: list[int]) -> list[str]:
    """The fields of a line, in columns of these widths or between commas. A blank one is zero."""
    if "," in line:
        words = line.split(",") + [""] * len(widths)
    else:
        words = [line[end - width : end] for width, end in zip(widths, accumulate(widths), strict=True)]
    return [word.strip() or "0" for word in words[: len(widths)]]


def _elements(family: str, lines: Iterator[str], width: int, more: int) -> Iterator[tuple[str, list[str]]]:
    """Each element's type, and its number and nodes."""
    for line in lines:
        number, _, *nodes = _fields(line, [width] * 10)
        if family == "SOLID" and nodes[0] == "0":  # the nodes have a line of their own
            nodes = _fields(next(lines, ""), [width] * 10)
        for _ in range(more):
            next(lines, "")
        if family == "SHELL" and more and nodes[4] != "0":  # the thicknesses at the nodes on its edges
            next(lines, "")
        if family == "SHELL":
            kind, nodes = ("triangle", nodes[:3]) if nodes[3] in ("0", nodes[2]) else ("quad", nodes[:4])
        elif nodes[8:] and nodes[9] != "0":
            kind = "tetra10"
        else:  # wedges and pyramids are hexahedra that repeat nodes
            kind, nodes = ("tetra", nodes[:4]) if set(nodes[4:8]) <= {"0", nodes[3]} else ("hexahedron", nodes[:8])
        yield kind, [number, *nodes]
