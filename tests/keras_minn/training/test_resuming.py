import json
import multiprocessing
import os
import resource
import shutil
import signal
import sys
from pathlib import Path

import keras
import numpy as np
import pytest

import fem
import keras_minn as minn
from keras_minn.checkpoint import Checkpoint
from keras_minn.cli import main
from keras_minn.experiments import adam, run
from keras_minn.experiments.spec import Adam, Recipe
from keras_minn.experiments.train_by_recipe import train_by
from keras_minn.training.descent import Descent

SPACE = fem.FESpace(fem.Mesh.grid(6, 6))
X, OTHER = np.sin(np.arange(2 * 40 * 36.0) ** 2).reshape(2, 40, 36)


def network(seed=0, activation="tanh"):
    layers = [minn.MeshInformed(SPACE, SPACE, 0.3, None, a, True, minn.MeshHe(seed)) for a in (activation, None)]
    return keras.Sequential([keras.Input((36,)), *layers])


def fit(model, epochs=2, x=X, **options):
    options = {"history_size": 6, "verbose": 0, **options}
    return minn.fit_lbfgs(model, x, np.abs(X), minn.L2Loss(SPACE), epochs, **options)


def assert_same(a, b):
    assert [w.tobytes() for w in a.get_weights()] == [w.tobytes() for w in b.get_weights()]


def act_in_steps(patch, kind, actions):
    """Call `actions[n]` within the nth step that optimisers of this kind take from now on."""
    step, taken = kind.step, []

    def counted(self):
        taken.append(1)
        actions.get(len(taken), lambda: None)()
        return step(self)

    patch(kind, "step", counted)
    return taken


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize(("options", "stops"), [({}, (3, 10, 20, 27)), ({"native": False}, (15,))])
def test_interrupted_training_ends_as_an_unbroken_one(tmp_path, monkeypatch, options, stops):
    whole, handler = network(), signal.getsignal(signal.SIGINT)
    expected = fit(whole, **options)
    taken = act_in_steps(monkeypatch.setattr, Descent, dict.fromkeys(stops, ctrl_c))
    for seed in range(len(stops)):  # only the first start matters
        with pytest.raises(KeyboardInterrupt):
            fit(network(seed), checkpoint=tmp_path / "c", **options)
    history = fit(model := network(9), checkpoint=tmp_path / "c", **options)
    assert_same(model, whole)
    assert (history.history, history.epoch, len(taken)) == (expected.history, [0, 1], 40)
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.mark.filterwarnings("error")
def test_a_finished_run_is_not_repeated_but_may_be_extended(tmp_path, monkeypatch):
    fit(whole := network(), 3)
    taken = act_in_steps(monkeypatch.setattr, Descent, {})
    for epochs in (2, 2, 3):
        history = fit(model := network(), epochs, checkpoint=tmp_path / "c")
        assert (len(taken), history.stop_reason) == (20 * epochs, f"Finished all {epochs} epochs.")
    assert_same(model, whole)
    for _ in range(2):
        assert "time limit" in fit(network(), 9, time_limit=0, checkpoint=tmp_path / "d").stop_reason
        assert len(taken) == 61


def test_early_stopping_remembers(tmp_path, monkeypatch):
    def train(**options):
        stopper, model = keras.callbacks.EarlyStopping(patience=3, restore_best_weights=True), network()
        return model, fit(model, 50, validation_data=(OTHER, -np.abs(OTHER)), callbacks=[stopper], **options)

    whole, expected = train()
    act_in_steps(monkeypatch.setattr, Descent, {20 * len(expected.epoch) - 30: ctrl_c})
    with pytest.raises(KeyboardInterrupt):
        train(checkpoint=tmp_path / "c")
    for _ in range(2):
        model, history = train(checkpoint=tmp_path / "c")
        assert history.stop_reason == expected.stop_reason and "callback" in history.stop_reason
        assert_same(model, whole)


def test_a_second_ctrl_c_does_not_wait(tmp_path, monkeypatch):
    act_in_steps(monkeypatch.setattr, Descent, {2: lambda: (ctrl_c(), ctrl_c())})
    with pytest.raises(KeyboardInterrupt):
        fit(network(), checkpoint=tmp_path / "c")
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("turn_every", [None, 60])
def test_adam_keeps_its_moments_shuffling_and_schedule(tmp_path, monkeypatch, turn_every):
    data, recipe = fem.Dataset(X, np.abs(X), SPACE, SPACE), Recipe(2, adam=Adam(0.01, 16, turn_every=turn_every))
    expected = train_by(recipe, whole := network(), data, "mse", 0, 0)
    act_in_steps(monkeypatch.setattr, adam._Steps, {130: ctrl_c})
    with pytest.raises(KeyboardInterrupt):
        train_by(recipe, network(), data, "mse", 0, 0, tmp_path / "c")
    history = train_by(recipe, model := network(1), data, "mse", 0, 0, tmp_path / "c")
    assert history.history == expected.history
    assert_same(model, whole)


def test_another_run_is_refused_and_its_checkpoint_kept(tmp_path):
    fit(network(), 1, checkpoint=tmp_path / "c")
    kept = (tmp_path / "c").read_bytes()
    for model, changes, message in (
        (network(), {"x": OTHER}, "not the same training data"),
        (network(), {"history_size": 7}, "history_size was 6 and is now 7"),
        (network(activation="relu"), {}, "another loss"),
        (keras.Sequential([keras.Input((36,)), keras.layers.Dense(36)]), {}, "weight shapes"),
    ):
        with pytest.raises(ValueError, match=message):
            fit(model, checkpoint=tmp_path / "c", **changes)
    assert (tmp_path / "c").read_bytes() == kept


def least_squares(epochs, checkpoint):
    """Its data is exact, so its fingerprint is the same on every machine."""
    x, y = (np.arange(30 * width).reshape(30, width) ** 3 % 31 / 32 for width in (6, 2))
    model = keras.Sequential([keras.Input((6,)), keras.layers.Dense(2, kernel_initializer="zeros")])
    history = minn.fit_lbfgs(model, x * 2.0 ** -np.arange(6), y, "mse", epochs, verbose=0, checkpoint=checkpoint)
    return history, np.linalg.lstsq(np.c_[x, np.ones(30)], y)[1].sum() / y.size


@pytest.mark.filterwarnings("ignore:Stopped in epoch")
def test_a_checkpoint_of_format_1_goes_on(fixtures, tmp_path, monkeypatch):
    path = Path(shutil.copy(fixtures / "checkpoint_v1.npz", tmp_path))  # written after 5 iterations
    taken = act_in_steps(monkeypatch.setattr, Descent, {})
    least_squares(1, path)
    assert len(taken) == 15
    history, least = least_squares(5, path)
    assert history.history["loss"][-1] == pytest.approx(least, rel=1e-4)


def arguments(folder, *more):
    sizes = "--quick", "--epochs", "2", "--time", "1e6"
    return [
        "run",
        "advection",
        *sizes,
        "--quiet",
        "--cache",
        str(folder / "cache"),
        "--out",
        str(folder / "out"),
        *more,
    ]


def command(folder, flag, pause=None, pipe=None, largest_file=None):
    """Run the command. In step `pause` it waits for the test, with a checkpoint of five steps before."""
    sys.stderr = open(folder / "stderr", "w", buffering=1)  # noqa: SIM115
    taken = act_in_steps(setattr, Descent, {pause: lambda: (pipe.send(0), pipe.recv())})
    Checkpoint.due = lambda self: len(taken) == (pause or 10) - 5
    if largest_file:
        resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))
    status = main(arguments(folder, flag))
    (folder / "steps").write_text(str(len(taken)))
    sys.exit(status)


def test_the_command_survives_kills_and_a_full_disk(tmp_path, start, status, monkeypatch, capsys, fixtures):
    out, trained = tmp_path / "out", []
    with monkeypatch.context() as patch:
        patch.setattr(run, "write_results", lambda out, model, *_: trained.append(model))
        assert main(arguments(tmp_path)) == 0
    shutil.rmtree(out)
    shutil.copytree(fixtures / "results_v1", out)
    earlier = {path: path.read_bytes() for path in out.iterdir()}

    def refusal(*flags):
        assert main(arguments(tmp_path, *flags)) == 1
        return capsys.readouterr().err

    for flag, number, ending in (("--overwrite", signal.SIGKILL, -9), ("--resume", signal.SIGTERM, -15)):
        ours, theirs = multiprocessing.Pipe()
        process = start(command, tmp_path, flag, 12, theirs)
        theirs.close()
        ours.recv()
        assert "another run; wait" in refusal(flag)
        os.kill(process.pid, number)
        if number != signal.SIGKILL:
            ours.send(0)
        assert status(process) == ending
    assert "pass --resume" in refusal()
    assert "seed was 0 and is now 1" in refusal("--resume", "--seed", "1")

    assert status(start(command, tmp_path, "--resume", None, None, 10_000)) == 1
    warning, error = (tmp_path / "stderr").read_text().splitlines()
    assert "cannot write the checkpoint" in warning and "make room and go on with --resume" in error
    assert (tmp_path / "steps").read_text() == str(40 - 7 - 12)
    assert {path: path.read_bytes() for path in earlier} == earlier

    assert main(arguments(tmp_path, "--resume")) == 0
    assert_same(keras.saving.load_model(out / "model.keras"), trained[0])
    report = json.loads((out / "report.json").read_text())
    assert report["epochs"] == 2 and not list(out.glob("*checkpoint*"))
    assert sorted(os.listdir(tmp_path)) == ["cache", "out", "stderr", "steps"]

    assert main(arguments(tmp_path, "--resume")) == 0 and "nothing to resume" in capsys.readouterr().err
    assert "finished run with other settings (epochs was 2 and is now 3)" in refusal("--resume", "--epochs", "3")
    assert json.loads((out / "report.json").read_text()) == report
