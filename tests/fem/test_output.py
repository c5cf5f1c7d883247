"""Named outputs and runs in a `Dataset`, and their errors."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fem
from fem.output import Output

V = fem.FESpace(fem.Mesh.grid(3, 3))
X = V.mesh.points[:, 0]
TIMES = [np.array([0, 0.5, 1]), np.array([0, 0.5]), np.array([0, 0.5, 1])]


def ragged_dataset():
    """What `dataset_v3.npz` holds."""
    u = [np.outer(k + t, X) for k, t in enumerate(TIMES)]
    inputs = [[[1.0, 2], [3, 4], [5, 6]], [2 * t for t in TIMES], [np.c_[t, -t] for t in TIMES]]
    outputs = {"u": u, "force": [t**2 for t in TIMES], "peak": [1.0, 1.5, 3]}
    spaces = {"u": V, "force": None, "peak": None}
    return fem.Dataset(inputs, outputs, [None] * 3, spaces, times=TIMES, parameter_names=["E", "nu"])


@pytest.mark.parametrize("source", ["memory", "saved", "fixture"])
def test_ragged_runs_with_several_load_histories(tmp_path, source):
    data = ragged_dataset()
    if source != "memory":
        data.save(tmp_path / "a.npz")
        data = fem.Dataset.load(
            tmp_path / "a.npz" if source == "saved" else Path(__file__).parents[1] / "fixtures/dataset_v3.npz"
        )
    assert [part.loads for part in data.input_parts] == [0, 1, 2] and data.parameter_names[:2] == ("E", "nu")
    assert_array_equal(data.inputs[1], [3, 4, 0, 1, 1, 0, 0, 0.5, -0.5, 0.5, -0.5])
    assert_array_equal(data.times[1], [0, 0.5, np.nan])
    assert_array_equal(data.outputs["u"][2], np.outer([2, 2.5, 3], X))
    assert_array_equal(data.outputs["force"][0, :, 0], [0, 0.25, 1])
    assert_array_equal(data.outputs["peak"], [[1], [1.5], [3]])
    assert data.output_space["u"].dim == 9 and data.output_space["peak"] is None
    assert_array_equal(data.take([0, 2]).times, [0, 0.5, 1])
    assert_array_equal(data.split(1)[1].outputs["peak"], [[1.5], [3]])


def test_named_parameters_are_no_load_history(tmp_path):
    x, u = np.arange(6.0).reshape(3, 2), np.ones((3, 2, 9))
    assert fem.Dataset(x, u, None, V, times=[0, 1]).input_parts[0].loads == 1
    fem.Dataset(x, u, None, V, times=[0, 1], parameter_names=["E", "nu"]).save(tmp_path / "a.npz")
    assert fem.Dataset.load(tmp_path / "a.npz").input_parts[0].loads == 0
    both = fem.Dataset([x, x[:, :, None]], u, [None, None], V, times=[0, 1], parameter_names=["E", "nu"])
    assert [part.loads for part in both.input_parts] == [0, 1]


def test_runs_with_loads_at_different_times_come_onto_one_grid():
    times = [np.linspace(0, 1, 5), np.linspace(0, 1, 3)]
    data = fem.Dataset([3 * t for t in times], [np.outer(t**2, X) for t in times], None, V, times=times)
    assert_allclose(data.inputs, [3 * data.times] * 2)
    assert_allclose(data.outputs, [np.outer(data.times**2, X)] * 2, atol=1e-14)


def test_node_numbers_need_version_3(tmp_path):
    (tmp_path / "a.inp").write_text("*NODE\n10,0,0\n30,1,0\n20,0,1\n*ELEMENT, TYPE=CPS3\n7,10,30,20\n")
    for mesh, version in ((fem.Mesh.read(tmp_path / "a.inp"), 3), (V.mesh, 1)):
        space = fem.FESpace(mesh)
        fem.Dataset(np.ones((2, 1)), np.ones((2, space.dim)), None, space).save(tmp_path / "a.npz", overwrite=True)
        with np.load(tmp_path / "a.npz") as arrays:
            assert arrays["dataset_version"] == version


@pytest.mark.parametrize(
    ("outputs", "spaces", "times", "message"),
    [
        ({}, {}, None, "one or more outputs"),
        ({"u": np.ones((3, 9))}, {"v": V}, None, "a dict with those names"),
        ({"u": np.ones((3, 9)), "d": [1, 2]}, {"u": V, "d": None}, None, "outputs 'd' 2"),
        (np.ones((3, 9)), V, [0, 1], "no axis of that many steps"),
        (np.ones((3, 2, 9)), V, [[0, 1], [0, 2]], "times are for 2 runs"),
        (np.full((3, 2, 9), np.nan), V, [0, 1], "run 0, step 0"),
        ([np.ones((n, 9)) for n in (2, 3, 3)], V, TIMES, "as many times as it has steps"),
    ],
)
def test_bad_outputs_are_refused(outputs, spaces, times, message):
    with pytest.raises(ValueError, match=message):
        fem.Dataset(np.ones((3, 1)), outputs, None, spaces, times=times)


@given(st.floats(1e-6, 1e6), st.floats(-1, 1))
def test_the_error_of_a_run_is_an_integral_over_its_own_steps_in_any_unit(unit, shift):
    # Against x on the unit square, whose squared norm is 1/3, a constant c is off by c * sqrt(3).
    output = Output("u", V, unit * np.tile(X, (2, 3, 1)), np.array([[0, 1, 2], [0, 1, np.nan]]))
    predictions = output.values + unit * shift
    predictions[1, 2] = 1e9 * unit
    assert_allclose(output.errors(predictions), abs(shift) * np.sqrt(3), atol=1e-9)


def test_a_sample_that_is_zero_is_measured_against_the_others():
    field = Output("u", V, np.outer([0, 2, 4], np.ones(9)))
    assert_allclose(field.errors(field.values + 1), [1 / 2, 1 / 2, 1 / 4])
    number = Output("drag", None, np.array([[0.0], [-10], [20]]))
    assert_allclose(number.errors(number.values + 1), [1, 1 / 10, 1 / 20])
