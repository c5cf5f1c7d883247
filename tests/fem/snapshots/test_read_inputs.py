"""New inputs for a trained model: on several meshes, and the doubts that they keep."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import fem
from fem.read_inputs import read_inputs
from fem.snapshots.doubts import Code
from fem.snapshots.own_meshes import given_meshes
from tests.fem.ellipses import ellipse, save

FOLDERS = ["plain", "in_between", "points have moved", "7 values a sample", "none was named", "a. Export"]


@pytest.fixture
def meshes():
    """Three ellipses, each in a file with the field `f`, which is x plus the file's number."""
    meshes = [ellipse(1 + k / 5, 1, seed=k) for k in range(3)]
    for k, mesh in enumerate(meshes):
        save(f"new/part{k}.vtu", mesh, {"f": mesh.points[:, 0] + k})
    return meshes


def test_each_mesh_gets_its_field_and_its_row_of_the_table(meshes):
    Path("design.csv").write_text("file,a,b\npart2.vtu,2.5,7\npart0.vtu,0.5,5\npart1.vtu,1.5,6\n")
    known = fem.Dataset.read(None, ["new:f", "design.csv"], "new:f", allow_noise=True)
    new = read_inputs(known, ["new:f", "design.csv"], meshes=given_meshes("new"))
    assert list(new.labels) == ["part0.vtu", "part1.vtu", "part2.vtu"] and not new.single
    for k, mesh in enumerate(meshes):
        assert_array_equal(new.meshes[k].points, mesh.points)
        assert_allclose(new.rows[k], [*(mesh.points[:, 0] + k), k + 0.5, k + 5])
    shared = read_inputs(known, ["new:f", np.array([8.0, 9.0])], meshes=given_meshes("new"))
    assert [row[-2:].tolist() for row in shared.rows] == [[8, 9]] * 3


def test_a_shape_alone_has_an_empty_row(meshes):
    known = fem.Dataset.read(None, None, "new:f")
    assert read_inputs(known, [], meshes=given_meshes("new")).rows.shape == (3, 0)
    alone = read_inputs(known, [])
    assert alone.rows.shape == (1, 0) and alone.single and alone.meshes is None


def test_load_histories_go_with_meshes(meshes):
    loads = np.arange(24.0).reshape(3, 4, 2)
    known = fem.Dataset(loads, {"y": np.ones((3, 4, 1))}, None, {"y": None}, times=np.arange(4.0))
    listed = given_meshes("new")
    assert_array_equal(read_inputs(known, [loads], meshes=listed).rows, loads.reshape(3, 8))
    assert_array_equal(read_inputs(known, [loads[1]], meshes=listed).rows, [loads[1].ravel()] * 3)
    with pytest.raises(ValueError, match=r"load history of shape \(runs, 4, 2\)"):
        read_inputs(known, [loads[:, :3]], meshes=listed)


@pytest.mark.parametrize("folder", FOLDERS)
def test_the_name_of_a_folder_changes_no_doubt_and_no_error(folder):
    Path(folder).mkdir()
    grid = fem.Mesh.grid(6, 6)
    x, y = grid.points.T
    rows = np.arange(1.0, 4)[:, None] * (x + y)
    known = fem.Dataset(rows, rows, fem.FESpace(grid))

    savemat(f"{folder}/square.mat", {"f": rows.T.reshape(6, 6, 3)})
    (field,) = read_inputs(known, [f"{folder}/square.mat"]).fields
    assert [doubt.code for doubt in field.doubts] == [Code.OTHER]
    assert "flattened column by column" in field.doubts[0].text

    save(f"{folder}/far.vtu", fem.Mesh(grid.points + 5, grid.cells[1:]), {"f": x})
    with pytest.raises(ValueError, match="do not lie on the mesh: none of their"):
        read_inputs(known, [f"{folder}/far.vtu:f"])
    with pytest.raises(ValueError, match="do not lie on the mesh: none of their"):
        fem.Dataset.read(grid, np.ones((1, 2)), f"{folder}/far.vtu:f")

    np.savez(f"{folder}/both.npz", f=rows[:, ::-1], dof_coordinates=grid.points[::-1])
    assert_array_equal(read_inputs(known, [f"{folder}/both.npz:f"], None, f"{folder}/both.npz").rows, rows)
