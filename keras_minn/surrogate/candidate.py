"""What the race needs of a model in training."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import Any

import numpy as np

from keras_minn.networks.graph import Operation
from keras_minn.surrogate.samples import Samples

Clock = Callable[[], float]
Design = dict[str, Any]


class Unsuitable(Exception):
    """A family cannot be tried on these samples. The message says why."""


class Phase(StrEnum):
    TRIAL = "trial"  # at a steady learning rate, since more may follow
    FINAL = "final"  # the last with validation
    REFIT = "refit"  # on all samples, once the choice is made


@dataclass(frozen=True)
class Limits:
    """What a design must fit: the seconds of the whole budget and of its trial, and the least predictions a second.

    A model that is `needed` is made even if it cannot fit.
    """

    budget: float
    trial: float
    rate: float = 0.0
    needed: bool = False


class Candidate(ABC):
    """A model of the samples' `y` from their `x`, which remembers its best state on the validation samples.

    `design` holds its sizes, as JSON values. `base` is the regression that it corrects, if any.

    Attributes:
        error, predictions, best: the validation error and predictions of the best state, and its arrays.
        curve: a row for each check: the seconds of training, the training error and the validation error.
        finished: whether more time with validation would not help.
        refit_share: its time on all samples, if it is chosen, over its time with validation.
        heavy: whether its Keras layers take long to build and export.
    """

    heavy = False

    def __init__(self, samples: Samples, design: Design, seed: int = 0, base: Any = None) -> None:
        self.samples, self.design, self.seed, self.base = samples, design, seed, base
        self.error, self.predictions = math.inf, np.zeros((0, 0), np.float32)
        self.best: dict[str, Any] = {}
        self.curve: list[list[float]] = []
        self.seconds, self.finished = 0.0, False

    @classmethod
    def choose_design(cls, samples: Samples, limits: Limits, base: Any = None) -> Design:
        """It may raise `Unsuitable`."""
        return {}

    @abstractmethod
    def train(self, clock: Clock, until: float, phase: Phase) -> None:
        """Go on until `clock()` reaches `until`.

        Call `clock` often, and only where `state` would be whole: it also draws progress and saves checkpoints.
        """

    @abstractmethod
    def describe(self) -> Operation:
        """The best state, as a graph that starts from the samples' `x_graph`."""

    @property
    def errors(self) -> np.ndarray:
        """Of the last samples, each predicted without having been trained on: the validation samples, or more."""
        return self._validation_errors

    @cached_property
    def _validation_errors(self) -> np.ndarray:
        """Kept until the predictions change: the race often asks, and on a large mesh they are slow."""
        return self.samples.errors(self.predictions)

    @property
    def refit_share(self) -> float:
        return 0.0

    @property
    def refit_seconds(self) -> float:
        """How long it has yet to train on all samples."""
        return 0.0 if "refitted" in self.best else self.refit_share * self.seconds

    @property
    def halfway(self) -> float:
        """The best validation error in the first half of the training so far."""
        return min((error for seconds, _, error in self.curve if seconds <= self.seconds / 2), default=math.inf)

    def state(self) -> dict[str, Any]:
        """All that `restore` needs to go on from here."""
        return {name: getattr(self, name) for name in ("error", "predictions", "best", "curve", "seconds", "finished")}

    def restore(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in Candidate.state(self)})
        vars(self).pop("_validation_errors", None)

    def _offer(self, predictions: np.ndarray, best: dict[str, Any], training_error: float) -> float:
        """Record a check, and keep `best` if it is the best yet."""
        error = float(self.samples.errors(predictions).mean())
        self.curve.append([self.seconds, float(training_error), error])
        if error < self.error:
            self.error, self.predictions, self.best = error, predictions.astype(np.float32, copy=False), best
            vars(self).pop("_validation_errors", None)
        return error
