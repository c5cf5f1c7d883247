"""Solvers' text exports, and what else users' result files hold."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fem
from fem.snapshots import pipeline

read = fem.Dataset.read
pytestmark = pytest.mark.filterwarnings("error")


def abaqus(points, u):
    head = ["*" * 80, "Field Output Report, written Mon Mar  4 10:00:00 2024", "", "Source 1", "   Step: Step-1"]
    head += ["Field Output reported at nodes for part: A-1", "", "      Node Label     U.Magnitude            U.T"]
    rows = [f"{i:16}{abs(x):16.5E}{x:16.5E}" for i, x in enumerate(u, 1)]
    return [
        *head,
        f"{'@Loc 1':>32}{'@Loc 1':>16}",
        "-" * 48,
        *rows,
        "",
        "  Minimum  1.  2.",
        "   At Node  3  4",
        " Total 1. 2.",
    ]


def ansys(points, u):
    lines = [" PRINT U    NODAL SOLUTION PER NODE"]
    for i, x in enumerate(u):
        if not i % 37:
            lines += ["1", "  ***** POST1 NODAL LISTING *****", " 00000000   VERSION=LINUX x64  10:00:00  MAR 04, 2024"]
            lines += [
                "  LOAD STEP=     1  SUBSTEP=     1",
                "   TIME=    1.0000      LOAD CASE=   0",
                "",
                "    NODE      UX   T",
            ]
        lines.append(f"{i + 1:8}{-1.5:12.5E}{x:12.5E}")
    return [*lines, "", " MAXIMUM ABSOLUTE VALUES", " NODE         35    12", " VALUE     37.500  1.0"]


def rows(points, u, form):
    return [form.format(i=i + 1, x=x, y=y, u=value) for i, ((x, y), value) in enumerate(zip(points, u, strict=True))][
        ::-1
    ]


EXPORTS = {
    ".rpt": abaqus,
    ".lis": ansys,
    ".xls": lambda *a: ["Node Number\tX Location (m)\tY Location (m)\tT (°C)", *rows(*a, "{i}\t{x}\t{y}\t{u}")],
    "": lambda *a: ["nodenumber,    x-coordinate,    y-coordinate,   t", *rows(*a, "{i:9}, {x:.9E}, {y:.9E}, {u:.9E}")],
    ".ascii": lambda *a: [
        "nodenumber     x-coordinate     y-coordinate    T",
        *rows(*a, "{i:9} {x:.9E} {y:.9E} {u:.9E}"),
    ],
    ".txt": lambda *a: ["Node\xa0Label, T", *rows(*a, "{i}, {u}")],
    ".raw": lambda *a: ["# T  POINT_DATA 108", "# x y z  T", *rows(*a, "{x} {y} 0 {u}")],
    ".csv": lambda *a: ['"x', '[m]";"y', '[m]";"T', '[K]"', *rows(*a, "{x};{y};{u}")],
}


@pytest.mark.parametrize("suffix", EXPORTS)
@pytest.mark.parametrize(("end", "encoding"), [("\n", "utf-8"), ("\r\n", "cp1252"), ("\r\n", "utf-16")])
def test_text_exports(case, suffix, end, encoding):
    Path("runs").mkdir()
    for k, u in enumerate(case.u):
        Path(f"runs/run-{k}{suffix}").write_bytes(end.join(EXPORTS[suffix](case.mesh.points, u)).encode(encoding))
    assert_allclose(read(case.mesh, case.mu, "runs/run-*:T").outputs, case.u, rtol=1e-5)


@pytest.mark.parametrize("names", ["U_y U_x", "UY UX"])
def test_a_vector_by_the_stem_of_its_columns(case, names):
    np.savetxt("U.raw", np.hstack([case.mesh.points, case.vector[0, :, ::-1]]), header=f"x y {names}")
    assert_allclose(read(case.mesh, [1], "U.raw:U").outputs[0], case.vector[0].ravel())


def test_a_listing_that_lacks_a_row_or_holds_two_steps_is_refused(case):
    lines = ansys(case.mesh.points, case.u[0])
    Path("a.lis").write_text("\n".join([*lines[:21], "      14  **********", *lines[22:]]))
    with pytest.raises(ValueError, match="lack node 14"):
        read(case.mesh, [1], "a.lis:T")
    Path("a.lis").write_text("\n".join(lines + ansys(case.mesh.points, case.u[1])))
    with pytest.raises(ValueError, match="not listed just once"):
        read(case.mesh, [1], "a.lis:T")


def test_comsol_by_sections(case):
    lines = ["% Model: a.mph", "% Coordinates", *(f"{x} {y}" for x, y in case.mesh.points), "% Elements (triangles)"]
    lines += [" ".join(map(str, cell + 1)) for cell in case.mesh.cells]
    for k in (2, 0, 1):
        lines += [f"% Data (T (K) @ a={case.mu[k, 0]})", *map(str, case.u[k])]
    Path("u.txt").write_text("\n".join(lines))
    np.savetxt("p.csv", case.mu[:3], delimiter=",", header="a,b,c", comments="")
    data = read(None, "p.csv", "u.txt:T")
    assert_array_equal(data.inputs, case.mu[[2, 0, 1]])
    assert_allclose(data.outputs, case.u[[2, 0, 1]])


def save(case, name, points=None, **data):
    points = case.points3 if points is None else points
    meshio.Mesh(points, [("triangle", case.mesh.cells)], **data).write(name)


@pytest.mark.parametrize("stretch", [1e-3, 0.5])
def test_points_that_move_off_a_given_mesh_warn_and_are_kept(case, stretch):
    for k in range(3):
        save(case, f"{k}.vtu", case.points3 * [1 + k * stretch, 1, 1], point_data={"u": case.u[k]})
    with pytest.warns(UserWarning, match=r"geometry .* varies: points have moved in 1\.vtu"):
        assert_array_equal(read("0.vtu", case.mu[:3], "*.vtu").outputs, case.u[:3])
    origin = pipeline.read_fields(case.mesh, [], "*.vtu")[0].stored.origins[2]
    assert origin.file.name == "2.vtu"
    assert_array_equal(origin.points, case.points3 * [1 + 2 * stretch, 1, 1])


def test_times_are_kept_and_pair_the_steps(case):
    times = np.array([0.1, 0.25, 0.7])
    with meshio.xdmf.TimeSeriesWriter("a.xdmf") as writer:
        writer.write_points_cells(case.mesh.points, [("triangle", case.mesh.cells)])
        for time, u in zip(times, case.u, strict=False):
            writer.write_data(time, {"u": u})
    np.savetxt("p.csv", np.column_stack([times, times**2])[::-1], delimiter=",", header="time,load", comments="")
    inputs, outputs = pipeline.read_fields(case.mesh, ["p.csv"], "a.xdmf")
    assert [origin.time for origin in outputs.stored.origins] == times.tolist() == inputs.rows[:, 0].tolist()
    assert_array_equal(read(None, [1], "a.xdmf:u@last").outputs, case.u[2:3])


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf"])
def test_one_component_and_cell_data_of_the_same_name(case, suffix):
    at_cells = case.at(case.centres)
    for k in range(7):
        save(case, f"{k}{suffix}", point_data={"v": case.vector[k], "u": case.u[k]}, cell_data={"u": [at_cells[k]]})
    for name, truth in {"u": case.u, "u:points": case.u, "u:cells": at_cells, "v:1": case.vector[..., 1]}.items():
        assert_array_equal(read(None, case.mu, f"*{suffix}:{name}").outputs, truth)
    assert_array_equal(read(None, case.mu, f"*{suffix}:v:y,v:x").outputs, case.vector[..., ::-1].reshape(7, -1))
    with pytest.raises(ValueError, match="has 2 components"):
        read(None, case.mu, f"*{suffix}:v:z")


def test_a_rough_field_is_trusted_only_in_its_own_file(case):
    rough = np.random.default_rng(0).normal(size=(7, 108))
    for k in range(7):
        save(case, f"{k}.vtu", point_data={"u": rough[k]})
    assert_array_equal(read(None, case.mu, "*.vtu").outputs, rough)
    with pytest.raises(ValueError, match="look like noise"):
        read(case.mesh, case.mu, rough)


def test_masked_values_are_refused(case):
    with pytest.raises(ValueError, match=r"sample 2, node 5.*Masked"):
        read(case.mesh, case.mu, np.ma.masked_array(case.u, np.arange(7 * 108) == 2 * 108 + 5))
    save(case, "a.vtu", point_data={"u": case.u[0], "vtkValidPointMask": np.int8(np.arange(108) != 7)})
    with pytest.raises(ValueError, match="node 7"):
        read(None, [1], "a.vtu")


def test_ghosts_give_way_to_their_owners(case):
    left, at_cells = case.centres[:, 0] < 0.5, case.at(case.centres)[0]
    for rank, own in enumerate((left, ~left)):
        mine = np.isin(np.arange(108), case.mesh.cells[own])
        at_points = {"u": case.u[0] * mine, "vtkGhostType": np.uint8(~mine)}
        save(
            case,
            f"{rank}.vtu",
            point_data=at_points,
            cell_data={"k": [at_cells * own], "vtkGhostType": [np.uint8(~own)]},
        )
    pieces = '<Piece Source="0.vtu"/><Piece Source="1.vtu"/>'
    Path("a.pvtu").write_text(f"<VTKFile><PUnstructuredGrid>{pieces}</PUnstructuredGrid></VTKFile>")
    with pytest.warns(UserWarning, match="pieces"):
        own = fem.Mesh.read("a.pvtu")
    for mesh in (own, case.mesh):
        data = read(mesh, "a.pvtu:k", "a.pvtu:u")
        assert data.output_space.mesh.measure == pytest.approx(case.mesh.measure)
        assert_allclose(data.inputs, case.at(data.input_space.nodes)[:1])
        assert_allclose(data.outputs, case.at(data.output_space.nodes)[:1])


def grid(*axes):
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))


SQUARE, UNIT = grid(*[np.linspace(0, 1, 21)] * 2), np.linspace(0, 1, 5)


@pytest.mark.parametrize(
    ("points", "dim", "measure"),
    [
        (np.outer(UNIT[[3, 0, 4, 1, 2]], [3, 4]), 1, 5),
        (SQUARE[np.abs(SQUARE - 0.5).max(axis=1) > 0.29], 2, 0.64),  # a frame, whose hole stays open
        (grid(np.linspace(0, 1, 200), UNIT), 2, 1),
        (SQUARE @ [[1, 0, 0], [0, 3, 4]], 2, 5),
        (grid(UNIT, UNIT, 2 * UNIT), 3, 2),
    ],
)
def test_points_with_no_cells_are_joined(points, dim, measure):
    weights = np.arange(1.0, 1 + points.shape[1])
    for k in (1, 2):
        table = np.column_stack([points, k * points @ weights])[:: k // 2 * -2 + 1]
        np.savetxt(f"{k}.csv", table, delimiter=",", header=",".join([*"xyz"[: len(weights)], "T"]))
    with pytest.warns(UserWarning, match="no cells"):
        data = read(None, [3, 5], "*.csv")
    mesh = data.output_space.mesh
    assert (mesh.dim, len(mesh.points)) == (dim, len(points))
    assert mesh.measure == pytest.approx(measure, rel=0.15 if measure == 0.64 else 1e-9)
    assert_allclose(data.outputs[1], 2 * mesh.points @ weights, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "start", "words"),
    [
        ("job.odb", b"\0\1", "Abaqus output database.*report"),
        ("a.cas.h5", b"\x89HDF", "Fluent.*EnSight"),
        ("a.plt", b"#!TDV112\0", "binary Tecplot"),
        ("a.mesh", b"MFEM mesh v1.0\n", "MFEM"),
        ("a.xls", b"\xd0\xcf\x11\xe0\0", r"\.xlsx"),
    ],
)
def test_a_format_that_is_not_read_is_named(case, name, start, words):
    Path(name).write_bytes(start)
    for call in (fem.Mesh.read, lambda file: read(case.mesh, case.mu, f"{file}:u")):
        with pytest.raises(ValueError, match=words) as caught:
            call(name)
        assert "damaged" not in str(caught.value)
