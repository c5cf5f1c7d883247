"""From whatever a user passes for a model to its engine."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from .engine import Engine, Predictions, RunsOnEngine, for_user
from .keras_engine import KerasEngine
from .native_engine import twin_of
from .request import check_width

if TYPE_CHECKING:
    import keras

AnyModel: TypeAlias = "keras.Model | RunsOnEngine | Engine"
Steps: TypeAlias = tuple[np.ndarray | None, float | None]  # a model's times, and the last that it was trained on


def engine_of(model: AnyModel) -> Engine:
    """The engine of a `Surrogate` or of a Keras model. One from `fit_surrogate` runs natively until it is changed."""
    if isinstance(model, Engine):
        return model
    if isinstance(model, RunsOnEngine):
        return model._engine
    if not callable(model):
        raise TypeError(f"Expected a Surrogate or a Keras model; received {type(model).__name__}.")
    return twin_of(model) or KerasEngine(model)


def steps_of(model: AnyModel) -> Steps:
    """The times of the model's steps, and the last that it was trained on. Both are None if it is steady."""
    engine = engine_of(model)
    return engine.times, engine.span


def predict(model: AnyModel, inputs: np.ndarray) -> Predictions:
    """The model's outputs, computed in batches. Unlike ``model.predict`` this traces no graph.

    A model from `fit_surrogate` runs in the compiled kernels, unless its weights have changed since.
    """
    if isinstance(model, RunsOnEngine):
        return model.predict(inputs)
    twin = twin_of(model)
    if twin is None:
        return for_user(KerasEngine(model)(inputs, None))
    check_width(np.shape(inputs), twin.input_width(None))
    return for_user(twin(inputs, None))
