"""Gmsh's `.msh` files, whose physical groups of facets are our named boundaries."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from fem._cells import CELLS
from fem._source import Block
from fem.mesh import Mesh


def read(path: Path) -> Any:
    import meshio

    try:
        return meshio.gmsh.read(path)
    except ValueError as error:
        if "Incompatible cell data" not in str(error):
            raise
        return _read_partly_tagged(path)


def groups(raw: Any) -> dict[str, list[Block]]:
    """The cells of each physical group. One without a name goes by its number."""
    names = {(int(value[0]), int(value[1])): name for name, value in raw.field_data.items()}
    # Format 4.1 has sets, which know all of a cell's groups; the tags know only its first.
    sets = {name: parts for name, parts in raw.cell_sets.items() if name in raw.field_data}
    found: dict[str, list[Block]] = {}
    for i, block in enumerate(raw.cells):
        for name, parts in sets.items():
            if parts[i] is not None:
                found.setdefault(name, []).append((block.type, block.data[parts[i].astype(np.int64)]))
        if "gmsh:physical" in raw.cell_data:
            tags = raw.cell_data["gmsh:physical"][i]
            for tag in np.unique(tags[tags != 0]).tolist():
                name = names.get((tag, block.dim), str(tag))
                found.setdefault(name, []).append((block.type, block.data[tags == tag]))
    return found


def write(path: Path, mesh: Mesh, points: np.ndarray) -> None:
    """Binary format 2.2, in which a group needs no geometric entity."""
    import meshio

    named = {name: facets for name, facets in mesh.boundaries.items() if len(facets)}
    blocks, tags = [(mesh.cell_type, mesh.cells)], [np.full(len(mesh.cells), len(named) + 1)]
    if named:
        blocks.append((CELLS[mesh.cell_type].facet_name, np.vstack(list(named.values()))))
        tags.append(np.repeat(np.arange(1, len(named) + 1), [len(facets) for facets in named.values()]))
    # The format has no way to escape a name.
    plain = str.maketrans('"\\\n\r', "'/  ")
    raw = meshio.Mesh(
        points,
        blocks,
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={name.translate(plain): np.array([i + 1, mesh.dim - 1]) for i, name in enumerate(named)},
    )
    meshio.gmsh.write(path, raw, fmt_version="2.2", binary=True)


def _read_partly_tagged(path: Path) -> Any:
    """Format 4.1 saved with `Mesh.SaveAll`: meshio parses it, then refuses the cells that are in no group."""
    import meshio
    from meshio.gmsh import _gmsh41, common, main

    names: dict[str, Any] = {}
    with open(path, "rb") as file:
        while line := file.readline():
            section = line.strip()
            if section == b"$MeshFormat":
                _, size, text = main._read_header(file)
            elif section == b"$PhysicalNames":
                common._read_physical_names(file, names)
            elif section == b"$Entities":
                entities = _gmsh41._read_entities(file, text, size)
            elif section == b"$Nodes":
                points, tags, _ = _gmsh41._read_nodes(file, text, size)
            elif section == b"$Elements":
                cells, _, sets = _gmsh41._read_elements(file, tags, *entities, text, size, names)
                return meshio.Mesh(points, cells, field_data=names, cell_sets=sets)
    raise EOFError("the file has no elements")
