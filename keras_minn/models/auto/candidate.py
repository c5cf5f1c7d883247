"""What the race needs of a model in training."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from keras_minn.models.auto.task import Task


class Unsuitable(Exception):
    """A family cannot be tried on this task. The message says why."""


class Candidate(ABC):
    """A model of the task's `y` from its `x`, which remembers its best state on the validation samples.

    Attributes:
        error, predictions, best: the validation error and predictions of the best state, and its arrays.
        curve: a row for each check: the seconds of training, the training error and the validation error.
        finished: whether more time would not help.
        heavy: whether its layers take long to build, score and export.
    """

    heavy = False

    def __init__(self, task: Task, seed: int) -> None:
        self.task, self.seed = task, seed
        self.error, self.predictions = math.inf, np.zeros((0, 0), np.float32)
        self.best: dict[str, np.ndarray] = {}
        self.curve: list[list[float]] = []
        self.seconds, self.finished = 0.0, False

    @property
    def halfway(self) -> float:
        """The best validation error in the first half of the training so far."""
        return min((error for seconds, _, error in self.curve if seconds <= self.seconds / 2), default=math.inf)

    @abstractmethod
    def train(self, clock: Callable[[], float], until: float, last: bool) -> None:
        """Go on until `clock()` reaches `until`. If `last`, no more time will follow.

        Call `clock` often, and only where `state` would be whole: it also draws progress and saves checkpoints.
        """

    @abstractmethod
    def layers(self, x: Any, built: dict[Any, Any]) -> Any:
        """The best state as new Keras layers, called on the symbolic tensor `x`."""

    def output(self, x: Any, built: dict[Any, Any]) -> Any:
        """As `layers`, but made once however many use it. `built` holds those made so far."""
        if self not in built:
            built[self] = self.layers(x, built)
        return built[self]

    def state(self) -> dict[str, Any]:
        """All that `restore` needs to go on from here."""
        return {name: getattr(self, name) for name in ("error", "predictions", "best", "curve", "seconds", "finished")}

    def restore(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in Candidate.state(self)})

    def _offer(self, predictions: np.ndarray, arrays: dict[str, np.ndarray], training_error: float) -> float:
        """Record a check, and keep a copy of `arrays` if they are the best yet."""
        error = self.task.error(predictions)
        self.curve.append([self.seconds, float(training_error), error])
        if error < self.error:
            self.error, self.predictions = error, predictions.astype(np.float32)
            self.best = {name: np.array(array) for name, array in arrays.items()}
        return error
