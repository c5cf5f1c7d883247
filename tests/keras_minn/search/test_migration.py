"""Finished searches and a model that version 2 stored, with their predictions for the first sample."""

import shutil

import numpy as np
import pytest

from keras_minn.native.runner import Runner
from keras_minn.networks.storage import read_model
from tests.keras_minn.search.examples import predicted, remeshed_lines, rough_pair, searched


@pytest.mark.parametrize(("name", "example"), [("together", rough_pair), ("shapes", remeshed_lines)])
def test_a_stored_search_gives_the_model_that_it_found(name, example, machine, fixtures, tmp_path):
    data, path = example(), shutil.copy(fixtures / f"search_v2/{name}_checkpoint.npz", tmp_path)
    found = predicted(searched(data, 20, machine, checkpoint=path), data.inputs[0][None], data.samples.meshes[0])
    for output, expected in np.load(fixtures / f"search_v2/{name}_predictions.npz").items():
        bound = 1 if output == "b" else -np.inf  # which it reaches in every sample, and now keeps
        np.testing.assert_allclose(found[output], expected.clip(bound), rtol=1e-4)


def test_a_stored_model_of_shapes_with_a_vector_field_as_input_predicts_as_it_did(fixtures):
    data = remeshed_lines()
    found = Runner(read_model(fixtures / "search_v2/shapes_surrogate.npz")[0])(data.inputs[0][None], data.meshes[0])
    for output, expected in np.load(fixtures / "search_v2/shapes_predictions.npz").items():
        np.testing.assert_allclose(found[output], expected, rtol=1e-4)
