"""Full-batch training under `tf.distribute`.

Each replica evaluates loss and gradient on its shard of the samples, and the strategy sums them. The first worker
alone runs the optimiser, and sends out the weights to evaluate. If each worker ran its own, any difference in
rounding or in clocks would have them take different steps, and then wait for each other for ever.
"""

import json
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_minn.checkpoint import fingerprint
from keras_minn.training.choose_objective import choose_objective
from keras_minn.training.data import check_finite, count, mapped, take
from keras_minn.training.losses import Losses, Target
from keras_minn.training.objective import Objective
from keras_minn.training.tensorflow_objective import GraphObjective

_RESULTS = ("epoch", "history", "stop_reason", "stop_code", "path", "seconds")


class Replicas:
    """This process's part of a strategy."""

    def __init__(self, strategy: tf.distribute.Strategy) -> None:
        self.strategy, self.total = strategy, strategy.num_replicas_in_sync
        self.devices = strategy.extended.worker_devices
        ids = strategy.experimental_distribute_values_from_function(lambda context: context.replica_id_in_sync_group)
        self.ids = [int(number) for number in strategy.experimental_local_results(ids)]
        self.first = 0 in self.ids
        self.alone = len(self.ids) == self.total

    def sum(self, values: list[np.ndarray]) -> np.ndarray:
        """Return the sum over all workers of each one's `values`, which are for its first replicas."""

        def value(context: Any) -> tf.Tensor:
            local = self.ids.index(context.replica_id_in_sync_group)
            with tf.device(self.devices[local]):
                return tf.constant(values[local] if local < len(values) else np.zeros_like(values[0]))

        try:
            spread = self.strategy.experimental_distribute_values_from_function(value)
            return np.array(self.strategy.reduce("SUM", spread, axis=None))
        except tf.errors.OpError as error:
            if self.alone:
                raise
            raise ConnectionError("Another worker has failed or cannot be reached. Start them all again.") from error

    def broadcast(self, value: np.ndarray) -> np.ndarray:
        """Return the first worker's `value`. The others give an array of its shape and type."""
        if self.alone:
            return value
        return self.sum([value if self.first else np.zeros_like(value)])


@dataclass
class _Shard:
    """One replica's `share` of the samples, with room for its gradient."""

    objective: Objective
    share: float
    device: str
    gradient: np.ndarray

    def evaluate(self, weights: np.ndarray) -> float:
        """Return this shard's part of the loss, and leave its part of the gradient in `gradient`."""
        with tf.device(self.device):
            loss = self.objective(weights, self.gradient)
        self.gradient *= self.share
        return loss * self.share


class ShardedObjective(Objective):
    """The loss over all replicas.

    Each round starts with a number from the first worker. Zero asks for an evaluation. Any other is the length of the
    message that says how training ended.
    """

    def __init__(
        self, replicas: Replicas, model: keras.Model, losses: Losses, x: Any, y: list[Target], native: bool | None
    ) -> None:
        super().__init__(model.trainable_variables)
        self.replicas = replicas
        samples = count(x)
        self._check_alike((x, y))
        self.shards: list[_Shard] = []
        for number, device in zip(replicas.ids, replicas.devices, strict=True):
            # Rounded up, so that the first replica has samples even if some have none.
            first = math.ceil(samples * number / replicas.total)
            last = math.ceil(samples * (number + 1) / replicas.total)
            if first == last:
                continue
            share = (last - first) / samples
            own_x, own_y = take((x, y), slice(first, last))
            if mapped((own_x, own_y)):
                check_finite(own_x, own_y, first=first)
            with tf.device(device):
                objective = choose_objective(model, losses.of_shard(share), own_x, own_y, native)
            self.shards.append(_Shard(objective, share, device, np.empty(self.size, self.dtype)))
        self.description = f"{replicas.total} replicas"
        if self.shards:
            self.description += f", by {self.shards[0].objective.description}"
        self._map: Callable = map
        self._exchanging = False

    def _check_alike(self, data: Any) -> None:
        ends = keras.tree.flatten([take(data, rows) for rows in (slice(1), slice(-1, None))])
        mine = np.array([self.size, count(data), int(fingerprint(*ends)[:8], 16)])
        differs = np.array([(self.replicas.broadcast(mine) != mine).any()], np.int64)
        if self.replicas.sum([differs])[0]:
            raise ValueError(
                "The workers have different models or data. Give each the same model and all the samples, in the "
                "same order; each takes its own shard."
            )

    def __call__(self, weights: np.ndarray, gradient: np.ndarray) -> float:
        self._exchanging = True
        self.replicas.broadcast(np.zeros(1, np.int64))
        loss, gradient[:] = self._evaluate(weights)
        self._exchanging = False
        return loss

    def _evaluate(self, weights: np.ndarray) -> tuple[float, np.ndarray]:
        weights = self.replicas.broadcast(weights)
        loss = sum(self._map(lambda shard: shard.evaluate(weights), self.shards), 0.0)
        # Graphs are traced one at a time, and then run together. The native kernels fill the cores as it is.
        if self._map is map and len(self.shards) > 1 and isinstance(self.shards[0].objective, GraphObjective):
            self._map = ThreadPoolExecutor(len(self.shards), "keras-minn").map
        gradients = [shard.gradient for shard in self.shards] or [np.zeros_like(weights)]
        return float(self.replicas.sum([np.array([loss])])[0]), self.replicas.sum(gradients)

    def predict(self, weights: np.ndarray, x: Any) -> tuple[Any, float]:
        return self.shards[0].objective.predict(weights, x)

    def lead(self, train: Callable[[], keras.callbacks.History]) -> keras.callbacks.History:
        """Train on the first worker, and then tell the others how it ended."""
        try:
            history = train()
        except BaseException as error:
            if not self._exchanging:  # otherwise they learn of it when this process ends
                self._dismiss({"error": f"{type(error).__name__}: {error}"})
            raise
        self._dismiss({name: getattr(history, name) for name in _RESULTS})
        return history

    def _dismiss(self, outcome: dict[str, Any]) -> None:
        text = np.frombuffer(json.dumps(outcome, default=float).encode(), np.uint8).astype(np.int64)
        for message in (np.array([len(text)], np.int64), text, self.read()):
            self.replicas.broadcast(message)

    def serve(self, model: keras.Model) -> keras.callbacks.History:
        """Evaluate on another worker until a message says how training ended, and take the final weights."""
        blank = np.zeros(self.size, self.dtype)
        while not (length := self.replicas.broadcast(np.zeros(1, np.int64))[0]):
            self._evaluate(blank)
        text = self.replicas.broadcast(np.zeros(length, np.int64))
        outcome = json.loads(text.astype(np.uint8).tobytes())
        self.write(self.replicas.broadcast(blank))
        if "error" in outcome:
            raise RuntimeError(f"The first worker stopped with {outcome['error']}")
        model.history = keras.callbacks.History()
        model.history.set_model(model)
        for name, value in outcome.items():
            setattr(model.history, name, value)
        return model.history
