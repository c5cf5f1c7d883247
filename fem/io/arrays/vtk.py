"""VTK's files with their data, and the steps of a `.pvd`."""

from __future__ import annotations

from collections import Counter
from pathlib import Path

import numpy as np

from fem.io.arrays._base import MOST_FILES, reading
from fem.io.arrays.frames import Frame
from fem.io.limits import check_size
from fem.io.mesh_formats import read_meshio
from fem.io.meshes import _scan


def read_frame(path: Path) -> Frame:
    raw = read_meshio(path)
    cell_data = {name: np.concatenate(parts) for name, parts in raw.cell_data.items()}
    return Frame.of(raw.points, [(block.type, block.data) for block in raw.cells], raw.point_data, cell_data)


def steps(path: Path) -> list[list[Path]]:
    """The files of a collection, in order of time. The parts of one step belong together."""
    with reading(path):
        try:
            items = list(_scan.xml(_scan.load(path)).iter("DataSet"))
        except LookupError as error:  # of its encoding
            raise EOFError(error) from error
        if not check_size(len(items), MOST_FILES, "files"):
            raise ValueError("it lists no files. Export it again.")
        found: dict[tuple[float, int], list[Path]] = {}
        seen: Counter[tuple[float, str | None]] = Counter()  # a part that comes again at one time is a new step
        for item in items:
            time = float(item.get("timestep") or 0)
            found.setdefault((time, seen[time, item.get("part")]), []).append(_scan.beside(path, item.get("file", "")))
            seen[time, item.get("part")] += 1
        return [found[step] for step in sorted(found)]
