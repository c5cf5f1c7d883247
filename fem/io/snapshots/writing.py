"""Writing samples of a field: as arrays in the user's own layout, or on the mesh for ParaView."""

from __future__ import annotations

import csv
import re
from collections.abc import Container
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import numpy as np

from fem.files import atomic_path
from fem._source import Block
from fem.io._cleaning import KINDS, _corners
from fem.io.snapshots import sites
from fem.io.snapshots.layout import Layout
from fem.io.snapshots.prediction import is_linear
from fem.space import FESpace

ARRAY_SUFFIXES = (".npy", ".npz", ".csv", ".mat")
SUFFIXES = (*ARRAY_SUFFIXES, ".vtu", ".xdmf")
_XDMF_CELLS = {*KINDS, "line3", "triangle6", "quad8", "quad9", "tetra10", "wedge15", "hexahedron20"}


def heavy_file(path: Path) -> Path:
    """Where an XDMF file keeps its values. Not `name.h5`, which may be the user's; and XDMF allows no colon."""
    return path.with_name(f"{path.name.replace(':', '_').strip()}.h5")


def write_field(
    path: Path, rows: np.ndarray, space: FESpace, layout: Layout | None, name: str, single: bool, overwrite: bool
) -> None:
    """Write rows of dofs in the format that the suffix names. A `single` sample gets no axis of its own."""
    suffix, name = path.suffix.lower(), "".join(c if c.isprintable() else "_" for c in name)
    if suffix not in ARRAY_SUFFIXES:
        write = _write_vtu if suffix == ".vtu" else _write_xdmf
        write(path, _on_mesh(rows, space), space, name, overwrite)
        return
    values = rows if layout is None else layout.scatter(rows, space)
    if suffix == ".csv" and layout is not None and layout.with_coordinates:
        values = values.reshape(len(values), len(layout.points), -1)
        tails = [f":{c}" for c in range(values.shape[2])] if values.shape[2] > 1 else [""]
        header = [*"xyz"[: layout.points.shape[1]], *(f"{name} @ {k}{t}" for k in range(len(values)) for t in tails)]
        table = np.hstack([layout.points, values.swapaxes(0, 1).reshape(len(layout.points), -1)])
        _write_csv(path, header, table, overwrite)
    elif suffix == ".csv":
        flat = values.reshape(len(values), -1)
        if layout is not None and values.ndim > 2:
            flat = flat[:, layout.entries.ravel()]  # node by node, whatever the order of the axes
        write_array(path, flat, name, overwrite)
    else:
        write_array(path, values[0] if single else values, name, overwrite)


def write_array(path: Path, values: np.ndarray, name: str, overwrite: bool, key: str = "outputs") -> None:
    """Write an array with a row a sample. `key` names it in an `.npz`."""
    suffix = path.suffix.lower()
    if suffix == ".csv":
        header = [f"{name}_{i}" for i in range(values.shape[1])] if values.ndim > 1 else [name]
        _write_csv(path, header, values, overwrite)
        return
    if suffix == ".mat" and values.nbytes >= 2**31:
        raise ValueError(f"Cannot write {path}: MATLAB reads at most 2 GB in this format. Use .npy, or fewer samples.")
    with atomic_path(path, overwrite) as temporary, open(temporary, "wb") as file:
        if suffix == ".mat":
            from scipy.io import savemat

            variable = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", name, flags=re.ASCII))[:63]
            savemat(file, {variable: values}, oned_as="column")
        elif suffix == ".npz":
            np.savez(file, **dict[str, Any]({key: values}))
        else:
            np.save(file, values)


def _write_csv(path: Path, header: list[str], table: np.ndarray, overwrite: bool) -> None:
    # A spreadsheet would run a cell that starts like a formula, also after a semicolon if that is its delimiter.
    header = [re.sub(r"(^|;)(?=[\s\"]*[-+=@])", r"\1'", name) for name in header]
    with atomic_path(path, overwrite) as temporary, open(temporary, "w", encoding="utf-8", newline="") as file:
        # As a comment, the header is skipped by numpy.loadtxt. Its first cell must then need no quotes.
        csv.writer(file, lineterminator="\n").writerow(["# " + re.sub('[,"]', "_", header[0]), *header[1:]])
        np.savetxt(file, table, "%.9g" if table.dtype == np.float32 else "%.17g", ",")


def _on_mesh(rows: np.ndarray, space: FESpace) -> np.ndarray:
    """`(samples, places, components)` at the points or cells of the mesh's file."""
    mesh, components = space.mesh, space.components
    if not is_linear(space):
        rows, space = space.evaluate(rows, mesh.points).reshape(len(rows), -1), FESpace(mesh, 1, components)
    source = sites.of_source(mesh, space.degree)
    entries = np.arange(source.count * components).reshape(-1, components)
    values = Layout.of(entries.shape, entries, source).scatter(rows, space)
    return np.pad(values, ((0, 0), (0, 0), (0, int(components == 2))))  # ParaView's vectors have three


def _points(space: FESpace) -> np.ndarray:
    points = space.mesh.source_points
    points = np.where(np.isfinite(points), points, space.mesh.points[0])
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _write_vtu(path: Path, values: np.ndarray, space: FESpace, name: str, overwrite: bool) -> None:
    import meshio

    # meshio writes names into the XML as they are.
    name = escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()
    digits = len(str(len(values) - 1))
    names = [name] if len(values) == 1 else [f"{name}_{k:0{digits}}" for k in range(len(values))]
    arrays = dict(zip(names, values[:, :, 0] if values.shape[2] == 1 else values, strict=True))
    blocks = [(kind, cells.copy()) for kind, cells in _blocks(space, meshio._vtk_common.meshio_to_vtk_type)]
    if space.degree:
        grid = meshio.Mesh(_points(space), blocks, point_data=arrays)
    else:
        ends = np.cumsum([len(cells) for _, cells in blocks])[:-1]
        grid = meshio.Mesh(_points(space), blocks, cell_data={k: np.split(v, ends) for k, v in arrays.items()})
    with atomic_path(path, overwrite) as temporary:
        meshio.vtu.write(temporary, grid)


def _blocks(space: FESpace, known: Container[str]) -> list[Block]:
    """The file's own cells, reduced to their corners where the format lacks their type."""
    blocks, size = space.mesh.source_blocks, space.mesh.source_size
    return [block if block[0] in known else _corners([block], size)[0][0] for block in blocks]


def _write_xdmf(path: Path, values: np.ndarray, space: FESpace, name: str, overwrite: bool) -> None:
    import h5py
    from meshio.xdmf.common import meshio_to_xdmf_type, meshio_type_to_xdmf_index

    blocks, heavy = _blocks(space, _XDMF_CELLS), heavy_file(path)
    if len(blocks) == 1:
        kind, cells = meshio_to_xdmf_type[blocks[0][0]][0], blocks[0][1]
        topology = {"TopologyType": kind, "NodesPerElement": str(cells.shape[1])}
    else:
        heads = [[meshio_type_to_xdmf_index[kind], *[2] * (kind == "line")] for kind, _ in blocks]
        rows = [np.hstack([np.tile(head, (len(c), 1)), c]) for head, (_, c) in zip(heads, blocks, strict=True)]
        cells, topology = np.concatenate([block.ravel() for block in rows]), {"TopologyType": "Mixed"}
    topology["NumberOfElements"] = str(sum(len(c) for _, c in blocks))
    attribute = {
        "Name": name,
        "AttributeType": {1: "Scalar", 3: "Vector", 9: "Tensor"}.get(values.shape[2], "Matrix"),
        "Center": "Node" if space.degree else "Cell",
    }
    arrays = {"points": _points(space), "cells": cells}
    arrays |= {f"samples/{k}": v[:, 0] if v.shape[1] == 1 else v for k, v in enumerate(values)}

    def add(grid: ElementTree.Element, tag: str, attributes: dict[str, str], key: str) -> None:
        array = arrays[key]
        item = ElementTree.SubElement(ElementTree.SubElement(grid, tag, attributes), "DataItem", Format="HDF")
        item.set("DataType", "Float" if array.dtype.kind == "f" else "Int")
        item.set("Precision", str(array.itemsize))
        item.set("Dimensions", " ".join(map(str, array.shape)))
        item.text = f"{heavy.name}:/{key}"

    root = ElementTree.Element("Xdmf", Version="3.0")
    domain = ElementTree.SubElement(root, "Domain")
    steps = ElementTree.SubElement(domain, "Grid", Name="samples", GridType="Collection", CollectionType="Temporal")
    for k in range(len(values)):
        grid = ElementTree.SubElement(steps, "Grid", Name=f"sample_{k}", GridType="Uniform")
        ElementTree.SubElement(grid, "Time", Value=str(k))
        add(grid, "Topology", topology, "cells")
        add(grid, "Geometry", {"GeometryType": "XYZ"}, "points")
        add(grid, "Attribute", attribute, f"samples/{k}")
    ElementTree.indent(root)
    with atomic_path(path, overwrite) as light, atomic_path(heavy, overwrite) as temporary:
        with h5py.File(temporary, "w") as file:
            file.update(arrays)
        ElementTree.ElementTree(root).write(light, "utf-8", xml_declaration=True)
