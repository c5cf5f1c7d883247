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


class Optimiser(Protocol):
    name: str
    steps: int  # in an epoch

    @property
    def weights(self) -> np.ndarray:
        """What the model should hold."""

    @property
    def loss(self) -> float:
        """What to report of the epoch so far."""

    def step(self) -> str | None:
        """One step. Returns why no other can follow, if so."""

    def state(self) -> dict[str, Any]:
        """All that its successor in another process needs."""


@dataclass
class _Position:
    epoch: int = 0
    step: int = 0  # the next to take
    ended: str | None = None  # why, if neither more epochs nor more time would change it
    trouble: bool = False


class Loop:
    def __init__(self, model: keras.Model, epochs: int, time_limit: float | None, verbose: int) -> None:
        """The clock starts here, so that set-up counts against `time_limit`."""
        self.model, self.epochs, self.verbose = model, epochs, verbose
        self.time_limit = inf if time_limit is None else time_limit
        self.position = _Position()
        self._started = time.monotonic()
        self._checkpoint: Checkpoint | None = None
        self._saved: dict[str, Any] = {}

    @property
    def seconds(self) -> float:
        """The time spent, in earlier sittings too."""
        return time.monotonic() - self._started

    def resume(self, checkpoint: Checkpoint) -> dict[str, Any] | None:
        """Save to `checkpoint` from now on, and go on from it. Returns the optimiser's state, if it holds one."""
        self._checkpoint, self._saved = checkpoint, checkpoint.load() or {}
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
        at, model = self.position, self.model
        listeners = attach(list(callbacks), model, epochs=self.epochs, steps=optimiser.steps, verbose=self.verbose)
        history, model.stop_training = model.history, False
        listeners.on_train_begin()
        if self._saved:
            objective.write(optimiser.weights)
            history.epoch, history.history = list(range(at.epoch)), self._saved["history"]
            remind(listeners.callbacks, self._saved["callbacks"])
        logs = {name: values[-1] for name, values in history.history.items()}
        # A run that was stopped by its time limit takes no further step under the same limit.
        late = self._saved.get("seconds", -inf) > self.time_limit and at.step == 0 < at.epoch

        def save() -> None:
            if self._checkpoint:
                state = {"position": asdict(at), "seconds": self.seconds, "history": history.history}
                self._checkpoint.save(
                    state | {"callbacks": memories(listeners.callbacks), "optimiser": optimiser.state()}
                )

        with self._bar(optimiser.name) as bar, HeldSignals(self._checkpoint is not None) as signals:
            while at.epoch < self.epochs and not (at.ended or late):
                listeners.on_epoch_begin(at.epoch)
                try:
                    while at.step < optimiser.steps and not (at.ended or late or model.stop_training):
                        if self._checkpoint and (signals.waiting or self._checkpoint.due()):
                            signals.after(save)
                        self._step(optimiser, objective, listeners if callbacks else None)
                        late = self.seconds > self.time_limit
                finally:
                    objective.write(optimiser.weights)
                logs = {"loss": optimiser.loss, **evaluate(optimiser.weights)}
                listeners.on_epoch_end(at.epoch, logs)
                at.epoch, at.step = at.epoch + 1, 0
                if model.stop_training and not (at.ended or late):
                    at.ended = "a callback asked for it"
                self._show(bar, logs)
            save()
        listeners.on_train_end(logs)
        reason = at.ended or (late and f"the time limit of {self.time_limit:g} s was reached")
        stopped = f"Stopped in epoch {at.epoch} of {self.epochs}: {reason}."
        history.stop_reason = stopped if reason else f"Finished all {at.epoch} epochs."
        own = Stop.STALLED if at.trouble else Stop.CALLBACK
        history.stop_code = own if at.ended else Stop.TIME if late else Stop.EPOCHS
        history.path, history.seconds = objective.description, self.seconds
        return history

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

    def _bar(self, name: str) -> tqdm:
        # Very many epochs under a time limit stand for "as many as fit", and foretell no end.
        total = None if self.time_limit < inf and self.epochs > 1000 else self.epochs
        return tqdm(total=total, initial=self.position.epoch, desc=name, unit="epoch", disable=self.verbose in (0, 2))

    def _show(self, bar: tqdm, logs: dict[str, float]) -> None:
        bar.set_postfix({name: f"{value:.4g}" for name, value in logs.items()}, refresh=False)
        bar.update()
        if self.verbose == 2:
            print(f"Epoch {self.position.epoch}/{self.epochs}", *(f"{k}: {v:.4g}" for k, v in logs.items()), sep=" - ")
