"""The XML meshes of legacy FEniCS, whose vertices and cells carry their own indices."""

from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fem._cells import KINDS
from fem.formats import _scan
from fem.formats.limits import MOST_CELLS, MOST_POINTS, check_size
from fem.formats.raw import RawMesh, in_vtk_order

_KINDS = {"interval": "line", "triangle": "triangle", "quadrilateral": "quad", "tetrahedron": "tetra"}
_KINDS |= {"hexahedron": "hexahedron"}


def read(path: Path) -> RawMesh:
    mesh = next(_scan.xml(_scan.load(path)).iter("mesh"), None)
    vertices = None if mesh is None else mesh.find("vertices")
    cells = None if mesh is None else mesh.find("cells")
    if mesh is None or vertices is None or cells is None:
        raise ValueError("it holds no DOLFIN <mesh> with <vertices> and <cells>")
    kind = _KINDS[mesh.attrib["celltype"]]
    points = _table(vertices, list("xyz"[: int(mesh.attrib["dim"])]), float, MOST_POINTS)
    rows = _table(cells, [f"v{i}" for i in range(KINDS[kind][1])], int, MOST_CELLS)
    return RawMesh(points, [(kind, in_vtk_order(points, kind, rows))])


def _table(parent: Element, keys: list[str], dtype: type, limit: int) -> np.ndarray:
    """A row for each child in the order of their indices, with a column for each of the attributes `keys`."""
    size = check_size(int(parent.get("size", len(parent))), limit, parent.tag)
    index = _scan.convert([item.attrib["index"] for item in parent], int)
    order = np.argsort(index)
    if size != len(index) or (index[order] != np.arange(size)).any():
        raise ValueError(f"it announces {size} {parent.tag}, but holds {len(index)}, or not numbered from 0")
    return np.column_stack([_scan.convert([item.attrib[key] for item in parent], dtype) for key in keys])[order]
