"""Match targets and losses to a model's outputs, as `compile` and `fit` do."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import keras
import tensorflow as tf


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
    """The sum of one loss per output."""

    def __init__(self, loss: Any, names: list[str], dtype: str) -> None:
        if loss is None:
            raise ValueError("loss is None. Pass a Keras loss, such as keras_minn.L2Loss(space) or 'mse'.")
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
        for term, target, output in zip(self.terms, targets, keras.tree.flatten(outputs), strict=True):
            output = tf.convert_to_tensor(output)
            values = term(tf.cast(target, output.dtype), output)
            value = tf.reduce_mean(tf.cast(values, tf.float64))
            is_sum = getattr(term, "reduction", None) == "sum"
            total += value / self._shard if is_sum else value * share
        return total


def _get(identifier: Any, dtype: str) -> Any:
    loss = keras.losses.get(identifier)
    if dtype == "float64" and isinstance(loss, keras.losses.Loss) and loss.dtype != dtype:
        # A Keras loss rounds to float32 unless told otherwise, which would waste the model's precision.
        loss = copy(loss)
        loss._dtype = dtype
    return loss
