import numpy as np
import pytest

import fem
from benchmarks.large_solid import cube
from fem.slicing import Cut, Visible

POINTS, CELLS = cube(4)
BRICKS = np.arange(64).reshape(4, 4, 4)[:-1, :-1, :-1].reshape(-1, 1) + np.array([0, 16, 20, 4, 1, 17, 21, 5])
SOLIDS = [fem.Mesh(POINTS * (2, 3, 5) + 7, cells) for cells in (CELLS, BRICKS)]


def areas(pieces):
    a, b, c = pieces.points[pieces.corners.T]
    return np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2


@pytest.mark.parametrize("mesh", SOLIDS, ids=["tetrahedra", "hexahedra"])
@pytest.mark.parametrize(
    ("cut", "sides"),
    [(None, (2, 3, 5)), (Cut(0, 0.4), (0.8, 3, 5)), (Cut(2, 0.1, True), (2, 3, 4.5)), (Cut(1, 1 / 3), (2, 1, 5))],
)
def test_a_cut_box_is_a_closed_box_with_the_fields_values(mesh, cut, sides):
    pieces, (a, b, c) = Visible(fem.FESpace(mesh)).pieces(cut), sides
    assert areas(pieces).sum() == pytest.approx(2 * (a * b + b * c + c * a))
    np.testing.assert_allclose(np.ptp(pieces.points, axis=0), sides)
    np.testing.assert_allclose(pieces.values(mesh.points @ [1, -2, 3]), pieces.points @ [1, -2, 3], atol=1e-12)


def test_a_piece_has_the_value_of_the_cell_that_it_lies_in():
    space = fem.FESpace(SOLIDS[1], 0)
    pieces = Visible(space).pieces(Cut(0, 0.45))
    centres = np.stack([pieces.values(each) for each in space.nodes.T], axis=1)
    assert pieces.by_piece
    assert (np.abs(pieces.points[pieces.corners] - centres[:, None]) <= np.array([2, 3, 5]) / 6 + 1e-9).all()


def test_a_higher_degree_is_shown_at_the_vertices():
    pytest.importorskip("sfepy")
    space = fem.FESpace(fem.Mesh.grid(4, 3, cell_type="quad"), 2)
    pieces = Visible(space).pieces(Cut(0, 0.5))
    assert len(pieces.corners) == 12
    np.testing.assert_allclose(pieces.values(space.nodes.prod(axis=1)), pieces.points.prod(axis=1))
