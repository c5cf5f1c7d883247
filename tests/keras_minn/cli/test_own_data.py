"""The commands on a solver's own files: a field in a dof order of its own, and a table of parameters."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import meshio
import numpy as np
import pytest

import fem
from keras_minn.cli import main
from keras_minn.networks import graph
from keras_minn.networks.model import Model
from keras_minn.report import read_report
from keras_minn.search.fit import Fit

MESH = fem.Mesh.grid(10, 8)
ORDER = np.random.default_rng(0).permutation(80)
MU = np.random.default_rng(1).uniform(1, 2, (60, 2))
LOAD = np.random.default_rng(2).normal(size=(60, 3)) @ np.cos([[2, 0], [0, 2], [1, 1]] @ MESH.points.T)
WEIGHTS = np.vstack([2 * np.eye(80), MESH.points.T])
HEAT = np.hstack([LOAD, MU]) @ WEIGHTS


def write_files(folder):
    MESH.write(folder / "mesh.vtu")
    np.savez(folder / "a.npz", load=LOAD[:, ORDER], heat=HEAT[:, ORDER], dof_coordinates=MESH.points[ORDER])
    np.savetxt(folder / "p.csv", MU, delimiter=",", header="a,b", comments="")
    names = ("mesh.vtu", "a.npz:load", "p.csv", "a.npz:heat", "a.npz")
    mesh, load, table, heat, dofs = (f"{folder}/{name}" for name in names)
    return ["--mesh", mesh, "--inputs", load, "--inputs", table, "--outputs", heat, "--dof-coordinates", dofs]


def exact_search(dataset, settings, machine):
    """In place of training, which is tested elsewhere: the true map with an error of 1%."""
    model = Model.of_graph(graph.Affine((graph.inputs(82),), 1.01 * WEIGHTS))
    details = {"candidates": [], "choice": "", "stop_reason": "", "stop_code": None, "epochs": 2, "caveats": []}
    return Fit(model, {"loss": [1.0, 0.1], "val_loss": [1.0, 0.1]}, details, None)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("keras_minn.surrogate.validation.search", exact_search)
        assert (
            main(["train", *write_files(folder), "--out", str(folder / "out"), "--test-share", "0.2", "--quiet"]) == 0
        )
    return folder / "out"


def test_predictions_are_in_the_users_order_and_names(trained, capsys):
    assert read_report(trained)["test_error"] == pytest.approx(0.01, rel=1e-3)
    np.save("load.npy", LOAD[:5, ORDER])
    np.savetxt("new.csv", MU[:5, ::-1], delimiter=";", header="b;a", comments="")
    command = ["predict", "--inputs", "load.npy", "new.csv", str(trained)]
    assert main([*command, "--out", "y.csv", "--bounds", "bounds.npy"]) == 0
    assert main([*command, "--out", "y.vtu"]) == 0
    assert capsys.readouterr().err == ""
    np.testing.assert_allclose(np.loadtxt("y.csv", delimiter=","), 1.01 * HEAT[:5, ORDER], atol=1e-4)
    np.testing.assert_allclose(meshio.read("y.vtu").point_data["heat_4"], 1.01 * HEAT[4], atol=1e-4)
    errors, bounds = 0.01 * fem.FESpace(MESH).norm(HEAT[:5]), np.load("bounds.npy")
    # A bound follows the doubt at each input, which this model's error does not.
    assert errors.mean() <= bounds.mean() and (abs(bounds / errors - 1) < 0.25).all()


def test_predict_warns_of_unusual_inputs_and_refuses_a_coverage_out_of_reach(trained, capfd, refused):
    np.save("load.npy", LOAD[0, ORDER])
    Path("new.csv").write_text("a,b\n1.5,40")
    command = ["predict", str(trained), "--inputs", "load.npy", "new.csv", "--out", "y.xdmf"]
    assert "12" in refused(*command, "--bounds", "b.csv", "--coverage", "0.99")
    Path("y.xdmf.h5").touch()
    assert "y.xdmf.h5 already exists" in refused(*command)
    assert main([*command, "--overwrite"]) == 0
    warning = capfd.readouterr().err
    assert "warning" in warning and "'b'" in warning


def test_inspect_shows_what_train_would_read(capfd):
    arguments = write_files(Path())
    assert main(["inspect", *arguments]) == 0
    shown = capfd.readouterr().out
    for words in ("80 vertices in 2D", "'load' at 80 vertices", "2 parameters", "b: 1.0", "reordered", "ready"):
        assert words in shown
    assert main(["inspect", *arguments[:-2]]) == 1
    shown, error = capfd.readouterr()
    assert "roughness" in shown and "--dof-coordinates." in error and "--allow-noise" in error
    assert main(["inspect", *arguments[:-2], "--allow-noise"]) == main(["inspect", "mesh.vtu"]) == 0


def test_inspect_shows_the_first_pairs_and_the_columns_left_out(capfd):
    mesh = fem.Mesh.grid(5, 5)
    mesh.write("grid.vtu")
    for job in range(1, 13):
        np.save(f"Job-{job}.npy", job * mesh.points[:, 0])
    Path("jobs.csv").write_text("Job,k,notes\n" + "".join(f"{job},{job / 4},fine\n" for job in range(12, 0, -1)))
    assert main(["inspect", "--mesh", "grid.vtu", "--inputs", "jobs.csv", "--outputs", "Job-*.npy"]) == 0
    shown = capfd.readouterr().out
    for words in ("2: k=0.5  ->  Job-2.npy", "'Job' (labels of the samples), 'notes' (remarks)"):
        assert words in shown


def test_an_interrupted_training_says_how_to_go_on(monkeypatch, capfd, refused):
    found = []

    def search(dataset, settings, machine):
        checkpoint = settings.checkpoint
        found.append(checkpoint.exists())
        if len(found) > 1:
            return exact_search(dataset, settings, machine)
        checkpoint.parent.mkdir(exist_ok=True)
        checkpoint.write_text("state")
        raise KeyboardInterrupt

    monkeypatch.setattr("keras_minn.surrogate.validation.search", search)
    command = ["train", *write_files(Path()), "--out", "out", "--test-share", "0.2"]
    assert "--resume" in refused(*command, status=130)
    assert "unfinished" in refused(*command)
    assert main([*command, "--resume"]) == 0
    assert read_report("out")["verdict"][0] in " ".join(capfd.readouterr().out.split())
    assert "nothing to resume" in refused(*command, "--resume", status=0)
    assert found == [False, True]


def test_training_survives_a_kill_and_ctrl_c():
    np.savez("data.npz", points=MESH.points, cells=MESH.cells, x=LOAD, y=1 + abs(LOAD))
    command = ["train", "--mesh", "data.npz", "--inputs", "data.npz:x", "--outputs", "data.npz:y", "--out", "out"]
    script = """
import sys
from keras_minn import cli
from keras_minn import checkpoint
checkpoint.LEAST_SECONDS = 0.3
sys.exit(cli.main())
"""

    def saved():
        files = list(Path("out").glob("keras-minn-checkpoint*.npz"))
        return json.loads(np.load(files[0])["header"].tobytes())["state"]["race"]["now"] if files else 0

    for number, status in ((signal.SIGKILL, -9), (signal.SIGINT, 130)):
        before = saved()
        with subprocess.Popen([sys.executable, "-c", script, *command, "--resume", "--time", "5000"]) as process:
            while process.poll() is None and saved() == before:
                time.sleep(0.05)
            process.send_signal(number)
        assert process.returncode == status and saved() > before
    assert main([*command, "--resume", "--time", "1", "--quiet"]) == 0
    report = read_report("out")
    assert report["test_error"] < report["baselines"]["training_mean"]
    assert not saved() and not [name for name in os.listdir() if name.startswith(".")]


def test_training_shows_none_of_tensorflows_messages():
    command = ["train", *write_files(Path()), "--out", "out", "--time", "1", "--quiet"]
    clean = {name: value for name, value in os.environ.items() if not name.startswith("TF_")}
    result = subprocess.run([sys.executable, "-m", "keras_minn", *command], capture_output=True, env=clean, text=True)
    assert (result.returncode, result.stdout) == (0, "")
    assert "--time 1 is too short" in result.stderr
    assert all(line.startswith("keras-minn: warning: ") for line in result.stderr.splitlines())
