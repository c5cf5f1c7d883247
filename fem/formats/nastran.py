"""Nastran bulk data in small, large and free fields. The property numbers of boundary elements name groups."""

import re
from collections.abc import Iterable, Iterator
from itertools import groupby
from pathlib import Path

import numpy as np

from fem._cells import KINDS
from fem.formats import _scan
from fem.formats.limits import MOST_POINTS, check_room, check_size
from fem.formats.raw import Numbering, RawMesh, groups

_INCLUDE = re.compile(r"(?im)^[ \t]*include[ \t]+('[^']*'|[^\n]+)")
_CARDS = {
    "line": "CBAR CBEAM CROD CTUBE CBEND PLOTEL CONROD",
    "triangle": "CTRIA3 CTRIAR CTRIA6 CTRIAX CTRIAX6 CTRAX3 CTRAX6 CPLSTN3 CPLSTN6 CPLSTS3 CPLSTS6",
    "quad": "CQUAD CQUAD4 CQUADR CQUAD8 CQUAD9 CQUADX CQUADX4 CQUADX8 CSHEAR CPLSTN4 CPLSTN8 CPLSTS4 CPLSTS8",
    "tetra": "CTETRA",
    "pyramid": "CPYRAM CPYRA",
    "wedge": "CPENTA",
    "hexahedron": "CHEXA",
}
_KINDS = {card: kind for kind, cards in _CARDS.items() for card in cards.split()}
# Where a card may go on with nodes on its edges: the type then, and the places of all its nodes in VTK's order.
_SECOND_ORDER = {
    **dict.fromkeys(["CTRIA6", "CTRIAX", "CTRAX6", "CPLSTN6", "CPLSTS6"], ("triangle6", range(6))),
    **dict.fromkeys(["CQUAD", "CQUAD8", "CQUAD9", "CQUADX", "CQUADX8", "CPLSTN8", "CPLSTS8"], ("quad8", range(8))),
    "CTETRA": ("tetra10", range(10)),
    "CHEXA": ("hexahedron20", [*range(12), 16, 17, 18, 19, 12, 13, 14, 15]),
}
_REPEAT = re.compile(r"=\(?(\d+)\)?")
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-])")  # 1.5-3 is 0.0015
_BLANKS = [""] * 22  # pad a card to the most fields that are read, those of a CHEXA
_WORDS_A_CARD = 100  # about the memory that a card takes as strings, in words of eight bytes
_DEEPEST_SYSTEM = 100  # a longer chain of coordinate systems is a circle

_Systems = dict[int, tuple[str, int, np.ndarray]]  # by number: R, C or S, the parent, and three points in the parent


def read(path: Path) -> RawMesh:
    grids = []
    cells = []
    numbers = []
    systems: _Systems = {}
    default_system = ""
    for card, fields in _replicated(_cards(_bulk_data(path))):
        if card == "GRID":
            grids.append(fields[:5])
        elif card in _KINDS:
            cells.append(_cell(card, fields))
            numbers.append(fields[0])
        elif card in ("CORD2R", "CORD2C", "CORD2S"):
            systems[int(fields[0])] = card[-1], int(fields[1] or 0), _reals(fields[2:11]).reshape(3, 3)
        elif card == "GRDSET":
            default_system = fields[1]
    if not grids:
        raise ValueError("it has no GRID cards")
    points = _points(grids, systems, default_system)
    ids = _scan.convert([grid[0] for grid in grids], int)
    raw = RawMesh(points, point_ids=ids, cell_ids=_scan.convert(numbers, int))
    place = Numbering(ids, points)
    for cell_type, run in groupby(cells, key=lambda cell: cell[0]):
        _, labels, nodes = zip(*run, strict=True)
        rows = _scan.convert([word for row in nodes for word in row], int).reshape(len(nodes), -1)
        properties = _scan.convert([word if word.isdecimal() else "0" for word in labels], int)
        raw.add(cell_type, place(rows), properties)
    return raw


def _bulk_data(path: Path) -> str:
    """The text between BEGIN BULK and ENDDATA. A file that is meant to be included has neither card."""
    text = _scan.with_includes(path, _INCLUDE).upper()
    begin = re.search(r"(?m)^[ \t]*BEGIN +BULK.*", text)
    end = re.search(r"(?m)^[ \t]*ENDDATA", text)
    if not end and (begin or not text.endswith("\n")):
        raise EOFError
    start = begin.end() if begin else 0
    stop = end.start() if end else len(text)
    return text[start:stop]


def _points(grids: list[list[str]], systems: _Systems, default_system: str) -> np.ndarray:
    """The points of GRID cards, whose fields are a number, a coordinate system and three coordinates."""
    points = _reals([word for grid in grids for word in grid[2:]]).reshape(-1, 3)
    system_of = _scan.convert([grid[1] or default_system or "0" for grid in grids], int)
    for system, chosen in groups(system_of):
        points[chosen] = _to_basic(points[chosen], system, systems)
    return points


def _cards(text: str) -> Iterator[tuple[str, list[str]]]:
    """Each card's name and fields, continuation lines included, padded with blanks."""
    card = ""
    fields: list[str] = []
    for line in text.split("\n"):
        line = line.partition("$")[0].rstrip()
        if not line:
            continue
        if "," in line:
            head, *words = line.split(",")
            count = 4 if "*" in head else 8  # a star marks large fields
            if len(words) == count + 1 and not words[-1].strip().isdecimal():  # the mark of a continuation
                words.pop()
            words = [word.strip() for word in words] + [""] * (count - len(words))
        else:
            line = line.expandtabs(8)
            head = line[:8]
            width = 16 if "*" in head else 8
            words = [line[start : start + width].strip() for start in range(8, 72, width)]
        head = head.strip()
        if not head or head[0] in "+*":
            fields += words
            continue
        yield card, fields + _BLANKS
        card = head.rstrip("*_ ")
        fields = words
        name = card.split()[0]
        if name != card and (name == "GRID" or name in _KINDS):
            raise ValueError(f"the fields of {line[:30]!r} are neither 8 columns wide nor separated by commas")
    yield card, fields + _BLANKS


def _replicated(cards: Iterable[tuple[str, list[str]]]) -> Iterator[tuple[str, list[str]]]:
    """The cards, with those written out that copy the one before (`=`, `==`), add to it (`*1`) or repeat (`=4`)."""
    name = ""
    last: list[str] = []  # the fields of the card before
    rule: list[str] = []  # how that card was made from its own predecessor
    for card, fields in cards:
        if not card.startswith("="):
            name = card
        if not (name == "GRID" or name in _KINDS or name.startswith("CORD2")):
            yield name, fields
            continue
        text = "".join(fields)
        if card == name and "=" not in text and "*" not in text:
            last = fields
            rule = []
            yield name, fields
            continue
        if card == "==":
            rule = ["=="]
        elif text:
            rule = fields
        if not last or not rule:
            raise ValueError(f"a {name} card repeats nothing")
        repeat = _REPEAT.fullmatch(card)
        count = check_size(int(repeat[1]), MOST_POINTS, "copies of a card") if repeat else 1
        check_room((count, _WORDS_A_CARD))
        for _ in range(count):
            last = _following(last, rule)
            yield name, last


def _following(last: list[str], rule: list[str]) -> list[str]:
    """The fields that a `rule` makes of the `last` ones."""
    fields: list[str] = []
    for i, word in enumerate(rule):
        if word == "==":
            return fields + last[i:]
        before = last[i] if i < len(last) else ""
        if word.startswith("*"):
            total = float(_reals([before, word.strip("*()")]).sum())
            word = repr(total) if "." in before + word else str(int(total))
        fields.append(before if word == "=" else word)
    return fields


def _cell(card: str, fields: list[str]) -> tuple[str, str, list[str]]:
    """An element's cell type, property and nodes."""
    kind = _KINDS[card]
    label, nodes = ("", fields[1:]) if card in ("CONROD", "PLOTEL") else (fields[1], fields[2:])
    if card == "CTRIAX6":  # corners and edges alternate
        return kind, label, nodes[:6:2]
    if card in _SECOND_ORDER:
        name, order = _SECOND_ORDER[card]
        if all(word not in ("", "0") for word in nodes[: len(order)]):
            return name, label, [nodes[i] for i in order]
    corners = nodes[: KINDS[kind][1]]
    if not all(corners):
        raise ValueError(f"{card} {fields[0]} lacks a node")
    return kind, label, corners


def _reals(words: list[str]) -> np.ndarray:
    try:
        return _scan.convert([word or "0" for word in words], float)
    except ValueError:
        return _scan.convert([_BARE_EXPONENT.sub("E", word) or "0" for word in words], float)


def _to_basic(points: np.ndarray, number: int, systems: _Systems, depth: int = 0) -> np.ndarray:
    """Points given in a coordinate system, in the basic one."""
    if number == 0:
        return points
    if number not in systems or depth > _DEEPEST_SYSTEM:
        raise ValueError(
            f"its points are in coordinate system {number}, which no CORD2R, CORD2C or CORD2S card defines. "
            "Export them in the basic system."
        )
    kind, parent, anchors = systems[number]
    origin, on_z, in_xz = _to_basic(anchors, parent, systems, depth + 1)
    r = points[:, 0]
    first, second = np.radians(points[:, 1:]).T
    if kind == "C":
        points = np.column_stack([r * np.cos(first), r * np.sin(first), points[:, 2]])
    elif kind == "S":
        points = (r * [np.sin(first) * np.cos(second), np.sin(first) * np.sin(second), np.cos(first)]).T
    z = on_z - origin
    y = np.cross(z, in_xz - origin)
    return origin + points @ np.array([axis / np.linalg.norm(axis) for axis in (np.cross(y, z), y, z)])
