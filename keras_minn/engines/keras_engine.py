"""The engine of any Keras model: a network of the user's own, or a surrogate that was trained further."""

from __future__ import annotations

import copy
import math
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import numpy as np

from fem import Mesh
from keras_minn.folder.reading import KERAS_MODEL

from .engine import Engine, Outputs, by_name

if TYPE_CHECKING:
    import keras

_BATCH_VALUES = 1_000_000  # of the inputs or outputs of one call to Keras, whose activations are many times that


class KerasEngine(Engine):
    """It calls the model in batches. Unlike `model.predict`, this traces no graph.

    `width` is that of a row of inputs, for a model that does not tell it.
    """

    def __init__(self, model: keras.Model, width: int | None = None) -> None:
        times, span = _steps(model)
        super().__init__(times, span, shapes_vary=False)
        self._model = model
        self._width = width

    def __call__(self, rows: np.ndarray, mesh: Mesh | None) -> Outputs:
        size = self._batch_size(rows)
        batches = []
        for start in range(0, len(rows), size):
            found = self._model(rows[start : start + size], training=False)
            batches.append(by_name(found))
        return {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}

    def input_width(self, mesh: Mesh | None) -> int | None:
        inputs = getattr(self._model, "inputs", None)  # a subclassed model has none
        if self._width is None and inputs:
            return inputs[0].shape[-1]
        return self._width

    @property
    def parameter_count(self) -> int:
        return sum(math.prod(weight.shape) for weight in self._model.trainable_weights)

    def graph(self, mesh: Mesh | None) -> NoReturn:
        raise ValueError("This surrogate runs through Keras, so it has no graph of ours. Use to_keras().")

    def to_keras(self, mesh: Mesh | None) -> keras.Model:
        return copy.deepcopy(self._model)

    def write(self, folder: Path) -> keras.Model:
        self._model.save(folder / KERAS_MODEL)
        return self._model

    def _batch_size(self, rows: np.ndarray) -> int:
        outputs = getattr(self._model, "outputs", ())  # a subclassed model has none
        output_widths = [math.prod(output.shape[1:]) for output in outputs]
        widest = max([1, rows.shape[-1], *output_widths])
        return max(1, _BATCH_VALUES // widest)


def _steps(model: keras.Model) -> tuple[np.ndarray | None, float | None]:
    """The times and the span of a surrogate in time, which its last layers keep."""
    layers = getattr(model, "layers", ())
    if not layers:
        return None, None
    from keras_minn.layers.runs import Result  # it imports Keras, which a model with layers has done already

    for layer in layers:
        if isinstance(layer, Result) and layer.times is not None:
            return layer.times, layer.span
    return None, None
