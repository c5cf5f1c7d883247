"""A model in training, and the plain values that say all about it: its `Spec` and its `State`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, ClassVar

import numpy as np

from keras_minn.networks.members import Member
from keras_minn.networks.model import Trained
from keras_minn.networks.network import Weights
from keras_minn.search.design import Design as RunDesign
from keras_minn.search.machine import Clock, Machine
from keras_minn.search.training_set import TrainingSet

Design = Mapping[str, Any]


class Unsuitable(Exception):
    """A family cannot be tried on these samples. The message says why."""


class Phase(StrEnum):
    TRIAL = "trial"  # at a steady learning rate, since more may follow
    FINAL = "final"  # the last with validation
    REFIT = "refit"  # on all samples, once the choice is made
    EXTEND = "extend"  # likewise, after further samples were added


@dataclass(frozen=True)
class Limits:
    """What a design must fit: the seconds of the whole budget and of its trial, and the least predictions a second.

    A model that is `needed` is made even if it cannot fit. `design` is that of the runs, and `start` has networks
    whose weights may be taken over.
    """

    budget: float
    trial: float
    rate: float = 0.0
    needed: bool = False
    design: RunDesign = field(default_factory=RunDesign)
    start: Sequence[Trained] = ()


@dataclass(frozen=True, eq=False)
class State:
    """All that a candidate has learnt, as JSON values and arrays. A new one has learnt nothing.

    Attributes:
        error, predictions, best: the validation error and predictions at the best check, and the model's arrays then.
        errors: of the last samples, each predicted without having been trained on: the validation samples, or more.
        curve: a row for each check: the seconds of training, the training error and the validation error.
        finished: whether more time with validation would not help.
        optimiser: what training needs to go on.
    """

    error: float = math.inf
    errors: np.ndarray = field(default_factory=lambda: np.zeros(0))
    predictions: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.float32))
    best: Mapping[str, Any] = field(default_factory=dict)
    curve: Sequence[Sequence[float]] = ()
    seconds: float = 0.0
    finished: bool = False
    optimiser: Mapping[str, Any] | None = None

    @property
    def is_scored(self) -> bool:
        return self.error < math.inf

    @property
    def training_error(self) -> float:
        """The error on the training samples at the last check."""
        return self.curve[-1][1]

    @property
    def halfway(self) -> float:
        """The best validation error in the first half of the training so far."""
        return min((error for seconds, _, error in self.curve if seconds <= self.seconds / 2), default=math.inf)


@dataclass(frozen=True, eq=False)
class Spec:
    """Which model a trial trains.

    Attributes:
        design: its sizes, as JSON values.
        base: the regression that it corrects, if any.
        weights: that a network starts from, in place of random ones.
    """

    kind: type["Candidate"]
    design: Design
    seed: int = 0
    base: "Base | None" = None
    weights: Weights | None = None


class Candidate(ABC):
    """A model of the samples' `y` from their `x`. It lives for one trial, and goes on from the `state` it is given.

    Its Keras layers take long to build and export if it is `heavy`.
    """

    heavy: ClassVar[bool] = False

    def __init__(self, spec: Spec, state: State, samples: TrainingSet, machine: Machine) -> None:
        self.spec = spec
        self.design = spec.design
        self.state = state
        self.samples = samples
        self.machine = machine

    @classmethod
    def choose_design(
        cls, samples: TrainingSet, limits: Limits, machine: Machine, base: "Base | None" = None
    ) -> Design:
        """The sizes that suit these samples and limits. It may raise `Unsuitable`."""
        return {}

    @classmethod
    def first_weights(cls, design: Design, limits: Limits) -> Weights | None:
        """Those of the earlier network that this design was taken from, if any."""
        return None if design.get("start") is None else limits.start[design["start"]].weights

    @classmethod
    def refit_share(cls, samples: TrainingSet) -> float:
        """Its time on all samples, if it is chosen, over its time with validation."""
        return 0.0

    @abstractmethod
    def train(self, clock: Clock, until: float, phase: Phase) -> None:
        """Go on until `clock()` reaches `until`.

        Call `clock` often, and only where `snapshot` would be whole: it also draws progress and saves checkpoints.
        """

    @abstractmethod
    def describe(self, base: Member | None = None) -> Member:
        """The model at its best check. `base` is that of the regression that it corrects."""

    def snapshot(self) -> State:
        """The state from which another candidate can go on."""
        return self.state

    def _offer(self, predictions: np.ndarray, best: Mapping[str, Any], training_error: float) -> float:
        """Record a check, keep `best` if it is the best yet, and return its validation error."""
        errors = self.samples.errors(predictions)
        error = float(errors.mean())
        check = [self.state.seconds, float(training_error), error]
        self.state = replace(self.state, curve=[*self.state.curve, check])
        if error < self.state.error:
            predictions = predictions.astype(np.float32, copy=False)
            self.state = replace(self.state, error=error, errors=errors, predictions=predictions, best=best)
        return error


class ClosedForm(Candidate):
    """A model that is fitted to all samples at once, and judged by predicting each from the others.

    It keeps what it has tuned in `best["tuned"]`. Given that as `design["tuned"]`, it tunes nothing.
    """

    @classmethod
    @abstractmethod
    def left_out(cls, state: State, samples: TrainingSet) -> np.ndarray:
        """Each row of `y`, predicted without the use of that sample."""


@dataclass(frozen=True, eq=False)
class Base:
    """A trained model, such as the closed form that a network corrects."""

    spec: Spec
    state: State

    def left_out(self, samples: TrainingSet) -> np.ndarray:
        assert issubclass(self.spec.kind, ClosedForm)
        return self.spec.kind.left_out(self.state, samples)

    def member(self, samples: TrainingSet, machine: Machine) -> Member:
        return self.spec.kind(self.spec, self.state, samples, machine).describe()
