"""Full-batch training under `tf.distribute`.

Each replica evaluates loss and gradient on its shard of the samples, and the strategy sums them. The first worker
alone runs the optimiser, and sends out the weights to evaluate. If each worker ran its own, any difference in
rounding or in clocks would have them take different steps, and then wait for each other for ever.
"""

import json
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_minn.checkpoint import fingerprint
from keras_minn.training.data import check_finite, count, mapped, take
from keras_minn.training.graph import GraphObjective
from keras_minn.training.losses import Losses
from keras_minn.training.objective import Objective
from keras_minn.training.paths import choose_objective

_RESULTS = ("epoch", "history", "stop_reason", "stop_code", "path", "seconds")


class Replicas:
    """This process's part of a strategy."""

    def __init__(self, strategy: tf.distribute.Strategy) -> None:
        self.strategy, self.total = strategy, strategy.num_replicas_in_sync
        self.devices = strategy.extended.worker_devices
        ids = strategy.experimental_distribute_values_from_function(lambda context: context.replica_id_in_sync_group)
        self.ids = [int(number) for number in strategy.experimental_local_results(ids)]
        self.first, self.alone = 0 in self.ids, len(self.ids) == self.total

    def sum(self, values: list[np.ndarray]) -> np.ndarray:
        """The sum over all workers of each one's `values`, which are for its first replicas."""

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
        """The first worker's `value`. The others give an array of its shape and type."""
        return value if self.alone else self.sum([value if self.first else np.zeros_like(value)])


class ShardedObjective(Objective):
    def __init__(
        self, replicas: Replicas, model: keras.Model, losses: Losses, x: Any, y: list[np.ndarray], native: bool | None
    ) -> None:
        super().__init__(model.trainable_variables)
        self.replicas, samples = replicas, count(y)
        self._check_alike((x, y))
        self.shards: list[tuple[Objective, float, str, np.ndarray]] = []
        for number, device in zip(replicas.ids, replicas.devices, strict=True):
            # Rounded up, so that the first replica has samples even if some have none.
            first, last = (-(-samples * bound // replicas.total) for bound in (number, number + 1))
            if first < last:
                share, shard = (last - first) / samples, take((x, y), slice(first, last))
                if mapped(shard):
                    check_finite(shard[0], shard[1], first=first)
                with tf.device(device):
                    objective = choose_objective(model, losses.of_shard(share), shard[0], shard[1], native)
                self.shards.append((objective, share, device, np.empty(self.size, self.dtype)))
        self.description = f"{replicas.total} replicas" + "".join(f", by {s[0].description}" for s in self.shards[:1])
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

        def evaluate(shard: tuple[Objective, float, str, np.ndarray]) -> float:
            objective, share, device, gradient = shard
            with tf.device(device):
                loss = objective(weights, gradient)
            gradient *= share
            return loss * share

        loss = sum(self._map(evaluate, self.shards), 0.0)
        # Graphs are traced one at a time, and then run together. The native kernels fill the cores as it is.
        if self._map is map and len(self.shards) > 1 and isinstance(self.shards[0][0], GraphObjective):
            self._map = ThreadPoolExecutor(len(self.shards), "keras-minn").map
        gradients = [shard[-1] for shard in self.shards] or [np.zeros_like(weights)]
        return float(self.replicas.sum([np.array([loss])])[0]), self.replicas.sum(gradients)

    def predict(self, weights: np.ndarray, x: Any) -> tuple[Any, float]:
        return self.shards[0][0].predict(weights, x)

    def lead(self, train: Callable[[], keras.callbacks.History]) -> keras.callbacks.History:
        """On the first worker: train, and then tell the others how it ended."""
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
        """On the other workers: evaluate until a message says how training ended, and take its weights."""
        blank = np.zeros(self.size, self.dtype)
        while not (length := self.replicas.broadcast(np.zeros(1, np.int64))[0]):
            self._evaluate(blank)
        outcome = json.loads(self.replicas.broadcast(np.zeros(length, np.int64)).astype(np.uint8).tobytes())
        self.write(self.replicas.broadcast(blank))
        if "error" in outcome:
            raise RuntimeError(f"The first worker stopped with {outcome['error']}")
        model.history = keras.callbacks.History()
        model.history.set_model(model)
        vars(model.history).update(outcome)
        return model.history
