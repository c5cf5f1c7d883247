"""The engine of a result folder's model."""

from collections.abc import Callable
from pathlib import Path

from keras_minn import native
from keras_minn.folder.reading import GRAPH, KERAS_MODEL, load_model, model_identity, model_path, read_report
from keras_minn.networks.model import Model
from keras_minn.networks.storage import read_model

from .engine import Engine
from .keras_engine import KerasEngine
from .native_engine import NativeEngine


def read_engine(folder: Path, before_keras: Callable[[], None] | None = None) -> Engine:
    """The kernels if they can run the model, and otherwise Keras. `before_keras` is called before that is imported."""
    report = read_report(folder)
    model = _native_model(folder, required=bool(report.get("shapes")))
    if model is not None:
        obstacle = native.unavailable() if model.needs_kernels else None
        if obstacle is None:
            return NativeEngine(model)
        if model.shapes_vary:
            raise ImportError(f"{folder} cannot predict here: {obstacle}.")
    model_path(folder)  # a missing or damaged file is reported before the wait for TensorFlow
    if before_keras is not None:
        before_keras()
    return KerasEngine(load_model(folder), report.get("input_width"))


def _native_model(folder: Path, required: bool) -> Model | None:
    """The model of an automatic surrogate, unless another has since been saved over its Keras file."""
    if not required and not (folder / GRAPH).is_file():
        return None
    model, twin = read_model(folder / GRAPH)
    if model.shapes_vary or not (folder / KERAS_MODEL).exists():
        return model
    return model if twin == model_identity(model_path(folder)) else None
