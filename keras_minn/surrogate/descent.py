"""The schedule of the candidates that train in compiled code, by mini-batches.

The loss is the relative L2 error itself. The optimiser is SOAP (Vyas et al., 2024), which is Adam in the eigenbases of
each matrix's gradients, on batches of 2 to 16 samples. Each thread takes one sample through the whole network.
"""

import math
from abc import abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np

from keras_minn.surrogate.candidate import Candidate, Clock, Phase

if TYPE_CHECKING:
    from keras_minn.native.trainer import Trainer

_WARM_UP = 40  # steps, over which the rate rises while the optimiser's moments settle
_CHECK_SHARE = 0.04  # of the time, for validation
_COOLING = 0.3  # of the time trained, to let the rate fall once progress has stalled
_DIVERGED = 3.0  # times the best error: go back to the best weights, at half the rate
_FEWEST_EPOCHS, _FEWEST_STEPS = 30, 1000  # before a stall is believed
_OVERFITTED = 0.7  # the training error over the validation error
# Of the error at half the time. Averaging two overfitted networks gains some 4%; otherwise only training helps.
_STALLED_IF_OVERFITTED, _STALLED = 0.96, 0.995


class Descending(Candidate):
    """The rate stays level during trials. It then falls linearly, through the final phase and to zero in the refit.

    A network that overfits starts its refit at the full rate again.
    A running average of the weights is what is checked, and it stands in for the fall that has not yet happened.
    """

    trainer: "Trainer"
    rate: float
    decay: float
    _level = 1.0  # of the rate, now
    _refitting = False

    @abstractmethod
    def _step(self, rows: np.ndarray, rate: float) -> float:
        """Update the weights from these samples, and return their mean error."""

    @abstractmethod
    def _predict(self, weights: np.ndarray) -> np.ndarray:
        """For the validation samples."""

    @property
    def refit_share(self) -> float:
        """The more samples were held back, the more is left to learn."""
        return max(0.15, 3 * (1 - self.samples.count / len(self.samples)))

    @property
    def _weights(self) -> np.ndarray:
        return self.best.get("refitted", self.best.get("weights", self.trainer.weights))

    def train(self, clock: Clock, until: float, phase: Phase) -> None:
        if phase is Phase.REFIT:
            return self._train_on_all(clock, until)
        start = before = clock()
        level, final, share = self._level, phase is Phase.FINAL, self.refit_share
        errors: list[float] = []
        check, cost = start + 0.1 * min(until - start, max(self.seconds, 10)), 0.0
        while True:
            now = clock()
            self.seconds, before = self.seconds + now - before, now
            over = now + cost >= until
            if errors and (over or now >= check):
                weights = self.trainer.average.copy()
                error = self._offer(self._predict(weights), {"weights": weights}, float(np.mean(errors)))
                errors, cost = [], clock() - now
                check = now + max(cost / _CHECK_SHARE, 0.05 * self.seconds)
                if self.best and error > _DIVERGED * self.error:
                    self.trainer.weights[:] = self.trainer.average[:] = self.best["weights"]
                    level, self._level = level / 2, self._level / 2
                elif not over and now + 2 * _COOLING * self.seconds < until and self._stalled():
                    start, until, level, final = now, now + _COOLING * self.seconds, self._level, True
            if over and self.curve:  # however late it is, there is one check
                self.finished = final
                return None
            if final:
                self._level = level * max(0.0, 1 - (now - start) / max(until - start, 1e-9) / (1 + share))
            errors.append(self._next_step(self.samples.count))

    def _train_on_all(self, clock: Clock, until: float) -> None:
        """From the best weights. Nothing is left to validate on, so only a divergence is looked for."""
        if not self._refitting:
            self.trainer.weights[:] = self.best["weights"]
            self._refitting = self.finished = True
            # At a low rate, a network that overfits only memorises the new samples too.
            self._level = 1.0 if self._overfitted else self._level
        start, level = clock(), self._level
        while (now := clock()) < until:
            self._level = level * (until - now) / (until - start)
            self._next_step(len(self.samples))
        sound = self.samples.errors(self._predict(self.trainer.weights)).mean() <= self.error
        self.best = self.best | {"refitted": self.trainer.weights.copy() if sound else self.best["weights"]}

    def state(self) -> dict[str, Any]:
        return super().state() | {"trainer": self.trainer.state(), "level": self._level, "refitting": self._refitting}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.trainer.restore(state["trainer"])
        self._level, self._refitting = state["level"], state["refitting"]

    def _next_step(self, count: int) -> float:
        """On a batch of the leading `count` samples. Its rows follow from the step's number, so they need no state."""
        batch = self.design["batch"]
        epoch, step = divmod(self.trainer.steps, math.ceil(count / batch))
        order = np.random.default_rng([self.seed, epoch]).permutation(count)
        rows = order.take(np.arange(step * batch, (step + 1) * batch), mode="wrap")
        with np.errstate(all="ignore"):  # a step that overflows is dropped
            return self._step(rows, self.rate * self._level * min(1.0, (self.trainer.steps + 1) / _WARM_UP))

    def _stalled(self) -> bool:
        """Whether the later half of the training gained less than a second model, averaged in, would."""
        steps = self.trainer.steps
        if steps * self.design["batch"] < _FEWEST_EPOCHS * self.samples.count or steps < _FEWEST_STEPS:
            return False
        return self.error > self.halfway * (_STALLED_IF_OVERFITTED if self._overfitted else _STALLED)

    @property
    def _overfitted(self) -> bool:
        return self.curve[-1][1] < _OVERFITTED * self.error
