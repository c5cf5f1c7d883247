"""Several outputs, and plain numbers."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fem

SHUFFLED = [4, 0, 6, 2, 5, 1, 3]


def table(name, header, *columns):
    np.savetxt(name, np.column_stack(columns), "%.12g", ",", header=header, comments="")


def results(case, names):
    for name, u, k in zip(names, case.u, case.at(case.centres), strict=True):
        meshio.write(name, meshio.Mesh(case.points3, [("triangle", case.mesh.cells)], {"u": u}, {"k": [k]}))


@pytest.mark.parametrize("by", ["labels", "values"])
def test_fields_and_numbers_are_paired_with_a_shuffled_table(case, by):
    a, drag, lift = case.mu[:, 0], case.u.sum(axis=1), case.u.max(axis=1)
    results(case, [f"job{i}.vtu" if by == "labels" else f"a_{a[i]}.vtu" for i in range(7)])
    columns = [np.arange(7)] * (by == "labels") + [a, drag, case.mu[:, 1], lift]
    table("d.csv", "run," * (by == "labels") + "a,drag,b,lift", *(column[SHUFFLED] for column in columns))
    with pytest.warns(UserWarning, match=r"\['drag', 'lift'\] of d.csv are outputs"):
        data = fem.Dataset.read(None, "d.csv", ["*.vtu:u", "*.vtu:k", "d.csv:drag,lift"])
    order = np.arange(7) if by == "labels" else np.argsort(a)
    assert data.parameter_names == ("a", "b")
    assert [space and space.degree for space in data.output_space.values()] == [1, 0, None, None]
    assert_allclose(data.inputs, case.mu[order, :2])
    expected = {"u": case.u, "k": case.at(case.centres), "drag": drag[:, None], "lift": lift[:, None]}
    assert list(data.outputs) == list(expected)
    for name, values in expected.items():
        assert_allclose(data.outputs[name], values[order])


def test_numbers_without_labels_are_not_paired_with_a_table_that_was_reordered(case):
    results(case, [f"job{i}.vtu" for i in range(7)])
    table("d.csv", "run,a", SHUFFLED, case.mu[SHUFFLED, 0])
    np.save("drag.npy", case.mu[:, 1])
    with pytest.raises(ValueError, match="different orders"):
        fem.Dataset.read(None, "d.csv", ["*.vtu:u", "drag.npy"])


@pytest.mark.parametrize("with_mesh", [False, True])
def test_numbers_alone_need_no_mesh_and_x_and_y_stay_parameters(case, with_mesh):
    table("d.csv", "x,y,drag", case.mu)
    data = fem.Dataset.read(case.mesh if with_mesh else None, "d.csv:x,y", "d.csv:drag")
    assert data.output_space == {"drag": None} and data.parameter_names == ("x", "y")
    assert_allclose(np.hstack([data.inputs, data.outputs["drag"]]), case.mu)


def test_a_whole_table_of_outputs_loses_the_inputs(case):
    table("d.csv", "a,drag,lift", case.mu)
    with pytest.warns(UserWarning, match="are inputs"):
        data = fem.Dataset.read(None, "d.csv:a", "d.csv")
    assert list(data.outputs) == ["drag", "lift"]
    assert_allclose(data.outputs["lift"], case.mu[:, 2:])


def test_a_field_gives_numbers_on_its_own_mesh(case):
    results(case, [f"job{i}.vtu" for i in range(7)])
    table("peak.csv", "run,peak", SHUFFLED, case.u.max(axis=1)[SHUFFLED])
    data = fem.Dataset.read(None, "*.vtu:u", "peak.csv:peak")
    assert data.input_space.dim == 108
    assert_allclose(data.outputs["peak"][:, 0], data.inputs.max(axis=1))


def test_names(case):
    np.savez("a.npz", u=case.u, drag=case.mu[:, 0])
    assert_array_equal(fem.Dataset.read(case.mesh, case.mu, ["a.npz:u"]).outputs, case.u)
    assert list(fem.Dataset.read(case.mesh, case.mu, {"T": "a.npz:u"}).outputs) == ["T"]
    assert list(fem.Dataset.read(case.mesh, case.mu, {"T": case.u, "c": "a.npz:drag"}).outputs) == ["T", "c"]
    assert list(fem.Dataset.read(case.mesh, case.mu, ["a.npz:u", "a.npz:u"]).outputs) == ["u_0", "u_1"]


def test_a_field_of_another_mesh_does_not_become_numbers(case):
    np.savez("a.npz", u=case.u, other=case.u[:, :60], few=case.u[:, :5])
    for outputs in ("a.npz:other", "a.npz:few", ["a.npz:u", "a.npz:other"]):
        with pytest.raises(ValueError, match="but the mesh has 108 vertices"):
            fem.Dataset.read(case.mesh, case.mu, outputs)
    with pytest.raises(ValueError, match="neither a mesh nor coordinates"):
        fem.Dataset.read(None, case.mu, "a.npz:u")
    with pytest.warns(UserWarning, match="taken for 5 plain numbers"):
        assert fem.Dataset.read(case.mesh, case.mu, ["a.npz:u", "a.npz:few"]).output_space["few"] is None
    table("n.csv", "node,T", np.arange(7) + 1, case.mu[:, 0])
    with pytest.raises(ValueError, match="not those of the mesh"):
        fem.Dataset.read(case.mesh, case.mu, "n.csv:T")


def test_a_table_of_only_the_output_is_no_input(case):
    Path("d.csv").write_text("run,drag\n1,0.5\n2,0.7\n")
    with pytest.raises(ValueError, match="no column left"):
        fem.Dataset.read(None, "d.csv", "d.csv:drag")
