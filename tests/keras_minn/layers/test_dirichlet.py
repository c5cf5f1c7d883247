import keras
import numpy as np
import pytest

import fem
import keras_minn as minn

GRID = fem.Mesh.grid(5, 4)
LEFT = GRID.boundary_facets[(GRID.points[GRID.boundary_facets, 0] == 0).all(axis=1)]
SPACE = fem.FESpace(fem.Mesh(GRID.points, GRID.cells, boundaries={"left": LEFT}), components=2)
U = np.random.default_rng(0).normal(size=(3, SPACE.dim)).astype(np.float32)


def test_a_named_boundary_takes_a_function_exactly_and_the_rest_is_untouched(tmp_path):
    model = keras.Sequential([keras.Input((SPACE.dim,)), minn.Dirichlet(SPACE, lambda p: 1e9 * p[:, ::-1], "left")])
    model.save(tmp_path / "model.keras")
    expected = U.reshape(3, -1, 2).copy()
    left = GRID.points[:, 0] == 0
    expected[:, left] = 1e9 * GRID.points[left, ::-1]
    np.testing.assert_array_equal(keras.saving.load_model(tmp_path / "model.keras")(U), expected.reshape(3, -1))


def test_the_default_is_zero_on_the_whole_boundary():
    edge = np.isin(SPACE.nodes, [0, 1]).any(axis=1)
    np.testing.assert_array_equal(minn.Dirichlet(SPACE)(U), np.where(edge, 0, U))


def test_values_follow_the_order_of_the_dofs_and_may_differ_by_sample():
    layer, expected = minn.Dirichlet(SPACE, [7, 8], dofs=[9, 2]), U.copy()
    expected[:, [9, 2]] = 7, 8
    np.testing.assert_array_equal(layer(U), expected)
    expected[:, [9, 2]] = -U[:, [9, 2]]
    for given in (-U, -U[:, [9, 2]]):
        np.testing.assert_array_equal(layer([U, given]), expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"boundary": "inlet"}, "left"),
        ({"dofs": [40]}, "from 0 to 39"),
        ({"dofs": [1, 1]}, "twice"),
        ({"dofs": []}, "no dof"),
        ({"dofs": [1], "boundary": "left"}, "one of them"),
        ({"values": [1, 2, 3]}, "shape"),
        ({"values": np.nan}, "NaN"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        minn.Dirichlet(SPACE, **arguments)
