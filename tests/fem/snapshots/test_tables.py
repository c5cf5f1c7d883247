"""What the columns of users' tables mean."""

from pathlib import Path

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fem

read = fem.Dataset.read
pytestmark = pytest.mark.filterwarnings("error")


def write(name, header, *columns, delimiter=","):
    rows = zip(*(np.asarray(c).tolist() for block in columns for c in np.column_stack([block]).T), strict=True)
    lines = [*header, *(delimiter.join(map(str, row)) for row in rows)]
    Path(name).write_text("\n".join(lines) + "\n")
    return name


def names(pattern, count):
    return ",".join(pattern.format(i) for i in range(count))


def test_pandas_tables(case):
    for header, index in (("," + names("{}", 108), [range(7)]), (names("{}", 108), [])):
        mu = write("mu.csv", [",a,b,c"], range(7), case.mu)
        data = read(case.mesh, mu, write("u.csv", [header], *index, case.u))
        assert_array_equal(data.outputs, case.u)
        assert_array_equal(data.inputs, case.mu)
        assert data.parameter_names == ("a", "b", "c")
    transposed = write("u.csv", ["," + names("run{}", 7)], range(108), case.u.T)
    assert_array_equal(read(case.mesh, case.mu, transposed).outputs, case.u)


@pytest.mark.parametrize("header", [["Node ID," + names("case {}", 7)], []])
def test_rows_are_sorted_by_node_number(case, header):
    file = write("u.csv", header, case.order + 1, case.u.T[case.order])
    assert_array_equal(read(case.mesh, case.mu, file).outputs, case.u)


def test_columns_are_sorted_by_node_number(case):
    order = sorted(range(108), key=str)
    file = write("u.csv", [",".join(f"n{i}" for i in order)], case.u[:, order])
    assert_array_equal(read(case.mesh, case.mu, file).outputs, case.u)


def test_a_counter_without_a_header(case):
    assert_array_equal(read(case.mesh, case.mu, write("u.txt", [], range(1, 8), case.u)).outputs, case.u)


@pytest.mark.parametrize("delimiter", ["   ", ","])
def test_comsol_spreadsheets(case, delimiter):
    titles = [f"{name} (m/s) @ k={k}, q=1.5" for k in range(7) for name in "uv"]
    header = ["% Model: a.mph", "% Nodes: 108", "% Length unit: m", f"% x{delimiter}y{delimiter}"]
    header[-1] += (delimiter.strip() or " ").join(titles)
    values = case.vector.swapaxes(0, 1).reshape(108, -1)
    file = write("a.txt", header, case.mesh.points[case.order].round(5), values[case.order], delimiter=delimiter)
    data = read(case.mesh, f"{file}:u", f"{file}:u,v")
    assert_array_equal(data.inputs, case.u)
    assert_array_equal(data.outputs, case.vector.reshape(7, -1))
    with pytest.raises(ValueError, match=r"\['u', 'v'\], and none was named"):
        read(case.mesh, case.mu, file)
    with pytest.raises(ValueError, match="do not lie on the mesh"):
        read(fem.Mesh.grid(12, 9), f"{file}:u", case.u)


def test_coordinates_without_a_header(case):
    file = write("u.dat", [], case.points3[case.order], case.u.T[case.order], delimiter=" ")
    assert_array_equal(read(case.mesh, case.mu, file).outputs, case.u)


def test_parameters_may_be_called_x_and_y(case):
    data = read(case.mesh, write("p.csv", ["x,y,radius"], case.mu), case.u)
    assert_array_equal(data.inputs, case.mu)


def test_samples_below_one_another(case):
    runs, nodes = np.divmod(np.arange(7 * 108), 108)
    file = write("u.csv", ["run,node,T"], runs, case.order[nodes], case.u[runs, case.order[nodes]])
    assert_array_equal(read(case.mesh, case.mu, file).outputs, case.u)


def test_paraview_tables_in_a_folder_pair_with_a_shuffled_table(case):
    Path("runs").mkdir()
    header = ['"U:0","U:1","U:2","p","Points:0","Points:1","Points:2"']
    for k in range(7):
        order = np.random.default_rng(k).permutation(108)
        columns = case.vector[k], np.zeros(108), case.u[k], case.points3
        write(f"runs/step_{3 * k}.csv", header, *(column[order] for column in columns))
    rows = np.array([3, 0, 6, 5, 1, 2, 4])
    table = write("p.csv", ["run,a,b,c"], 3 * rows, case.mu[rows])
    data = read(case.mesh, table, "runs:U")
    assert_array_equal(data.inputs, case.mu)
    assert_array_equal(data.outputs, case.vector.reshape(7, -1))
    with pytest.raises(ValueError, match=r"do not pair up: '19' and 'step_18.csv'"):
        read(case.mesh, write("p.csv", ["run,a,b,c"], 3 * rows + (rows == 6), case.mu[rows]), "runs:U")


def test_text_columns_and_missing_values(case):
    file = write("p.csv", ["a,material,b"], case.mu[:, 0], list("abcdefg"), case.mu[:, 1])
    with pytest.raises(ValueError, match=r"'material' holds text.*p.csv:A,B"):
        read(case.mesh, file, case.u)
    assert_array_equal(read(case.mesh, "p.csv:b,a", case.u).inputs, case.mu[:, [1, 0]])
    file = write("p.csv", ["a,b"], case.mu[:, 0], ["1", "2", "", "4", "5", "6", "7"])
    with pytest.raises(ValueError, match="NaN at sample 2, parameter 'b'"):
        read(case.mesh, file, case.u)


def test_labels_and_remarks_may_stand_anywhere(case):
    file = write("p.csv", ["a,Notes,case"], case.mu[:, 0], ["", "checked", *[""] * 5], range(7, 0, -1))
    with pytest.warns(UserWarning, match="paired as they stand"):
        assert_array_equal(read(case.mesh, file, case.u).inputs, case.mu[:, :1])


def test_workbooks(case):
    book = openpyxl.Workbook()
    book.active.title = "design"
    for row in (["Sweep of March"], [], [None, "case", "a", "b", "c"]):
        book.active.append(row)
    for k, row in enumerate(case.mu.tolist()):
        book.active.append([None, f"run {k}", str(row[0]).replace(".", ","), *row[1:]])
    fields = book.create_sheet("fields")
    for row in case.u.T.tolist():
        fields.append(row)
    book.create_sheet("read me").append(["Sweep of March"])
    book.save("a.xlsx")
    data = read(case.mesh, "a.xlsx:design", "a.xlsx:fields")
    assert_allclose(data.inputs, case.mu)
    assert_allclose(data.outputs, case.u)
    assert read(case.mesh, "a.xlsx:design:c,a", case.u).parameter_names == ("c", "a")
    with pytest.raises(ValueError, match=r"sheets \['design', 'fields'\]"):
        read(case.mesh, "a.xlsx", case.u)
