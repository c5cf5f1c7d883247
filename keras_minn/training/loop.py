"""The loop that drives every optimiser: epochs, callbacks, the time limit, progress and checkpoints."""

import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from math import inf
from typing import Any, Protocol

import keras
import numpy as np
from tqdm.auto import tqdm

from keras_minn.checkpoint import Checkpoint
from keras_minn.stopping import Stop
from keras_minn.training.callbacks import attach, memories, remind
from keras_minn.training.objective import Objective
from keras_minn.training.signals import HeldSignals

_COUNTLESS_EPOCHS = 1000  # under a time limit, more stand for "as many as fit", and foretell no end


class Optimiser(Protocol):
    """What `Loop` drives."""

    name: str
    steps: int  # in an epoch

    @property
    def weights(self) -> np.ndarray:
        """The weights that the model should hold."""

    @property
    def loss(self) -> float:
        """The loss to report for the epoch so far."""

    def step(self) -> str | None:
        """Take one step. If no other can follow, return the reason."""

    def state(self) -> dict[str, Any]:
        """Return all that its successor in another process needs."""


@dataclass
class _Position:
    """How far training has come. A checkpoint holds these fields by name."""

    epoch: int = 0
    step: int = 0  # the next to take
    ended: str | None = None  # why, if neither more epochs nor more time would change it
    trouble: bool = False  # whether the optimiser ended it, and not a callback


class Loop:
    """One run of training. Its clock starts when it is made, so that set-up counts against `time_limit`."""

    def __init__(self, model: keras.Model, epochs: int, time_limit: float | None, verbose: int) -> None:
        self.model, self.epochs, self.verbose = model, epochs, verbose
        self.time_limit = inf if time_limit is None else time_limit
        self.position = _Position()
        self._started = time.monotonic()
        self._checkpoint: Checkpoint | None = None
        self._saved: dict[str, Any] = {}
        self._late = False  # whether the time limit has passed

    @property
    def seconds(self) -> float:
        """The time spent, in earlier sittings too."""
        return time.monotonic() - self._started

    def resume(self, checkpoint: Checkpoint) -> dict[str, Any] | None:
        """Save to `checkpoint` from now on, and go on from it. Returns the optimiser's state, if it holds one."""
        self._checkpoint = checkpoint
        self._saved = checkpoint.load() or {}
        if not self._saved:
            return None
        self.position = _Position(**self._saved["position"])
        self._started -= self._saved["seconds"]
        return self._saved.pop("optimiser")

    def run(
        self,
        optimiser: Optimiser,
        objective: Objective,
        callbacks: Sequence[Any] = (),
        evaluate: Callable[[np.ndarray], dict[str, float]] = lambda weights: {},
    ) -> keras.callbacks.History:
        """Train. `evaluate` gives an epoch's logs, besides the loss, from the weights."""
        at = self.position
        listeners = attach(list(callbacks), self.model, epochs=self.epochs, steps=optimiser.steps, verbose=self.verbose)
        history = self.model.history
        self.model.stop_training = False
        listeners.on_train_begin()
        if self._saved:
            objective.write(optimiser.weights)
            self._recall(history, listeners)
        logs = {name: values[-1] for name, values in history.history.items()}

        def save() -> None:
            self._save(optimiser, history, listeners)

        with self._bar(optimiser.name) as bar, HeldSignals(self._checkpoint is not None) as signals:
            while at.epoch < self.epochs and not self._over:
                listeners.on_epoch_begin(at.epoch)
                try:
                    while at.step < optimiser.steps and not (self._over or self.model.stop_training):
                        if self._checkpoint and (signals.waiting or self._checkpoint.due()):
                            signals.after(save)
                        self._step(optimiser, objective, listeners if callbacks else None)
                finally:
                    objective.write(optimiser.weights)
                logs = {"loss": optimiser.loss, **evaluate(optimiser.weights)}
                listeners.on_epoch_end(at.epoch, logs)
                at.epoch += 1
                at.step = 0
                if self.model.stop_training and not self._over:
                    at.ended = "a callback asked for it"
                self._show(bar, logs)
            save()
        listeners.on_train_end(logs)
        history.stop_code, history.stop_reason = self._outcome()
        history.path = objective.description
        history.seconds = self.seconds
        return history

    @property
    def _over(self) -> bool:
        return bool(self.position.ended) or self._late

    def _recall(self, history: keras.callbacks.History, listeners: keras.callbacks.CallbackList) -> None:
        """Take up what the checkpoint holds of the history and the callbacks."""
        at = self.position
        history.epoch = list(range(at.epoch))
        history.history = self._saved["history"]
        remind(listeners.callbacks, self._saved["callbacks"])
        # A run that was stopped by its time limit takes no further step under the same limit.
        between_epochs = at.step == 0 and at.epoch > 0
        self._late = between_epochs and self._saved["seconds"] > self.time_limit

    def _save(
        self, optimiser: Optimiser, history: keras.callbacks.History, listeners: keras.callbacks.CallbackList
    ) -> None:
        if not self._checkpoint:
            return
        state = {
            "position": asdict(self.position),
            "seconds": self.seconds,
            "history": history.history,
            "callbacks": memories(listeners.callbacks),
            "optimiser": optimiser.state(),
        }
        self._checkpoint.save(state)

    def _outcome(self) -> tuple[Stop, str]:
        """Return why training ended, as a code and as a sentence."""
        at = self.position
        stopped = f"Stopped in epoch {at.epoch} of {self.epochs}"
        if at.ended:
            return Stop.STALLED if at.trouble else Stop.CALLBACK, f"{stopped}: {at.ended}."
        if self._late:
            return Stop.TIME, f"{stopped}: the time limit of {self.time_limit:g} s was reached."
        return Stop.EPOCHS, f"Finished all {at.epoch} epochs."

    def _step(self, optimiser: Optimiser, objective: Objective, listeners: keras.callbacks.CallbackList | None) -> None:
        at = self.position
        if listeners:
            listeners.on_train_batch_begin(at.step)
        at.ended = optimiser.step()
        at.trouble = at.ended is not None
        if listeners:
            objective.write(optimiser.weights)  # a callback may save or evaluate the model
            listeners.on_train_batch_end(at.step, {"loss": optimiser.loss})
        at.step += 1
        self._late = self.seconds > self.time_limit

    def _bar(self, name: str) -> tqdm:
        total = None if self.time_limit < inf and self.epochs > _COUNTLESS_EPOCHS else self.epochs
        return tqdm(total=total, initial=self.position.epoch, desc=name, unit="epoch", disable=self.verbose in (0, 2))

    def _show(self, bar: tqdm, logs: dict[str, float]) -> None:
        shown = {name: f"{value:.4g}" for name, value in logs.items()}
        bar.set_postfix(shown, refresh=False)
        bar.update()
        if self.verbose == 2:
            parts = [f"{name}: {value}" for name, value in shown.items()]
            print(f"Epoch {self.position.epoch}/{self.epochs}", *parts, sep=" - ")
