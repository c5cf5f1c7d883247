"""Result folders and a checkpoint with transforms and held-out predictions, as the third release stored them."""

import shutil

import keras
import numpy as np
import pytest

import fem
import keras_minn as minn
from keras_minn.engines.engine import by_name
from tests.keras_minn.search.examples import predicted, remeshed_lines, searched
from tests.keras_minn.search.machine import counted_machine


def over_decades():
    """A field that is learnt as size and pattern, a number learnt by its logarithm, and a depth with a bound."""
    space = fem.FESpace(fem.Mesh.interval(0, 1, 7))
    x, p = space.nodes[:, 0], np.random.default_rng(0).uniform(size=(24, 2))
    outputs = {
        "u": 10 ** (4 * p[:, :1]) * np.sin(x * (4 + p[:, 1:])),
        "peak": 10 ** (3 * p[:, :1] - 2 * p[:, 1:]),
        "depth": (0.3 + p[:, :1] / 4 + p[:, 1:] / 4 - x).clip(0),
    }
    return fem.Dataset(p, outputs, None, {"u": space, "peak": None, "depth": space})


EXAMPLES = {"transforms": over_decades, "shapes": remeshed_lines}


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_folder_predicts_and_bounds_as_it_did_and_keeps_its_held_out_errors(name, fixtures):
    data, surrogate = EXAMPLES[name](), minn.load(fixtures / f"folders_v3/{name}")
    stored = np.load(fixtures / f"folders_v3/{name}_predictions.npz")
    first = data.inputs[0][None]
    mesh = None if data.meshes is None else data.meshes[0]
    bounds = by_name(surrogate.bound(first, 0.8, mesh))
    for output, found in by_name(surrogate.predict(first, mesh=mesh, warn=False)).items():
        np.testing.assert_allclose(found, stored[output], rtol=1e-3, atol=1e-5)
        np.testing.assert_allclose(bounds[output], stored[f"{output}_bound"], rtol=1e-2)
    for part in surrogate.test.output_parts:
        error = part.errors(surrogate.held_out_predictions[part.name]).mean()
        assert error == pytest.approx(surrogate.report["outputs"][part.name]["test_error"], rel=1e-2, abs=1e-6)


def test_its_keras_file_and_its_checkpoint_give_the_same_transforms(fixtures, tmp_path):
    data, folder = over_decades(), fixtures / "folders_v3"
    stored = np.load(folder / "transforms_predictions.npz")
    for output, found in keras.saving.load_model(folder / "transforms/model.keras")(data.inputs[:1]).items():
        np.testing.assert_allclose(found, stored[output], rtol=1e-3, atol=1e-4)

    resumed = searched(data, 20, counted_machine(), checkpoint=shutil.copy(folder / "checkpoint.npz", tmp_path))
    assert resumed.resumed_after > 0
    assert {"logarithm", "size and pattern"} <= set(resumed.details["transforms"].values())
    for output, found in predicted(resumed, data.inputs[:1]).items():
        np.testing.assert_allclose(found, stored[f"{output}_searched"], rtol=1e-3, atol=1e-4)
