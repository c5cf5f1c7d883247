import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fem
from keras_minn.cli import main


def train(mesh="data.npz", inputs="data.npz:x", outputs="data.npz:x", out="out"):
    return ["train", "--mesh", mesh, "--inputs", inputs, "--outputs", outputs, "--out", out]


@pytest.fixture
def data():
    mesh, x = fem.Mesh.grid(4, 4), np.random.default_rng(0).random((8, 16))
    nan = x.copy()
    nan[2, 5] = np.nan
    arrays = {"square": np.eye(16), "x": x, "nan": nan, "wide": x[:, :13], "short": x[:3]}
    np.savez("data.npz", points=mesh.points, cells=mesh.cells, **arrays)
    np.save("pickled.npy", np.array([{}], dtype=object))
    Path("broken.msh").write_text("not a mesh")
    Path("taken").mkdir()
    Path("taken/thesis.tex").touch()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (train(mesh="broken.msh"), "broken.msh"),
        (train(mesh="missing.msh"), "no file missing.msh"),
        (train(inputs="data.npz"), "none was named"),
        (train(inputs="pickled.npy"), "pickled.npy"),
        (train(inputs="line\nbreak\x1b[2J.npy"), "line break?[2J.npy"),
        (train(inputs="data.npz:wide"), "--parameters"),
        (train(outputs="data.npz:wide"), "16 vertices"),
        (train(outputs="data.npz:nan"), "sample 2, node 5"),
        (train(outputs="data.npz:square", inputs="data.npz:square"), "--samples-in rows or --samples-in columns."),
        (["train", *train()[3:]], "with --mesh."),
        (train(outputs="data.npz:short"), "8 samples"),
        (train(inputs="data.npz:short", outputs="data.npz:short"), "too few"),
        (train(mesh="missing.msh", out="taken"), "taken exists"),
        ([*train(out="taken"), "--overwrite"], "never overwritten"),
        (train(out="data.npz/out"), "cannot write"),
        (["run", "area", "--out", "taken"], "taken exists"),
        (["uq", "--out", "out", "--model", "taken"], "not a result folder"),
        (["uq", "--out", "out", "--model", "out/surrogate"], "would replace the model"),
        (["predict", "taken", "--inputs", "data.npz:x", "--out", "y.npy"], "not a result folder"),
        (["predict", "taken", "--inputs", "data.npz:x", "--out", "y.doc"], ".npy or .npz"),
        (["generate", "area", "--samples", "2", "--out", "data.npz"], "--overwrite"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(data, refused, arguments, words):
    before = sorted(Path().rglob("*"))
    assert words in refused(*arguments)
    assert sorted(Path().rglob("*")) == before


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "COMMAND"),
        (["run", "aera", "--out", "out"], "porous-media"),
        ([*train(), "--time", "nan"], "positive number"),
        ([*train(), "--seed", "-1"], "whole number"),
        (["generate", "area", "--samples", "0", "--out", "a.npz"], "at least 1"),
        ([*train(), *(f"run{k}.vtu" for k in range(9))], "in quotes"),
        (["predict", "--inputs", "x.npy", "--out", "y.npy"], "DIR"),
        (["predict", "a", "--inputs", "x.npy", "--out", "y.npy", "--coverage", "0.5"], "--bounds"),
        (["inspect"], "--mesh"),
    ],
)
def test_bad_usage_gets_one_line(refused, arguments, words):
    assert words in refused(*arguments, status=2)


def test_a_support_that_is_too_small_gets_one_line(refused):
    assert "support" in refused("run", "advection", "--epochs", "1", "--quiet", "--support", "1e-7", "--out", "out")
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("failure", "status", "words"),
    [(KeyboardInterrupt, 130, "interrupted"), (MemoryError, 1, "out of memory")],
)
def test_interruptions_get_one_line(refused, monkeypatch, failure, status, words):
    def fail(*args, **kwargs):
        raise failure

    monkeypatch.setattr(fem.Dataset, "read", fail)
    assert words in refused(*train(), status=status)


def test_debugging_keeps_the_traceback(monkeypatch):
    monkeypatch.setenv("KERAS_MINN_DEBUG", "1")
    with pytest.raises(FileNotFoundError):
        main(train())


@pytest.mark.parametrize(("arguments", "absent"), [(["--help"], "scipy"), (train(), "tensorflow")])
def test_help_and_early_errors_import_nothing_heavy(arguments, absent):
    command = [sys.executable, "-X", "importtime", "-m", "keras_minn", *arguments]
    result = subprocess.run(command, capture_output=True, text=True)
    assert "keras_minn.cli.parser" in result.stderr
    assert absent not in result.stderr
