"""The paper's network as a candidate: an hourglass of mesh-informed layers, trained by L-BFGS."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import keras
import numpy as np

import fem
from keras_minn.layers.normalization import Denormalize
from keras_minn.losses import L2Loss
from keras_minn.models.auto.candidate import Candidate, Unsuitable
from keras_minn.models.auto.hourglass import build_hourglass
from keras_minn.models.auto.task import Task
from keras_minn.training.fit import fit_lbfgs

_MOST_SAMPLES = 1000  # every step goes through all of them
_PATIENCE = 10  # epochs, at the least


class Hourglass(Candidate):
    """Each leg, and so each resumed run, starts L-BFGS afresh from the best weights."""

    def __init__(self, task: Task, seed: int) -> None:
        super().__init__(task, seed)
        if len(task.parts) > 1:
            raise Unsuitable("it takes a single input")
        rows = slice(min(task.count, _MOST_SAMPLES))
        self._shift = task.y_mean / task.y_scale  # the relative loss needs the outputs' true zero
        self._data = fem.Dataset(
            task.x[rows], task.y[rows] + self._shift.astype(np.float32), task.parts[0].space, task.space
        )
        self._network = build_hourglass(self._data, seed)

    def train(self, clock: Callable[[], float], until: float, last: bool) -> None:
        network, start, earlier = self._network, clock(), self.seconds

        def watch(batch: int, logs: Any = None) -> None:
            network.stop_training |= clock() >= until

        def check(epoch: int, logs: dict[str, float]) -> None:
            self.seconds = earlier + clock() - start
            predictions = network(self.task.x[self.task.validation]).numpy() - self._shift
            self._offer(predictions, {str(k): w for k, w in enumerate(network.get_weights())}, math.sqrt(logs["loss"]))
            best = int(np.argmin([error for _, _, error in self.curve]))
            network.stop_training |= len(self.curve) - best > max(_PATIENCE, best // 2)

        self._load_best()
        callback = keras.callbacks.LambdaCallback(on_train_batch_end=watch, on_epoch_end=check)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # L-BFGS that stops early has just finished its race
            loss = L2Loss(self.task.space, relative=True)
            fit_lbfgs(
                network,
                self._data.inputs,
                self._data.outputs,
                loss,
                10**6,
                None,
                [callback],
                verbose=0,
                history_size=30,
            )
        self.finished = last or clock() < until

    def layers(self, x: Any, built: dict[Any, Any]) -> Any:
        self._load_best()
        for layer in self._network.layers:
            x = layer(x)
        return Denormalize(-self._shift, 1.0)(x)

    def _load_best(self) -> None:
        if self.best:
            self._network.set_weights([self.best[str(k)] for k in range(len(self.best))])
