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


def read(path: Path) -> RawMesh:
    text = _scan.with_includes(path, _INCLUDE).upper()
    begin, end = re.search(r"(?m)^[ \t]*BEGIN +BULK.*", text), re.search(r"(?m)^[ \t]*ENDDATA", text)
    if not end and (begin or not text.endswith("\n")):  # a file meant to be included has neither card
        raise EOFError
    grids, cells, numbers, systems, default = [], [], [], {}, ""
    for card, fields in _replicated(_cards(text[begin.end() if begin else 0 : end.start() if end else None])):
        if card == "GRID":
            grids.append(fields[:5])
        elif card in _KINDS:
            cells.append(_cell(card, fields))
            numbers.append(fields[0])
        elif card in ("CORD2R", "CORD2C", "CORD2S"):
            systems[int(fields[0])] = card[-1], int(fields[1] or 0), _reals(fields[2:11]).reshape(3, 3)
        elif card == "GRDSET":
            default = fields[1]
    if not grids:
        raise ValueError("it has no GRID cards")
    points = _reals([word for grid in grids for word in grid[2:]]).reshape(-1, 3)
    for system, chosen in groups(_scan.convert([grid[1] or default or "0" for grid in grids], int)):
        points[chosen] = _to_basic(points[chosen], system, systems)
    ids = _scan.convert([grid[0] for grid in grids], int)
    raw, place = RawMesh(points, point_ids=ids, cell_ids=_scan.convert(numbers, int)), Numbering(ids, points)
    for cell_type, run in groupby(cells, key=lambda cell: cell[0]):
        _, labels, nodes = zip(*run, strict=True)
        rows = _scan.convert([word for row in nodes for word in row], int).reshape(len(nodes), -1)
        raw.add(cell_type, place(rows), _scan.convert([word if word.isdecimal() else "0" for word in labels], int))
    return raw


def _cards(text: str) -> Iterator[tuple[str, list[str]]]:
    """Each card's name and fields, continuation lines included, padded with blanks."""
    card, fields = "", []
    for line in text.split("\n"):
        if not (line := line.partition("$")[0].rstrip()):
            continue
        free = "," in line
        line = line if free else line.expandtabs(8)
        head, *words = line.split(",") if free else [line[:8]]
        head = head.strip()
        count = 4 if "*" in head else 8
        if not free:
            words = [line[start : start + 64 // count] for start in range(8, 72, 64 // count)]
        elif len(words) == count + 1 and not words[-1].strip().isdecimal():  # the mark of a continuation
            words.pop()
        words = [word.strip() for word in words] + [""] * (count - len(words))
        if not head or head[0] in "+*":
            fields += words
            continue
        yield card, fields + [""] * 22
        card, fields = head.rstrip("*_ "), words
        if card.split()[:1] != [card] and (card.split()[0] == "GRID" or card.split()[0] in _KINDS):
            raise ValueError(f"the fields of {line[:30]!r} are neither 8 columns wide nor separated by commas")
    yield card, fields + [""] * 22


def _replicated(cards: Iterable[tuple[str, list[str]]]) -> Iterator[tuple[str, list[str]]]:
    """The cards, with those written out that copy the one before (`=`, `==`), add to it (`*1`) or repeat (`=4`)."""
    name, last, rule = "", list[str](), list[str]()
    for card, fields in cards:
        repeat = _REPEAT.fullmatch(card)
        name = name if card.startswith("=") else card
        if not (name == "GRID" or name in _KINDS or name.startswith("CORD2")):
            yield name, fields
        elif card == name and "=" not in (text := "".join(fields)) and "*" not in text:
            last, rule = fields, []
            yield name, fields
        else:
            rule = ["=="] if card == "==" else fields if any(fields) else rule
            if not last or not rule:
                raise ValueError(f"a {name} card repeats nothing")
            count = check_size(int(repeat[1]), MOST_POINTS, "copies of a card") if repeat else 1
            check_room((count, 100))
            for _ in range(count):
                yield name, (last := _following(last, rule))


def _following(last: list[str], rule: list[str]) -> list[str]:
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
    kind = _KINDS[card]
    label, nodes = ("", fields[1:]) if card in ("CONROD", "PLOTEL") else (fields[1], fields[2:])
    if card == "CTRIAX6":  # corners and edges alternate
        return kind, label, nodes[:6:2]
    if card in _SECOND_ORDER:
        name, order = _SECOND_ORDER[card]
        if all(word not in ("", "0") for word in nodes[: len(order)]):
            return name, label, [nodes[i] for i in order]
    if not all(corners := nodes[: KINDS[kind][1]]):
        raise ValueError(f"{card} {fields[0]} lacks a node")
    return kind, label, corners


def _reals(words: list[str]) -> np.ndarray:
    try:
        return _scan.convert([word or "0" for word in words], float)
    except ValueError:
        return _scan.convert([_BARE_EXPONENT.sub("E", word) or "0" for word in words], float)


def _to_basic(points: np.ndarray, number: int, systems: dict, depth: int = 0) -> np.ndarray:
    """Points given in a coordinate system, in the basic one."""
    if number == 0:
        return points
    if number not in systems or depth > 100:
        raise ValueError(
            f"its points are in coordinate system {number}, which no CORD2R, CORD2C or CORD2S card defines. "
            "Export them in the basic system."
        )
    kind, parent, anchors = systems[number]
    origin, on_z, in_xz = _to_basic(anchors, parent, systems, depth + 1)
    r, (first, second) = points[:, 0], np.radians(points[:, 1:]).T
    if kind == "C":
        points = np.column_stack([r * np.cos(first), r * np.sin(first), points[:, 2]])
    elif kind == "S":
        points = (r * [np.sin(first) * np.cos(second), np.sin(first) * np.sin(second), np.cos(first)]).T
    z = on_z - origin
    y = np.cross(z, in_xz - origin)
    return origin + points @ np.array([axis / np.linalg.norm(axis) for axis in (np.cross(y, z), y, z)])
