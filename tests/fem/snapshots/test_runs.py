"""Runs in time, from arrays and from patterns of series."""

import tracemalloc
from pathlib import Path

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import fem

TIMES = np.linspace(0, 2.2, 12)


def growing(steady, times=TIMES):
    return np.einsum("t,r...->rt...", 1 + times, steady)


def series(case, times, suffix=".pvd"):
    """`runs/case_K/result.pvd`, in which T is `(1 + t) u`."""
    cells = [("triangle", case.mesh.cells)]
    for run, own in enumerate(times):
        (folder := Path(f"runs/case_{run}")).mkdir(parents=True)
        if suffix == ".xdmf":
            with meshio.xdmf.TimeSeriesWriter(folder / "result.xdmf", data_format="XML") as writer:
                writer.write_points_cells(case.points3, cells)
                for t in own:
                    writer.write_data(t, {"T": (1 + t) * case.u[run]})
            continue
        for k, t in enumerate(own):
            meshio.write(folder / f"{k}.vtu", meshio.Mesh(case.points3, cells, {"T": (1 + t) * case.u[run]}))
        items = "".join(f'<DataSet timestep="{t}" file="{k}.vtu"/>' for k, t in enumerate(own))
        (folder / "result.pvd").write_text(f"<VTKFile><Collection>{items}</Collection></VTKFile>")


@pytest.mark.parametrize("times", [TIMES, "a.npz:t", "t.npy", "row.csv", "column.csv", "two.csv:time", "t.mat"])
def test_arrays_with_times(case, times):
    u, v, force = growing(case.u).astype(np.float32), growing(case.vector), growing(case.mu[:, 0])
    np.savez("a.npz", u=u, v=v, force=force, peak=case.mu[:, 1], last=case.u, t=TIMES, load=2 * force)
    np.save("t.npy", TIMES)
    np.savetxt("row.csv", TIMES[None], delimiter=",")
    np.savetxt("column.csv", TIMES, header="t", comments="")
    np.savetxt("two.csv", np.c_[np.arange(12), TIMES], delimiter=",", header="step,time", comments="")
    savemat("t.mat", {"t": TIMES})
    outputs = [f"a.npz:{name}" for name in ("u", "v", "force", "peak", "last")]
    data = fem.Dataset.read(case.mesh, [case.mu, "a.npz:load", "a.npz:last"], outputs, times=times)
    assert_allclose(data.times, TIMES)
    assert [part.loads for part in data.input_parts] == [0, 1, 0]
    assert_array_equal(data.inputs, np.hstack([case.mu, 2 * force, case.u]))
    assert data.outputs["u"].dtype == np.float32
    for name, values in (("u", u), ("v", v.reshape(7, 12, -1)), ("force", force[..., None]), ("last", case.u)):
        assert_array_equal(data.outputs[name], values)
    assert_array_equal(data.outputs["peak"], case.mu[:, 1:2])


def test_runs_in_another_dof_order_and_of_different_lengths(case):
    times, u = np.tile(TIMES, (7, 1)), growing(case.u)
    times[2, 9:] = u[2, 9:] = np.nan
    read = dict(inputs=case.mu, outputs=u[:, :, case.order], dof_coordinates=case.mesh.points[case.order])
    data = fem.Dataset.read(case.mesh, **read, times=times)
    assert_array_equal(data.times, times)
    assert_array_equal(data.outputs[~np.isnan(times)], u[~np.isnan(times)])
    with pytest.raises(ValueError, match=r"Run 2 .* has 9 steps, but 12 times"):
        fem.Dataset.read(case.mesh, **read, times=TIMES)
    with pytest.raises(ValueError, match="look like noise"):
        fem.Dataset.read(case.mesh, case.mu, read["outputs"], times=times)


def test_each_run_gets_the_times_with_its_label(case):
    for run in range(7):
        np.save(f"run{run}.npy", growing(case.u)[run, :3])
    Path("t.csv").write_text("run,t0,t1,t2\n" + "".join(f"{k},0,{k + 1},{k + 9}\n" for k in range(6, -1, -1)))
    Path("d.csv").write_text("run,a\n" + "".join(f"{k},{case.mu[k, 0]}\n" for k in range(7)))
    data = fem.Dataset.read(case.mesh, "d.csv", "run*.npy", times="t.csv")
    assert_array_equal(data.times[:, 1], np.arange(7) + 1)
    assert_array_equal(data.outputs, growing(case.u)[:, :3])


def test_mistakes_with_the_axis_of_steps(case):
    for values in (growing(case.u), growing(case.vector)):
        for times in (None, TIMES[:-1]):
            with pytest.raises(ValueError, match="7 runs of 12 steps: give that many times"):
                fem.Dataset.read(case.mesh, case.mu, values, times=times)
    with pytest.warns(UserWarning, match="5 components. If those are the steps"):
        assert fem.Dataset.read(case.mesh, case.mu, growing(case.u)[:, :5]).output_space.components == 5
    with pytest.raises(ValueError, match="For numbers in time"):
        fem.Dataset.read(None, case.mu, growing(case.mu[:, 0]))
    with pytest.raises(ValueError, match="leave the times out"):
        fem.Dataset.read(case.mesh, case.mu, case.u, times=TIMES)
    with pytest.raises(ValueError, match="which are no field on the mesh"):
        fem.Dataset.read(case.mesh, growing(case.u)[..., :-3], growing(case.u), times=TIMES)
    with pytest.raises(ValueError, match="or a row for each run"):
        fem.Dataset.read(case.mesh, case.mu, growing(case.u), times=np.tile(TIMES, (6, 1)))
    broken = growing(case.u)
    broken[3, 5, 17] = np.nan
    with pytest.raises(ValueError, match="sample 3, step 5, node 17"):
        fem.Dataset.read(case.mesh, case.mu, broken, times=TIMES)


def test_parameters_as_many_as_the_steps_are_no_load_history(case):
    np.savetxt("d.csv", case.mu, delimiter=",", header="E,nu,rho", comments="")
    u, times = growing(case.u, TIMES[:3]), TIMES[:3]
    for inputs, parameters, loads in (("d.csv", None, 0), (case.mu, True, 0), (case.mu, None, 1)):
        data = fem.Dataset.read(case.mesh, inputs, u, times=times, parameters=parameters)
        assert data.input_parts[0].loads == loads
        assert_array_equal(data.outputs, u)


@pytest.mark.parametrize("suffix", [".pvd", ".xdmf"])
def test_a_pattern_of_series_gives_runs_with_their_own_times(case, suffix):
    times = [np.arange(3 + run % 2) * (0.5 + run / 8) for run in range(5)]
    series(case, times, suffix)
    rows = "".join(f"case_{run},{case.mu[run, 0]},{run / 4}\n" for run in (3, 0, 4, 1, 2))
    Path("d.csv").write_text("folder,a,drag\n" + rows)
    pattern = f"runs/*/result{suffix}:T"
    data = fem.Dataset.read(None, ["d.csv:a", f"{pattern}@first"], [pattern, "d.csv:drag"])
    assert_allclose(data.inputs, np.c_[case.mu[:5, 0], case.u[:5]])
    assert_array_equal(data.outputs["drag"][:, 0], np.arange(5) / 4)
    for run, own in enumerate(times):
        assert_array_equal(data.times[run], np.r_[own, np.nan][:4])
        assert_allclose(data.outputs["T"][run, : len(own)], growing(case.u, own)[run])
    with pytest.raises(ValueError, match="NAME@first"):
        fem.Dataset.read(None, ["d.csv:a", pattern], pattern)
    with pytest.raises(ValueError, match="Each series is a run"):
        fem.Dataset.read(None, case.mu[:4], pattern)


def test_series_stay_flat_if_each_step_has_inputs(case):
    series(case, [TIMES[:3]] * 2)
    flat = fem.Dataset.read(None, case.mu[:6], "runs/*/result.pvd:T")
    assert flat.times is None
    assert_allclose(flat.outputs, growing(case.u[:2], TIMES[:3]).reshape(6, -1))
    assert fem.Dataset.read(None, case.mu[:3], "runs/case_0/result.pvd:T").times is None
    assert_array_equal(fem.Dataset.read(None, case.mu[:2], "runs/*/result.pvd:T", times=[1, 5, 6]).times, [1, 5, 6])


def test_a_run_that_stopped_at_once_is_named(case):
    series(case, [TIMES[:3], TIMES[:1], TIMES[:3]])
    with pytest.raises(ValueError, match=r"'case_1/result\.pvd'.*two or more"):
        fem.Dataset.read(None, case.mu[:3], "runs/*/result.pvd:T")


@pytest.mark.parametrize("ragged", [False, True])
def test_reading_runs_holds_about_two_copies(ragged):
    mesh, times = fem.Mesh.grid(30, 30), np.tile(np.arange(100.0), (100, 1))
    u = growing(np.linspace(1, 2, 100)[:, None] * mesh.points[:, 0], times[0]).astype(np.float32)
    if ragged:
        times[3, 50:] = u[3, 50:] = np.nan
    np.savez("a.npz", u=u)
    tracemalloc.start()
    data = fem.Dataset.read(mesh, np.arange(100.0), "a.npz:u", times=times)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert data.outputs.dtype == np.float32 and peak < 2.4 * u.nbytes
