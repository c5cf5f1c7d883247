"""CGNS. Unless a zone says which of its solutions belongs to which step, VTK gives the first at every step."""

from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fem.formats import by_library, hdf5
from fem.formats.raw import RawMesh

_REMEDY = "Write it with FlowSolutionPointers and times, or with one solution a file."


def read(path: Path) -> RawMesh:
    raw = by_library.read(path, "cgns")
    return replace(raw, check_steps=partial(_check_steps, path, raw))


def _check_steps(path: Path, raw: RawMesh) -> None:
    if len(raw.steps) < 2:
        if (count := _most_solutions(path) or 0) > 1:
            raise ValueError(f"it holds {count} solutions of one field, but not their steps. {_REMEDY}")
        return
    if raw.check_steps:
        raw.check_steps()
    (_, load_first), *_, (_, load_last) = raw.steps
    if _have_same_fields(load_first(), load_last()) and _most_solutions(path) != 0:
        raise ValueError(f"it does not say which solution belongs to which of its {len(raw.steps)} steps. {_REMEDY}")


def _have_same_fields(a: RawMesh, b: RawMesh) -> bool:
    own = a.point_data | a.cell_data
    theirs = b.point_data | b.cell_data
    return own.keys() == theirs.keys() and all(np.array_equal(own[name](), theirs[name]()) for name in own)


def _most_solutions(path: Path) -> int | None:
    """How often a zone that has no pointers to its solutions holds one field at most. Only HDF5 files tell."""
    import h5py

    if not h5py.is_hdf5(path):
        return None
    most = 0
    with hdf5.file(path) as root:
        for zone in (zone for base in _children(root, "CGNSBase_t") for zone in _children(base, "Zone_t")):
            if any("FlowSolutionPointers" in each for each in _children(zone, "ZoneIterativeData_t")):
                continue
            arrays = [array for each in _children(zone, "FlowSolution_t") for array in _children(each, "DataArray_t")]
            # One field may be given at the vertices and at the cells, which their sizes tell apart.
            counts = Counter((Path(array.name).name, array[" data"].size) for array in arrays if " data" in array)
            most = max(most, *counts.values(), 0)
    return most


def _children(node: Any, label: str) -> list[Any]:
    return [child for child in node.values() if child is not None and child.attrs.get("label") == label.encode()]
