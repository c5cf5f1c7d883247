"""keras-minn, with its default settings unless told otherwise."""

import time
from functools import cached_property
from typing import Any

import keras
import numpy as np
import tensorflow as tf

import keras_minn as minn
from benchmarks.contenders import Task
from keras_minn.training.choose_objective import choose_objective
from keras_minn.training.fit import ITERATIONS
from keras_minn.training.losses import Losses


class Contender:
    def __init__(self, task: Task, native: bool = True, **options: Any) -> None:
        self.task, self.native, self.options = task, native, options
        self.model, self.loss = keras.saving.load_model(task.model_file), minn.L2Loss(task.space)
        self.forward = tf.function(self.model, autograph=False)
        self.settings = ", ".join(f"{name}={value!r}" for name, value in options.items()) or "defaults"
        self.curve: list[tuple[float, float]] = []

    @cached_property
    def _evaluation(self) -> tuple[Any, np.ndarray, np.ndarray]:
        losses = Losses(self.loss, ["u"], "float32")
        objective = choose_objective(self.model, losses, self.task.x, [self.task.y], self.native)
        return objective, objective.read(), objective.read()

    def gradient(self) -> tuple[float, list[np.ndarray]]:
        objective, weights, gradient = self._evaluation
        return objective(weights, gradient), [gradient]

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self.forward(x).numpy()

    def train(self, iterations: int, time_limit: float | None = None) -> float:
        started = time.perf_counter()
        record = keras.callbacks.LambdaCallback(
            on_train_batch_end=lambda _, logs: self.curve.append((time.perf_counter() - started, logs["loss"]))
        )
        data = self.task.x, self.task.y, self.loss, iterations // ITERATIONS
        options = {"native": self.native, "time_limit": time_limit, **self.options}
        return minn.fit_lbfgs(self.model, *data, callbacks=[record], verbose=0, **options).history["loss"][-1]
