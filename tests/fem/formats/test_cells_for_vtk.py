"""Every kind of cell that predictions are written on, judged by VTK's own measures and shape functions."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import fem
from fem.formats.raw import RawMesh
from fem.mesh import build_mesh
from fem.snapshots.writing import write_field

SKEW = np.array([[2, 0.3, 0.1], [0.2, 1, 0.4], [0.1, 0.2, 3]])
# Gmsh's codes of the cells of first and second order, with the measures of its reference cells.
MEASURES = {1: 2, 8: 2, 2: 1 / 2, 9: 1 / 2, 3: 4, 16: 4, 10: 4, 4: 1 / 6, 11: 1 / 6, 5: 8, 17: 8, 12: 8}
MEASURES |= {6: 1, 18: 1, 13: 1, 7: 4 / 3, 19: 4 / 3, 14: 4 / 3}


@pytest.fixture(scope="module")
def references():
    import gmsh

    gmsh.initialize(interruptible=False, readConfigFiles=False)
    found = {code: gmsh.model.mesh.getElementProperties(code) for code in MEASURES}
    gmsh.finalize()
    return {code: np.reshape(each[4], (-1, each[1])) for code, each in found.items()}


def check(mesh, path, measure):
    write_field(path, mesh.points[None, :, 0], fem.FESpace(mesh), None, "u", True, False)
    reader = vtkXMLUnstructuredGridReader() if path.suffix == ".vtu" else vtkXdmfReader()
    reader.SetFileName(str(path))
    sizes = vtkCellSizeFilter()
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    grid = sizes.GetOutput()
    found = vtk_to_numpy(grid.GetCellData().GetArray(("Length", "Area", "Volume")[mesh.dim - 1]))
    assert found == pytest.approx([measure] * 2)
    for cell in map(
        grid.GetCell, range(2) if mesh.source_size > 4 else ()
    ):  # each node is where VTK's shape functions expect it
        local = np.reshape(cell.GetParametricCoords(), (-1, 3))
        design, nodes = np.column_stack([local, np.ones(len(local))]), vtk_to_numpy(cell.GetPoints().GetData())
        if len(local) != 5:  # a pyramid's map is not affine
            np.testing.assert_allclose(design @ np.linalg.lstsq(design, nodes)[0], nodes, atol=1e-6)


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
@pytest.mark.parametrize("code", MEASURES)
def test_a_cell_of_gmsh_and_its_mirror_image(references, tmp_path, code, suffix):
    count, dim = references[code].shape
    nodes = references[code] @ SKEW[:dim, :dim]
    points = np.pad(np.vstack([nodes, nodes * [-1, 1, 1][:dim] + 20]), ((0, 0), (0, 3 - dim)))
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", str(2 * count)]
    lines += [f"{i} {x} {y} {z}" for i, (x, y, z) in enumerate(points.tolist(), 1)]
    lines += ["$EndNodes", "$Elements", "2"]
    lines += [f"{k + 1} {code} 2 1 1 " + " ".join(str(k * count + i + 1) for i in range(count)) for k in range(2)]
    (tmp_path / "a.msh").write_text("\n".join([*lines, "$EndElements", ""]))
    check(fem.Mesh.read(tmp_path / "a.msh"), tmp_path / f"u{suffix}", MEASURES[code] * np.linalg.det(SKEW[:dim, :dim]))


@pytest.mark.parametrize(("code", "corners"), [(11, 4), (17, 8), (12, 8), (18, 6)])
def test_further_nodes_in_any_order(references, tmp_path, code, corners):
    nodes = references[code] @ SKEW
    order = np.append(np.arange(corners), np.random.default_rng(code).permutation(np.arange(corners, len(nodes))))
    block = meshio.gmsh.gmsh_to_meshio_type[code], np.array([order, order + len(nodes)])
    mesh = build_mesh(RawMesh(np.vstack([nodes, nodes + 20]), [block]))
    check(mesh, Path(tmp_path, "u.vtu"), MEASURES[code] * np.linalg.det(SKEW))
