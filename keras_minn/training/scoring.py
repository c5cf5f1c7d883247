"""An epoch's validation loss and metrics, taken in pieces so that the data need not fit in memory."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import keras
import numpy as np

from keras_minn.training.data import count, pieces, take
from keras_minn.training.losses import Losses, values_of
from keras_minn.training.objective import Objective


def get_metrics(identifiers: Any, local: bool) -> list[keras.metrics.Metric]:
    """Return the metrics as a flat list.

    With `local`, they belong to no strategy: reading a distributed metric would wait for the other workers.
    """
    flat = keras.tree.flatten(identifiers or [])
    if not local:
        return [_metric(identifier) for identifier in flat]
    with ThreadPoolExecutor(1) as pool:  # a strategy's scope holds for one thread
        return list(pool.map(lambda identifier: _copy(_metric(identifier)), flat))


def score(
    objective: Objective, losses: Losses, metrics: list[Any], training: Any, validation: Any, weights: np.ndarray
) -> dict[str, float]:
    """Return an epoch's logs. `training` and `validation`, which may be None, pair inputs with a list of targets."""
    logs: dict[str, float] = {}
    if metrics:
        _evaluate(objective, None, metrics, training, weights)
        logs |= {metric.name: float(metric.result()) for metric in metrics}
    if validation is not None:
        logs["val_loss"] = _evaluate(objective, losses, metrics, validation, weights)
        logs |= {f"val_{metric.name}": float(metric.result()) for metric in metrics}
    return logs


def _evaluate(objective: Objective, losses: Losses | None, metrics: list[Any], data: Any, weights: np.ndarray) -> float:
    """Run the metrics over `data`, and return its loss, which is zero without `losses`."""
    for metric in metrics:
        metric.reset_state()
    loss = 0.0
    for rows in pieces(data):
        x, y = take(data, rows)
        outputs, penalty = objective.predict(weights, x)
        if losses is not None:
            share = count(x) / count(data)
            loss += float(losses(y, outputs, share)) + penalty * share
        for metric in metrics:
            metric.update_state(values_of(y[0]), keras.tree.flatten(outputs)[0])
    return loss


class _Accuracy(keras.metrics.Mean):
    """What `compile` makes of "accuracy": binary, sparse or categorical, by the shapes."""

    _direction = "up"

    def update_state(self, y_true: Any, y_pred: Any) -> None:
        if y_pred.shape[-1] == 1:
            kind = keras.metrics.binary_accuracy
        elif y_true.shape == y_pred.shape:
            kind = keras.metrics.categorical_accuracy
        else:
            kind = keras.metrics.sparse_categorical_accuracy
        super().update_state(kind(keras.ops.cast(y_true, self.dtype), y_pred))


def _metric(identifier: Any) -> keras.metrics.Metric:
    metric = _Accuracy() if str(identifier).lower() in ("accuracy", "acc") else keras.metrics.get(identifier)
    if not isinstance(metric, keras.metrics.Metric):
        metric = keras.metrics.MeanMetricWrapper(metric, name=getattr(metric, "__name__", None))
    if isinstance(identifier, str):
        metric.name = identifier
    return metric


def _copy(metric: keras.metrics.Metric) -> keras.metrics.Metric:
    if type(metric) is keras.metrics.MeanMetricWrapper:  # its function need not be serialisable
        return keras.metrics.MeanMetricWrapper(metric._fn, metric.name, metric.dtype, **metric._fn_kwargs)
    return type(metric).from_config(metric.get_config())
