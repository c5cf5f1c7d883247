"""`inspect` and `predict` with several outputs and runs. A formula stands in for the trained model."""

import csv
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

import fem
from keras_minn.cli import main, predict
from keras_minn.surrogate.surrogate import Surrogate

MESH = fem.Mesh.grid(5, 4)
CENTRES = MESH.points[MESH.cells].mean(axis=1)[:, 1]
TIMES = np.array([0, 0.5, 1, 2])
A = np.linspace(1, 2, 12)
NEW = np.array([1.25, 1.5])
TRAIN = ["--mesh", "mesh.vtu", "--inputs", "a.npz:a", "--outputs", "a.npz:u", "a.npz:k", "--outputs", "a.npz:=drag"]


def truth(a, times=None):
    """A vector field with its components first, a field on cells that holds for the whole run, and a number."""
    scale = a if times is None else np.outer(a, 1 + times)
    return {"u": scale[..., None, None] * MESH.points.T, "k": a[:, None] * CENTRES, "=drag": 3 * scale}


@pytest.fixture
def trained(monkeypatch):
    def make(names=("u", "k", "=drag"), times=None, loads=False):
        MESH.write("mesh.vtu")
        np.savez("a.npz", a=A, times=TIMES, **truth(A, times))
        np.save("new.npy", NEW)
        inputs, outputs = np.outer(A, 1 + TIMES) if loads else A, [f"a.npz:{name}" for name in names]
        known = fem.Dataset.read(MESH, inputs, outputs, times=times)

        def model(rows, mesh):
            values = [truth(rows[:, 0], times)[part.name] for part in known.output_parts]
            values = [each.swapaxes(-1, -2) if name == "u" else each for name, each in zip(names, values, strict=True)]
            found = {
                p.name: v.reshape(len(rows), *p.values.shape[1:])
                for p, v in zip(known.output_parts, values, strict=True)
            }
            return found if isinstance(known.outputs, dict) else {None: found[names[0]]}

        def bound(predictions, coverage):
            return {name: each.reshape(len(each), -1).sum(axis=1) for name, each in predictions.items()}

        class StandIn(Surrogate):
            test, report = known, {}
            trust = SimpleNamespace(at=lambda rows, mesh: SimpleNamespace(bound=bound, findings=[], warned=np.zeros(0)))

        engine = Mock(side_effect=model, times=times, span=None if times is None else times[-1], shapes_vary=False)
        engine.input_width.return_value = known.inputs.shape[1]
        monkeypatch.setattr(predict, "open_surrogate", lambda folder: StandIn(engine, assessment=Mock()))

    return make


def run(*arguments, inputs="new.npy"):
    assert main(["predict", "model", "--quiet", "--inputs", inputs, "--out", *arguments]) == 0


def table(name):
    header, *rows = csv.reader(Path(name).read_text().splitlines())
    return header, np.array(rows, float)


def test_inspect_shows_each_output_and_the_steps(trained, capfd):
    trained(times=TIMES)
    assert main(["inspect", *TRAIN, "--times", "a.npz:times"]) == 0
    shown = " ".join(capfd.readouterr().out.split())
    for words in ("runs 12 steps 4 times from 0; until 2; 0.5 to 1 apart", "'k' at 24 cells", "1 number a step"):
        assert words in shown
    assert "run 0 1 -> u[0] + k[0] + =drag[0]" in shown and "ready" in shown


def test_inspect_still_takes_the_mesh_last(trained, capfd):
    trained()
    assert main(["inspect", "--outputs", "a.npz:u", "mesh.vtu"]) == 0
    assert "at 20 vertices" in capfd.readouterr().out


def test_inspect_warns_of_steps_given_as_samples(capfd):
    t, mu = np.linspace(0, 1, 30), np.repeat([1, 2, 3.5], 30)
    np.savez("a.npz", x=np.c_[mu, np.tile(t, 3)], y=mu * np.tile(t, 3))
    assert main(["inspect", "--inputs", "a.npz:x", "--outputs", "a.npz:y"]) == 0
    assert "runs" in capfd.readouterr().err


def test_train_names_the_flag_for_times(trained, refused):
    trained()
    np.save("u.npy", np.ones((12, 11, 20)))
    assert "times with --times." in refused("train", *TRAIN[:5], "u.npy", "--out", "other")


def test_fields_share_a_file_and_numbers_get_a_table(trained):
    trained()
    run("p.vtu", "--bounds", "b.csv")
    grid, expected = meshio.read("p.vtu"), truth(NEW)
    assert_allclose(grid.point_data["u_1"][:, :2], expected["u"][1].T)
    assert_allclose(grid.cell_data["k_0"][0], expected["k"][0])
    header, rows = table("p.numbers.csv")
    assert header == ["# sample", "'=drag"]
    assert_allclose(rows, np.c_[[0, 1], 3 * NEW])
    assert table("b.csv")[0] == ["# sample", "u", "k", "'=drag"]
    assert_allclose(table("b.csv")[1][:, 3], 3 * NEW)


@pytest.mark.parametrize("times", [None, TIMES])
def test_arrays_are_laid_out_as_for_training(trained, times):
    trained(times=times)
    run("p.npz")
    run("p.mat")
    with np.load("p.npz") as arrays:
        assert list(arrays) == ["u", "k", "=drag", *["times"] * (times is not None)]
        for name, values in truth(NEW, times).items():
            assert_array_equal(arrays[name], values, strict=True)
    assert_array_equal(loadmat("p.mat")["u"], truth(NEW, times)["u"])


def test_each_run_gets_a_series_at_the_times_asked_for(trained):
    trained(times=TIMES)
    asked = np.array([0.25, 1.5])
    np.save("t.npy", asked)
    run("p.pvd", "--times", "0.25", "1.5", "--bounds", "b.npz")
    run("q.xdmf", "--times", "t.npy")
    expected = truth(NEW, asked)
    for k in range(2):
        items = list(ElementTree.parse(f"p_{k}.pvd").iter("DataSet"))
        with meshio.xdmf.TimeSeriesReader(f"q_{k}.xdmf") as reader:
            assert reader.num_steps == len(items) == 2
            reader.read_points_cells()
            for step, item in enumerate(items):
                grid = meshio.read(item.get("file"))
                for t, points, cells in (
                    reader.read_data(step),
                    (item.get("timestep"), grid.point_data, grid.cell_data),
                ):
                    assert float(t) == asked[step]
                    assert_allclose(points["u"][:, :2], expected["u"][k, step].T, rtol=1e-6)
                    assert_allclose(cells["k"][0], expected["k"][k])
    header, rows = table("p.numbers.csv")
    assert header == ["# run", "time", "'=drag"]
    assert_allclose(rows, np.c_[[0, 0, 1, 1], np.tile(asked, 2), expected["=drag"].ravel()], rtol=1e-6)
    with np.load("b.npz") as bounds:  # from all the model's own steps
        assert_allclose(bounds["=drag"], truth(NEW, TIMES)["=drag"].sum(axis=1))


def test_numbers_alone_go_to_a_table_with_the_labels_of_the_inputs(trained, refused):
    trained(["=drag"])
    Path("new.csv").write_text("case,a\n=one,1.25\ntwo,1.5\n")
    run("p.csv", inputs="new.csv")
    assert Path("p.csv").read_text() == "# sample,'=drag\n'=one,3.75\ntwo,4.5\n"
    assert "plain numbers" in refused("predict", "model", "--inputs", "new.npy", "--out", "p.vtu")


def test_load_histories(trained, refused):
    trained(["u"], TIMES, loads=True)
    loads = np.outer(NEW, 1 + TIMES)
    np.savez("loads.npz", both=loads, one=loads[1], short=loads[:, :3])
    np.savetxt("one.csv", loads[1], header="force", comments="")
    expected = truth(NEW, TIMES)["u"]
    for inputs, values in (("loads.npz:both", expected), ("loads.npz:one", expected[1]), ("one.csv", expected[1:])):
        run("p.npy", "--overwrite", inputs=inputs)
        assert_array_equal(np.load("p.npy"), values, strict=True)
    assert "shape (runs, 4)" in refused("predict", "model", "--inputs", "loads.npz:short", "--out", "q.npy")


@pytest.mark.parametrize(
    ("arguments", "existing", "message"),
    [
        ("p.npy", None, "holds one array"),
        ("p.csv", None, "holds one array"),
        ("p.vtu", None, "holds one time"),
        ("p.npz --bounds b.npy", None, "holds one array"),
        ("p.pvd --bounds p.numbers.csv", None, "both name"),
        ("p.npz --times 3", None, "--horizon"),
        ("p.npz --times 1 0.5", None, "increase"),
        ("p.npz --times 0,5", None, "with spaces between"),
        ("p.pvd", "p.numbers.csv", "already exists"),
        ("p.pvd", "p_1_steps/step_3.vtu", "already exists"),
        ("p.xdmf", "p_1.xdmf.h5", "already exists"),
    ],
)
def test_a_refusal_writes_nothing(trained, refused, arguments, existing, message):
    trained(times=TIMES)
    if existing:
        Path(existing).parent.mkdir(exist_ok=True)
        Path(existing).write_text("mine")
    before = set(Path().rglob("*"))
    assert message in refused("predict", "model", "--inputs", "new.npy", "--out", *arguments.split())
    assert set(Path().rglob("*")) == before
