"""Abaqus and CalculiX input files: flat, or with parts placed by instances.

Surfaces, and element sets of lower dimension, become named groups.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy

from fem._cells import Block, kind_of
from fem.formats import _abaqus_elements as elements
from fem.formats import _scan
from fem.formats.limits import MOST_CELLS, MOST_POINTS, check_size
from fem.formats.raw import FACETS, Numbering, RawMesh, groups, joined

_INCLUDE = re.compile(
    r"(?im)^[ \t]*(?:\*include|(\*(?:node|element)[ \t]*(?:,[^\n]*?)?))[ \t]*,\s*input[ \t]*=([^,\n]+)", re.ASCII
)
_KEYWORD = re.compile(r"(?m)^[ \t]*\*((?:[^\n]*,[ \t]*\n(?=[^\n*]*=))*[^\n]*)")
_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"}
_LEAST_USED = 0.9  # the share of its nodes that the elements of a whole file use


class _Members(NamedTuple):
    """Some elements of a set or a surface."""

    instance: str  # empty for the one that holds the set
    numbers: np.ndarray
    side: str = ""


@dataclass
class _Part:
    numbers: list[np.ndarray] = field(default_factory=list)  # of its nodes
    points: list[np.ndarray] = field(default_factory=list)
    elements: list[tuple[str, np.ndarray]] = field(default_factory=list)  # rows of a number and its nodes
    # The key is the name in upper case, and the value begins with the name as it was written.
    sets: dict[str, tuple[str, list[_Members]]] = field(default_factory=dict)
    surfaces: dict[str, list[_Members]] = field(default_factory=dict)

    @property
    def element_count(self) -> int:
        return sum(len(rows) for _, rows in self.elements)

    def copy(self) -> _Part:
        sets = {key: (name, list(members)) for key, (name, members) in self.sets.items()}
        return _Part(list(self.numbers), list(self.points), list(self.elements), sets, dict(self.surfaces))

    def numbers_in(self, first: int, last: int, step: int) -> np.ndarray:
        """The numbers of a range that may be those of elements. It may span gaps in the numbering, however wide."""
        if len(range(first, last + 1, step)) <= self.element_count:
            return np.arange(first, last + 1, step)
        every = _element_numbers(self.elements)
        return every[(first <= every) & (every <= last) & ((every - first) % step == 0)]


def read(path: Path) -> RawMesh:
    text = re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", _scan.with_includes(path, _INCLUDE))
    deck = _Deck()
    for key, options, body in _keywords(text):
        deck.take(key, options, body)
    if deck.open_sections:
        raise EOFError
    raw = deck.assemble()
    # Nothing marks the end of a flat file, but one that stops within a line and leaves nodes over was cut.
    if deck.last_keyword == "ELEMENT" and not text.endswith("\n") and raw.blocks:
        used = np.unique(np.concatenate([rows.ravel() for _, rows in raw.blocks]))
        if len(used) < _LEAST_USED * len(raw.points):
            raise EOFError
    return raw


def _keywords(text: str) -> Iterator[tuple[str, dict[str, str], str]]:
    """Each keyword with its options and the lines of data below it."""
    parts = _KEYWORD.split(text)
    for line, body in zip(parts[1::2], parts[2::2], strict=True):
        key, *items = re.findall(r'(?:"[^"]*"|[^,])+', line) or [""]
        options = {}
        for item in items:
            name, _, value = item.partition("=")
            options[name.strip().upper()] = value.strip().strip('"')
        yield "".join(key.upper().split()), options, body


def _rows(body: str) -> list[list[str]]:
    return [line.split(",") for line in (line.strip(" \t,") for line in body.split("\n")) if line]


def _reals(words: list[str], size: int) -> list[float]:
    """The first `size` numbers. One that is blank or left out is zero."""
    return [_scan.real(word) if word.strip() else 0.0 for word in words[:size]] + [0.0] * (size - len(words))


def _element_numbers(blocks: list[tuple[str, np.ndarray]]) -> np.ndarray:
    return np.concatenate([np.empty(0, np.int64), *(rows[:, 0] for _, rows in blocks)])


class _Deck:
    """What the keywords so far have defined."""

    def __init__(self) -> None:
        self.model = _Part()  # what lies outside all parts
        self.part = self.model  # where definitions now go
        self.parts: dict[str, _Part] = {}
        self.instances: dict[str, tuple[_Part, list[list[str]]]] = {}  # each with the rows that place it
        self.origin = np.zeros(3)
        self.axes = np.eye(3)
        self.open_sections = 0
        self.last_keyword = ""
        self.placed_points = 0

    def take(self, key: str, options: dict[str, str], body: str) -> None:
        self.last_keyword = key
        if key in _GENERATORS or (key == "NODE" and options.get("SYSTEM", "R").upper() != "R"):
            raise ValueError(
                f"it computes nodes or elements with *{key}. Import it into Abaqus/CAE and write the input file again."
            )
        if key in ("PART", "INSTANCE", "ASSEMBLY"):
            self.open_sections += 1
        elif key in ("ENDPART", "ENDINSTANCE", "ENDASSEMBLY"):
            self.open_sections -= 1
        if key in ("PART", "ENDPART", "INSTANCE", "ENDINSTANCE"):
            self.set_system([])  # one holds only within its part
        if key == "PART":
            self.part = self.parts[options["NAME"].upper()] = _Part()
        elif key == "INSTANCE":
            self.add_instance(options, body)
        elif key in ("ENDPART", "ENDINSTANCE"):
            self.part = self.model
        elif key == "SYSTEM":
            self.set_system(_rows(body))
        elif key == "NODE":
            self.add_nodes(_rows(body))
        elif key == "ELEMENT":
            self.add_elements(options, body)
        elif key == "ELSET":
            self.add_element_set(options, body)
        elif key == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            self.add_surface(options["NAME"], body)

    def add_instance(self, options: dict[str, str], body: str) -> None:
        name = options.get("PART", "")
        if name.upper() not in self.parts:
            raise ValueError(f"it places the part {name!r}, which it does not define")
        self.part = self.parts[name.upper()].copy()
        self.placed_points += sum(map(len, self.part.numbers))
        check_size(self.placed_points, MOST_POINTS, "points")
        self.instances[options["NAME"].upper()] = self.part, _rows(body)

    def set_system(self, rows: list[list[str]]) -> None:
        """Nodes from here on are given by an origin, a point on their x axis and one in their x-y plane."""
        anchors = np.array([_reals(row, 6) for row in rows])
        self.origin = anchors[0, :3] if rows else np.zeros(3)
        self.axes = np.eye(3)
        if rows and len(rows[0]) > 3:
            x = anchors[0, 3:] - self.origin
            z = np.cross(x, anchors[1, :3] - self.origin) if len(rows) > 1 else np.array([0.0, 0, 1])
            y = np.cross(z, x)
            self.axes = np.array([axis / np.linalg.norm(axis) for axis in (np.cross(y, z), y, z)])

    def add_nodes(self, rows: list[list[str]]) -> None:
        points = np.array([_reals(row[1:], 3) for row in rows]).reshape(-1, 3)
        self.part.numbers.append(_scan.convert([row[0] for row in rows], int))
        self.part.points.append(points @ self.axes + self.origin)

    def add_elements(self, options: dict[str, str], body: str) -> None:
        cell_type, rows = elements.parse(options["TYPE"], body)
        self.part.elements.append((cell_type, rows))
        if "ELSET" in options:
            self.members(options["ELSET"]).append(_Members("", rows[:, 0]))

    def add_element_set(self, options: dict[str, str], body: str) -> None:
        instance = options.get("INSTANCE", "").upper()
        members = self.members(options["ELSET"])
        if "GENERATE" in options:
            for row in _rows(body):
                first, last, step = [*_scan.convert(row, int).tolist(), 1][:3]
                members.append(_Members(instance, self.part_of(instance).numbers_in(first, last, step)))
            return
        words = [word.strip() for row in _rows(body) for word in row]
        numbers = _scan.convert([word for word in words if word.isdecimal()], int)
        members.append(_Members(instance, numbers))
        nested = [each for word in words if not word.isdecimal() for each in self.lookup(word, instance)]
        # Sets that each name another twice would grow exponentially.
        distinct = {(each.instance, id(each.numbers)): each for each in nested}
        members.extend(distinct.values())

    def add_surface(self, name: str, body: str) -> None:
        found = []
        for row in _rows(body):
            if len(row) > 1:
                side = row[1].strip().upper()
                found += [_Members(each.instance, each.numbers, side) for each in self.lookup(row[0])]
        self.part.surfaces[name] = found

    def members(self, name: str) -> list[_Members]:
        """The list of a set's members, which is made if the set is new."""
        return self.part.sets.setdefault(name.upper(), (name, []))[1]

    def part_of(self, instance: str) -> _Part:
        return self.instances[instance][0] if instance in self.instances else self.part

    def lookup(self, word: str, instance: str = "") -> list[_Members]:
        """The elements that a number or a set's name stands for, perhaps with an instance's name before a dot."""
        word = word.strip().replace('"', "").upper()
        if word not in self.part.sets and word.partition(".")[0] in self.instances:
            instance, _, word = word.partition(".")
        if word.isdecimal():
            return [_Members(instance, _scan.convert([word], int))]
        _, members = self.part_of(instance).sets.get(word, ("", []))
        return [_Members(each.instance or instance, each.numbers) for each in members]

    def assemble(self) -> RawMesh:
        placed = self.instances or {name: (part, []) for name, part in self.parts.items()}
        placed = {**placed, "": (self.model, [])}
        check_size(sum(part.element_count for part, _ in placed.values()), MOST_CELLS, "cells")
        # Elements of the assembly itself connect instances: springs and couplings.
        pieces = {name: _Piece(name, part, rows) for name, (part, rows) in placed.items() if part.numbers}
        if not pieces:
            raise ValueError("it has no *Node section")
        for home, (part, _) in placed.items():
            for name, members in [*part.sets.values(), *part.surfaces.items()]:
                for instance, numbers, side in members:
                    if piece := pieces.get(instance or home):
                        for block in piece.select(numbers, side):
                            piece.raw.name(name, block)
        return joined([piece.raw for piece in pieces.values()])


def _placed(points: np.ndarray, placement: list[list[str]]) -> np.ndarray:
    """The points of an instance. A row of three numbers shifts them, and one of seven turns them about an axis."""
    for row in placement[:2]:
        if len(row) <= 3:
            points = points + _reals(row, 3)
            continue
        *ends, degrees = _reals(row, 7)
        start, end = np.reshape(ends, (2, 3))
        axis = (end - start) / np.linalg.norm(end - start)
        turn = scipy.spatial.transform.Rotation.from_rotvec(axis * degrees, degrees=True)
        points = turn.apply(points - start) + start
    return points


class _Piece:
    """A part in its place."""

    def __init__(self, title: str, part: _Part, placement: list[list[str]]) -> None:
        points = _placed(np.vstack(part.points), placement)
        nodes = np.concatenate(part.numbers)
        place = Numbering(nodes, points)
        blocks = [(name, rows) for name, rows in part.elements if len(rows)]
        numbers = _element_numbers(blocks)
        self.raw = RawMesh(points, point_ids=nodes, cell_ids=numbers, parts=(title,))
        for name, rows in blocks:
            self.raw.add(name, place(rows[:, 1:]))
        self.order = np.argsort(numbers)
        self.numbers = numbers[self.order]
        self.starts = np.cumsum([0, *(len(rows) for _, rows in blocks)])

    def select(self, numbers: np.ndarray, side: str) -> Iterator[Block]:
        """The elements with these numbers, or one side of each."""
        if not len(self.numbers):
            return
        found = self.numbers.searchsorted(numbers).clip(max=len(self.numbers) - 1)
        found = self.order[found[self.numbers[found] == numbers]]
        for block, chosen in groups(self.starts.searchsorted(found, "right") - 1):
            name, rows = self.raw.blocks[block]
            rows = rows[found[chosen] - self.starts[block]]
            if not side:
                yield name, rows
            elif face := elements.face(kind_of(name), side):
                yield FACETS[len(face)], rows[:, face]
