"""Predict for many samples in bounded memory."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import keras

_BATCH_VALUES = 1_000_000


def predict(model: keras.Model, inputs: np.ndarray) -> np.ndarray:
    """The model's outputs, computed in batches. Unlike ``model.predict`` this traces no graph."""
    outputs = getattr(model, "outputs", ())  # a subclassed model has none
    size = max(1, _BATCH_VALUES // max([inputs.shape[-1], *(output.shape[-1] for output in outputs)]))
    batches = (inputs[start : start + size] for start in range(0, len(inputs), size))
    return np.concatenate([model(batch, training=False).numpy() for batch in batches])
