"""MED, as Salome and Code_Aster write it. meshio fails on a field that only some kinds of cell have."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from fem._cells import KINDS, dimension
from fem.formats import hdf5
from fem.formats.raw import RawMesh

# A type is named by these letters and its number of nodes.
_KINDS = {"PO": "vertex", "SE": "line", "TR": "triangle", "QU": "quad", "TE": "tetra", "PY": "pyramid", "PE": "wedge"}
_KINDS |= {"HE": "hexahedron", "T": "tetra", "H": "hexahedron", "P": "wedge"}
_PYRAMID_13 = "P13"
_NODES = "NOE"  # where a field lies; `NOE.TE4` is at the nodes of each cell, and `MAI.TE4` within the cells
_EVERYWHERE = "MED_NO_PROFILE_INTERNAL"
_NAME_WIDTH = 16  # characters for each component


def read(path: Path) -> RawMesh:
    hdf5.check_closed(path)
    with hdf5.file(path) as root:
        mesh, types = _mesh(root)
        steps: dict[str, float] = {}
        for field in root.get("CHA", {}).values():
            steps |= {key: float(step.attrs["PDT"]) for key, step in field.items()}
    # A key holds the numbers of a step and of an iteration, which are -1 for a field that holds at all times.
    keys = sorted(key for key in steps if not key.startswith("-"))
    steady = sorted(steps.keys() - set(keys))
    step = partial(_step, path, mesh, types)
    first = step([*keys[:1], *steady])
    if len(keys) < 2:
        return first
    series = [(steps[key], partial(step, [key])) for key in keys[:-1]]
    return replace(first, steps=[*series, (steps[keys[-1]], partial(step, [keys[-1], *steady]))])


def _mesh(root: Any) -> tuple[RawMesh, list[str]]:
    """The mesh, and MED's name for the type of each of its blocks."""
    if len(root["ENS_MAA"]) != 1:
        raise ValueError(f"it holds {len(root['ENS_MAA'])} meshes. Write one to a file.")
    (group,) = root["ENS_MAA"].values()
    axes = int(group.attrs["ESP"])
    if _NODES not in group:
        if len(group) != 1:
            raise ValueError("its mesh changes from step to step. Write one step to a file.")
        (group,) = group.values()
    raw = RawMesh(hdf5.load(group[_NODES]["COO"]).reshape(axes, -1).T)
    if "FAM" in group[_NODES]:
        raw.point_data["point_tags"] = partial(np.asarray, hdf5.load(group[_NODES]["FAM"]))
    blocks = group.get("MAI", {})
    tags = []
    for name, block in blocks.items():
        cell_type, width = _cell_type(name)
        _, rows = raw.add(cell_type, hdf5.load(block["NOD"]).reshape(width, -1).T - 1)
        tags.append(hdf5.load(block["FAM"]) if "FAM" in block else np.zeros(len(rows), np.int64))
    if any("FAM" in block for block in blocks.values()):
        raw.cell_data["cell_tags"] = partial(np.concatenate, tags)
    return raw, list(blocks)


def _cell_type(name: str) -> tuple[str, int]:
    """meshio's name of a type, and its number of nodes."""
    match = re.fullmatch(r"([A-Z]+)(\d+)", name)
    if not match or match[1] not in _KINDS:
        raise ValueError(f"cells of MED's type {name} are not supported. Export triangles or tetrahedra.")
    kind = "pyramid" if name == _PYRAMID_13 else _KINDS[match[1]]
    width = int(match[2])
    return kind if width == KINDS[kind][1] else f"{kind}{width}", width


def _step(path: Path, mesh: RawMesh, types: list[str], keys: list[str]) -> RawMesh:
    """The mesh with the fields that have a step of one of these `keys`."""
    raw = replace(mesh, point_data=dict(mesh.point_data), cell_data=dict(mesh.cell_data), components={}, remarks={})
    with hdf5.file(path) as root:
        for name, field in root.get("CHA", {}).items():
            step = next((field[key] for key in keys if key in field), None)
            if step is None:
                continue
            raw.components[name] = _components(field)
            if _NODES in step:
                raw.point_data[name] = partial(_at_nodes, path, step.name, len(mesh.points))
            elif any(place.startswith(_NODES) for place in step):
                raw.point_data[name] = partial(_averaged_at_nodes, path, step.name, mesh, types)
                raw.remarks[name] = f"{name!r} has a value for each cell at a node. Their mean is used."
            else:
                raw.cell_data[name] = partial(_at_cells, path, step.name, mesh, types)
                if any(part.attrs.get("NGA", 1) > 1 for place in step.values() for part in place.values()):
                    raw.remarks[name] = f"{name!r} has values at several Gauss points of a cell. Their mean is used."
    return raw


def _components(field: Any) -> tuple[str, ...]:
    text = bytes(field.attrs.get("NOM", b"")).decode(errors="replace")
    names = tuple(text[start : start + _NAME_WIDTH].strip() for start in range(0, len(text), _NAME_WIDTH))
    return names if all(names) else ()


def _values(place: Any, count: int) -> np.ma.MaskedArray:
    """A field at `count` nodes or cells, as `(count, points in each, components)`, and masked where it is absent."""
    width = int(place.parent.parent.attrs["NCO"])
    points = max(int(part.attrs.get("NGA", 1)) for part in place.values())
    values = np.ma.array(np.zeros((count, points, width)), mask=True)
    for profile, part in place.items():
        rows = slice(None) if profile == _EVERYWHERE else hdf5.load(place.file["PROFILS"][profile]["PFL"]) - 1
        values[rows] = hdf5.load(part["CO"]).reshape(width, -1, points).transpose(1, 2, 0)
    return values


def _at_nodes(path: Path, step: str, count: int) -> np.ndarray:
    with hdf5.file(path) as root:
        return _values(root[step][_NODES], count)[:, 0]


def _at_cells(path: Path, step: str, mesh: RawMesh, types: list[str]) -> np.ndarray:
    parts = []
    with hdf5.file(path) as root:
        group = root[step]
        for name, (_, rows) in zip(types, mesh.blocks, strict=True):
            if f"MAI.{name}" in group:
                parts.append(_values(group[f"MAI.{name}"], len(rows)).mean(axis=1))
            else:
                parts.append(np.ma.masked_all((len(rows), int(group.parent.attrs["NCO"]))))
    return np.ma.concatenate(parts)


def _averaged_at_nodes(path: Path, step: str, mesh: RawMesh, types: list[str]) -> np.ndarray:
    """The mean at each node of what the cells of the highest dimension give it."""
    top = max(dimension(cell_type) for cell_type, _ in mesh.blocks)
    with hdf5.file(path) as root:
        group = root[step]
        sums = np.zeros((len(mesh.points), int(group.parent.attrs["NCO"])))
        counts = np.zeros_like(sums)
        for name, (cell_type, rows) in zip(types, mesh.blocks, strict=True):
            if f"{_NODES}.{name}" in group and dimension(cell_type) == top:
                values = _values(group[f"{_NODES}.{name}"], len(rows))[:, : rows.shape[1]]
                np.add.at(sums, rows, values.filled(0))
                np.add.at(counts, rows, ~np.ma.getmaskarray(values))
    return np.ma.array(sums / counts.clip(1), mask=counts == 0)
