import importlib.util
import json

import meshio
import numpy as np
import pytest

import fem
from fem._cells import CELLS

GRID = fem.Mesh.grid(4, 3)
MESHES = [
    fem.Mesh.interval(0, 2, 3),
    GRID,
    fem.Mesh.grid(3, 3, cell_type="quad"),
    fem.Mesh(np.column_stack([GRID.points, GRID.points[:, 0] ** 2]), GRID.cells),
    fem.Mesh(CELLS["tetra"].vertices, [range(4)], {"floor plate": [[0, 1, 2]]}),
    fem.Mesh(CELLS["hexahedron"].vertices, [range(8)]),
]


def test_meshes_from_other_programs(shared, capfd):
    for name, expected in json.loads((shared / "meshes/expected.json").read_text()).items():
        mesh = fem.Mesh.read(shared / "meshes" / name)
        assert len(mesh.points) == expected["vertices"], name
        assert mesh.measure == pytest.approx(expected["measure"], rel=1e-6), name
        assert mesh.points.shape[1] == mesh.dim, name
        assert len(np.unique(mesh.source_cells)) == mesh.source_cell_count, name
        if mesh.cell_type != "hexahedron" or importlib.util.find_spec("sfepy"):
            x = np.tile(mesh.source_points[:, 0], (2, 1))  # a value for each of the file's points
            data = fem.Dataset(np.ones((2, 1)), x, output_space=fem.FESpace(mesh))
            np.testing.assert_array_equal(data.outputs[0], data.output_space.nodes[:, 0])
            assert data.output_space.mass_matrix.sum() == pytest.approx(expected["measure"], rel=1e-6), name
    assert tuple(capfd.readouterr()) == ("", "")


@pytest.mark.parametrize("suffix", [".msh", ".npz", ".vtu", ".vtk", ".xdmf", ".mesh"])
@pytest.mark.parametrize("mesh", MESHES, ids=lambda mesh: mesh.cell_type)
def test_round_trip(tmp_path, capfd, mesh, suffix):
    path = tmp_path / f"mesh{suffix}"
    mesh.write(path)
    copy = fem.Mesh.read(path)
    np.testing.assert_allclose(copy.points, mesh.points, atol=1e-15)
    np.testing.assert_array_equal(copy.cells, mesh.cells)
    if suffix in (".msh", ".npz"):
        assert {k: v.tolist() for k, v in copy.boundaries.items()} == {
            k: v.tolist() for k, v in mesh.boundaries.items()
        }
    with pytest.raises(FileExistsError):
        mesh.write(path)
    assert list(tmp_path.iterdir()) == [path]
    assert tuple(capfd.readouterr()) == ("", "")


def test_a_format_that_would_lose_cells_is_refused(tmp_path):
    with pytest.raises(ValueError, match="does not hold"):
        MESHES[-1].write(tmp_path / "cube.stl")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("save_all", [0, 1])
@pytest.mark.parametrize(("version", "binary"), [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)])
def test_gmsh_files_of_second_order_in_several_blocks(tmp_path, version, binary, save_all):
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        options = {"MshFileVersion": version, "Binary": binary, "SaveAll": save_all, "ElementOrder": 2}
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        occ = gmsh.model.occ
        occ.fragment([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addRectangle(1, 0, 0, 1, 1))])
        occ.synchronize()
        left = [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(-0.1, -1, -1, 0.1, 2, 1, 1)]
        for dim, tags, name in [(1, left, "inlet"), (1, left, "wall"), (2, [1, 2], "all"), (2, [1], "steel")]:
            gmsh.model.addPhysicalGroup(dim, tags, name=name)
        gmsh.model.mesh.setRecombine(2, 2)
        gmsh.model.mesh.generate(2)
        gmsh.write(str(tmp_path / "a.msh"))
    finally:
        gmsh.finalize()
    mesh = fem.Mesh.read(tmp_path / "a.msh")
    space = fem.FESpace(mesh)
    assert (mesh.measure, space.boundary_mass_matrix().sum()) == pytest.approx((2, 6))
    assert mesh.source_size > 3 * len(mesh.points)
    if not (save_all and version < 4):  # then Gmsh writes no tags
        assert set(mesh.boundaries) == {"inlet", "wall"}
        np.testing.assert_array_equal(space.boundary_dofs("wall"), np.flatnonzero(mesh.points[:, 0] == 0))


def test_xdmf_time_series(tmp_path):
    with meshio.xdmf.TimeSeriesWriter(tmp_path / "run.xdmf", data_format="XML") as writer:
        writer.write_points_cells(GRID.points, [("triangle", GRID.cells)])
        writer.write_data(0, point_data={"u": GRID.points[:, 0]})
    np.testing.assert_array_equal(fem.Mesh.read(tmp_path / "run.xdmf").cells, GRID.cells)


def test_dolfin_ignores_the_files_beside_it(tmp_path):
    GRID.write(tmp_path / "a.xml")
    (tmp_path / "a_notes.xml").write_text("not XML")
    np.testing.assert_array_equal(fem.Mesh.read(tmp_path / "a.xml").cells, GRID.cells)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_text_as_windows_saves_it(tmp_path, encoding):
    text = "*NODE\n1,0,0\n2,2,0\n3,0,1\n** Träger\n*ELEMENT,TYPE=S3\n1,1,2,3\n"
    (tmp_path / "a.inp").write_text(text, encoding=encoding, newline="\r\n")
    assert fem.Mesh.read(tmp_path / "a.inp").measure == pytest.approx(1)


@pytest.mark.parametrize(
    "suffix", [".msh", ".vtu", ".vtk", ".xdmf", ".xml", ".bdf", ".off", ".ply", ".dat", ".mesh", ".npz"]
)
def test_damaged_files_get_one_quiet_error(tmp_path, capfd, suffix):
    path = tmp_path / f"broken{suffix}"
    GRID.write(path)
    whole = path.read_bytes()
    for data in [b"", b"hello\n", b"(10 (", *(whole[: len(whole) * i // 10] for i in range(1, 9))]:
        path.write_bytes(data)
        with pytest.raises(ValueError, match=r"Cannot read .*broken"):
            fem.Mesh.read(path)
    assert tuple(capfd.readouterr()) == ("", "")


def test_absent_and_unknown_files(tmp_path):
    with pytest.raises(FileNotFoundError):
        fem.Mesh.read(tmp_path / "a.msh")
    (tmp_path / "a.doc").touch()
    with pytest.raises(ValueError, match=r"\.vtu"):
        fem.Mesh.read(tmp_path / "a.doc")
