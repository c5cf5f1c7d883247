"""New inputs and written predictions. VTK itself opens the files that are meant for ParaView."""

import csv
from pathlib import Path

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

import fem
from fem.read_inputs import read_inputs
from fem.snapshots.writing import write_field

NAME = '=1+1;@<b a="&">σ'  # noqa: RUF001


def open_with_vtk(name, step=0):
    pytest.importorskip("vtkmodules")
    from vtkmodules.vtkIOXdmf2 import vtkXdmfReader
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    reader = vtkXMLUnstructuredGridReader() if name.endswith(".vtu") else vtkXdmfReader()
    reader.SetFileName(name)
    reader.UpdateInformation()
    reader.UpdateTimeStep(step)
    return reader.GetOutputDataObject(0)


def values(array):
    return np.array([array.GetTuple(i) for i in range(array.GetNumberOfTuples())])


@pytest.mark.parametrize(("suffix", "array"), [(".vtu", f"{NAME}_3"), (".xdmf", NAME)])
def test_vtk_opens_a_vector_field(case, suffix, array):
    space = fem.FESpace(case.mesh, 1, 2)
    write_field(Path(f"a{suffix}"), case.vector.reshape(7, -1), space, None, NAME, False, False)
    grid = open_with_vtk(f"a{suffix}", 3)
    assert grid.GetNumberOfCells() == len(case.mesh.cells)
    assert_allclose(values(grid.GetPoints().GetData()), case.points3)
    assert_allclose(values(grid.GetPointData().GetArray(array)), np.pad(case.vector[3], ((0, 0), (0, 1))))
    assert_array_equal(fem.Dataset.read(None, case.mu, f"a{suffix}").outputs, case.vector.reshape(7, -1))


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
def test_vtk_gets_the_users_own_points_and_cells(suffix):
    points = np.array([[0, 0], [9, 9], [1, 0], [1, 1], [0, 1], [2, 0], [1.5, 0], [1.5, 0.5], [1, 0.5]])
    blocks = [("quad", [[0, 2, 3, 4]]), ("triangle6", [[2, 5, 3, 6, 7, 8]])]
    meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), blocks).write("mesh.vtu")
    mesh = fem.Mesh.read("mesh.vtu")
    write_field(Path(f"u{suffix}"), (mesh.points @ [1, 2])[None], fem.FESpace(mesh), None, "u", True, False)
    grid = open_with_vtk(f"u{suffix}")
    assert [grid.GetCell(i).GetCellType() for i in range(grid.GetNumberOfCells())] == [9, 22]
    expected = np.where(np.arange(9) == 1, np.nan, points @ [1, 2])
    assert_allclose(values(grid.GetPointData().GetArray("u"))[:, 0], expected)
    cells = fem.FESpace(mesh, 0)
    write_field(Path(f"k{suffix}"), cells.nodes[None, :, 0], cells, None, "k", True, False)
    assert_allclose(values(open_with_vtk(f"k{suffix}").GetCellData().GetArray("k"))[:, 0], [0.5, 4 / 3])


def test_arrays_come_back_in_the_users_dof_order(case):
    given = case.u[:, case.order]
    fem.Dataset.read(case.mesh, given, given, dof_coordinates=case.mesh.points[case.order]).save("known.npz")
    known = fem.Dataset.load("known.npz")
    np.save("one.npy", given[2])
    np.savetxt("turned.txt", given.T)
    assert_array_equal(read_inputs(known, ["one.npy"]).rows, case.u[2:3])
    assert_array_equal(read_inputs(known, ["turned.txt"]).rows, case.u)
    assert_array_equal(read_inputs(known, ["known.npz:inputs"]).rows, case.u)
    np.savez("other.npz", x=case.u, points=case.mesh.points)
    assert_array_equal(read_inputs(known, ["other.npz:x"], None, "other.npz:points").rows, case.u)
    assert "dof order" in read_inputs(known, ["other.npz:x"]).fields[0].doubts[0].text
    for suffix in (".npy", ".csv", ".mat"):
        write_field(Path(f"y{suffix}"), case.u, known.output_space, known.output_layout, NAME, False, False)
        assert_array_equal(read_inputs(known, [f"y{suffix}"]).rows, case.u)
    assert_array_equal(np.load("y.npy"), given)
    assert_array_equal(np.loadtxt("y.csv", delimiter=",", encoding="utf-8"), given)
    assert_array_equal(loadmat("y.mat")["x_1_1___b_a______"], given)
    for delimiter in ",;":
        header = next(csv.reader(Path("y.csv").read_text("utf-8").splitlines(), delimiter=delimiter))
        assert not any(cell.startswith(("=", "@")) for cell in header)


def test_a_table_with_coordinates_comes_back_as_one(case):
    table = np.hstack([case.mesh.points, case.u.T])[case.order]
    np.savetxt("u.csv", table, delimiter=",", header="x,y," + ",".join(f"T @ k={k}" for k in range(7)), comments="% ")
    known = fem.Dataset.read(case.mesh, case.mu, "u.csv")
    write_field(Path("y.csv"), case.u, known.output_space, known.output_layout, known.output_name, False, False)
    assert_array_equal(np.loadtxt("y.csv", delimiter=","), table)
    again = fem.Dataset.read(case.mesh, case.mu, "y.csv")
    assert again.output_name == "T"
    assert_array_equal(again.outputs, case.u)


def test_new_parameters_are_matched_by_name(case):
    np.savetxt("p.csv", case.mu, delimiter=",", header="E [GPa],nu,rho", comments="")
    np.save("f.npy", case.u)
    known = fem.Dataset.read(case.mesh, ["f.npy", "p.csv"], case.u)
    np.save("f.npy", case.u[:1])
    expected = [[*case.u[0], 1, 2, 3]]
    for text in ("rho;E [GPa];nu\n3;1;2", "NU,e,rho\n2,1,3", "nu,note,rho,E [GPa]\n2,soft,3,1", "1 2 3", "1\n2\n3"):
        Path("p.csv").write_text(text)
        assert_array_equal(read_inputs(known, ["p.csv", "f.npy"]).rows, expected)
    for text, words in (("E [MPa],nu,rho\n1,2,3", r"named 'E \[GPa\]'"), ("1 2", "takes 3 parameters")):
        Path("p.csv").write_text(text)
        with pytest.raises(ValueError, match=words):
            read_inputs(known, ["f.npy", "p.csv"])
    with pytest.raises(ValueError, match=r"takes 2 inputs, \['f', 'p'\]"):
        read_inputs(known, ["f.npy"])
