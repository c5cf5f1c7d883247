"""Campaigns with a closed form, in which the test knows which runs it spoilt."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import qmc

import fem
from benchmarks.screening import dataset as outside_dataset
from keras_minn.screen.design import Design
from keras_minn.screen.residuals import Regressions, _kernels, _predicted
from keras_minn.screen.screening import screen

pytestmark = pytest.mark.filterwarnings("error")

MESH = fem.Mesh.grid(12, 12)
SPACE = fem.FESpace(MESH)
X = MESH.points[:, 0]
EVEN = qmc.LatinHypercube(3, seed=1).random(60)
A, B = EVEN[:, :1], EVEN[:, 1:2]
TIMES = np.linspace(0, 1, 9)


def solved(design, mesh=MESH):
    a, b, c = np.atleast_2d(design).T[:3, :, None]
    x, y = mesh.points.T
    return (1 + a) * np.exp(-((x - 0.3 - 0.4 * b) ** 2 + (y - 0.5) ** 2) / (0.1 + 0.1 * c)) + 0.2 * a * y


def campaign(design, outputs):
    if outputs.shape[1] == 1:
        return fem.Dataset(design, {"q": outputs}, None, {"q": None})
    return fem.Dataset(design, outputs, None, SPACE)


def found(data):
    return {run.row: run.cause for run in screen(data).suspects}


def one_at_a_time():
    design = np.full((45, 3), 0.5)
    for k in range(3):
        design[15 * k : 15 * k + 15, k] = np.linspace(0, 1, 15)
    return design


def spoil(runs):
    runs[4] = runs[4] * 1e7
    runs[9] = runs[9] * 0
    runs[17] = runs[17] * 0
    runs[25] = runs[25] / 2
    runs[33].flat[runs[33].size // 2] += 4 * np.ptp(runs[33])
    return {4: "diverged", 9: "empty", 17: "empty", 25: "partly loaded", 33: "wild values"}


DESIGNS = {
    "even": EVEN,
    "repeats": np.tile(EVEN[:20], (3, 1)),
    "one at a time": one_at_a_time(),
    "factorial": np.array(list(itertools.product(np.linspace(0, 1, 8), [0, 1], [0, 0.5, 1]))),
    "in blocks": qmc.LatinHypercube(3, seed=1).random(400),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_several_bad_runs_at_once(name):
    u = solved(DESIGNS[name])
    assert found(campaign(DESIGNS[name], u)) == {}
    assert spoil(u) == found(campaign(DESIGNS[name], u))


@settings(max_examples=10)
@given(st.integers(-20, 20), st.integers(-9, 9))
def test_units_do_not_matter(of_outputs, of_inputs):
    u = solved(EVEN) * 10.0**of_outputs
    assert spoil(u) == found(campaign(EVEN * [10.0**of_inputs, 1, 1], u))


def test_outputs_over_decades_and_with_an_offset():
    u = 10 ** (5 * A) * solved(EVEN)
    assert spoil(u) == found(campaign(EVEN, u))
    u = solved(EVEN)
    spoilt = spoil(u)
    assert spoilt == found(campaign(EVEN, 101325 + u))
    numbers = 10 ** (3 + 4 * A + B**2)
    numbers[[7, 20]] *= [[0.5], [0]]
    assert found(campaign(EVEN, numbers)) == {7: "partly loaded", 20: "empty"}


def test_runs_in_time_of_which_some_are_short():
    u = solved(EVEN)[:, None] * (1 - np.exp(-TIMES * (1 + B)))[:, :, None]
    times = np.tile(TIMES, (60, 1))
    times[[1, 2, 4], 3:] = np.nan
    spoilt = spoil(u)
    u[40, -1] *= 1e5  # it diverges in its last step
    assert found(fem.Dataset(EVEN, 293 + 400 * u, None, SPACE, times=times)) == spoilt | {40: "diverged"}


def remeshed():
    grids = [fem.Mesh.grid(9 + k % 5, 9 + k % 3) for k in range(60)]
    runs = [solved(row, grid)[0] for row, grid in zip(EVEN, grids, strict=True)]
    return [fem.Mesh(grid.points * [1 + a, 1], grid.cells) for grid, a in zip(grids, A[:, 0], strict=True)], runs


def test_remeshed_shapes_with_a_second_output():
    meshes, runs = remeshed()
    spoilt = spoil(runs)
    mass = 1 + A
    mass[50] *= 0.6
    spaces = {"u": fem.FESpace(meshes[0]), "mass": None}
    screened = screen(fem.Dataset(EVEN[:, 1:], {"u": runs, "mass": mass}, None, spaces, meshes=meshes))
    assert [run.row for run in screened.suspects] == [*spoilt, 50]
    assert "'mass'" in screened.suspects[-1].reason
    assert_array_equal(screened.suspects[0].parameters, EVEN[4, 1:])


def test_two_runs_with_their_inputs_swapped():
    u = solved(EVEN)
    first, second = np.argsort(B[:, 0])[[8, -8]]
    u[[first, second]] = u[[second, first]]
    assert sorted(found(campaign(EVEN, u))) == sorted([first, second])


def test_input_fields():
    loads = 1 + EVEN @ np.sin(np.arange(1, 4)[:, None] * X)
    u = solved(EVEN)
    assert spoil(u) == found(fem.Dataset(loads, u, SPACE, SPACE))


def without_load():
    design = EVEN + np.array([0.5, 0, 0])
    design[5, 0] = 0
    return design, solved(EVEN) * design[:, :1] ** 2


SOUND = {
    "a pole beside the range": (EVEN, solved(EVEN) / (1.01 - A)),
    "a resonance": (EVEN, solved(EVEN) / np.hypot(A - 0.5, 0.03)),
    "a collapse": (EVEN, solved(EVEN) * np.where((A + B).max() == A + B, 2 + 2 * X, 1)),
    "a layer at the end of a range": (EVEN, solved(EVEN) * (1 - 0.6 * X * np.exp(-200 * (A - A.min())))),
    "a run at rest": without_load(),
    "a threshold": (EVEN, solved(EVEN) * np.maximum(A + 0.3 * B - 0.3, 0)),
    "a load that changes sign": (EVEN, solved(EVEN) * (A - 0.4)),
    "a load of either sign": (np.c_[EVEN, np.sign(B - 0.5)], solved(EVEN) * np.sign(B - 0.5)),
    "a sign that oscillates": (EVEN, solved(EVEN) * np.sin(15 * A)),
    "a band": (EVEN, solved(EVEN) * np.where(np.abs(A - 0.5) < 0.07, 3, 1)),
    "a slanted jump": (EVEN, solved(EVEN) + np.where(A + B > 1.5, 2 * X, 0)),
    "a far softer material": (np.c_[EVEN, B > 0.9], solved(EVEN) * np.where(B > 0.9, 1e6, 1)),
    "a drop": (EVEN, solved(EVEN) * np.where(A > 0.95, 0.4, 1)),
    **{f"a jump at {at}": (EVEN, solved(EVEN) * np.where(at < A, 2.5, 1)) for at in (0.5, 0.85, 0.98)},
    "no output at all": (EVEN, 0 * solved(EVEN)),
    "one input for all": (np.ones((12, 2)), solved(EVEN[:12])),
}


@pytest.mark.parametrize("name", SOUND)
def test_what_is_real_stays(name):
    data = campaign(*SOUND[name])
    screened = screen(data)
    assert screened.notes == () and screened.dataset is data


def test_a_blown_up_run_is_seen_among_very_few():
    u = solved(EVEN[:7])
    u[2] *= 1e300
    assert found(campaign(EVEN[:7], u)) == {2: "diverged"}


def test_rows_names_and_keeping_all():
    u = solved(EVEN)
    u[30] /= 2
    data = campaign(EVEN, u).take(slice(10, None))
    screened = screen(data)
    assert [(run.label, run.row) for run in screened.left_out] == [("30", 20)]
    assert_array_equal(screened.dataset.outputs, data.outputs[screened.rows])
    assert_array_equal(screened.source_rows, np.delete(np.arange(50), 20))
    kept = screen(data, keep_all=True)
    assert len(kept.dataset) == 50 and "'30'" in kept.notes[0]
    assert (kept.for_report()["left_out"], kept.for_report()["suspect"][0]["run"]) == ([], "30")


@pytest.mark.parametrize("share", [0.05, 0.5])
def test_the_signs_of_a_mode_shape_are_aligned(share):
    truth = np.sin((2 + 6 * A) * X + B)  # its first and last runs are far from alike
    u = truth * np.where(np.random.default_rng(2).random((60, 1)) < share, -1, 1)
    u[11] *= 1e6
    screened = screen(campaign(EVEN, u))
    assert [run.row for run in screened.left_out] == [11] and "aligned" in screened.notes[0]
    sign = np.sign(screened.dataset.outputs[0] @ truth[0])
    assert_array_equal(sign * screened.dataset.outputs, truth[screened.rows])
    assert_array_equal(sign * screened.aligned(campaign(EVEN[:3], -truth[:3])).outputs, truth[:3])


def test_mode_shapes_on_remeshed_shapes():
    meshes, runs = remeshed()
    flipped = [-run if k % 7 in (1, 3, 4) else run for k, run in enumerate(runs)]
    screened = screen(fem.Dataset(EVEN, flipped, None, fem.FESpace(meshes[0]), meshes=meshes))
    assert_array_equal(np.concatenate(screened.dataset.outputs), np.concatenate(runs))


def test_left_out_predictions_are_those_of_fitting_again():
    kernel = _kernels(EVEN[:15])[2]
    targets = solved(EVEN[:15])[:, :3]
    inside = np.arange(15) != 6
    expected, _ = _predicted(kernel, targets, inside)
    for run in range(15):
        others = inside & (np.arange(15) != run)
        again = kernel[run, others] @ np.linalg.solve(kernel[np.ix_(others, others)], targets[others])
        assert_allclose(expected[run], again, atol=1e-9)


def test_bad_runs_do_not_bend_what_is_expected():
    truth = np.sin(A + 2 * B)
    targets = truth + 3 * (np.arange(60)[:, None] % 7 == 0)
    residuals = Regressions(Design(EVEN, EVEN, EVEN == 0)).robust(targets, np.ones(60, bool), 0.1)
    assert_array_equal(np.flatnonzero(residuals.outlying), np.arange(0, 60, 7))
    assert_allclose(residuals.expected, truth, atol=0.05)


@pytest.mark.parametrize("name", ["block_flow", "plastic_bracket", "transonic_airfoil", "gfn_advection"])
def test_real_solvers_raise_no_alarm(shared, name):
    assert screen(outside_dataset(shared / "data" / f"{name}.npz")).notes == ()


@pytest.mark.parametrize("seed", range(3))
def test_a_number_that_passes_through_zero_loses_only_its_diverged_run(seed):
    p = np.random.default_rng(seed).uniform(-np.pi, np.pi, (100, 3))
    ishigami = np.sin(p[:, :1]) * (1 + 0.1 * p[:, 2:] ** 4) + 7 * np.sin(p[:, 1:2]) ** 2
    ishigami[5] = 500
    assert [run.row for run in screen(fem.Dataset(p, {"y": ishigami}, None, {"y": None})).suspects] == [5]
