"""The engine of an automatic surrogate: NumPy and the compiled kernels."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from fem import Mesh
from fem.morph.faults import Fault
from keras_minn._registration import require_tensorflow
from keras_minn.checkpoint import fingerprint
from keras_minn.folder.reading import GRAPH, KERAS_MODEL, model_identity
from keras_minn.native.runner import Runner
from keras_minn.networks.graph import Operation
from keras_minn.networks.model import Model
from keras_minn.networks.storage import write_model

from .engine import Engine, Outputs

if TYPE_CHECKING:
    import keras

ASSEMBLY_SECONDS = 0.6  # that `to_keras` takes for each U-net

# For each Keras model that `to_keras` made: the engine that computes the same, and a fingerprint of the weights then.
_TWINS: WeakKeyDictionary[object, tuple[NativeEngine, str]] = WeakKeyDictionary()


class NativeEngine(Engine):
    """It imports TensorFlow only to make or write a Keras model."""

    def __init__(self, model: Model) -> None:
        super().__init__(model.times, model.span, model.shapes_vary)
        self._runner = Runner(model)
        self.geometry = model.geometry

    def __call__(self, rows: np.ndarray, mesh: Mesh | None) -> Outputs:
        return self._runner(rows, mesh)

    def meshes_for(self, rows: np.ndarray) -> Iterator[Mesh]:
        return self._runner.meshes_for(rows)

    def fault_on(self, mesh: Mesh) -> Fault | None:
        return self._runner.model.fault_on(mesh)

    def input_width(self, mesh: Mesh | None) -> int:
        return self._runner.model.input_width(mesh)

    @property
    def parameter_count(self) -> int:
        return self._runner.model.parameter_count

    @property
    def native_model(self) -> Model:
        return self._runner.model

    def graph(self, mesh: Mesh | None) -> Operation:
        model = self._runner.model
        if mesh is not None or model.geometry is None:
            return model.graph(mesh)
        if not model.has_one_graph:
            raise ValueError(
                "This surrogate runs a network on each predicted mesh, so no one graph serves all shapes. Give the "
                "mesh (--mesh on the command line), or train with a least rate such as 1000 (--rate)."
            )
        return model.graph_with_points()

    def to_keras(self, mesh: Mesh | None) -> keras.Model:
        graph = self.graph(mesh)
        require_tensorflow()
        from keras_minn.layers.from_graph import keras_model

        model = keras_model(graph)
        twin = NativeEngine(Model.of_graph(graph)) if self.shapes_vary else self
        _TWINS[model] = twin, fingerprint(*model.get_weights())
        return model

    def write(self, folder: Path) -> keras.Model | None:
        if self.shapes_vary:  # a Keras model is for one mesh
            write_model(folder / GRAPH, self._runner.model)
            return None
        in_keras = self.to_keras(None)
        in_keras.save(folder / KERAS_MODEL)
        write_model(folder / GRAPH, self._runner.model, model_identity(folder / KERAS_MODEL))
        return in_keras


def twin_of(model: keras.Model) -> NativeEngine | None:
    """The engine that made this Keras model, unless the model's weights have changed since."""
    if not hasattr(model, "get_weights") or model not in _TWINS:
        return None
    twin, weights = _TWINS[model]
    return twin if weights == fingerprint(*model.get_weights()) else None
