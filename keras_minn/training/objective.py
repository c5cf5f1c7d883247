"""What an engine minimises: the loss as a function of one flat vector of weights."""

from abc import ABC, abstractmethod
from itertools import accumulate, pairwise
from math import prod
from typing import Any

import numpy as np
import tensorflow as tf


class Function(ABC):
    """A loss with its gradient, which is all that an engine sees. `slices` are the variables' parts of the vector."""

    def __init__(self, variables: list[Any]) -> None:
        self.variables = variables
        bounds = list(accumulate((prod(variable.shape) for variable in variables), initial=0))
        self.slices = [slice(*pair) for pair in pairwise(bounds)]
        self.size = bounds[-1]
        self.dtype = np.dtype("float64" if any(v.dtype == "float64" for v in variables) else "float32")

    @abstractmethod
    def __call__(self, weights: np.ndarray, gradient: np.ndarray) -> float:
        """Return the loss at `weights`, and write its gradient into `gradient`."""

    def split(self, weights: tf.Tensor) -> list[tf.Tensor]:
        """Return the value of each variable."""
        parts = tf.split(weights, [part.stop - part.start for part in self.slices])
        return [tf.cast(tf.reshape(p, v.shape), v.dtype) for p, v in zip(parts, self.variables, strict=True)]

    def symbolic(self, weights: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the loss and its gradient inside a TensorFlow graph."""

        def evaluate(values: np.ndarray) -> tuple[Any, np.ndarray]:
            gradient = np.empty_like(values)
            return self.dtype.type(self(np.array(values), gradient)), gradient

        loss, gradient = tf.numpy_function(evaluate, [weights], [weights.dtype] * 2)
        return tf.reshape(loss, []), tf.reshape(gradient, [self.size])


class Objective(Function):
    """A model's loss on its training data."""

    description: str

    @abstractmethod
    def predict(self, weights: np.ndarray, x: Any) -> tuple[Any, float]:
        """Return the model's outputs, and the regularisers' part of the loss."""

    def next_batch(self, rng: np.random.Generator) -> None:
        """Let calls see a new random mini-batch, if the objective was made with a batch size."""
        raise NotImplementedError

    def release(self, weights: np.ndarray, loss: float, stalled: bool) -> tuple[np.ndarray, float] | None:
        """Return better weights and their loss, where the gradient does not lead to them. See `Constrained`."""
        return None

    def read(self) -> np.ndarray:
        """Return the model's present weights."""
        return np.concatenate([variable.numpy().ravel() for variable in self.variables], dtype=self.dtype)

    def write(self, weights: np.ndarray) -> None:
        """Put `weights` into the model."""
        for variable, part in zip(self.variables, self.slices, strict=True):
            # TensorFlow may adopt the memory that it is given, and engines reuse theirs.
            value = tf.cast(weights[part].reshape(variable.shape).copy(), variable.dtype)
            variable.assign(value if variable.constraint is None else variable.constraint(value))
