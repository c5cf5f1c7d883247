"""What is read must not depend on where the origin of coordinates, times or values lies."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fem
from fem.formats import pvd
from fem.snapshots import pipeline
from fem.snapshots.doubts import Code
from tests.fem.ellipses import save

read = fem.Dataset.read
GRID = fem.Mesh.grid(6, 6)
at_each_origin = pytest.mark.parametrize("origin", [(0, 0), (5e5, 5e6)])
at_each_epoch = pytest.mark.parametrize("epoch", [0, 1_700_000_000])


@pytest.fixture(autouse=True)
def no_warnings():
    with warnings.catch_warnings(action="error"):
        yield


def plot_of_land(width, origin):
    return fem.Mesh(GRID.points * [width, 20] + origin, GRID.cells)


@at_each_origin
def test_shapes_differ(origin):
    for k in range(4):
        save(f"{k}.vtu", plot_of_land(30 + 3 * k, origin), {"T": 1 + k * GRID.points[:, 0]})
    widths = [np.ptp(mesh.points[:, 0]) for mesh in read(None, np.eye(4, 2), "*.vtu:T").meshes]
    assert_allclose(widths, [30, 33, 36, 39])


@at_each_origin
def test_a_field_that_only_resembles_the_change_of_shape_is_no_deformation(origin):
    x, y = GRID.points.T
    for k in range(4):
        resembling = k * np.c_[3 * x + 0.3 * np.sin(5 * y), 0 * y]
        save(f"{k}.vtu", plot_of_land(30 + 3 * k, origin), {"u": resembling})
    assert_array_equal(read(None, None, "*.vtu:u").meshes[3].points, plot_of_land(39, origin).points)


@at_each_origin
def test_a_table_whose_points_have_moved_is_doubted(origin):
    mesh = plot_of_land(30, origin)
    rows = np.c_[np.arange(36) + 1, mesh.points + np.array([2, 0]), GRID.points[:, 0]]
    np.savetxt("T.csv", rows, ["%d", "%.15g", "%.15g", "%.15g"], ",", header="node,x,y,T", comments="")
    (field,) = pipeline.read_fields(mesh, [], "T.csv:T")
    assert [doubt.code for doubt in field.doubts] == [Code.POINTS_MOVED]


def test_an_error_tells_far_points_apart():
    save("T.vtu", fem.Mesh(plot_of_land(32, (5e5, 5e6)).points, GRID.cells[1:]), {"T": GRID.points[:, 0]})
    with pytest.raises(ValueError, match=r"to \(500032, 5000020\), and the mesh .* to \(500030, 5000020\)"):
        read(plot_of_land(30, (5e5, 5e6)), np.ones((1, 2)), "T.vtu:T")


@at_each_epoch
@pytest.mark.parametrize("late", [0, 25])
def test_a_table_pairs_with_steps_only_by_their_own_times(epoch, late):
    times = epoch + 60.0 * np.array([1, 2, 3, 5])
    files = [Path(f"{k}.vtu") for k in range(4)]
    for k, file in enumerate(files):
        save(file, GRID, {"T": k * GRID.points[:, 0]})
    pvd.write(Path("a.pvd"), times, files, False)
    Path("p.csv").write_text("time,load\n" + "".join(f"{times[k] + late},{k + 0.5}\n" for k in (2, 0, 3, 1)))
    table, _ = pipeline.read_fields(GRID, ["p.csv"], "a.pvd:T")
    assert table.rows[:, 1].tolist() == ([2.5, 0.5, 3.5, 1.5] if late else [0.5, 1.5, 2.5, 3.5])


@at_each_epoch
def test_values_in_names_that_the_table_lacks_are_refused(epoch):
    starts = [epoch + 60 * k for k in (1, 2, 3, 5, 8)]
    for start in starts:
        np.save(f"start={start}.npy", GRID.points[:, 0])
    Path("p.csv").write_text("start,load\n" + "".join(f"{start + 25},1.5\n" for start in starts))
    with pytest.raises(ValueError, match="do not pair up"):
        read(GRID, "p.csv", "*.npy")


@pytest.mark.parametrize("level", [0, 1e5])
def test_a_jump_between_copies_of_a_point_is_doubted(level):
    rows = np.c_[GRID.points, level + GRID.points[:, 0]]
    rows = np.vstack([rows, rows[7] + [0, 0, 0.5]])
    np.savetxt("p.csv", rows, "%.15g", ",", header="x,y,p", comments="")
    (field,) = pipeline.read_fields(GRID, [], "p.csv:p")
    assert field.jumps and field.rows[0, 7] == pytest.approx(rows[7, 2] + 0.25, abs=1e-9)
