"""Abaqus's element types, known by the pattern of their names, and the numbering of their sides."""

import re

import numpy as np

from fem.formats import _scan

# The types of cell by their numbers of nodes.
_SOLIDS = {4: "tetra", 5: "pyramid", 6: "wedge", 8: "hexahedron", 10: "tetra10", 15: "wedge", 20: "hexahedron20"}
_SOLIDS |= {13: "pyramid", 14: "pyramid", 18: "wedge", 27: "hexahedron20"}
_SURFACES = {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8", 9: "quad9"}
_LINES = {2: "line", 3: "line3"}
_MOST_NODES = 20  # that are kept of an element
_FAMILIES = {
    r"(?:[A-Z]*C3D|COH3D|GK3D|Q3D|CSS|SC)(\d+)": _SOLIDS,
    r"(?:CPS|CPEG?|CG?AX|[A-Z]+C2D|[AD]C+AX|COH2D|COHAX|GKP[SE]|GKAX|WARP2D|(?:SF)?M3D|R3D|D?S|STRI)(\d)": _SURFACES,
    r"(?:T[23]D|[A-Z]+C1D|RB?[23]D|RAX)(\d)": _LINES,
}
_BEAMS = r"(?:(?:B|PIPE|ELBOW)[23]|D?SAX|(?:SF)?MG?AX)([123])"  # the digit is the order; cubic beams have two nodes
# Masses, springs, connectors, contact and infinite elements are no part of the domain.
_IGNORED = r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|JOINT|D?GAP|DCOUP|CIN|ACIN|ASI|ITT|ISL|IRS|FRAME|PC3D|PD3D|D$"
_SIDES = {
    "triangle": "12 23 31",
    "quad": "12 23 34 41",
    "tetra": "123 142 243 341",
    "pyramid": "1234 152 253 354 451",
    "wedge": "123 465 1452 2563 3641",
    "hexahedron": "1234 5876 1562 2673 3784 4851",
}


def parse(name: str, body: str) -> tuple[str, np.ndarray]:
    """meshio's cell type, and a row for each element: its number, then its nodes."""
    name = name.upper()
    if re.match(_IGNORED, name):
        return "vertex", np.empty((0, 2), np.int64)
    if beam := re.match(_BEAMS, name):
        cell_type, nodes = ("line3", 3) if beam[1] == "2" else ("line", 2)
        lines = (line.replace(",", " ").split()[: nodes + 1] for line in body.split("\n"))  # a last node may orient it
        body = " ".join(word for words in lines for word in words)
    else:
        cell_type, nodes = _cell_type(name)
    flat = _scan.numbers(body.replace(",", " ").encode(), int)
    if len(flat) % (nodes + 1):
        raise ValueError(f"an element of type {name} does not have {nodes} nodes, so it may be cut short")
    rows = flat.reshape(-1, nodes + 1)
    if cell_type == "line3":
        return cell_type, rows[:, [0, 1, 3, 2]]  # Abaqus lists the middle node in the middle
    return cell_type, rows[:, : 1 + _MOST_NODES]


def _cell_type(name: str) -> tuple[str, int]:
    """The cell type and the number of nodes of an element whose name states that number."""
    for pattern, types in _FAMILIES.items():
        match = re.match(pattern, name)
        if match and int(match[1]) in types:
            nodes = int(match[1])
            return types[nodes], nodes
    raise ValueError(f"elements of type {name} are not supported. Export continuum or shell elements.")


def face(kind: str, side: str) -> list[int]:
    """The corners of a side such as "S3" or, of a shell, "E3"; none for another word."""
    sides = _SIDES.get(kind, "").split()
    number = int(side[1]) if re.fullmatch("[SE][1-6]", side) else 0
    return [int(corner) - 1 for corner in sides[number - 1]] if 0 < number <= len(sides) else []
