"""Abaqus and CalculiX input files: flat, or with parts placed by instances.

Surfaces, and element sets of lower dimension, become named groups.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import scipy

from fem._cells import Block, kind_of
from fem.formats import _abaqus_elements as elements
from fem.formats import _scan
from fem.formats.limits import MOST_CELLS, MOST_POINTS, check_size
from fem.formats.raw import Numbering, RawMesh, groups, joined

_INCLUDE = re.compile(
    r"(?im)^[ \t]*(?:\*include|(\*(?:node|element)[ \t]*(?:,[^\n]*?)?))[ \t]*,\s*input[ \t]*=([^,\n]+)", re.ASCII
)
_KEYWORD = re.compile(r"(?m)^[ \t]*\*((?:[^\n]*,[ \t]*\n(?=[^\n*]*=))*[^\n]*)")
_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"}


@dataclass
class _Part:
    numbers: list[np.ndarray] = field(default_factory=list)
    points: list[np.ndarray] = field(default_factory=list)
    elements: list[tuple[str, np.ndarray]] = field(default_factory=list)  # rows of a number and its nodes
    # By upper-case name: the name as written, and members as (instance, element numbers, side).
    sets: dict[str, tuple[str, list[tuple[str, np.ndarray, str]]]] = field(default_factory=dict)
    surfaces: dict[str, list[tuple[str, np.ndarray, str]]] = field(default_factory=dict)

    def copy(self) -> _Part:
        sets = {key: (name, list(members)) for key, (name, members) in self.sets.items()}
        return _Part(list(self.numbers), list(self.points), list(self.elements), sets, dict(self.surfaces))


def read(path: Path) -> RawMesh:
    text = re.sub(r"(?m)^[ \t]*\*\*.*\n?", "", _scan.with_includes(path, _INCLUDE))
    deck = _Deck()
    for key, options, body in _keywords(text):
        deck.take(key, options, body)
    if deck.open:
        raise EOFError
    raw = deck.assemble()
    # Nothing marks the end of a flat file, but one that stops within a line and leaves nodes over was cut.
    stops = deck.last == "ELEMENT" and not text.endswith("\n") and raw.blocks
    if stops and len(np.unique(np.concatenate([rows.ravel() for _, rows in raw.blocks]))) < 0.9 * len(raw.points):
        raise EOFError
    return raw


def _keywords(text: str) -> Iterator[tuple[str, dict[str, str], str]]:
    parts = _KEYWORD.split(text)
    for line, body in zip(parts[1::2], parts[2::2], strict=True):
        key, *rest = re.findall(r'(?:"[^"]*"|[^,])+', line) or [""]
        pairs = (item.partition("=") for item in rest)
        yield "".join(key.upper().split()), {k.strip().upper(): v.strip().strip('"') for k, _, v in pairs}, body


def _rows(body: str) -> list[list[str]]:
    return [line.split(",") for line in (line.strip(" \t,") for line in body.split("\n")) if line]


def _reals(words: list[str], size: int) -> list[float]:
    return [_scan.real(word) if word.strip() else 0.0 for word in words[:size]] + [0.0] * (size - len(words))


class _Deck:
    def __init__(self) -> None:
        self.model = self.part = _Part()
        self.parts: dict[str, _Part] = {}
        self.instances: dict[str, tuple[_Part, list[list[str]]]] = {}
        self.origin, self.axes = np.zeros(3), np.eye(3)
        self.open, self.last, self.size = 0, "", 0

    def take(self, key: str, options: dict[str, str], body: str) -> None:
        self.last = key
        if key in _GENERATORS or (key == "NODE" and options.get("SYSTEM", "R").upper() != "R"):
            raise ValueError(
                f"it computes nodes or elements with *{key}. Import it into Abaqus/CAE and write the input file again."
            )
        self.open += (key in ("PART", "INSTANCE", "ASSEMBLY")) - (key in ("ENDPART", "ENDINSTANCE", "ENDASSEMBLY"))
        if key in ("PART", "ENDPART", "INSTANCE", "ENDINSTANCE"):
            self.system([], False)  # one holds only within its part
        if key == "PART":
            self.part = self.parts[options["NAME"].upper()] = _Part()
        elif key == "INSTANCE":
            if (name := options.get("PART", "")).upper() not in self.parts:
                raise ValueError(f"it places the part {name!r}, which it does not define")
            self.part = self.parts[name.upper()].copy()
            self.size = check_size(self.size + sum(map(len, self.part.numbers)), MOST_POINTS, "points")
            self.instances[options["NAME"].upper()] = self.part, _rows(body)
        elif key in ("ENDPART", "ENDINSTANCE"):
            self.part = self.model
        elif key == "SYSTEM":
            self.system([_reals(row, 6) for row in _rows(body)], "," in body and len(_rows(body)[0]) > 3)
        elif key == "NODE":
            rows = _rows(body)
            points = np.array([_reals(row[1:], 3) for row in rows]).reshape(-1, 3)
            self.part.numbers.append(_scan.convert([row[0] for row in rows], int))
            self.part.points.append(points @ self.axes + self.origin)
        elif key == "ELEMENT":
            block = elements.parse(options["TYPE"], body)
            self.part.elements.append(block)
            if "ELSET" in options:
                self.members(options["ELSET"]).append(("", block[1][:, 0], ""))
        elif key == "ELSET":
            self.element_set(options, body)
        elif key == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            sides = [(row[0], row[1].strip().upper()) for row in _rows(body) if len(row) > 1]
            found = [(owner, numbers, side) for name, side in sides for owner, numbers, _ in self.lookup(name)]
            self.part.surfaces[options["NAME"]] = found

    def system(self, rows: list[list[float]], turned: bool) -> None:
        """Nodes from here on are given by an origin, a point on their x axis and one in their x-y plane."""
        self.origin, self.axes = np.array(rows[0][:3] if rows else [0.0] * 3), np.eye(3)
        if turned:
            x = rows[0][3:] - self.origin
            z = np.cross(x, rows[1][:3] - self.origin) if len(rows) > 1 else np.array([0.0, 0, 1])
            y = np.cross(z, x)
            self.axes = np.array([axis / np.linalg.norm(axis) for axis in (np.cross(y, z), y, z)])

    def members(self, name: str) -> list[tuple[str, np.ndarray, str]]:
        return self.part.sets.setdefault(name.upper(), (name, []))[1]

    def lookup(self, word: str, instance: str = "") -> list[tuple[str, np.ndarray, str]]:
        """The elements that a number or a set's name stands for, perhaps with an instance's name before a dot."""
        word = word.strip().replace('"', "").upper()
        if word not in self.part.sets and word.partition(".")[0] in self.instances:
            instance, _, word = word.partition(".")
        if word.isdecimal():
            return [(instance, _scan.convert([word], int), "")]
        part = self.instances[instance][0] if instance in self.instances else self.part
        return [(owner or instance, numbers, "") for owner, numbers, _ in part.sets.get(word, ("", []))[1]]

    def element_set(self, options: dict[str, str], body: str) -> None:
        instance, members = options.get("INSTANCE", "").upper(), self.members(options["ELSET"])
        if "GENERATE" in options:
            part = self.instances[instance][0] if instance in self.instances else self.part
            known = sum(len(rows) for _, rows in part.elements)
            for row in _rows(body):
                first, last, step = [*_scan.convert(row, int).tolist(), 1][:3]
                if len(range(first, last + 1, step)) <= known:
                    members.append((instance, np.arange(first, last + 1, step), ""))
                elif known:  # a range may span gaps in the numbering, however wide
                    every = np.concatenate([rows[:, 0] for _, rows in part.elements])
                    members.append(
                        (instance, every[(first <= every) & (every <= last) & ((every - first) % step == 0)], "")
                    )
            return
        words = [word.strip() for row in _rows(body) for word in row]
        members.append((instance, _scan.convert([word for word in words if word.isdecimal()], int), ""))
        nested = [member for word in words if not word.isdecimal() for member in self.lookup(word, instance)]
        members += list({(owner, id(numbers)): (owner, numbers, "") for owner, numbers, _ in nested}.values())

    def assemble(self) -> RawMesh:
        placed = self.instances or {name: (part, []) for name, part in self.parts.items()}
        placed = {**placed, "": (self.model, [])}
        check_size(sum(len(rows) for part, _ in placed.values() for _, rows in part.elements), MOST_CELLS, "cells")
        # Elements of the assembly itself connect instances: springs and couplings.
        pieces = {name: _Piece(name, part, rows) for name, (part, rows) in placed.items() if part.numbers}
        if not pieces:
            raise ValueError("it has no *Node section")
        for home, (part, _) in placed.items():
            for name, members in [*part.sets.values(), *part.surfaces.items()]:
                for owner, numbers, side in members:
                    if piece := pieces.get(owner or home):
                        for block in piece.select(numbers, side):
                            piece.raw.name(name, block)
        return joined([piece.raw for piece in pieces.values()])


class _Piece:
    """A part in its place."""

    def __init__(self, title: str, part: _Part, placement: list[list[str]]) -> None:
        points = np.vstack(part.points)
        for row in placement[:2]:
            if len(row) <= 3:
                points = points + _reals(row, 3)
            else:
                *ends, degrees = _reals(row, 7)
                start, axis = np.array(ends[:3]), np.subtract(ends[3:], ends[:3])
                turn = scipy.spatial.transform.Rotation.from_rotvec(axis / np.linalg.norm(axis) * degrees, degrees=True)
                points = turn.apply(points - start) + start
        nodes = np.concatenate(part.numbers)
        self.raw, place = RawMesh(points, point_ids=nodes, parts=(title,)), Numbering(nodes, points)
        blocks = [(name, rows) for name, rows in part.elements if len(rows)]
        for name, rows in blocks:
            self.raw.add(name, place(rows[:, 1:]))
        numbers = np.concatenate([np.empty(0, np.int64), *(rows[:, 0] for _, rows in blocks)])
        self.raw.cell_ids = numbers
        self.order, self.numbers = np.argsort(numbers), np.sort(numbers)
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
                yield {2: "line", 3: "triangle", 4: "quad"}[len(face)], rows[:, face]
