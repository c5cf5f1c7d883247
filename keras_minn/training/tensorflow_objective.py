"""Loss and gradient of any Keras model, by TensorFlow, over the full batch in chunks."""

from math import ceil, prod
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_minn.training.data import count, take
from keras_minn.training.losses import Losses, Target
from keras_minn.training.objective import Objective

# Values in one chunk's widest activation. Smaller chunks save memory, but each lays the weights out again.
CHUNK_VALUES = 1 << 23
LEAST_CHUNK = 16


class GraphObjective(Objective):
    """The loss by TensorFlow. The model runs in inference mode, since L-BFGS needs one loss for the same weights."""

    def __init__(
        self,
        model: keras.Model,
        losses: Losses,
        x: Any,
        y: list[Target],
        reason: str,
        batch: int | None = None,
    ) -> None:
        super().__init__(model.trainable_variables)
        self.description = f"TensorFlow operations, because {reason}"
        self.model, self.losses = model, losses
        self.data = self._hold((x, y))
        self.samples = count(x)
        widths = [prod(part.shape[1:]) for part in keras.tree.flatten((x, y))]
        widest = max(*widths, _widest(model))
        largest_chunk = max(CHUNK_VALUES // widest, LEAST_CHUNK)
        chunks = ceil(self.samples / largest_chunk)
        self.chunk = ceil(self.samples / chunks)
        self._evaluate = tf.function(self._loss_and_gradient, autograph=False)
        self._evaluate_rows = tf.function(self._term, autograph=False)
        self.batch, self.rows = batch, None
        self._outputs = tf.function(self._predict, autograph=False, reduce_retracing=True)

    def _hold(self, data: Any) -> Any:
        return self._tensors(data)

    def _tensors(self, data: Any) -> Any:
        def tensor(array: np.ndarray) -> tf.Tensor:
            return tf.constant(array.astype(self.dtype, copy=False) if array.dtype.kind == "f" else array)

        return keras.tree.map_structure(tensor, data)

    def _predict(self, weights: tf.Tensor, x: Any) -> tuple[Any, tf.Tensor]:
        """Return the outputs, and the regularisers' part of the loss."""
        fixed = [variable.value for variable in self.model.non_trainable_variables]
        mode = {"training": False} if self.model._call_has_training_arg else {}  # as `model.fit` decides
        outputs, _, penalties = self.model.stateless_call(self.split(weights), fixed, x, return_losses=True, **mode)
        terms = [tf.reduce_sum(tf.cast(penalty, tf.float64)) for penalty in penalties]
        return outputs, tf.add_n([tf.zeros([], tf.float64), *terms])

    def _term(self, weights: tf.Tensor, rows: tf.Tensor, share: float) -> tuple[tf.Tensor, tf.Tensor]:
        return self._term_of(weights, keras.tree.map_structure(lambda part: tf.gather(part, rows), self.data), share)

    def _term_of(self, weights: tf.Tensor, data: Any, share: float) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the part of the loss and of its gradient that is due to `data`, a `share` of the samples."""
        x, y = data
        with tf.GradientTape() as tape:
            tape.watch(weights)
            outputs, penalty = self._predict(weights, x)
            loss = self.losses(y, outputs, share) + penalty * share
        return loss, tape.gradient(loss, weights, unconnected_gradients="zero")

    def _loss_and_gradient(self, weights: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        def term(start: Any, size: int) -> tuple[tf.Tensor, tf.Tensor]:
            if size == self.samples:
                return self._term_of(weights, self.data, 1.0)
            return self._term(weights, start + np.arange(size, dtype=np.int32), size / self.samples)

        def add(start: tf.Tensor, loss: tf.Tensor, gradient: tf.Tensor) -> tuple:
            more_loss, more_gradient = term(start, self.chunk)
            # Without this TensorFlow would start the next chunk early, and hold the activations of both.
            with tf.control_dependencies([more_gradient]):
                return start + self.chunk, loss + more_loss, gradient + more_gradient

        whole = (self.samples - 1) // self.chunk * self.chunk
        loss, gradient = term(whole, self.samples - whole)
        if whole:
            with tf.control_dependencies([gradient]):
                first = tf.identity(0)
            _, loss, gradient = tf.while_loop(
                lambda start, *_: start < whole, add, (first, loss, gradient), parallel_iterations=1
            )
        return loss, gradient

    def __call__(self, weights: np.ndarray, gradient: np.ndarray) -> float:
        flat = tf.constant(weights)
        loss, result = self._evaluate(flat) if self.rows is None else self._evaluate_rows(flat, self.rows, 1.0)
        gradient[:] = result
        return float(loss)

    def next_batch(self, rng: np.random.Generator) -> None:
        self.rows = tf.constant(rng.permutation(self.samples)[: self.batch])

    def symbolic(self, weights: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        loss, gradient = self._evaluate(weights)
        return tf.cast(loss, weights.dtype), gradient

    def predict(self, weights: np.ndarray, x: Any) -> tuple[Any, float]:
        samples = count(x)
        flat = tf.constant(weights)
        parts = []
        penalty = 0.0
        for start in range(0, samples, self.chunk):
            chunk = take(x, slice(start, start + self.chunk))
            outputs, term = self._outputs(flat, self._tensors(chunk))
            parts.append(outputs)
            penalty += float(term) * count(chunk) / samples
        return keras.tree.map_structure(lambda *pieces: np.concatenate(pieces), *parts), penalty


class StreamedObjective(GraphObjective):
    """The same for memory-mapped data, which TensorFlow is handed a chunk at a time."""

    def _hold(self, data: Any) -> Any:
        self._evaluate_chunk = tf.function(self._term_of, autograph=False)
        return data

    def __call__(self, weights: np.ndarray, gradient: np.ndarray) -> float:
        flat = tf.constant(weights)
        total = 0.0
        gradient[:] = 0
        for start in range(0, self.samples, self.chunk):
            chunk = take(self.data, slice(start, start + self.chunk))
            loss, slopes = self._evaluate_chunk(flat, self._tensors(chunk), count(chunk) / self.samples)
            total += float(loss)
            with np.errstate(all="ignore"):  # a trial step may overflow
                gradient += slopes.numpy()
        return total

    symbolic = Objective.symbolic


def _widest(model: keras.Model) -> int:
    """Return the most values that a layer is known to give for one sample."""
    widest = 1
    for layer in model.layers:
        if isinstance(layer, keras.Model):
            widest = max(widest, _widest(layer))
        for tensor in keras.tree.flatten(getattr(layer, "output", [])):
            widest = max(widest, prod(size or 1 for size in tensor.shape[1:]))
    return widest
