"""The schedule of the candidates that train in compiled code, by mini-batches.

The loss is the relative L2 error itself. The optimiser is SOAP (Vyas et al., 2024), which is Adam in the eigenbases of
each matrix's gradients, on batches of 2 to 16 samples. Each thread takes one sample through the whole network.
"""

import math
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from keras_minn.search.candidate import Candidate, Phase, Spec, State
from keras_minn.search.machine import Clock, Machine
from keras_minn.search.training_set import TrainingSet

if TYPE_CHECKING:
    from keras_minn.native.trainer import Trainer

TINY = 1e-12  # keeps the gradient of a norm finite at zero
_WARM_UP = 40  # steps, over which the rate rises while the optimiser's moments settle
_FIRST_CHECK = 0.1  # of a trial, or of the time trained if that is shorter
_YOUNG = 10.0  # seconds, which count as trained for that purpose
_CHECK_SHARE = 0.04  # of the time, for validation
_CHECK_SPACING = 0.05  # of the time trained, at least, between checks
_COOLING = 0.3  # of the time trained, to let the rate fall once progress has stalled
_DIVERGED = 3.0  # times the best error: go back to the best weights, at half the rate
_FEWEST_EPOCHS, _FEWEST_STEPS = 30, 1000  # before a stall is believed
_OVERFITTED = 0.7  # the training error over the validation error
# Of the error at half the time. Averaging two overfitted networks gains some 4%; otherwise only training helps.
_STALLED_IF_OVERFITTED, _STALLED = 0.96, 0.995
_LEVEL_FOR_MORE = 0.3  # of the rate, at which further samples are learnt; about where a first refit begins
_LEAST_REFIT = 0.15  # of the time with validation
_REFIT_A_SHARE = 3.0  # times the share of the samples that were held back


class Descending(Candidate):
    """The rate stays level during trials. It then falls linearly, through the final phase and to zero in the refit.

    A network that overfits starts its refit at the full rate again.
    A running average of the weights is what is checked, and it stands in for the fall that has not yet happened.
    """

    rate: ClassVar[float]
    decay: ClassVar[float]

    def __init__(self, spec: Spec, state: State, samples: TrainingSet, machine: Machine) -> None:
        super().__init__(spec, state, samples, machine)
        stored = state.optimiser or {}
        self._level: float = stored.get("level", 1.0)  # of the rate, now
        self._refitting: bool = stored.get("refitting", False)

    @abstractmethod
    def _new_trainer(self) -> "Trainer": ...

    @abstractmethod
    def _step(self, rows: np.ndarray, rate: float) -> float:
        """Update the weights from these samples, and return their mean error."""

    @abstractmethod
    def _predict(self, weights: np.ndarray) -> np.ndarray:
        """The predictions for the validation samples."""

    @classmethod
    def refit_share(cls, samples: TrainingSet) -> float:
        """The more samples were held back, the more is left to learn."""
        return max(_LEAST_REFIT, _REFIT_A_SHARE * samples.plan.validation / len(samples))

    @cached_property
    def trainer(self) -> "Trainer":
        trainer = self._new_trainer()
        if self.state.optimiser:
            trainer.restore(self.state.optimiser["trainer"])
        return trainer

    @property
    def _weights(self) -> np.ndarray:
        """The weights that the model is to have."""
        best = self.state.best
        return best.get("refitted", best["weights"]) if best else self.trainer.weights

    def snapshot(self) -> State:
        optimiser = {"trainer": self.trainer.state(), "level": self._level, "refitting": self._refitting}
        return replace(self.state, optimiser=optimiser)

    def train(self, clock: Clock, until: float, phase: Phase) -> None:
        if phase is Phase.EXTEND:
            self._take_further_samples()
        if phase in (Phase.REFIT, Phase.EXTEND):
            self._train_on_all(clock, until)
        else:
            self._train_with_checks(clock, until, phase is Phase.FINAL)

    def _train_with_checks(self, clock: Clock, until: float, final: bool) -> None:
        start = before = clock()
        first_level = self._level
        slowness = 1 + self.refit_share(self.samples)  # the rate reaches zero only in the refit
        next_check = start + _FIRST_CHECK * min(until - start, max(self.state.seconds, _YOUNG))
        check_cost = 0.0
        errors: list[float] = []
        while True:
            now = clock()
            trained = self.state.seconds + now - before
            self.state = replace(self.state, seconds=trained)
            before = now
            over = now + check_cost >= until
            if errors and (over or now >= next_check):
                diverged = self._check(float(np.mean(errors)))
                errors = []
                check_cost = clock() - now
                next_check = now + max(check_cost / _CHECK_SHARE, _CHECK_SPACING * trained)
                if diverged:
                    first_level /= 2
                elif not over and now + 2 * _COOLING * trained < until and self._stalled():
                    start, first_level, final = now, self._level, True
                    until = now + _COOLING * trained
            if over and self.state.curve:  # however late it is, there is one check
                self.state = replace(self.state, finished=final)
                return
            if final:
                progress = (now - start) / max(until - start, TINY)
                self._level = first_level * max(0.0, 1 - progress / slowness)
            errors.append(self._next_step(self.samples.count))

    def _check(self, training_error: float) -> bool:
        """Validate the running average, and say whether it has diverged. Training then goes back to the best."""
        weights = self.trainer.average.copy()
        error = self._offer(self._predict(weights), {"weights": weights}, training_error)
        diverged = self.state.is_scored and error > _DIVERGED * self.state.error
        if diverged:
            self.trainer.weights[:] = self.trainer.average[:] = self.state.best["weights"]
            self._level /= 2
        return diverged

    def _take_further_samples(self) -> None:
        """Prepare another refit, from the weights that the last one left."""
        weights = self._weights
        error = float(self.samples.errors(self._predict(weights)).mean())
        self.state = replace(self.state, error=error, best={"weights": weights})
        self._level = _LEVEL_FOR_MORE
        self._refitting = False

    def _train_on_all(self, clock: Clock, until: float) -> None:
        """Go on from the best weights. Nothing is left to validate on, so only a divergence is looked for."""
        best = self.state.best
        if not self._refitting:
            self.trainer.weights[:] = best["weights"]
            self._refitting = True
            self.state = replace(self.state, finished=True)
            if self._overfitted:  # at a low rate, it would only memorise the new samples too
                self._level = 1.0
        start = clock()
        first_level = self._level
        while (now := clock()) < until:
            self._level = first_level * (until - now) / (until - start)
            self._next_step(len(self.samples))
        sound = self.samples.errors(self._predict(self.trainer.weights)).mean() <= self.state.error
        refitted = self.trainer.weights.copy() if sound else best["weights"]
        self.state = replace(self.state, best={**best, "refitted": refitted})

    def _next_step(self, count: int) -> float:
        """Train on a batch of the leading `count` samples. Its rows follow from the step's number."""
        batch = self.design["batch"]
        epoch, step = divmod(self.trainer.steps, math.ceil(count / batch))
        order = np.random.default_rng([self.spec.seed, epoch]).permutation(count)
        rows = order.take(np.arange(step * batch, (step + 1) * batch), mode="wrap")
        warmth = min(1.0, (self.trainer.steps + 1) / _WARM_UP)
        with np.errstate(all="ignore"):  # a step that overflows is dropped
            return self._step(rows, self.rate * self._level * warmth)

    def _stalled(self) -> bool:
        """Whether the later half of the training gained less than a second model, averaged in, would."""
        steps = self.trainer.steps
        if steps * self.design["batch"] < _FEWEST_EPOCHS * self.samples.count or steps < _FEWEST_STEPS:
            return False
        return self.state.error > self.state.halfway * (_STALLED_IF_OVERFITTED if self._overfitted else _STALLED)

    @property
    def _overfitted(self) -> bool:
        return self.state.training_error < _OVERFITTED * self.state.error
