"""Writing Gmsh's `.msh` files, whose physical groups of facets are our named boundaries."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from fem._cells import CELLS
from fem.mesh import Mesh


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
