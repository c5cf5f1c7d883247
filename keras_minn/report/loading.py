"""Open a result folder's surrogate for prediction."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fem import Dataset

from .. import native
from ..folder.reading import GRAPH, load_model, model_identity, model_path, read_report
from ..native.predictor import Predictor
from ..networks.graph import networks_of
from ..networks.storage import read_graph
from ..surrogate.shapes import ShapeSurrogate
from ..surrogate.surrogate import Surrogate, pair, predict, steps_of
from ..trust import Trust, read_trust

if TYPE_CHECKING:
    import keras


def load(folder: str | Path) -> Surrogate:
    """The surrogate in a folder that `keras-minn train`, `run` or `write_results` wrote.

    An automatic surrogate runs on NumPy, SciPy and Numba, and imports no TensorFlow. Any other model, one from an
    older release, or one that was saved over `model.keras`, runs through Keras. No code in the folder is executed.
    """
    return open_surrogate(Path(folder), read_trust(folder))


def open_surrogate(folder: Path, trust: Trust | None, before_keras: Callable[[], None] = lambda: None) -> Surrogate:
    """Without `trust`, it gives no warnings. `before_keras` is called if TensorFlow is about to be imported."""
    inspect = partial(_warn, trust) if trust else None
    if read_report(folder).get("shapes"):
        model = read_graph(folder / GRAPH)[0]
        if model.network and (reason := native.unavailable()):
            raise ImportError(f"{folder} cannot predict here: {reason}.")
        return ShapeSurrogate(model, trust.unusual if trust else None)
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
    from ..layers.from_graph import keras_model

    return pair(keras_model(predictor.graph), predictor)


def _warn(trust: Trust, inputs: np.ndarray) -> None:
    for sentence in trust._warnings(inputs, shapes=False):
        warnings.warn(sentence, stacklevel=3)
