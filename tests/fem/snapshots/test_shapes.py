"""Result files whose meshes differ."""

import warnings
from pathlib import Path

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fem
from tests.fem.ellipses import ellipse, ellipses, save, save_runs

read = fem.Dataset.read
OUTPUTS = ["runs/*.vtu:u", "runs/*.vtu:slope", "design.csv:peak"]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings(action="error"):
        yield


@pytest.mark.parametrize("remeshed", [False, True])
def test_each_sample_keeps_its_mesh_and_its_row_of_the_table(remeshed):
    save_runs(truth := ellipses(11, remeshed), ".")
    data = read(None, "design.csv:load", OUTPUTS)
    assert data.same_cells == (not remeshed) and data.parameter_names == ("load",)
    assert_allclose(data.inputs, truth.inputs)
    for k, mesh in enumerate(truth.meshes):
        assert_array_equal(data.meshes[k].points, mesh.points)
        for name, values in truth.outputs.items():
            assert_allclose(data.outputs[name][k], values[k])
    assert read(None, None, "runs:u").inputs.shape == (11, 0)


def test_input_fields_in_other_files_and_another_order_of_nodes():
    meshes, rng = [ellipse(1 + k / 5, 1, seed=k) for k in range(4)], np.random.default_rng(0)
    for k, mesh in enumerate(meshes):
        order = rng.permutation(len(mesh.points))
        other = fem.Mesh(mesh.points[order], np.argsort(order)[mesh.cells])
        save(f"in/f{k}.vtu", other, {"f": other.points[:, 0] + k})
        save(f"out/u{k}.vtu", mesh, {"u": mesh.points[:, 1]})
    data = read(None, ["in/*.vtu:f", np.arange(4.0)[:, None]], "out")
    for k, mesh in enumerate(meshes):
        assert_allclose(data.inputs[k], [*(mesh.points[:, 0] + k), k])
    save("in/f2.vtu", meshes[1], {"f": meshes[1].points[:, 0]})
    with pytest.raises(ValueError, match=r"f2\.vtu\) do not lie on the mesh"):
        read(None, "in/*.vtu:f", "out")


def test_a_pattern_of_meshes_with_tables_of_nodes_or_only_numbers():
    meshes = [ellipse(1 + k / 5, 1, seed=k) for k in range(4)]
    for k, mesh in enumerate(meshes):
        mesh.write(f"meshes/part{k}.msh")
        rows = np.c_[np.arange(len(mesh.points)) + 1, mesh.points[:, 0] + k][::-1]
        np.savetxt(f"result{k}.csv", rows, ["%d", "%.12g"], ",", header="node,T", comments="")
    Path("drag.txt").write_text("file,drag\n" + "".join(f"part{k}.msh,{k + 0.5}\n" for k in (2, 0, 3, 1)))
    data = read("meshes/*.msh", None, ["result*.csv:T", "drag.txt:drag"])
    for k, mesh in enumerate(meshes):
        assert_allclose(data.outputs["T"][k], mesh.points[:, 0] + k, atol=1e-9)
    numbers = read("meshes", None, "drag.txt:drag")
    assert numbers.outputs["drag"].ravel().tolist() == [0.5, 1.5, 2.5, 3.5]
    assert [len(mesh.points) for mesh in numbers.meshes] == [len(mesh.points) for mesh in meshes]


def test_shapes_cut_from_one_grid_differ_and_a_renumbered_mesh_does_not():
    grid, rng = fem.Mesh.grid(6, 6, cell_type="quad"), np.random.default_rng(0)
    for k, corner in enumerate((0, 4, 20)):
        cells = [("quad", np.delete(grid.cells, corner, axis=0))]
        meshio.Mesh(np.pad(grid.points, ((0, 0), (0, 1))), cells, {"u": grid.points[:, 0]}).write(f"cut{k}.vtu")
        order = rng.permutation(36)
        other = fem.Mesh(grid.points[order], np.argsort(order)[grid.cells])
        save(f"same{k}.vtu", other, {"u": other.points[:, 0]})
    assert [len(mesh.points) for mesh in read(None, None, "cut*.vtu").meshes] == [35] * 3
    assert read(None, np.eye(3), "same*.vtu").meshes is None
    with pytest.raises(ValueError, match="nothing to learn from"):
        read(None, None, "same*.vtu")


def test_a_collection_may_list_the_shapes():
    save_runs(truth := ellipses(3), ".")
    steps = "".join(f'<DataSet timestep="{k}" file="runs/run_{k}.vtu"/>' for k in range(3))
    text = f'<VTKFile type="Collection"><Collection>{steps}</Collection></VTKFile>'
    for name in ("a.pvd", "b.pvd"):
        Path(name).write_text(text)
    assert_allclose(read(None, None, "a.pvd:u").outputs[2], truth.outputs["u"][2])
    with pytest.raises(ValueError, match=r"run 'a.pvd' changes from step to step.*@last"):
        read(None, np.eye(2), "*.pvd:u")


def test_runs_in_time_may_lie_on_moved_meshes():
    for k in range(3):
        mesh = ellipse(1 + k / 5, 1)
        with meshio.xdmf.TimeSeriesWriter(f"run{k}.xdmf") as writer:
            writer.write_points_cells(mesh.points, [("triangle", mesh.cells)])
            for time in (0.0, 1.0):
                writer.write_data(time, {"u": mesh.points[:, 0] + time})
    data = read(None, np.eye(3), "run*.xdmf:u")
    assert data.times.tolist() == [0, 1]
    assert_allclose(data.meshes[2].points, mesh.points)
    assert_allclose(data.outputs[2], mesh.points[:, 0] + [[0], [1]])
    assert_allclose(read(None, None, "run*.xdmf:u@last").outputs[2], mesh.points[:, 0] + 1)


def test_what_cannot_lie_on_the_shapes_is_refused():
    save_runs(truth := ellipses(5), ".")
    with pytest.raises(ValueError, match="Or give no mesh"):
        read("runs/run_0.vtu", "design.csv:load", "runs:u")
    with pytest.raises(ValueError, match="each meshed anew"):
        read(None, np.ones((5, len(truth.meshes[0].points))), "runs:u")
    with pytest.raises(ValueError, match="4 samples"):
        read(None, np.ones((4, 2)), "runs:u")
    save("runs/run_3.vtu", truth.meshes[3], {"u": truth.outputs["u"][3] * np.nan})
    with pytest.raises(ValueError, match=r"run_3\.vtu\) hold NaN"):
        read(None, None, "runs:u")


def beam(k, varied):
    """An undeformed mesh, and a displacement that bends it."""
    grid = fem.Mesh.grid(9 + k * (varied == "remeshed"), 4)
    points = grid.points * [4, 1 + 0.1 * k * (varied != "same")]
    x, y = points.T
    return fem.Mesh(points, grid.cells), (1 + k * k % 5) * 1e-3 * np.c_[-2 * x * (y - 0.4), x**2]


@pytest.mark.parametrize("varied", ["same", "moved", "remeshed"])
@pytest.mark.parametrize(("factor", "output"), [(1, "displacement"), (3.5, "stress")])
def test_results_on_the_deformed_mesh_are_moved_back(varied, factor, output):
    beams = [beam(k, varied) for k in range(6)]
    for k, (mesh, u) in enumerate(beams):
        bent = fem.Mesh((mesh.points + factor * u).astype(np.float32), mesh.cells)
        save(f"{k}.vtu", bent, {"displacement": np.pad(u, ((0, 0), (0, 1)))}, {"stress": u[mesh.cells[:, 0], 0]})
    with pytest.warns(UserWarning, match=f"deformed mesh.* {factor} times 'displacement'"):
        data = read(None if factor == 1 else "*.vtu", np.eye(6, 2), f"*.vtu:{output}")
    assert (data.meshes is None) == (varied == "same")
    for k, (mesh, u) in enumerate(beams):
        found = data.output_space.mesh if data.meshes is None else data.meshes[k]
        assert_allclose(found.points, mesh.points, atol=1e-5)
        assert_allclose(data.outputs[k], u.ravel() if output == "displacement" else u[mesh.cells[:, 0], 0])


@pytest.mark.parametrize("varied", ["moved", "remeshed"])
@pytest.mark.parametrize("uniform", [False, True])
def test_displacements_on_undeformed_shapes_are_left_alone(varied, uniform):
    beams = [beam(k, varied) for k in range(6)]
    for k, (mesh, u) in enumerate(beams):
        save(f"{k}.vtu", mesh, {"displacement": 0.01 * mesh.points if uniform else u})
    assert_array_equal(read(None, None, "*.vtu").meshes[5].points, beams[5][0].points)


def test_regions_are_read_from_names_and_from_numbers_and_are_stored():
    grid = fem.Mesh.grid(5, 4, cell_type="quad")
    left = np.flatnonzero(grid.points[grid.cells].mean(axis=1)[:, 0] < 0.5)
    tags, wall = np.where(np.isin(np.arange(12), left), 7, 8), grid.boundaries["left"]
    blocks, numbers = [("line", wall), ("quad", grid.cells)], [np.full(3, 7), tags]
    names = {"steel": np.array([7, 2]), "rubber": np.array([8, 2]), "wall": np.array([7, 1])}
    data = {"gmsh:physical": numbers, "gmsh:geometrical": numbers}
    raw = meshio.Mesh(np.pad(grid.points, ((0, 0), (0, 1))), blocks, cell_data=data, field_data=names)
    raw.write("a.msh", "gmsh22")
    raw.write("a.vtu")
    named, numbered = fem.Mesh.read("a.msh"), fem.Mesh.read("a.vtu")
    assert_array_equal(numbered.regions["7"], left)
    assert_array_equal(numbered.boundaries["7"], wall)
    fem.Dataset(np.eye(2), np.ones((2, 20)), None, fem.FESpace(named)).save("data.npz")
    stored = fem.Dataset.load("data.npz").output_space.mesh
    assert_array_equal(fem.shapes.group(stored, stored.regions, "7"), left)
    fem.Mesh(grid.points, grid.cells, regions={"steel": left, "part": [0, 11]}).write("b.msh")
    for mesh in (named, stored, again := fem.Mesh.read("b.msh")):
        assert_array_equal(mesh.regions["steel"], left)
    assert again.regions["part"].tolist() == [0, 11]
    sheet = fem.Mesh(np.c_[grid.points, grid.points[:, 0]], grid.cells, cell_type="quad", regions={"steel": left})
    assert sheet.cell_measures[sheet.regions["steel"]].sum() == pytest.approx(sheet.measure / 2)
    with pytest.raises(ValueError, match="indices of cells"):
        fem.Mesh(grid.points, grid.cells, regions={"steel": [12]})


def test_regions_that_move_on_one_mesh_are_shapes_or_are_warned_of():
    grid = fem.Mesh.grid(4, 4)
    for k in range(3):
        save(f"{k}.vtu", grid, {"u": grid.points[:, 0]}, {"MaterialIDs": (np.arange(18) <= k).astype(int)})
    for data in (read(None, None, "*.vtu:u"), read("*.vtu", np.eye(3), "*.vtu:u")):
        assert not data.same_cells and data.meshes[2].regions["1"].tolist() == [0, 1, 2]
    with pytest.warns(UserWarning, match="regions differ"):
        assert read(None, np.eye(3), "*.vtu:u").meshes is None
    assert read(None, "*.vtu:MaterialIDs", "*.vtu:u").meshes is None
    with pytest.raises(ValueError, match="nothing to learn from"):  # an output is not its own input
        read(None, None, "*.vtu:MaterialIDs")
