"""Campaigns in which some runs are missing, broken, NaN or ended early."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fem
from fem.dataset import roster_of
from tests.fem.snapshots.test_runs import TIMES, growing, series

read = fem.Dataset.read


def design(case, order=range(7)):
    rows = "".join(f"case_{k},{case.mu[k, 0]},{case.mu[k, 1]}\n" for k in order)
    Path("design.csv").write_text("run,a,b\n" + rows)
    return "design.csv"


def write_run(case, k, suffix, values, name=None):
    Path("runs").mkdir(exist_ok=True)
    path = Path("runs", (name or f"case_{k}") + suffix)
    if suffix == ".vtu":
        meshio.write(path, meshio.Mesh(case.points3, [("triangle", case.mesh.cells)], {"u": values}))
    elif suffix == ".csv":
        np.savetxt(path, np.c_[case.mesh.points, values], delimiter=",", header="x,y,u", comments="")
    else:
        np.save(path, values)
    return path


def cut(path):
    """Keep half of the file, and of a table whole lines."""
    half = path.read_bytes()[: path.stat().st_size // 2]
    path.write_bytes(half.rpartition(b"\n")[0] if path.suffix == ".csv" else half)


def skipping(*arguments, **options):
    with pytest.warns(UserWarning) as caught:
        data = read(*arguments, **options, skip_failed=True)
    said = " ".join(str(warning.message) for warning in caught)
    assert all(repr(run.label) in said for run in data.failed)
    return data


def causes(data):
    return {run.label: run.cause for run in data.failed}


@pytest.mark.filterwarnings("ignore:runs has points but no cells")
@pytest.mark.parametrize(("suffix", "has_mesh"), [(".vtu", False), (".npy", True), (".csv", True), (".csv", False)])
def test_all_faults_of_a_file_a_run_are_told_at_once(case, suffix, has_mesh):
    files = [write_run(case, k, suffix, case.u[k] * (np.nan if k == 5 else 1)) for k in range(7)]
    cut(files[0])
    files[2].unlink()
    files[3].write_bytes(b"")
    arguments = case.mesh if has_mesh else None, design(case, (6, 2, 0, 1, 5, 4, 3)), "runs"
    with pytest.raises(ValueError, match=r"4 of the 7 runs failed.*skip_failed=True") as caught:
        read(*arguments)
    assert all(f"'case_{k}'" in str(caught.value) for k in (0, 2, 3, 5))

    data = skipping(*arguments)
    first = "cut short" if suffix == ".csv" else "unreadable"
    assert causes(data) == {"case_0": first, "case_2": "missing", "case_3": "unreadable", "case_5": "not finite"}
    assert data.labels == ("case_1", "case_4", "case_6")
    assert_array_equal(data.inputs, case.mu[[1, 4, 6], :2])
    assert_allclose(data.outputs, case.at(data.output_space.mesh.points)[[1, 4, 6]])
    assert_array_equal(roster_of(data).rows, [3, 5, 0])  # those of the table
    for run in data.failed:
        assert_array_equal(run.parameters, case.mu[int(run.label[-1]), :2])


@pytest.mark.parametrize("names", ["from 0", "from 1", "values"])
def test_a_missing_run_is_found_without_a_column_of_names(case, names):
    np.savetxt("design.csv", case.mu[:, :2], delimiter=",", header="a,b", comments="")
    for k in (0, 1, 2, 4, 5, 6):
        name = {"from 0": f"u{k}", "from 1": f"u{k + 1}", "values": f"a{case.mu[k, 0]:.4f}"}[names]
        write_run(case, k, ".npy", case.u[k], name)
    data = skipping(case.mesh, "design.csv", "runs")
    rows = roster_of(data).rows
    assert [run.row for run in data.failed] == [3] and sorted(rows) == [0, 1, 2, 4, 5, 6]
    assert_array_equal(data.inputs, case.mu[rows, :2])
    assert_array_equal(data.outputs, case.u[rows])


def test_numbers_that_may_count_from_0_or_from_1_are_not_guessed(case):
    for k in range(1, 7):
        write_run(case, k, ".npy", case.u[k])
    with pytest.raises(ValueError, match=r"7 samples and the outputs in runs 6"):
        read(case.mesh, case.mu, "runs", skip_failed=True)


def test_a_fault_of_every_run_is_not_skipped(case):
    u = case.u.copy()
    u[:, 4] = np.nan
    with pytest.raises(ValueError, match=r"sample 0, node 4.*None of the 7"):
        read(case.mesh, case.mu, u, skip_failed=True)
    for k in range(7):
        write_run(case, k, ".vtu", case.u[k])
    with pytest.raises(ValueError, match=r"^Cannot read runs.case_0"):
        read(None, case.mu, "runs:p", skip_failed=True)


@given(st.sets(st.integers(0, 59), min_size=1, max_size=40))
def test_every_run_of_nan_is_named_and_the_rest_keep_their_names(bad):
    inputs = np.random.default_rng(0).random((60, 2))
    outputs = inputs.sum(axis=1)
    outputs[list(bad)] = np.inf
    data = skipping(None, inputs, outputs)
    kept = [k for k in range(60) if k not in bad]
    assert [run.row for run in data.failed] == sorted(bad)
    assert_array_equal(data.inputs, inputs[kept])
    part = data.take([-1, 0])
    assert part.labels == (str(kept[-1]), str(kept[0])) and part.failed == data.failed


def test_a_diverged_run_does_not_decide_the_order_of_components(case):
    blocked = case.vector.swapaxes(1, 2).reshape(7, -1)
    blocked[1] = 1e9 * np.random.default_rng(0).random(blocked.shape[1])
    kept = [0, 2, 3, 4, 5, 6]
    many = np.r_[kept * 8, 1]
    assert_array_equal(read(case.mesh, case.mu[many], blocked[many]).outputs[0], case.vector[0].ravel())


def test_series_that_stop(case):
    series(case, [TIMES[: {1: 1, 4: 3}.get(run, 4)] for run in range(7)])
    Path("runs/case_0/2.vtu").unlink()
    Path("runs/case_6/result.pvd").unlink()
    data = skipping(None, design(case), "runs/*/result.pvd:T")
    assert causes(data) == {"case_0": "unreadable", "case_1": "cut short", "case_4": "ended early", "case_6": "missing"}
    assert_array_equal(data.times, TIMES[:4])
    assert_allclose(data.outputs, growing(case.u, TIMES[:4])[[2, 3, 5]])


def test_a_run_that_ended_early_stays_unless_it_is_skipped(case):
    times, u = np.tile(TIMES, (7, 1)), growing(case.u)
    times[2, 9:] = u[2, 9:] = np.nan
    with pytest.warns(UserWarning, match=r"'case_2' \(ended early\): It ends at time 1.6, and the rest reach 2.2"):
        assert len(read(case.mesh, design(case), u, times=times)) == 7
    assert causes(skipping(case.mesh, design(case), u, times=times)) == {"case_2": "ended early"}
    assert causes(skipping(case.mesh, design(case), u, times=TIMES)) == {"case_2": "cut short"}


@pytest.mark.filterwarnings("error")
def test_runs_that_all_differ_in_length_did_not_end_early(case):
    times = np.where(np.arange(12) < 5 + np.arange(7)[:, None], TIMES, np.nan)
    assert len(read(case.mesh, case.mu, growing(case.u), times=times, skip_failed=True)) == 7


def test_arrays_of_steps_with_their_own_times(case):
    for k in (0, 1, 2, 3, 5, 6):
        write_run(case, k, ".npy", growing(case.u)[k, : 5 if k == 1 else 12])
    times = TIMES * (1 + np.arange(7)[:, None] / 1000)
    data = skipping(case.mesh, design(case), "runs", times=times)
    assert causes(data) == {"case_1": "cut short", "case_4": "missing"}
    assert_array_equal(data.times, times[[0, 2, 3, 5, 6]])


@pytest.mark.parametrize("mesh", [None, "runs/*.vtu", "meshes/*.vtu"])
def test_shapes(case, mesh):
    Path("runs").mkdir()
    Path("meshes").mkdir()
    grids = [fem.Mesh.grid(4 + k, 4) for k in range(7)]
    for k, grid in enumerate(grids):
        points, cells = np.pad(grid.points, ((0, 0), (0, 1))), [("triangle", grid.cells)]
        u = grid.points[:, 0] + (np.nan if k == 4 else k)
        meshio.write(f"runs/case_{k}.vtu", meshio.Mesh(points, cells, {"u": u}))
        meshio.write(f"meshes/case_{k}.vtu", meshio.Mesh(points, cells))
    cut(Path("runs/case_0.vtu"))
    Path("runs/case_2.vtu").unlink()
    data = skipping(mesh, design(case), "runs/*.vtu:u")
    assert causes(data) == {"case_0": "unreadable", "case_2": "missing", "case_4": "not finite"}
    assert_array_equal(data.inputs, case.mu[[1, 3, 5, 6], :2])
    for own, values, k in zip(data.meshes, data.outputs, (1, 3, 5, 6), strict=True):
        assert_array_equal(own.points, grids[k].points)
        assert_allclose(values, own.points[:, 0] + k)
