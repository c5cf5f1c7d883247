"""Tables on walls, curves and shells, and at nodes that regions share."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fem
from fem.formats.raw import structured
from fem.mesh import build_mesh
from fem.snapshots import scattered

pytestmark = pytest.mark.filterwarnings("error")
read = fem.Dataset.read
UNIT = np.linspace(0, 1, 5)
BLOCK = build_mesh(structured(np.array([(x, 2 * y, 3 * z) for z in UNIT for y in UNIT for x in UNIT]), (5, 5, 5)))


def tables(header, places, values):
    for k in (1, 2):
        np.savetxt(f"{k}.csv", np.column_stack([places, k * values]), delimiter=",", header=header, comments="")
    return "*.csv:p"


def pressure(points):
    return 1 + points.sum(axis=1)


@pytest.mark.parametrize("kind", ["nodes", "numbers", "faces", "edge"])
def test_a_table_on_a_wall_of_the_volume_mesh(kind):
    nodes = np.flatnonzero(BLOCK.points[:, 0] == 1)[::-1]
    points = BLOCK.points[nodes]
    if kind == "faces":
        points = BLOCK.points[BLOCK.boundary_facets].mean(axis=1)
        points = points[points[:, 0] == 1]
    if kind == "edge":
        points = points[points[:, 1] == 2]
    header, places = ("node,p", nodes + 1) if kind == "numbers" else ("x,y,z,p", points)
    loads = np.outer([1, 2], pressure(BLOCK.points))
    with pytest.warns(UserWarning, match="lie only on a (surface|curve)"):
        data = read(BLOCK, loads, tables(header, places, pressure(points)))
    wall = data.output_space.mesh
    assert (wall.dim, wall.measure) == ((1, pytest.approx(3)) if kind == "edge" else (2, pytest.approx(6)))
    assert data.input_space.mesh is BLOCK
    if kind == "faces":
        assert data.outputs[1] @ wall.cell_measures == pytest.approx(2 * 6 * 4.5)
    else:
        assert_allclose(data.outputs[1], 2 * pressure(wall.points))


def test_a_table_that_lacks_some_nodes_is_no_wall():
    with pytest.raises(ValueError, match="do not lie on the mesh"):
        read(BLOCK, [1, 2], tables("x,y,z,p", BLOCK.points[:60], pressure(BLOCK.points[:60])))


def aerofoil(camber):
    angles = np.linspace(0, 2 * np.pi, 160, endpoint=False)
    x = (1 + np.cos(angles)) / 2
    thickness = 0.6 * (0.2969 * x**0.5 - 0.126 * x - 0.3516 * x**2 + 0.2843 * x**3 - 0.1036 * x**4)
    return np.column_stack([x, np.sign(np.sin(angles)) * thickness + camber * x * (1 - x)])


ANGLES = np.linspace(0, 2 * np.pi, 60, endpoint=False)
CIRCLE = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
WAVE = np.column_stack([ANGLES, np.sin(ANGLES), 0.2 * ANGLES**2])


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(
    "paths", [[aerofoil(0)], [aerofoil(0.2)], [CIRCLE], [CIRCLE, 0.4 * CIRCLE], [WAVE], [WAVE[:, :2]]]
)
def test_points_along_curves_become_those(paths, shuffled):
    points = np.vstack(paths)
    if shuffled:
        points = np.random.default_rng(0).permutation(points)
    is_closed = len(paths[0]) != len(WAVE) or paths[0] is CIRCLE
    steps = [np.diff(np.vstack([path, path[: int(is_closed)]]), axis=0) for path in paths]
    mesh = scattered.join(points)
    assert (mesh.dim, len(mesh.points)) == (1, len(points))
    assert mesh.measure == pytest.approx(np.linalg.norm(np.vstack(steps), axis=1).sum(), rel=1e-3)


def test_points_on_shells_become_those():
    tube = np.array([(x, y, z) for x, y in CIRCLE for z in np.linspace(0, 3, 25)])
    ball = np.random.default_rng(0).normal(size=(1500, 3))
    ball /= np.linalg.norm(ball, axis=1, keepdims=True)
    for points, area in ((tube, 6 * np.pi), (tube[: 16 * 25], 1.5 * np.pi), (ball, 4 * np.pi)):
        mesh = scattered.join(points)
        assert (mesh.dim, len(mesh.points), mesh.measure) == (2, len(points), pytest.approx(area, rel=0.02))


@pytest.mark.parametrize("counts", [(60, 3), (60, 4), (40, 12), (4, 90), (20, 20, 3), (30, 4, 4)])
@pytest.mark.parametrize("height", [1, 0.15])
def test_a_stretched_grid_is_neither_curve_nor_shell(counts, height):
    points = np.indices(counts).reshape(len(counts), -1).T / (np.array(counts) - 1.0)
    points[:, -1] *= height
    mesh = scattered.join(points)
    assert (mesh.dim, mesh.measure) == (len(counts), pytest.approx(height, rel=0.02))


@pytest.mark.parametrize(
    "axes", ["cpl1x,cpl1y", "Initial X [ m ],Initial Y [ m ]", "Position[X] (m),Position[Y] (m)", "Points_0,Points_1"]
)
def test_names_of_coordinates(case, axes):
    with pytest.warns(UserWarning, match="no cells"):
        data = read(None, [1, 2], tables(f"{axes},p", case.mesh.points, pressure(case.mesh.points)))
    assert_allclose(data.outputs[0], pressure(data.output_space.nodes))


def test_leading_columns_that_fit_the_mesh_are_coordinates_under_any_name(case):
    points = case.mesh.points[case.order]
    data = read(case.mesh, [1, 2], tables("along,across,p", points, pressure(points)))
    assert_allclose(data.outputs[0], pressure(case.mesh.points))


def test_nodes_that_regions_share_get_the_mean(case):
    lines = []
    for region, nodes, value in (("A", range(1, 64), 10.0), ("B", range(55, 109), 30.0)):
        lines += [f"Field Output reported at nodes for region: P-1.{region}", "  Node Label   S.Mises"]
        lines += [f"{node:10}{value:14.5E}" for node in nodes]
    Path("a.rpt").write_text("\n".join(lines))
    with pytest.warns(UserWarning, match="nodes that regions share"):
        data = read(case.mesh, [1], "a.rpt:Mises", allow_noise=True)
    assert data.outputs[0].tolist() == [10] * 54 + [20] * 9 + [30] * 45
