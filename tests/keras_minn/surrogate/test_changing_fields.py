"""Input fields that change at every step, and runs whose steps are too far apart, against closed forms."""

import json
from pathlib import Path

import meshio
import numpy as np
import pytest

import fem
import keras_minn as minn
from keras_minn.cli import main
from keras_minn.explore.explorer import Explorer
from keras_minn.explore.question import Question
from keras_minn.layers.from_graph import keras_model
from keras_minn.search.regression import Mean
from keras_minn.search.sampling import sparse_steps_warning
from keras_minn.search.stepping import Stepping
from keras_minn.search.unet import UNetCandidate
from tests.fem.ellipses import ellipse, save
from tests.keras_minn.search.examples import GRID, samples_of
from tests.keras_minn.search.machine import counted_machine
from tests.keras_minn.search.test_candidates import trained

TIMES = np.arange(4.0)


def heated(count, remeshed):
    """Each node gathers the heat of a rough source, times a rate."""
    rng = np.random.default_rng(0)
    meshes = [ellipse(*rng.uniform(1, 1.5, 2), 3, k) if remeshed else GRID for k in range(count)]
    rates = rng.uniform(1, 1.5, (count, 1))
    sources = [rng.normal(size=(len(TIMES), len(mesh.points))) for mesh in meshes]
    heat = [rate * (np.cumsum(source, axis=0) - source[0]) for rate, source in zip(rates, sources, strict=True)]
    space = fem.FESpace(meshes[0])
    own = meshes if remeshed else None
    return fem.Dataset([sources, rates], heat, [space, None], space, times=TIMES, meshes=own)


@pytest.mark.parametrize("remeshed", [False, True])
@pytest.mark.parametrize("kind", [UNetCandidate, Stepping])
def test_both_networks_see_the_source_at_each_node(kind, remeshed):
    samples = samples_of(heated(30, remeshed))
    candidate = trained(kind, samples, 6)
    assert candidate.state.error < 0.3 * trained(Mean, samples).state.error
    sample = samples.source[samples.count]
    model = keras_model(samples.model(candidate.describe()).graph(sample.mesh))
    (found,) = model(sample.input_row[None].astype(np.float32)).values()
    space, truth = fem.FESpace(sample.mesh), sample.outputs[0][..., 0]
    error = np.linalg.norm(space.norm(np.reshape(found, truth.shape) - truth)) / np.linalg.norm(space.norm(truth))
    assert error == pytest.approx(candidate.state.errors[0], rel=1e-2)


def write_series(data, count):
    for k, sample in enumerate(data.samples.take(range(count))):
        entries = []
        for step, time in enumerate(TIMES):
            arrays = {"q": sample.inputs[0][step, :, 0], "T": sample.outputs[0][step, :, 0]}
            save(f"run_{k}/step_{step}.vtu", sample.mesh, arrays)
            entries.append(f'<DataSet timestep="{time}" file="step_{step}.vtu"/>')
        collection = f'<VTKFile type="Collection"><Collection>{"".join(entries)}</Collection></VTKFile>'
        Path(f"run_{k}/result.pvd").write_text(collection)
    np.savetxt("rates.csv", [row[-1] for row in data.inputs[:count]], header="rate", comments="")


@pytest.mark.parametrize("remeshed", [False, True])
def test_from_series_of_files_to_predictions(remeshed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = heated(20, remeshed)
    write_series(data, 3)
    inputs = ["run_*/result.pvd:q", "rates.csv"]
    read = fem.Dataset.read(None, inputs, "run_*/result.pvd:T")
    read.save("read.npz")
    for found in read, fem.Dataset.load("read.npz"):
        assert found.input_parts[0].steps == len(TIMES)
        np.testing.assert_allclose(found.inputs[2], data.inputs[2])

    surrogate = minn.train(data, 6, verbose=0, _machine=counted_machine())
    surrogate.save("part")
    assert not surrogate.report["problems"]
    mesh = ["--mesh", "run_*/step_0.vtu", "--out", "out"] if remeshed else ["--out", "out.npy"]
    assert main(["predict", "part", "--inputs", *inputs, *mesh, "--quiet"]) == 0
    expected = surrogate.predict(data.inputs[2], mesh=data.samples.meshes[2], warn=False)[0, -1]
    if remeshed:
        (found,) = meshio.read(sorted(Path("out").rglob("*.vtu"))[-1]).point_data.values()
    else:
        found = np.load("out.npy")[2, -1]
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-4)
    explorer = Explorer(Path("part"))
    question = Question.parse(json.dumps({"beside": "input 0", "step": 2}), explorer.outline)
    shown = surrogate.test.samples[0].inputs[0][2]
    assert explorer.frame(question)["pictures"][1]["limits"] == pytest.approx([shown.min(), shown.max()])


@pytest.mark.parametrize("travels", [0, 6])
@pytest.mark.parametrize(("steps_a_period", "amplitude", "warns"), [(4, 1, True), (12, 1, False), (4, 1e-4, False)])
def test_steps_that_are_too_far_apart_get_a_warning(travels, steps_a_period, amplitude, warns):
    phases = np.random.default_rng(0).uniform(0, 6, (10, 1))
    times = np.arange(20.0)
    angles = phases[..., None] + 2 * np.pi * times[:, None] / steps_a_period - travels * GRID.points[:, 0]
    data = fem.Dataset(phases, 2 + amplitude * np.sin(angles), None, fem.FESpace(GRID), times=times)
    warning = sparse_steps_warning(data.samples)
    assert "within about 4 steps" in warning if warns else warning is None
