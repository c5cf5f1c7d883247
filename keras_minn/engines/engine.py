"""The interface of an engine, and the form of its results."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fem import Mesh

if TYPE_CHECKING:
    import keras

    from fem.morph.faults import Fault
    from keras_minn.networks.geometry import Geometry
    from keras_minn.networks.graph import Operation
    from keras_minn.networks.model import Model

# Arrays by the name of their output. A lone output that has no name lies under None.
Outputs: TypeAlias = dict[str | None, np.ndarray]
# The same as users see it: a lone array, or a dict by name. Which it is depends on the data, so it is not checked.
Predictions: TypeAlias = Any


class Engine(ABC):
    """Runs one trained model. It checks no values, can be pickled, and serves several threads at once.

    Attributes:
        times: of the steps that it gives, or None if it is steady.
        span: the last time that it was trained on, or None if it is steady.
        shapes_vary: whether it takes a mesh. Otherwise it ignores any that it is given.
        geometry: the shape from the inputs, if they explain it. The mesh may then be None.
    """

    geometry: Geometry | None = None

    def __init__(self, times: np.ndarray | None, span: float | None, shapes_vary: bool) -> None:
        self.times = times
        self.span = span
        self.shapes_vary = shapes_vary

    def meshes_for(self, rows: np.ndarray) -> Iterator[Mesh]:
        """The mesh that its `geometry` predicts for each row."""
        raise NotImplementedError

    def fault_on(self, mesh: Mesh) -> Fault | None:
        """What is wrong with its morph onto this mesh, if it makes one."""
        return None

    @abstractmethod
    def __call__(self, rows: np.ndarray, mesh: Mesh | None) -> Outputs:
        """The outputs for rows of inputs, each as `(samples, dim)` or `(runs, steps, dim)`."""

    @abstractmethod
    def input_width(self, mesh: Mesh | None) -> int | None:
        """The length of a row of inputs, or None if the model does not tell."""

    @property
    @abstractmethod
    def parameter_count(self) -> int:
        """The number of trainable weights."""

    @property
    def native_model(self) -> Model | None:
        """The model of an automatic surrogate. Any other has none."""
        return None

    @abstractmethod
    def graph(self, mesh: Mesh | None) -> Operation:
        """The operations from raw inputs to raw outputs."""

    @abstractmethod
    def to_keras(self, mesh: Mesh | None) -> keras.Model:
        """A new Keras model that computes the same."""

    @abstractmethod
    def write(self, folder: Path) -> keras.Model | None:
        """Write the model's files into a result folder. Return the Keras model among them, if there is one."""


class RunsOnEngine(ABC):
    """A base for what the layers above build round an engine, by which `engine_of` knows them."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    @abstractmethod
    def predict(self, inputs: ArrayLike) -> Predictions:
        """The engine's outputs, with checks of the values."""


def by_name(predictions: Predictions) -> Outputs:
    """A model's predictions as a dict, in which a lone output has no name."""
    if isinstance(predictions, Mapping):
        return dict(predictions)
    return {None: predictions}


def for_user(outputs: Outputs) -> Predictions:
    """The inverse of `by_name`."""
    return outputs.get(None, outputs)
