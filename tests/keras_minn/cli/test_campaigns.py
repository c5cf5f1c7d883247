"""A campaign with bad runs, from its files to the report and the warnings of `predict`."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import fem
import keras_minn as minn
from keras_minn.cli import main
from tests.keras_minn.search.machine import counted_machine

MESH = fem.Mesh.grid(6, 6)
DESIGN = np.random.default_rng(0).random((30, 2))
FILES = ["--mesh", "mesh.npz", "--inputs", "design.csv", "--outputs", "u.npy"]


def solved(design):
    x, y = MESH.points.T
    return (1 + design[:, :1]) * np.sin(2 * x + design[:, 1:] * y)


@pytest.fixture
def results():
    """Run 3 is NaN, and run 11 diverged."""
    u = solved(DESIGN)
    u[3] = np.nan
    u[11] *= 1e6
    np.save("u.npy", u)
    np.savez("mesh.npz", points=MESH.points, cells=MESH.cells)
    Path("design.csv").write_text("run,a,b\n" + "".join(f"<case{k}>,{a},{b}\n" for k, (a, b) in enumerate(DESIGN)))
    return u


def test_inspect_lists_the_runs(results, capsys):
    assert main(["inspect", *FILES]) == 1
    out, err = capsys.readouterr()
    assert "<case3>" in out.partition("failed runs")[2] and "pass --skip-failed" in err
    assert main(["inspect", *FILES, "--skip-failed"]) == 0
    out, err = capsys.readouterr()
    assert "<case11>" in out.partition("suspect runs")[2] and "pass --keep-all" in err


def test_train_goes_on_without_them_and_remembers_where(results, capsys):
    assert main(["train", *FILES, "--out", "out", "--time", "3", "--skip-failed"], counted_machine()) == 0
    err = capsys.readouterr().err
    assert "'<case3>' (not finite)" in err and "'<case11>' (diverged)" in err
    surrogate = minn.load("out")
    report = surrogate.report
    assert [(run["run"], run["row"]) for run in report["left_out"]] == [("<case3>", 3), ("<case11>", 11)]
    assert report["test_error"] < 0.01
    assert_array_equal(surrogate.test.outputs, results[report["test_indices"]])
    assert "<td>&lt;case11&gt;</td><td>left out</td>" in Path("out/report.html").read_text()

    assert_array_equal(surrogate.failed_inputs, DESIGN[[3, 11]])
    with pytest.warns(UserWarning, match="nearest to those of run '<case11>'"):
        surrogate.predict(DESIGN[11] + 1e-3)
    assert not any("failed" in sentence for sentence in surrogate.unusual(np.delete(DESIGN, [3, 11], axis=0)))


def test_given_test_samples_are_aligned_and_never_left_out():
    signs = np.random.default_rng(1).choice([-1, 1], (30, 1))
    u = signs * solved(DESIGN)
    u[29] *= 0.5
    data, test = fem.Dataset(DESIGN, u, None, fem.FESpace(MESH)).split(24)
    with pytest.warns(UserWarning, match="sign of the output is arbitrary"):
        surrogate = minn.train(data, 2, test=test, verbose=0, _machine=counted_machine())
    report = surrogate.report
    assert (report["left_out"], report["aligned_signs"], report["test_samples"]) == ([], ["outputs"], 6)
    assert report["test_error_median"] < 0.01 and report["test_error_worst"] == pytest.approx(1, abs=0.05)


def test_the_first_version_of_the_file_still_warns(fixtures):
    shutil.copytree(fixtures / "block_folder_v2", "folder")
    assert minn.load("folder").failed_inputs.shape == (0, 2)
    shutil.copy(fixtures / "failed_v1.npz", "folder/failed.npz")
    surrogate = minn.load("folder")
    assert_array_equal(surrogate.failed_inputs, [[0.5, 0.5]])
    assert any("'case7', which failed" in sentence for sentence in surrogate.unusual([0.5, 0.6]))
    assert not any("failed" in sentence for sentence in surrogate.unusual([0.1, 0.1]))
