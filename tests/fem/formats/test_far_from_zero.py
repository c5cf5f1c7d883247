"""What is read does not depend on where the zero of coordinates, values or times lies."""

import meshio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import fem
from fem.formats import array_files, frames, varying_meshes
from fem.formats.stored import Stored

GRID = fem.Mesh.grid(6, 6)
POINTS = GRID.points * [10 * np.pi, 10 * np.e]


def pair(points, others, values=None):
    values = np.ones(len(points)) if values is None else values
    parts = [Stored(values[None, :, None], "T", points=each, cells=GRID.cells.ravel()) for each in (points, others)]
    return frames.series(zip("ab", parts, strict=True), 2)


def test_shapes_at_map_coordinates_keep_their_own_meshes(tmp_path):
    for k in range(3):
        points = np.c_[GRID.points * [30 + 3 * k, 20] + [5e5, 5e6], np.zeros(36)]
        meshio.write(tmp_path / f"run{k}.vtu", meshio.Mesh(points, [("triangle", GRID.cells)], {"T": k + points[:, 0]}))
    parts = [(path.name, array_files.read(path, "T", True)) for path in sorted(tmp_path.iterdir())]
    found = varying_meshes.series(parts, 3)
    assert found.moved == "run1.vtu"
    assert [np.ptp(piece.mesh.points[:, 0]) for piece in found.pieces] == pytest.approx([30, 33, 36])


@given(offset=st.floats(-1e7, 1e7), stretch=st.sampled_from([1e-7, 1e-4, 1e-2, 0.5]))
def test_a_move_is_seen_wherever_the_mesh_lies(offset, stretch):
    assert bool(pair(POINTS + offset, POINTS * (1 + stretch) + offset).moved) == (stretch > 1e-5)


@pytest.mark.parametrize(
    ("offset", "rounded"),
    [(0, "{:.6g}".format), (3e3, "{:.6g}".format), (5e6, "{:.9e}".format), (0, np.float32), (1e5, np.float32)],
)
def test_rounded_coordinates_are_no_move(offset, rounded):
    exact = POINTS + offset
    coarse = np.array([[float(rounded(x)) for x in point] for point in exact])
    assert not pair(exact, coarse).moved
    assert not pair(coarse, exact).moved


@pytest.mark.parametrize("ambient", [0, 101325])
def test_a_jump_between_copies_of_a_point_is_seen_at_any_level(ambient):
    points = np.vstack([POINTS, POINTS[:1]])
    values = ambient + points[:, 0]
    assert_array_equal(pair(points, points[::-1], values[::-1]).values[1, :, 0], values)
    values[-1] += 2
    with pytest.raises(ValueError, match="points of b are not those of a"):
        pair(points, points[::-1], values[::-1])


def test_timestamps_keep_their_fractions(tmp_path):
    times = [1.7e9 + 0.001 * k for k in range(3)]
    lines = ["$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n3\n1 0 0 0\n2 1 0 0\n3 0 1 0\n$EndNodes"]
    lines.append("$Elements\n1\n1 2 0 1 2 3\n$EndElements")
    for k, time in enumerate(times):
        lines.append(f'$NodeData\n1\n"T"\n1\n{time!r}\n3\n{k}\n1\n3\n1 {k}\n2 0\n3 0\n$EndNodeData')
    path = tmp_path / "run.msh"
    path.write_text("\n".join(lines) + "\n")
    assert [origin.time for origin in array_files.read(path, "T", False).origins] == times
