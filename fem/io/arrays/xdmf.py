"""The steps of XDMF time series, as DOLFIN, DOLFINx, ParaView and meshio write them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fem.io.arrays._base import Stored, reading
from fem.io.arrays._names import choose_columns
from fem.io.arrays.frames import Frame, field, join, series
from fem.io.meshes._raw import RawMesh
from fem.io.meshes.xdmf import _File

_SIMPLICES = {"line": 1, "triangle": 2, "tetra": 3}

Step = list[list[Element]]  # its pieces, each with the grids that hold its attributes


def read(path: Path, wanted: str | None, one_sample: bool) -> Stored:
    """A field, with a sample for each step that holds it."""
    with reading(path):
        try:
            return _read(path, wanted, one_sample)
        except PermissionError:
            raise
        except (LookupError, TypeError, SyntaxError, OSError, RuntimeError) as error:
            raise EOFError(error) from error


def _read(path: Path, wanted: str | None, one_sample: bool) -> Stored:
    document = _Document(path)
    steps = list(_steps(document.file.root))
    names = list(dict.fromkeys(name for step in steps for name in _names(step)))
    if not names:
        raise ValueError("it holds no point or cell data. Export it with its fields.")
    # DOLFIN calls an unnamed function f_12, with another number each time.
    single = one_sample or len(steps) > 1
    name, samples = choose_columns(names, wanted, path, single and not all(re.fullmatch(r"f_\d+", n) for n in names))
    chosen, components = {names[i] for sample in samples for i in sample}, len(samples[0]) > 1
    steps = [step for step in steps if chosen.intersection(_names(step))]
    if components and not all(chosen.issubset(_names(step)) for step in steps):
        steps = _side_by_side(steps, chosen)
    parts = (
        (f"step {i}", field(document.frame(step, chosen), wanted if components else None, path, single))
        for i, step in enumerate(steps)
    )
    return replace(series(parts, len(steps)), name=name)


def _steps(parent: Element) -> Iterator[Step]:
    for child in parent:
        if child.tag == "Domain" or child.get("CollectionType", "").lower() == "temporal":
            yield from _steps(child)
        elif child.tag == "Grid":
            yield [[grid] for grid in child.iter("Grid") if grid.find("Grid") is None]


def _names(step: Step) -> list[str]:
    return [item.get("Name", "") for grid in step[0] for item in grid.findall("Attribute")]


def _side_by_side(steps: list[Step], chosen: set[str]) -> list[Step]:
    """The steps of components that each have a collection of their own."""
    columns = [[step for step in steps if name in _names(step)] for name in sorted(chosen)]
    if len({len(column) for column in columns}) > 1 or any(len(step) > 1 for step in steps):
        raise ValueError("the components differ in their steps. Export them together.")
    return [[[step[0][0] for step in same]] for same in zip(*columns, strict=True)]


class _Document:
    def __init__(self, path: Path) -> None:
        self.file = _File(path)
        self.grids = {grid.get("Name"): grid for grid in reversed(list(self.file.root.iter("Grid")))}
        self.latest: tuple[list[Element], RawMesh] | None = None

    def frame(self, step: Step, chosen: set[str]) -> Frame:
        return join([self._piece(grids, chosen) for grids in step])

    def _piece(self, grids: list[Element], chosen: set[str]) -> Frame:
        mesh = self._mesh(grids[0])
        raw, functions = RawMesh(mesh.points, mesh.blocks), dict[str, Element]()
        for grid in grids:
            if not np.array_equal(self._mesh(grid).points, raw.points):
                raise ValueError("the components lie on different meshes. Export them together.")
            self.file.attach(grid, raw)
            functions |= {a.get("Name", ""): a for a in grid.findall("Attribute[@ItemType='FiniteElementFunction']")}
        data = [{k: load() for k, load in each.items() if k in chosen} for each in (raw.point_data, raw.cell_data)]
        for name in chosen.intersection(functions):
            data[functions[name].get("ElementDegree") == "0"][name] = self._function(functions[name], raw)
        return Frame.of(raw.points, raw.blocks, *data)

    def _mesh(self, grid: Element) -> RawMesh:
        parts = [self._part(grid, tag) for tag in ("Topology", "Geometry")]
        if self.latest is None or self.latest[0] != parts:
            self.latest = parts, self.file.grid(*parts)
        return self.latest[1]

    def _part(self, grid: Element, tag: str) -> Element:
        """A grid's own topology or geometry, or the one that it includes."""
        found = grid.find(tag)
        if found is None:
            name = re.search(r"@Name=[\"'](.*?)[\"']", " ".join(child.get("xpointer", "") for child in grid))
            found = next(self.grids.get(name[1] if name else "", self.file.root).iter(tag), None)
        if found is None:
            raise ValueError(f"a step has no {tag.lower()}. Export the mesh and the fields into one file.")
        return self.file.resolve(found)

    def _function(self, item: Element, raw: RawMesh) -> np.ndarray:
        """DOLFIN's checkpoint: each cell lists its dofs component by component, those at its vertices first."""
        family, degree, (name, cells) = item.get("ElementFamily"), int(item.get("ElementDegree", 1)), raw.blocks[0]
        if len(raw.blocks) > 1 or name not in _SIMPLICES or not (family == "CG" or (family, degree) == ("DG", 0)):
            raise ValueError(f"it holds a {family}{degree} function. Interpolate it into CG1, and write that.")
        numbers, vector = (self.file.field(each, 1).ravel() for each in item.findall("DataItem")[:2])
        dofs = numbers.astype(np.int64).reshape(len(cells), -1, math.comb(degree + _SIMPLICES[name], degree))
        if degree == 0:
            return vector[dofs[:, :, 0]]
        values = np.full((len(raw.points), dofs.shape[1]), np.nan)
        values[cells] = vector[dofs[:, :, : cells.shape[1]]].swapaxes(1, 2)
        return values
