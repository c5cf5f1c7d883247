"""Series whose times are a parameter, and sweeps whose settings hold a time."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fem
from fem.snapshots.writing import write_on_mesh

pytestmark = pytest.mark.filterwarnings("error")
read = fem.Dataset.read
K = np.array([2.5, 1.0, 3.5, 1.5, 3.0, 2.0, 7.0])


def design(*columns, header="k,q"):
    np.savetxt("design.csv", np.column_stack(columns), delimiter=",", header=header, comments="")
    return "design.csv"


def series(name, case, times, order=slice(None)):
    write_on_mesh(Path(name), [("u", case.u[order], fem.FESpace(case.mesh))], times[order].tolist(), True)
    return f"{name}:u"


def check_pairs(data, case):
    rows = [case.mu[:, 0].tolist().index(q) for q in data.inputs[:, 1]]
    assert_allclose(data.outputs, case.u[rows])


@pytest.mark.parametrize("name", ["u.pvd", "u.xdmf"])
@pytest.mark.parametrize("order", [np.arange(7), np.argsort(K), np.arange(7)[::-1]])
def test_steps_find_their_rows_by_their_times(case, name, order):
    check_pairs(read(None, design(K, case.mu[:, 0]), series(name, case, K, order)), case)


@pytest.mark.parametrize("name", ["u.pvd", "u.xdmf"])
def test_times_that_repeat_pair_only_as_they_are_listed(case, name):
    k = np.array([2.5, 1, 2.5, 1, 4, 1, 4])
    check_pairs(read(None, design(k, case.mu[:, 0]), series(name, case, k)), case)
    with pytest.raises(ValueError, match="two ways"):
        read(None, "design.csv", series(name, case, k, np.array([4, 0, 1, 2, 3, 5, 6])))


def test_times_that_settle_nothing_are_refused(case):
    with pytest.raises(ValueError, match="as the file lists its steps"):
        read(None, case.mu, series("u.pvd", case, K))
    with pytest.raises(ValueError, match="most of the times are in column 'k', but 7 is not"):
        read(None, design(K.clip(max=6), case.mu[:, 0]), series("u.xdmf", case, K, np.argsort(K)))


def test_two_series_pair_by_their_times(case):
    data = read(None, series("f.xdmf", case, K), series("u.pvd", case, K))
    assert_allclose(data.inputs, data.outputs)


@pytest.mark.parametrize("setting", ["t={t}, k={k}", "k={k} mm, Time={t} s"])
def test_a_sweep_in_time_gives_runs(case, setting):
    times = [0.0, 0.5, 2.0]
    names = [f"T (K) @ {setting.format(t=t, k=k)}" for k in K for t in times]
    runs = case.u[:, None] * np.array(times)[:, None]
    np.savetxt("T.txt", np.hstack([case.mesh.points, runs.reshape(21, -1).T]), header="x y " + " ".join(names))
    design(K[::-1], case.mu[::-1, 0])
    data = read(case.mesh, "design.csv", "T.txt:T")
    assert (data.times.tolist(), data.inputs[:, 0].tolist()) == (times, K.tolist())
    assert_allclose(data.outputs, runs)
    last = read(case.mesh, "design.csv", "T.txt:T@last")
    assert_allclose(last.inputs, data.inputs)
    assert_allclose(last.outputs, runs[:, -1])
    steps = read(case.mesh, design(K.repeat(3), np.tile(times, 7), header="k,t"), "T.txt:T")
    assert_allclose(steps.outputs, runs.reshape(21, -1))
