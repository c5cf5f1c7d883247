"""Several outputs, and plain numbers."""

import shutil

import numpy as np
import pytest

import fem
from keras_minn.checkpoint import Checkpoint
from keras_minn.layers.from_graph import keras_model
from keras_minn.search.jobs import plan_jobs
from keras_minn.search.table import table_of
from tests.keras_minn.search.examples import GRID, growth, predicted, runs, searched, waves

SPACE, CELLS, VECTORS = fem.FESpace(GRID), fem.FESpace(GRID, degree=0), fem.FESpace(GRID, components=2)


def errors(model, data):
    found = predicted(model, data.inputs)
    for name, values in keras_model(model.model.graph(None))(data.inputs).items():
        np.testing.assert_allclose(values, found[name], atol=1e-4 * np.abs(found[name]).max())
    return {part.name: part.errors(found[part.name]).mean() for part in data.output_parts}


def smooth(n=50):
    p = np.random.default_rng(0).uniform(1, 2, (n, 2))
    outputs = {"u": 1e-6 * waves(SPACE, p) ** 2, "stress": 1e9 * waves(CELLS, p), "drag": p[:, 0] ** 2 / p[:, 1]}
    return fem.Dataset(p, outputs, output_space={"u": SPACE, "stress": CELLS, "drag": None})


def test_each_output_is_learnt_in_its_own_units(clock, machine):
    train, test = smooth().split(40)
    model = searched(train, 20, machine)
    assert clock.now <= 20 and max(errors(model, test).values()) < 1e-3
    assert {name for each in model.details["candidates"] for name in each["outputs"]} == {"u", "stress", "drag"}


def test_numbers_alone_are_a_job(machine):
    p = np.random.default_rng(0).uniform(-1, 1, (50, 2))
    data = fem.Dataset(p, {"forces": np.c_[np.sin(p[:, 0]), p.prod(axis=1)]}, output_space={"forces": None})
    train, test = data.split(40)
    assert errors(searched(train, 5, machine), test)["forces"] < 0.01


def test_fields_that_need_a_network_share_one(machine):
    f = np.random.default_rng(0).normal(size=(70, SPACE.dim))
    outputs = {"a": 1e6 * (1 + abs(f)), "b": 1e-3 * np.stack([f.clip(0), 1 + 0 * f], -1), "same": np.ones_like(f)}
    train, test = fem.Dataset(f, outputs, SPACE, {"a": SPACE, "b": VECTORS, "same": SPACE}).split(60)
    assert [job.members for job in plan_jobs(train.samples, table_of(train.samples), 0, 20, False)] == [[2], [0, 1]]
    found = errors(searched(train, 20, machine), test)
    assert found["same"] == 0 and max(found.values()) < 0.05


def test_samples_that_are_zero_everywhere_are_measured_by_the_others(machine):
    loads = np.r_[np.zeros(6), np.linspace(1, 2, 24)][np.random.default_rng(0).permutation(30), None]
    data = fem.Dataset(loads, loads * (1 + SPACE.nodes[:, 0]), None, SPACE)
    fit = searched(data, 5, machine)
    assert fit.details["validation_error"] < 1e-5
    np.testing.assert_allclose(predicted(fit, np.zeros((1, 1))), 0, atol=1e-5)


def test_steady_outputs_and_runs_go_together_beyond_the_span(machine):
    data = runs("field", 45)
    outputs = {"u": data.outputs, "corner": data.outputs[:, :, 0], "start": data.inputs.mean(axis=1)}
    data = fem.Dataset(data.inputs, outputs, SPACE, {"u": SPACE, "corner": None, "start": None}, times=data.times)
    found = predicted(searched(data.take(slice(40)), 20, machine, horizon=1.4), data.inputs[40:])
    assert {name: each.shape for name, each in found.items()} == {"u": (5, 8, 42), "corner": (5, 8, 1), "start": (5, 1)}
    np.testing.assert_allclose(found["u"], growth(data.inputs[40:], np.linspace(0, 1.4, 8)), atol=0.03)


def test_a_resumed_run_keeps_the_outputs_that_were_finished(tmp_path, monkeypatch, clock, machine):
    data, save = smooth(), Checkpoint.save

    def interrupted(self, state):
        save(self, state)
        if len(state["records"]) == 1:
            shutil.copy(self.path, tmp_path / "second.npz")

    monkeypatch.setattr(Checkpoint, "save", interrupted)
    whole = searched(data, 20, machine, checkpoint=tmp_path / "whole.npz")
    monkeypatch.setattr(Checkpoint, "save", save)
    resumed = searched(data, 20, machine, checkpoint=tmp_path / "second.npz")
    assert resumed.details["models"][0] == whole.details["models"][0]
    assert max(errors(resumed, data).values()) < 1e-3
    other = fem.Dataset(data.inputs, data.outputs | {"drag": data.inputs[:, 0]}, output_space=data.output_space)
    with pytest.raises(ValueError, match="another run"):
        searched(other, 20, machine, checkpoint=tmp_path / "second.npz")
