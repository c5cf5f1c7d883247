"""The schedule of the candidates that train in compiled code, by mini-batches."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from keras_minn.models.auto.candidate import Candidate

if TYPE_CHECKING:
    from keras_minn.native.unet.machine import Machine

_WARM_UP = 40  # steps
_CHECK_SHARE = 0.04  # of the time, for validation
_COOLING = 0.3  # of the time trained, to let the rate fall once progress has stalled
_DIVERGED = 3.0  # times the best error: go back to the best weights, at half the rate
_FEWEST_EPOCHS = 30  # before a stall is believed


class Descending(Candidate):
    """The rate stays level during trials, and falls linearly to zero over the last leg.

    A running average of the weights is what is checked, and it stands in for the fall that has not yet happened.
    """

    machine: "Machine"
    batch: int
    rate: float
    decay: float
    _level = 1.0  # of the rate, now

    @abstractmethod
    def _step(self, rows: np.ndarray, rate: float) -> float:
        """Update the weights from these samples, and return their mean error."""

    @abstractmethod
    def _predict(self, weights: np.ndarray) -> np.ndarray:
        """For the validation samples."""

    def train(self, clock: Callable[[], float], until: float, last: bool) -> None:
        start = before = clock()
        level = self._level
        errors: list[float] = []
        check, cost = start + 0.1 * min(until - start, max(self.seconds, 10)), 0.0
        while True:
            now = clock()
            self.seconds, before = self.seconds + now - before, now
            over = now + cost >= until
            if errors and (over or now >= check):
                weights = self.machine.weights if over and last else self.machine.average
                error = self._offer(self._predict(weights), {"weights": weights}, float(np.mean(errors)))
                errors, cost = [], clock() - now
                check = now + max(cost / _CHECK_SHARE, 0.05 * self.seconds)
                if self.best and error > _DIVERGED * self.error:
                    self.machine.weights[:] = self.machine.average[:] = self.best["weights"]
                    level, self._level = level / 2, self._level / 2
                elif not over and now + 2 * _COOLING * self.seconds < until and self._stalled():
                    start, until, level = now, now + _COOLING * self.seconds, self._level
                    last = True
            if over:
                self.finished = last
                return
            if last:
                self._level = level * max(0.0, 1 - (now - start) / max(until - cost - start, 1e-9))
            warm = min(1.0, (self.machine.steps + 1) / _WARM_UP)
            with np.errstate(all="ignore"):  # a step that overflows is dropped
                errors.append(self._step(self._rows(), self.rate * self._level * warm))

    def state(self) -> dict[str, Any]:
        return super().state() | {"machine": self.machine.state(), "level": self._level}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.machine.restore(state["machine"])
        self._level = state["level"]

    def _rows(self) -> np.ndarray:
        """The next batch. The order follows from the step's number, so it needs no state of its own."""
        count = self.task.count
        epoch, step = divmod(self.machine.steps, math.ceil(count / self.batch))
        order = np.random.default_rng([self.seed, epoch]).permutation(count)
        return order.take(np.arange(step * self.batch, (step + 1) * self.batch), mode="wrap")

    def _stalled(self) -> bool:
        """Whether the later half of the training gained less than a second model, averaged in, would."""
        if self.machine.steps * self.batch < _FEWEST_EPOCHS * self.task.count or self.machine.steps < 1000:
            return False
        overfits = self.curve[-1][1] < 0.7 * self.error
        return self.error > self.halfway * (0.96 if overfits else 0.995)
