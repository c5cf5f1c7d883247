"""Match targets and losses to a model's outputs, as `compile` and `fit` do."""

from collections.abc import Mapping
from copy import copy
from typing import Any, NamedTuple

import keras
import numpy as np
import tensorflow as tf


class Weighted(NamedTuple):
    """An output's targets, with a weight for each sample. Being a tuple, it is sliced along with the other data."""

    values: np.ndarray
    weights: np.ndarray


Target = np.ndarray | Weighted


def values_of(target: Target) -> np.ndarray:
    """Return the targets without their weights."""
    return target.values if isinstance(target, Weighted) else target


def by_output(values: Any, names: list[str], what: str) -> list[Any]:
    """Return one item per output, from a single item, a list, or a dict keyed by the outputs' names."""
    if isinstance(values, Mapping):
        if set(values) != set(names):
            raise ValueError(f"{what} has the keys {sorted(values)}, but the model's outputs are {names}.")
        return [values[name] for name in names]
    items = list(values) if isinstance(values, list | tuple) else [values]
    if len(items) != len(names):
        raise ValueError(f"The model has {len(names)} outputs but {what} has {len(items)}. Give one for each.")
    return items


class Losses:
    """The sum of one loss per output that has targets. `names` are those outputs: all of the model's, or none."""

    def __init__(self, loss: Any, names: list[str], dtype: str) -> None:
        if loss is None and names:
            raise ValueError("loss is None. Pass a Keras loss, such as keras_minn.L2Loss(space) or 'mse'.")
        if loss is not None and not names:
            raise ValueError("A loss needs targets, but y is None. Pass y, or loss=None to train by add_loss alone.")
        if not isinstance(loss, Mapping | list | tuple):
            loss = [loss] * len(names)
        self.terms = [_get(term, dtype) for term in by_output(loss, names, "loss")]
        self._shard = 1.0

    def of_shard(self, share: float) -> "Losses":
        """Return the losses for a `share` of the samples.

        Their value will be weighted by that share, and a loss that is a sum must not shrink by it.
        """
        losses = copy(self)
        losses._shard = share
        return losses

    def __call__(self, targets: list[Any], outputs: Any, share: float = 1.0) -> tf.Tensor:
        """Return the part of the loss due to these samples, which are a `share` of all."""
        total = tf.zeros([], tf.float64)
        if not self.terms:
            return total
        for term, target, output in zip(self.terms, targets, keras.tree.flatten(outputs), strict=True):
            output = tf.convert_to_tensor(output)
            if isinstance(target, Weighted):
                values = _weighted(term, target, output)
            else:
                values = term(tf.cast(target, output.dtype), output)
            value = tf.reduce_mean(tf.cast(values, tf.float64))
            is_sum = getattr(term, "reduction", None) == "sum"
            total += value / self._shard if is_sum else value * share
        return total


def _weighted(term: Any, target: Weighted, output: tf.Tensor) -> tf.Tensor:
    """Return the loss with each sample's part multiplied by its weight."""
    if getattr(term, "reduction", None) == "mean_with_sample_weight":
        raise ValueError(
            "The reduction 'mean_with_sample_weight' cannot be taken in chunks. Use the default one, and divide "
            "sample_weight by its mean."
        )
    truth = tf.cast(target.values, output.dtype)
    weights = tf.cast(target.weights, output.dtype)
    # A sample of no weight may have zeros for its truth, of which a relative loss would make NaN.
    truth = tf.where(_along_samples(weights, truth) > 0, truth, tf.ones_like(truth))
    if isinstance(term, keras.losses.Loss):
        return term(truth, output, _along_samples(weights, term.call(truth, output)))
    values = term(truth, output)
    return values * _along_samples(tf.cast(weights, values.dtype), values)


def _along_samples(weights: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
    """Return the weights in a shape that multiplies each sample's `values`."""
    if values.shape.rank == 0:
        raise ValueError("sample_weight needs a loss that gives a value for each sample. Do not average in the loss.")
    return tf.reshape(weights, [-1] + [1] * (values.shape.rank - 1))


def _get(identifier: Any, dtype: str) -> Any:
    loss = keras.losses.get(identifier)
    if dtype == "float64" and isinstance(loss, keras.losses.Loss) and loss.dtype != dtype:
        # A Keras loss rounds to float32 unless told otherwise, which would waste the model's precision.
        loss = copy(loss)
        loss._dtype = dtype
    return loss
