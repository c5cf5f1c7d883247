"""Run a result folder's model by the kernels if they can, and otherwise by Keras."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fem import Dataset, Mesh
from keras_minn import native
from keras_minn.folder.reading import GRAPH, load_model, model_identity, model_path, read_report
from keras_minn.native.predictor import Predictor
from keras_minn.networks.graph import networks_of
from keras_minn.networks.storage import read_graph
from keras_minn.surrogate.shapes import ShapeSurrogate
from keras_minn.surrogate.surrogate import Surrogate, pair, predict, steps_of

if TYPE_CHECKING:
    import keras


def stored_surrogate(
    folder: Path,
    before_keras: Callable[[], None] = lambda: None,
    inspect: Callable[[np.ndarray], None] | None = None,
    unusual: Callable[[np.ndarray, Mesh], list[str]] | None = None,
) -> Surrogate:
    """Inputs are shown to `inspect` or, where shapes vary, to `unusual`."""
    if read_report(folder).get("shapes"):
        model = read_graph(folder / GRAPH)[0]
        if model.network and (reason := native.unavailable()):
            raise ImportError(f"{folder} cannot predict here: {reason}.")
        return ShapeSurrogate(model, unusual)
    known = partial(Dataset.load, folder.resolve() / "test.npz")
    if predictor := _predictor(folder):
        build = partial(_keras_twin, predictor)
        return Surrogate(predictor, predictor.widths[0], build, inspect, steps_of(predictor), known)
    model_path(folder)
    before_keras()
    model = load_model(folder)
    width = read_report(folder).get("input_width") or model.inputs[0].shape[-1]
    return Surrogate(
        partial(predict, model), width, partial(load_model, folder.resolve()), inspect, steps_of(model), known
    )


def _predictor(folder: Path) -> Predictor | None:
    if not (folder / GRAPH).is_file():
        return None
    last, twin = read_graph(folder / GRAPH)
    if (folder / "model.keras").exists() and twin != model_identity(model_path(folder)):
        return None
    return None if networks_of(last) and native.unavailable() else Predictor(last)


def _keras_twin(predictor: Predictor) -> keras.Model:
    from keras_minn.layers.from_graph import keras_model

    return pair(keras_model(predictor.graph), predictor)
