"""VTK's files with their data: `.vtu` and `.vtk`, the pieces of a `.pvtu`, and the steps of a `.pvd`."""

from __future__ import annotations

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from fem.io.arrays._base import MOST_FILES, reading
from fem.io.arrays.frames import Frame, join
from fem.io.limits import check_size
from fem.io.mesh_formats import read_meshio


def read_frame(path: Path) -> Frame:
    with reading(path):
        if path.suffix.lower() != ".pvtu":
            return _piece(path)
        pieces = [_beside(path, item.get("Source")) for item in xml(path).iter("Piece")]
        if not pieces:
            raise ValueError("it lists no pieces. Export it again.")
        return join([_piece(piece) for piece in pieces])


def steps(path: Path) -> list[list[Path]]:
    """The files of a collection, in order of time. The parts of one step belong together."""
    with reading(path):
        found: list[tuple[float, dict[str | None, Path]]] = []
        for item in xml(path).iter("DataSet"):
            time, part, file = float(item.get("timestep") or 0), item.get("part"), _beside(path, item.get("file"))
            latest = next((parts for when, parts in found[-1:] if when == time), None)
            if latest is None or part in latest:
                found.append((time, {part: file}))
            else:
                latest[part] = file
        if not check_size(len(found), MOST_FILES, "steps"):
            raise ValueError("it lists no files. Export it again.")
        times = [time for time, _ in found]
        if len(set(times)) < len(times) and len({part for _, parts in found for part in parts}) > 1:
            merged: dict[float, list[Path]] = {}  # listed part by part
            for time, parts in found:
                merged.setdefault(time, []).extend(parts.values())
            return [merged[time] for time in sorted(merged)]
        return [list(parts.values()) for _, parts in sorted(found, key=lambda step: step[0])]


def xml(path: Path) -> ElementTree.Element:
    try:
        return ElementTree.parse(path).getroot()
    except LookupError as error:  # of its encoding
        raise EOFError(error) from error


def _beside(path: Path, name: str | None) -> Path:
    file = path.parent / (name or "").replace("\\", "/")
    if not file.is_file():  # the folder may have moved since an absolute path was written
        file = path.parent / file.name
    if not file.is_file():
        raise ValueError(f"it lists {name!r}, which is not there. Keep it beside the files that it lists.")
    return file


def _piece(path: Path) -> Frame:
    raw = read_meshio(path)
    top = max((block.dim for block in raw.cells), default=0)
    kept = [i for i, block in enumerate(raw.cells) if block.dim == top]
    cell_data = {name: np.concatenate([parts[i] for i in kept]) for name, parts in raw.cell_data.items() if kept}
    blocks = [(raw.cells[i].type, np.asarray(raw.cells[i].data, np.int64)) for i in kept]
    return Frame(np.asarray(raw.points, np.float64), blocks, raw.point_data, cell_data)
