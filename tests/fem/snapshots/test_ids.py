"""Tables whose rows go by the numbers of the mesh's file. The truth is a function of the coordinates."""

import csv
from pathlib import Path

import meshio
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fem
from fem.read_inputs import read_inputs
from fem.snapshots.writing import write_field

read = fem.Dataset.read
pytestmark = pytest.mark.filterwarnings("error")


def part(points, cells, nodes, elements, kind="CPS3"):
    lines = ["*Node", *(f"{n}, {x!r}, {y!r}" for n, (x, y) in zip(nodes, points.tolist(), strict=True))]
    lines += [f"*Element, type={kind}"]
    return lines + [", ".join(map(str, [e, *nodes[cell]])) for e, cell in zip(elements, cells, strict=True)]


def deck(case, seed=0, span=900):
    rng = np.random.default_rng(seed)
    nodes, elements = (1 + rng.permutation(max(span, n))[:n] for n in (108, len(case.centres)))
    Path("m.inp").write_text("\n".join([*part(case.mesh.points, case.mesh.cells, nodes, elements), ""]))
    return nodes, elements


def runs(header, ids, values, seed=0):
    Path("runs").mkdir(exist_ok=True)
    for k, sample in enumerate(values):
        order = np.random.default_rng(seed + k).permutation(len(ids))
        rows = [f"{ids[i]},{','.join(map(str, np.atleast_1d(sample[i])))}" for i in order]
        Path(f"runs/r{k}.csv").write_text("\n".join([*header, *rows]))
    return "runs"


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=15)
@given(
    seed=st.integers(0, 999),
    span=st.sampled_from([0, 900, 10**5]),
    header=st.sampled_from([["Node,T"], ["NODE LABEL,T"], ["ID,T"], ["Element ID,T"], ["eid,T"], []]),
)
def test_numbers_in_any_order_with_any_gaps(case, seed, span, header):
    nodes, elements = deck(case, seed, span)
    on_cells = "".join(header).lower().startswith("e")
    ids, truth = (elements, case.at(case.centres)) if on_cells else (nodes, case.u)
    data = read("m.inp", case.mu, runs(header, ids, truth, seed))
    assert data.output_space.degree == (not on_cells)
    assert_allclose(data.outputs, case.at(data.output_space.nodes))


@pytest.mark.parametrize("name", ["Knoten", "Nodes", "GlobalNodeId", "Elements"])
def test_numbers_under_an_unknown_name(case, name):
    nodes, elements = deck(case)
    ids, truth = (elements, case.at(case.centres)) if name == "Elements" else (nodes, case.u)
    assert_allclose(read("m.inp", case.mu, runs([f"{name},T"], ids, truth) + ":T").outputs, truth)


def test_numbers_as_the_names_of_columns(case):
    nodes, _ = deck(case)
    np.savetxt("u.csv", case.u[:, case.order], delimiter=",", header=",".join(f"N{n}" for n in nodes[case.order]))
    assert_allclose(read("m.inp", case.mu, "u.csv").outputs, case.u)


def test_numbers_of_another_mesh_are_refused(case):
    nodes, _ = deck(case)
    with pytest.raises(ValueError, match=rf"lack node {nodes[5]} of the mesh"):
        read("m.inp", case.mu, runs(["node,T"], np.delete(nodes, 5), np.delete(case.u, 5, axis=1)))
    with pytest.raises(ValueError, match=r"list node \d+, which the mesh's file lacks"):
        read("m.inp", case.mu, runs(["node,T"], np.arange(1, 109), case.u))
    runs(["node,T"], nodes, case.u)
    runs(["node,T"], nodes + 1, case.u[:1])
    with pytest.raises(ValueError, match=r"numbers of .*r1\.csv are not those of"):
        read("m.inp", case.mu, "runs")
    with pytest.warns(UserWarning, match="taken in the mesh's order"):
        assert_allclose(read(case.mesh, case.mu, runs(["node,T"], 10 * np.arange(1, 109), case.u)).outputs, case.u)


def test_numbers_place_rows_whose_coordinates_are_in_other_units(case):
    nodes, _ = deck(case)
    rows = [np.column_stack([1000 * case.mesh.points, u]) for u in case.u]
    with pytest.warns(UserWarning, match="points have moved"):
        assert_allclose(read("m.inp", case.mu, runs(["node,x,y,T"], nodes, rows)).outputs, case.u)
    with pytest.raises(ValueError, match="do not lie on the mesh"):
        read("m.inp", case.mu, runs(["node,x,y,T"], nodes[case.order], rows))


def test_numbers_reach_the_predictions(case):
    nodes, elements = deck(case)
    read("m.inp", runs(["node,T"], nodes, case.u), "runs").save("known.npz")
    known = fem.Dataset.load("known.npz")
    assert_allclose(read_inputs(known, [runs(["node,T"], nodes, case.u, seed=9)]).rows, case.u)
    for suffix in (".csv", ".npy", ".vtu", ".xdmf"):
        write_field(Path(f"y{suffix}"), case.u, known.output_space, known.output_layout, "T", False, False)
        assert_allclose(read_inputs(known, [f"y{suffix}"]).rows, case.u)
    by_number = np.argsort(nodes)
    assert_array_equal(np.loadtxt("y.csv", delimiter=","), np.column_stack([nodes, case.u.T])[by_number])
    assert_array_equal(np.load("y.npy"), case.u[:, by_number])
    grid = meshio.read("y.vtu")
    assert_array_equal(grid.point_data["node_id"], nodes)
    assert_array_equal(grid.cell_data["element_id"][0], elements)
    assert_allclose(read("y.vtu", case.mu, "runs").outputs, case.u)


def test_parts_that_each_count_from_one(case):
    nodes, count = np.arange(1, 109), np.arange(1, len(case.centres) + 1)
    lines = ["*Part, name=P", *part(case.mesh.points, case.mesh.cells, nodes, count), "*End Part", "*Assembly"]
    for name, x in (("A-1", 0), ("B-1", 2)):
        lines += [f"*Instance, name={name}, part=P", f"{x}, 0, 0", "*End Instance"]
    Path("m.inp").write_text("\n".join([*lines, "*End Assembly", ""]))
    for k in range(7):
        lines = []
        for name, x in (("B-1", 2), ("A-1", 0)):
            lines += [f"Field Output reported at nodes for part: {name}", "", "   Node Label      NT11", "   @Loc 1"]
            lines += [
                f"{n:12} {t:20}" for n, t in zip(nodes, case.at(case.mesh.points + np.array([x, 0]))[k], strict=True)
            ]
            lines += ["  Minimum   0.5", "     At Node    1"]
        Path(f"r{k}.rpt").write_text("\n".join(lines))
    data = read("m.inp", case.mu, "*.rpt")
    assert_allclose(data.outputs, case.at(data.output_space.nodes))
    write_field(Path("y.csv"), data.outputs, data.output_space, data.output_layout, "T", False, False)
    row = list(csv.reader(Path("y.csv").read_text().splitlines()))[109]
    assert row[:2] == ["1", "B-1"]
    assert_allclose(np.array(row[2:], float), case.at(case.mesh.points[:1] + np.array([2, 0]))[:, 0])
    with pytest.raises(ValueError, match="no column `Part`"):
        read("m.inp", case.mu, runs(["node,T"], nodes, case.u))


def test_results_at_the_corners_of_second_order_elements():
    points = np.array([[0.5, 0], [0, 0], [1, 0], [0.5, 0.5], [0, 0.5], [0, 1]])
    nodes = np.array([9, 3, 7, 20, 11, 5])
    Path("m.inp").write_text("\n".join([*part(points, [[1, 2, 5, 0, 3, 4]], nodes, [1], "CPS6"), ""]))
    corners = np.array([1, 2, 5])
    data = read("m.inp", [1, 2], runs(["node,S"], nodes[corners], np.outer([1, 2], points[corners] @ [1, 3])))
    assert_allclose(data.outputs[1], data.output_space.nodes @ [2, 6])


def test_a_stored_mesh_keeps_its_numbers(fixtures):
    points, nodes = np.array([[0, 0], [2, 0], [2, 1], [0, 1.0]]), np.array([40, 7, 12, 9])
    Path("m.inp").write_text("\n".join([*part(points, [[0, 1, 2], [0, 2, 3]], nodes, [8, 3]), ""]))
    fem.Mesh.read("m.inp").write("m.npz")
    Path("u.csv").write_text("node,T\n7,20\n9,1\n12,21\n40,0\n")
    for path in ("m.npz", fixtures / "mesh_source_v2.npz"):
        with np.load(path) as arrays:
            assert arrays["mesh_version"] == 2
        data = read(path, [1], "u.csv")
        assert_array_equal(data.outputs[0], data.output_space.nodes @ [10, 1])
        assert data.output_space.mesh.source_ids.cells.tolist() == [8, 3]
