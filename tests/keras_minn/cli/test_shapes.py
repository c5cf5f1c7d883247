"""The commands on result files whose meshes differ, against the torsion function of an ellipse."""

import json
import shutil
from contextlib import chdir
from pathlib import Path

import meshio
import numpy as np
import pytest

import fem
import keras_minn as minn
from keras_minn.cli import main
from keras_minn.report import read_report
from tests.fem.ellipses import ellipse, ellipses, save, save_runs, torsion
from tests.keras_minn.search.machine import counted_machine

SNAPSHOTS = ["--outputs", "runs/*.vtu:u", "runs/*.vtu:slope", "design.csv:peak", "--inputs", "design.csv:load"]


def run(*arguments, machine=None):
    assert main([str(each) for each in arguments], machine) == 0


def train(*arguments, seconds):
    run("train", *arguments, "--out", "part", "--time", seconds, "--quiet", machine=counted_machine())
    return Path("part").resolve()


def error(found, truth):
    return np.linalg.norm(np.ravel(found) - np.ravel(truth)) / np.linalg.norm(truth)


@pytest.fixture(scope="module")
def part(tmp_path_factory):
    with chdir(tmp_path_factory.mktemp("remeshed")):
        save_runs(ellipses(50), ".")
        return train(*SNAPSHOTS, seconds=22)


def test_inspect_describes_the_shapes(part, capfd):
    with chdir(part.parent):
        run("inspect", *SNAPSHOTS)
    out, err = capfd.readouterr()
    assert "50, each meshed anew" in out and "2 components 'slope' at the cells" in out and "ready" in out and not err


def test_a_new_mesh_gets_fields_numbers_bounds_and_warnings(part, capfd):
    (mesh := ellipse(1.2, 1.4, 5, 77)).write("new.msh")
    Path("new.csv").write_text("load\n1.3\n")
    run("predict", part, "--mesh", "new.msh", "--inputs", "new.csv", "--out", "new.vtu", "--bounds", "bounds.npz")
    assert not capfd.readouterr().err
    found, truth = meshio.read("new.vtu"), 1.3 * torsion(mesh.points, 1.2, 1.4)
    np.testing.assert_allclose(found.points[:, :2], mesh.points)
    assert error(found.point_data["u"], truth) < 0.08 and found.cell_data["slope"][0].shape == (len(mesh.cells), 3)
    assert np.genfromtxt("new.numbers.csv", delimiter=",", names=True)["peak"] == pytest.approx(truth[0], 0.05)
    assert 0 < np.load("bounds.npz")["u"][0] < 0.3 * fem.FESpace(mesh).norm(truth)
    ellipse(3, 1.2).write("long.msh")
    run("predict", "--mesh", "long.msh", "--out", "long.vtu", "--inputs", "new.csv", part)
    assert "warning: " in (err := capfd.readouterr().err) and "the shape's" in err


def test_a_pattern_of_meshes_writes_a_folder(part, capfd, refused):
    cases = {"a": (1.2, 1.4, 1.1), "b": (1.5, 1.1, 1.5), "long": (3, 1.2, 1.3)}
    for k, (name, (a, b, _)) in enumerate(cases.items()):
        ellipse(a, b, seed=60 + k).write(f"new/{name}.msh")
    Path("new.csv").write_text("file,load\n" + "".join(f"{n}.msh,{c[2]}\n" for n, c in reversed(cases.items())))
    command = "predict", part, "--mesh", "new/*.msh", "--inputs", "new.csv"
    run(*command, "--out", "found", "--bounds", "bounds.csv")
    of_shape, of_bounds = capfd.readouterr().err.splitlines()
    assert of_shape.startswith("keras-minn: warning: long.msh: ") and "1 of 3 samples" in of_bounds
    table = np.genfromtxt("found/numbers.csv", delimiter=",", names=True, dtype=None)
    assert table["sample"].tolist() == ["a.msh", "b.msh", "long.msh"]
    for name, peak in zip("ab", table["peak"], strict=False):
        found, (a, b, load) = meshio.read(f"found/{name}.vtu"), cases[name]
        assert error(found.point_data["u"], truth := load * torsion(found.points, a, b)) < 0.08
        assert peak == pytest.approx(truth[0], 0.05)
    assert np.genfromtxt("bounds.csv", delimiter=",", names=True)["slope"].shape == (3,)
    run(*command, "--out", "banded", "--band")
    found, (a, b, load) = meshio.read("banded/a.vtu"), cases["a"]
    missed, band = np.abs(found.point_data["u"] - load * torsion(found.points, a, b)), found.point_data["u_band"]
    assert np.mean(missed <= band) > 0.7 and band.mean() < 0.1
    assert (np.genfromtxt("banded/numbers.csv", delimiter=",", names=True)["peak_band"] > 0).all()

    assert "--overwrite" in refused(*command, "--out", "found")
    assert "must name a folder" in refused(*command, "--out", "found.vtu")
    shutil.copytree(part, "model")
    for precious in ("new", "model"):
        assert "choose another name" in refused(*command, "--out", precious, "--overwrite")
    Path("new.csv").write_text("load\n1.3\n")  # one row serves all
    fem.Mesh.interval(0, 1, 3).write("new/z.msh")
    assert "differ in kind" in refused(*command, "--out", "found", "--overwrite")
    assert Path("found/long.vtu").exists()
    for name in ("z", "long"):
        Path(f"new/{name}.msh").unlink()
    run(*command, "--out", "found", "--overwrite")
    assert sorted(file.name for file in Path("found").glob("*.vtu")) == ["a.vtu", "b.vtu"]


def test_a_missing_mesh_or_input_is_named(part, refused):
    ellipse(1.2, 1.4).write("new.msh")
    assert "--mesh FILE" in refused("predict", part, "--inputs", "new.csv", "--out", "new.vtu")
    assert "--mesh FILE" in refused("export", part, "--keras", "a.keras")
    assert "takes 1 inputs" in refused("predict", part, "--mesh", "new.msh", "--out", "new.vtu")


def test_a_folder_of_one_mesh_takes_that_mesh_and_no_other(fixtures, refused):
    folder = fixtures / "surrogate_folder_v1"
    test = fem.Dataset.load(folder / "test.npz")
    (mesh := test.output_space.mesh).write("own.vtu")
    fem.Mesh(1.01 * mesh.points, mesh.cells).write("other.vtu")
    command = "predict", folder, "--inputs", f"{folder / 'test.npz'}:inputs", "--out", "a.npy"
    assert "one mesh" in (line := refused(*command, "--mesh", "other.vtu")) and "moved" in line
    run(*command, "--mesh", "own.vtu")
    np.testing.assert_allclose(np.load("a.npy"), minn.load(folder).predict(test.inputs, mesh="own.vtu"))


def test_the_shape_alone_with_moved_points_is_exported_for_a_new_mesh(refused):
    import keras
    import tensorflow as tf

    onnxruntime = pytest.importorskip("onnxruntime")
    for k, (a, b) in enumerate(np.random.default_rng(0).uniform(1, 1.6, (40, 2))):
        save(f"runs/{k}.vtu", mesh := ellipse(a, b), {"u": torsion(mesh.points, a, b)})
    assert read_report(train("--outputs", "runs", seconds=7))["shapes"] == "moved"
    (mesh := ellipse(1.2, 1.4)).write("new.msh")
    run("predict", "part", "--mesh", "new.msh", "--out", "new.npy")
    command = "export", "part", "--mesh", "new.msh", "--saved-model", "served"
    run(*command, "--onnx", "a.onnx", "--keras", "a.keras")
    nothing, served = np.zeros((1, 0), np.float32), tf.saved_model.load("served")
    for found in (
        np.load("new.npy"),
        onnxruntime.InferenceSession("a.onnx").run(None, {"inputs": nothing})[0],
        keras.saving.load_model("a.keras")(nothing),
        served.serve(nothing),
    ):
        assert error(found, torsion(mesh.points, 1.2, 1.4)) < 1e-3
    assert json.loads(Path("a.fields.json").read_text())["output"]["columns"] == [0, len(mesh.points)]
    assert "--overwrite" in refused(*command)
    assert "not a SavedModel" in refused(*command[:-1], "runs", "--overwrite")


def two_materials(seed):
    """Heat crosses a square in which a strip conducts a fifth as well. Only the region's name says where it lies."""
    rng = np.random.default_rng(seed)
    grid, start = fem.Mesh.grid(9, rng.integers(4, 7)), rng.integers(7) / 8
    centres, x = grid.points[grid.cells].mean(axis=1)[:, 0], grid.points[:, 0]
    return grid, (start < centres) & (centres < start + 0.25), (x + 4 * (x - start).clip(0, 0.25)) / 2


def test_a_material_that_only_the_regions_reveal_is_learnt(refused):
    for k in range(30):
        grid, strip, u = two_materials(k)
        save(f"runs/{k}.vtu", grid, {"u": u}, {"gmsh:physical": np.where(strip, 1, 2)})
    report = read_report(train("--outputs", "runs:u", seconds=12))
    grid, strip, u = two_materials(100)
    regions = {"insulator": np.flatnonzero(strip), "metal": np.flatnonzero(~strip)}  # Gmsh numbers them 1 and 2
    fem.Mesh(grid.points, grid.cells, regions=regions).write("new.msh")
    run("predict", "part", "--mesh", "new.msh", "--out", "new.npy")
    assert max(error(np.load("new.npy"), u), report["test_error"]) < 0.2 * report["baselines"]["training_mean"]
    grid.write("bare.vtu")
    assert "no region named '1'" in refused("predict", "part", "--mesh", "bare.vtu", "--out", "bare.npy")


def test_input_fields_on_surfaces_are_read_for_each_new_mesh():
    def sheet(name, seed):
        rng = np.random.default_rng(seed)
        grid = fem.Mesh.grid(*rng.integers(5, 8, 2))
        mesh = fem.Mesh(np.c_[grid.points, rng.uniform(0.2, 0.8) * np.sin(3 * grid.points[:, 0])], grid.cells)
        load = rng.uniform(-1, 1, len(mesh.points))
        save(name, mesh, {"load": load, "u": load + mesh.points[:, 2]})
        return load + mesh.points[:, 2]

    truths = [sheet(f"{'runs' if k > 1 else 'new'}/{k}.vtu", k) for k in range(30)]
    train("--inputs", "runs:load", "--outputs", "runs:u", seconds=16)
    run("predict", "part", "--mesh", "new", "--inputs", "new:load", "--out", "found")
    run("predict", "part", "--mesh", "new/1.vtu", "--inputs", "new/1.vtu:load", "--out", "one.vtu")
    for name, k in (("found/0.vtu", 0), ("found/1.vtu", 1), ("one.vtu", 1)):
        assert error(meshio.read(name).point_data["u"], truths[k]) < 0.08
