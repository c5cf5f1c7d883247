"""Every code block of the README is run."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import meshio
import numpy as np
import tensorflow as tf

import fem
from keras_minn.report import read_report

ROOT = Path(__file__).resolve().parents[1]
# A further block fails here, until it has a test.
MAKE, OWN_FILES, EXAMPLE = re.findall(r"```\w*\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)


def run(command, folder, **variables):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "MAKEFLAGS": "", "KERAS_MINN_CACHE": str(folder / "cache")} | variables
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def test_the_two_commands(tmp_path):
    """In this environment, which stands for the one that they would install."""
    demo, test = (shlex.split(line, comments=True) for line in MAKE.splitlines())
    here = ["--file", ROOT / "Makefile", "--assume-old=install", "--assume-old=install-demo", f"VENV={sys.prefix}"]
    here.append("--no-print-directory")  # under `make test`, this make is an inner one
    done = run([*demo, *here, "DEMO_OPTIONS=--cell-size 0.004 --time 5"], tmp_path)
    assert "tensorflow" not in done.stderr.lower()
    assert len(done.stdout.splitlines()) < 30
    folder = tmp_path / "demo"
    report = read_report(folder / "surrogate")
    assert report["test_error"] < 0.5 * report["baselines"]["training_mean"]
    assert done.stdout.endswith(f" {(folder / 'surrogate' / 'report.html').resolve()}\n")
    assert {"report.html", "saved_model"} <= {path.name for path in (folder / "surrogate").iterdir()}
    assert (folder / "new.png").exists()
    (tmp_path / "test_one.py").write_text("def test_one(): assert 1 + 1 == 2")
    assert "1 passed" in run([*test, *here], tmp_path).stdout


def test_the_example(tmp_path, monkeypatch):
    code = EXAMPLE
    # As printed it runs for minutes, so only its sizes change.
    for large, small in {"0.03, 0.06, 0.12": "0.1, 0.14, 0.2", "600": "120", "500": "100", "=100": "=10"}.items():
        assert code.count(large) == 1
        code = code.replace(large, small)
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(code, names)
    test, norm, exported = names["test"], names["fine"].norm, tf.saved_model.load("surrogate")
    predictions = exported.serve(test.inputs.astype("float32")).numpy()
    by_mean = norm(names["train"].outputs.mean(axis=0) - test.outputs) / norm(test.outputs)
    assert np.mean(norm(predictions - test.outputs) / norm(test.outputs)) < 0.7 * by_mean.mean()


def test_the_commands_for_ones_own_files(tmp_path):
    mesh = fem.Mesh.grid(9, 7)
    loads = np.random.default_rng(0).normal(size=(41, 2)) @ mesh.points.T
    stress = 5 + loads * mesh.points[:, 0]  # linear, so that training ends long before its time
    mesh.write(tmp_path / "part.msh")
    for name, values in {"loads": loads[:40], "stress": stress[:40], "new_loads": loads[40]}.items():
        np.save(tmp_path / f"{name}.npy", values)
    for line in OWN_FILES.splitlines():
        run(shlex.split(line, comments=True), tmp_path)
    (predicted,) = meshio.read(tmp_path / "new_stress.vtu").point_data.values()
    np.testing.assert_allclose(predicted.ravel(), stress[40], atol=1e-3)
