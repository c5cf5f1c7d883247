"""Components keep their names and their meaning from reading to writing. Complex values are two."""

from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import fem
from fem.formats.components import VTK_TENSOR, XDMF_TENSOR, symmetric_order
from fem.read_inputs import read_inputs
from fem.write_predictions import Destination
from tests.fem.snapshots.test_writing import open_with_vtk

pytestmark = pytest.mark.filterwarnings("error")
read = fem.Dataset.read


def write(data, name):
    (output,) = data.output_parts
    Destination(Path(name), [output], data.labels).write({output.name: output.values}, False)
    return name


def table(name, header, *columns):
    np.savetxt(name, np.column_stack(columns), delimiter=",", header=header, comments="")


def by_vtk(name, array):
    from vtkmodules.util.numpy_support import vtk_to_numpy

    return vtk_to_numpy(open_with_vtk(name).GetPointData().GetArray(array))


@settings(derandomize=True, max_examples=25)
@given(st.permutations(["11", "22", "33", "21", "23", "31"]), st.sampled_from([VTK_TENSOR, XDMF_TENSOR]))
def test_a_tensor_is_found_in_any_order(indices, wanted):
    matrix = np.array([[1, 2, 3], [2, 4, 5], [3, 5, 6]])
    values = np.array([matrix[int(i) - 1, int(j) - 1] for i, j in indices])
    order = symmetric_order([f"S.S{each}" for each in indices], wanted)
    assert values[order].tolist() == [matrix["XYZ".index(i), "XYZ".index(j)] for i, j in wanted]


def test_a_tensor_means_the_same_to_vtk_in_every_format(case):
    entries = [11, 22, 33, 12, 13, 23]  # Abaqus's order
    table("s.csv", "x,y," + ",".join(f"S{k}" for k in entries), case.mesh.points, np.tile(entries, (108, 1)))
    data = read(case.mesh, [1], "s.csv:S")
    assert data.output_parts[0].component_names == tuple(f"S{k}" for k in entries)
    assert_array_equal(by_vtk(write(data, "a.vtu"), "S"), [[11, 22, 33, 12, 23, 13]] * 108)
    assert_array_equal(by_vtk(write(data, "a.xdmf"), "S"), [[11, 12, 13, 12, 22, 23, 13, 23, 33]] * 108)
    assert open_with_vtk("a.vtu").GetPointData().GetArray("S").GetComponentName(4) == "S23"
    for name in ("a.vtu", "a.xdmf"):
        assert_array_equal(read(None, [1], f"{name}:S:S13").outputs, [[13] * 108])
    meshio.Mesh(case.points3, [("triangle", case.mesh.cells)], {"S": by_vtk("a.vtu", "S")}).write("bare.vtu")
    assert_array_equal(by_vtk(write(read(None, [1], "bare.vtu:S"), "b.xdmf"), "S"), by_vtk("a.xdmf", "S"))


@pytest.mark.parametrize("count", [4, 5, 6, 9])
def test_vtk_reads_any_number_of_components_from_xdmf(case, count):
    values = case.u[0][:, None] * np.arange(1, count + 1)
    name = write(read(case.mesh, [1], values[None]), "a.xdmf")
    assert_allclose(by_vtk(name, "outputs"), values)
    assert_allclose(read(None, [1], name).outputs, values.reshape(1, -1))


def test_names_and_complex_values_are_stored(fixtures):
    data = fem.Dataset.load(fixtures / "dataset_v5_components.npz")
    assert data.output_parts[0].component_names == ("real", "imaginary")
    assert_array_equal(np.load(write(data, "p.npy")), np.outer([1, 2j], np.arange(9) + 1j))
    data.save("again.npz")
    assert fem.Dataset.load("again.npz").output_parts[0].component_names == ("real", "imaginary")


def test_numbered_components_are_no_samples(case):
    vector = case.vector[0]
    rows = [f"{k:10}{a:25.16E}{b:25.16E}" for k, (a, b) in enumerate(vector, 1)]
    Path("u.rpt").write_text("\n".join(["  Node Label   U.U1   U.U2", "   @Loc 1   @Loc 1", *rows]))
    Path("s.rpt").write_text("\n".join(["  Node Label   S.S11   S.S11", "   @Loc 1   @Loc 2", *rows]))
    arrays = {"Re_E1": vector[:, 0], "Re_E2": vector[:, 1]}
    meshio.Mesh(case.points3, [("triangle", case.mesh.cells)], arrays).write("e.vtu")
    for spec in ("u.rpt", "u.rpt:U", "u.r*:U", "s.rpt:S.S11", "s.r*:S11", "e.vtu:Re_E", "e.v*:Re_E"):
        assert_allclose(read(case.mesh, [1], spec).outputs, [vector.ravel()], err_msg=spec)
    assert_allclose(read(case.mesh, [1], "s.rpt:S.S11:2").outputs, [vector[:, 1]])
    # A model of one component knows them for samples.
    assert_allclose(read_inputs(read(case.mesh, case.u, case.u), ["e.vtu"]).rows, vector.T)


@pytest.mark.parametrize("form", ["array", "columns.npy", "a.mat", "a.h5", "vector.npy"])
def test_complex_arrays_are_read_as_two_components_and_written_as_one(case, form):
    values = case.vector[..., 0] + 1j * case.vector[..., 1]
    if form == "vector.npy":
        values = np.stack([values, 1j * values], axis=2)
    np.save("columns.npy", values.T)
    np.save("vector.npy", values)
    savemat("a.mat", {"p": values})
    with h5py.File("a.h5", "w") as file:
        file["p"] = values
    data = read(case.mesh, case.mu, values if form == "array" else form)
    assert_allclose(data.outputs, values.view(float).reshape(7, -1))
    assert_allclose(np.load(write(data, "out.npy")), values)
    assert_allclose(read_inputs(read(case.mesh, values, case.u), [values]).rows, data.outputs)


def test_complex_text_and_numbers(case):
    values = case.u + 1j * case.u[::-1] * (case.mesh.points[:, 0] < 0.3)  # COMSOL prints most of these as real
    cells = [[f"{z.real:.17g}{z.imag:+.17e}i" if z.imag else f"{z.real:.17g}" for z in row] for row in values.T]
    rows = [" ".join([*map(str, point), *row]) for point, row in zip(case.mesh.points, cells, strict=True)]
    Path("p.txt").write_text("\n".join(["% x y " + " ".join(f"p (Pa) @ k={k}" for k in range(7)), *rows]))
    data = read(case.mesh, case.mu, "p.txt:p")
    assert_allclose(data.outputs, values.view(float))
    assert_allclose(read(case.mesh, case.mu, write(data, "out.csv")).outputs, data.outputs)
    assert_allclose(by_vtk(write(data, "out.xdmf"), "p"), values[0].view(float).reshape(-1, 2))
    Path("z.csv").write_text("Z\n" + "\n".join(f"{k}.5-2i" for k in range(7)))
    assert_array_equal(read(None, case.mu, "z.csv:Z").outputs["Z imaginary"], [[-2]] * 7)
