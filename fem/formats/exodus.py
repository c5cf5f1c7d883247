"""Exodus. VTK reads the mesh, but not the variables: it joins them by their names, and picks steps by their times."""

import glob
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fem.formats import by_library, netcdf
from fem.formats.raw import Fields, RawMesh

_NODES, _ELEMENTS = "ImplicitNodeId", "ImplicitElementId"  # VTK's arrays of the places in the file, from 1


def read(path: Path) -> RawMesh:
    raw = by_library.read(path, "exodus")
    if _NODES not in raw.point_data:  # it is meshio's reading
        return raw
    # Each block comes with its own copies of the points.
    nodes, first, number = np.unique(raw.point_data.pop(_NODES)(), return_index=True, return_inverse=True)
    elements = raw.cell_data.pop(_ELEMENTS)()
    mesh = replace(
        raw,
        points=raw.points[first],
        blocks=[(cell_type, number[rows]) for cell_type, rows in raw.blocks],
        point_data={name: partial(np.take, load(), first, 0) for name, load in raw.point_data.items()},
        steps=(),
    )
    step = partial(_step, path, mesh, nodes - 1, elements - 1)
    steps = [(time, partial(step, k)) for k, (time, _) in enumerate(raw.steps)]
    return replace(mesh, steps=steps, check_steps=partial(_check_last_file, path))


def _check_last_file(path: Path) -> None:
    """MOOSE begins another file whenever it adapts its mesh."""
    if later := sorted(path.parent.glob(f"{glob.escape(path.name)}-s[0-9]*")):
        raise ValueError(f"the run goes on in other files, on other meshes. For its end, name {later[-1]}.")


def _step(path: Path, mesh: RawMesh, nodes: np.ndarray, elements: np.ndarray, step: int) -> RawMesh:
    """The mesh with the variables of a step. `nodes` and `elements` are the file's, counted from 0."""
    with netcdf.variables(path) as file:
        of_nodes, of_elements, of_all = (_names(file, kind) for kind in ("nod", "elem", "glo"))
    at_points = {name: partial(_nodal, path, step, k, nodes) for k, name in enumerate(of_nodes)}
    at_cells = {name: partial(_elemental, path, step, k, elements) for k, name in enumerate(of_elements)}
    numbers: Fields = {name: partial(_global, path, step, k) for k, name in enumerate(of_all)}
    return replace(mesh, point_data=mesh.point_data | at_points, cell_data=mesh.cell_data | at_cells, numbers=numbers)


def _names(file: Any, kind: str) -> list[str]:
    if f"name_{kind}_var" not in file:
        return []
    return [row.tobytes().partition(b"\0")[0].decode(errors="replace").strip() for row in file[f"name_{kind}_var"][:]]


def _nodal(path: Path, step: int, k: int, nodes: np.ndarray) -> np.ndarray:
    with netcdf.variables(path) as file:
        if "vals_nod_var" in file:  # early files keep all variables in one array
            return np.array(file["vals_nod_var"][step, k], float)[nodes]
        return np.array(file[f"vals_nod_var{k + 1}"][step], float)[nodes]


def _elemental(path: Path, step: int, k: int, elements: np.ndarray) -> np.ndarray:
    """A variable of the elements, masked in the blocks that lack it."""
    parts = []
    with netcdf.variables(path) as file:
        for block in range(1, file["eb_prop1"].shape[0] + 1):
            key = f"vals_elem_var{k + 1}eb{block}"
            parts.append(np.array(file[key][step], float) if key in file else np.ma.masked_all(_size(file, block)))
    return np.ma.concatenate(parts)[elements]


def _size(file: Any, block: int) -> int:
    """The number of elements of a block. One of polygons or polyhedra lists their sizes, and an empty one nothing."""
    keys = (f"ebepecnt{block}", f"connect{block}")
    return next((file[key].shape[0] for key in keys if key in file), 0)


def _global(path: Path, step: int, k: int) -> np.ndarray:
    with netcdf.variables(path) as file:
        return np.array(file["vals_glo_var"][step, k], float)
