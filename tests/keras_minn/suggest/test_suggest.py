import shutil

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import pdist
from scipy.stats import qmc

import fem
from fem.read_inputs import read_inputs
from keras_minn.cli import main
from keras_minn.suggest.choice import next_runs
from keras_minn.suggest.solved import Solved
from tests.keras_minn.explore import block


def solved(p, y):
    return Solved.of(fem.Dataset(p, {"y": y}, None, {"y": None}))


def test_the_likeness_keeps_the_distances_between_large_outputs():
    grid = fem.Mesh.grid(70, 70)
    space, p = fem.FESpace(fem.Mesh(grid.points**2, grid.cells)), np.random.default_rng(0).uniform(1, 3, (12, 2))
    u = np.sin(p @ space.nodes.T)
    found, (first, second) = Solved.of(*fem.Dataset(p, u, None, space).split(8)), np.triu_indices(12, 1)
    np.testing.assert_allclose(pdist(found.outputs), space.norm(u[first] - u[second]) / space.norm(u).mean(), rtol=0.08)
    np.testing.assert_array_equal(found.parameters, p)


def test_runs_with_steps_of_their_own_are_compared_at_the_same_times():
    times, p = [np.linspace(0, 1, steps) for steps in (3, 5, 4, 5, 9)], np.arange(1.0, 6)[:, None]
    data = fem.Dataset(p, {"y": [a * t for a, t in zip(p, times, strict=True)]}, None, {"y": None}, times=times)
    distances = pdist(Solved.of(*data.split(3)).outputs)
    np.testing.assert_allclose(distances / distances[0], pdist(p), rtol=1e-5)


def test_proposals_teach_another_interpolant_more_than_sobol_points():
    def f(x):
        return 2 + np.sin(25 * x**6)

    def error(x):
        x, everywhere = np.sort(x.ravel()), np.linspace(0, 1, 999)
        return np.abs(CubicSpline(x, f(x))(everywhere) - f(everywhere)).mean()

    x = np.r_[[[0], [1]], qmc.Sobol(1, seed=0).random(64)]
    assert error(np.r_[x[:34], next_runs(solved(x[:34], f(x[:34])), 32)]) < 0.5 * error(x)


def test_a_gap_is_filled_first():
    p = qmc.Sobol(2, seed=0).random(64)
    p = p[np.abs(p - 0.5).max(axis=1) > 0.3]
    assert np.abs(next_runs(solved(p, 3 + np.sin(7 * p[:, :1]) * np.cos(8 * p[:, 1:])), 1) - 0.5).max() < 0.3


def test_proposals_are_new_and_of_the_kind_that_was_solved():
    rng = np.random.default_rng(0)
    p = np.c_[10 ** rng.uniform(-9, -3, 30), rng.integers(2, 7, 30), np.full(30, 9.81)]
    new = next_runs(solved(p, 9 + np.sin(np.log(p[:, 0])) * p[:, 1]), 20)
    assert (new >= p.min(axis=0)).all() and (new <= p.max(axis=0)).all() and (new[:, 1] % 1 == 0).all()
    assert 4 < np.sum(new[:, 0] < 1e-6) < 16 and len(np.unique(np.r_[p, new], axis=0)) == 50
    counts = np.array([[1.0], [2], [3], [5], [6], [8]])
    assert sorted(next_runs(solved(counts, np.sqrt(counts)), 2).ravel()) == [4, 7]
    for y, words in ((np.sqrt(counts), "only 2 new"), (0 * counts + 1, "the same in all runs")):
        with pytest.raises(ValueError, match=words):
            next_runs(solved(counts, y), 3)


def test_the_command_reads_the_first_format_and_writes_a_table_that_predict_reads(fixtures, tmp_path, capfd):
    folder, out = shutil.copytree(fixtures / block.FOLDER, tmp_path / "out"), tmp_path / "next.csv"

    def suggest(folder, *more):
        return main(["suggest", str(folder), "--count", "3", "--out", str(out), *more]), capfd.readouterr().err

    assert suggest(folder) == (0, "") and out.read_text().startswith(f"# width,'{block.LOAD}\n")
    rows = read_inputs(fem.Dataset.load(folder / "test.npz"), [str(out)]).rows
    assert rows.shape == (3, 2) and (rows > block.LOW).all() and (rows < block.HIGH).all()
    assert "already exists" in suggest(folder)[1]
    assert "only plain parameters" in suggest(fixtures / "results_v1", "--overwrite")[1]
    np.savez(folder / "solved.npz", solved_version=99)
    assert "newer release" in suggest(folder, "--overwrite")[1]
    (folder / "solved.npz").unlink()
    assert "train it again" in suggest(folder, "--overwrite")[1]
