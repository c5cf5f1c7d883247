"""One model, saved by Gmsh in every format that it shares with us."""

from contextlib import contextmanager

import gmsh
import numpy as np
import pytest

import fem
from fem.formats.mesh_files import read_meshio

FILES = {
    "2.msh": {"MshFileVersion": 2.2},
    "2b.MSH": {"MshFileVersion": 2.2, "Binary": 1},
    "40.msh": {"MshFileVersion": 4.0},
    "41.msh": {},
    "41b.msh": {"Binary": 1},
    "41p.msh": {"SaveParametric": 1},
    "a.vtk": {},
    "b.VTK": {"Binary": 1},
    "a.inp": {},
    "free.bdf": {"BdfFieldFormat": 0},
    "small.bdf": {"BdfFieldFormat": 1},
    "large.BDF": {"BdfFieldFormat": 2},
}
DEFAULTS = {"MshFileVersion": 4.1, "Binary": 0, "SaveParametric": 0}


@contextmanager
def model(shape, order=1):
    """Two unit squares or cubes side by side, with the side x = 0 named "inlet"."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMin", 0.4)
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", 1)
        occ, mesh = gmsh.model.occ, gmsh.model.mesh
        dim = 2 if shape == "plane" else 3
        if shape == "pyramids":
            occ.fragment([(3, occ.addBox(0, 0, 0, 1, 1, 1))], [(3, occ.addBox(1, 0, 0, 1, 1, 1))])
            occ.synchronize()
            mesh.setTransfiniteAutomatic([(3, 1)])
        else:
            occ.fragment([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addRectangle(1, 0, 0, 1, 1))])
            if dim == 3:
                occ.extrude([(2, 1), (2, 2)], 0, 0, 1, [2], recombine=True)
            occ.synchronize()
            mesh.setRecombine(2, 2)
        left = [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(-0.1, -1, -1, 0.1, 2, 2, dim - 1)]
        gmsh.model.addPhysicalGroup(dim - 1, left, name="inlet")
        gmsh.model.addPhysicalGroup(dim, [1, 2], name="all")
        mesh.generate(dim)
        mesh.setOrder(order)
        yield dim
    finally:
        gmsh.finalize()


def save(path, options):
    for name, value in (DEFAULTS | options).items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.write(str(plain := path.with_suffix(path.suffix.lower())))
    return plain.rename(path)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("shape", ["plane", "wedges", "pyramids"])
def test_every_format_gives_the_model(tmp_path, shape, order):
    with model(shape, order) as dim:
        codes, tags, _ = gmsh.model.mesh.getElements(dim)
        corners = {n for code in codes for n in gmsh.model.mesh.getElementEdgeNodes(code, primary=True)}
        paths = [save(tmp_path / name, options) for name, options in FILES.items()]
        if (shape, order) == ("plane", 1):  # Gmsh cannot write the others for Medit
            paths.append(save(tmp_path / "a.mesh", {}))
    assert len(codes) > 1
    for path in paths:
        mesh = fem.Mesh.read(path)
        space = fem.FESpace(mesh)
        assert (len(mesh.points), mesh.source_cell_count) == (len(corners), sum(map(len, tags))), path.name
        assert mesh.measure == pytest.approx(2, rel=1e-5), path.name
        assert space.boundary_mass_matrix().sum() == pytest.approx(4 * dim - 2, rel=1e-5), path.name
        if path.suffix.lower() != ".vtk":
            inlet = "inlet" if path.suffix.lower() in (".msh", ".inp") else next(iter(mesh.boundaries))
            np.testing.assert_array_equal(space.boundary_dofs(inlet), np.flatnonzero(mesh.points[:, 0] == 0))
        for name, cells in mesh.source_blocks:
            assert_nodes_halve_their_edges(name, mesh.source_points[cells])


def assert_nodes_halve_their_edges(name, nodes):
    edges = {
        "triangle6": "01 12 20",
        "quad8": "01 12 23 30",
        "tetra10": "01 12 20 03 13 23",
        "hexahedron20": "01 12 23 30 45 56 67 74 04 15 26 37",
    }.get(name, "").split()
    for i, (a, b) in enumerate(edges, nodes.shape[1] - len(edges)):
        np.testing.assert_allclose(nodes[:, i], (nodes[:, int(a)] + nodes[:, int(b)]) / 2, atol=1e-4)


@pytest.mark.parametrize("binary", [0, 1])
def test_partitions_and_sparse_numbers(tmp_path, binary):
    with model("plane"):
        tags = gmsh.model.mesh.getNodes()[0]
        gmsh.model.mesh.renumberNodes(tags, np.random.default_rng(0).permutation(len(tags)) * 1000 + 7)
        gmsh.model.mesh.partition(3)
        mesh = fem.Mesh.read(save(tmp_path / "a.msh", {"Binary": binary}))
    assert (len(mesh.points), mesh.measure, list(mesh.boundaries)) == (len(tags), pytest.approx(2), ["inlet"])


@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
def test_node_data_goes_by_its_numbers(tmp_path, version, binary):
    with model("plane"):
        tags, points, _ = gmsh.model.mesh.getNodes()
        view = gmsh.view.add("height")
        gmsh.view.addHomogeneousModelData(view, 0, "", "NodeData", tags, points[1::3])
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.view.write(view, str(tmp_path / "a.msh"))
    raw = read_meshio(tmp_path / "a.msh")
    np.testing.assert_allclose(raw.point_data["height"], raw.points[:, 1], atol=1e-12)
