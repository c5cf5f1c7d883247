"""Series of result files whose meshes differ from run to run."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fem
from fem.formats import pvd
from fem.read_inputs import read_inputs
from fem.snapshots.own_meshes import given_meshes
from tests.fem.ellipses import ellipse, save

read = fem.Dataset.read
TIMES = np.array([0, 0.5, 1.5, 2])
SERIES = "runs/*/result.pvd"


@pytest.fixture(autouse=True)
def no_warnings():
    with warnings.catch_warnings(action="error"):
        yield


def shapes(remeshed):
    return [ellipse(1 + k / 5, 1, seed=k) if remeshed else ellipse(1 + k / 5, 1) for k in range(4)]


def temperature(k, mesh, times=TIMES):
    """The field of run `k`, as `(steps, vertices)`."""
    return mesh.points[:, 0] + (k + 1) * times[:, None]


def save_series(k, steps, times=TIMES):
    """Write run `k` from a mesh and its named fields for each step."""
    Path("runs").mkdir(exist_ok=True)
    files = [Path(f"runs/{k}/step{step}.vtu") for step in range(len(times))]
    for file, (mesh, fields) in zip(files, steps, strict=True):
        save(file, mesh, fields)
    pvd.write(Path(f"runs/{k}/result.pvd"), times, files, False)


def save_runs(meshes, lengths=(4, 4, 4, 4)):
    for k, (mesh, length) in enumerate(zip(meshes, lengths, strict=True)):
        states = temperature(k, mesh)[:length]
        save_series(k, [(mesh, {"T": state, "f": mesh.points[:, 1]}) for state in states], TIMES[:length])
    Path("design.csv").write_text("run,rate,peak\n" + "".join(f"{k},{k + 1.5},{k + 7.5}\n" for k in (2, 0, 3, 1)))


@pytest.mark.parametrize("remeshed", [False, True])
def test_each_run_keeps_its_mesh_and_its_row_of_the_table(remeshed):
    save_runs(meshes := shapes(remeshed))
    data = read(None, [f"{SERIES}:f@first", "design.csv:rate"], [f"{SERIES}:T", "design.csv:peak"])
    assert_array_equal(data.times, TIMES)
    assert data.same_cells == (not remeshed)
    for k, mesh in enumerate(meshes):
        assert_array_equal(data.meshes[k].points, mesh.points)
        assert_allclose(data.inputs[k], [*mesh.points[:, 1], k + 1.5])
        assert_allclose(data.outputs["T"][k], temperature(k, mesh))
        assert_allclose(data.outputs["peak"][k], [k + 7.5])


def test_the_shape_may_be_the_only_input_and_runs_may_end_early():
    lengths = (4, 2, 3, 4)
    save_runs(meshes := shapes(True), lengths)
    with pytest.warns(UserWarning, match=r"'1/result.pvd' \(ended early\)"):
        data = read(None, None, f"{SERIES}:T")
    for k, (mesh, length) in enumerate(zip(meshes, lengths, strict=True)):
        assert_array_equal(data.times[k][:length], TIMES[:length])
        assert np.isnan(data.times[k][length:]).all()
        assert_allclose(data.outputs[k][:length], temperature(k, mesh)[:length])


def test_arrays_of_steps_on_a_pattern_of_meshes_with_a_load_history():
    meshes, loads = shapes(True), np.arange(32.0).reshape(4, 4, 2)
    for k, mesh in enumerate(meshes):
        mesh.write(f"meshes/part{k}.msh")
        np.save(f"T{k}.npy", temperature(k, mesh))
    data = read("meshes", loads, "T*.npy", times=TIMES)
    assert data.input_parts[0].loads == 2
    for k, mesh in enumerate(meshes):
        assert_allclose(data.outputs[k], temperature(k, mesh))
    assert_array_equal(read_inputs(data, [loads], meshes=given_meshes("meshes")).rows, loads.reshape(4, 8))


@pytest.mark.parametrize("first_time", [0, 1])
def test_points_that_only_follow_the_solution_are_one_mesh(first_time):
    grid, times = fem.Mesh.grid(6, 4), TIMES + first_time
    bend = 0.01 * np.c_[-grid.points.prod(axis=1), grid.points[:, 0] ** 2]
    for k in range(4):
        moves = [(k + 1) * time * bend for time in times]
        save_series(k, [(fem.Mesh(grid.points + u, grid.cells), {"u": u}) for u in moves], times)
    with pytest.warns(UserWarning, match="points have moved"):
        data = read(None, np.eye(4, 2), f"{SERIES}:u")
    assert data.meshes is None
    assert_allclose(data.output_space.mesh.points, grid.points, atol=1e-12)
    assert_allclose(data.outputs[3, -1], 4 * times[-1] * bend.ravel())
