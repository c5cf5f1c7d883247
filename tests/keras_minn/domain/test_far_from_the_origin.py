"""What a mesh gives a network depends on its shape, and not on where it lies."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import fem
from fem.vertices import Vertices
from keras_minn.domain.geometry import geometry
from keras_minn.domain.levels import Levels, mesh_graph
from keras_minn.domain.periods import find_periods

GRID = fem.Mesh.grid(14, 11)
# No two distances are equal, so rounding breaks no tie.
MESH = fem.Mesh(GRID.points + np.random.default_rng(0).uniform(-0.01, 0.01, GRID.points.shape), GRID.cells)

far_shifts = st.tuples(st.floats(1e4, 5e6), st.floats(-5e6, -1e4)).map(np.array)
quickly = settings(max_examples=5, derandomize=True, deadline=None)


def moved(mesh, shift):
    return fem.Mesh(mesh.points + shift, mesh.cells)


@quickly
@given(far_shifts)
def test_the_finest_filters_give_the_slopes_of_a_linear_function(shift):
    space = fem.FESpace(moved(MESH, shift))
    levels = Levels.of(space.coarsen(1), fem.Euclidean(), graph=mesh_graph(space))
    curvature, along_x, along_y = (matrix @ (MESH.points @ [2, -3]) for matrix in levels.within[0].matrices())
    np.testing.assert_allclose(along_y / along_x, -1.5, rtol=1e-3)
    np.testing.assert_allclose(curvature, 0, atol=1e-4)


@quickly
@given(far_shifts)
def test_only_the_channels_of_position_move(shift):
    near, far = (
        geometry(Vertices(mesh), 0.1, 1.0, [MESH.boundary_facets[:5]], [np.arange(60)])
        for mesh in (MESH, moved(MESH, shift))
    )
    far[:, :2] -= shift
    np.testing.assert_allclose(far, near, atol=1e-6)


@quickly
@given(far_shifts)
def test_a_period_is_still_found(shift):
    x, y = GRID.points.T
    phases = np.random.default_rng(0).uniform(0, 7, (20, 1))
    u = np.cos(2 * np.pi * x + phases) * (1 + 9 * y)
    along_x, along_y = find_periods(GRID.points + shift, u[..., None])
    assert abs(along_x - 1) < 1e-8
    assert along_y is None
