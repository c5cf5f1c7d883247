"""Drive an engine: keep the best weights, start afresh after a failure, and say why no step can follow."""

from math import isfinite
from typing import Any

import numpy as np

from keras_minn import native
from keras_minn._memory import total_memory
from keras_minn.training.balance import Balanced
from keras_minn.training.objective import Objective
from keras_minn.training.tfp import TfpEngine

ENGINES = ("auto", "compact", "tfp")
MOST_HISTORY, LEAST_HISTORY = 100, 3
HISTORY_BYTES = 2 << 30
# Steps can be accepted within the loss's rounding. This many without a new best end the run.
PATIENCE = 40
# Curvatures change most at first. They are measured again, at the price of the history, after these iterations.
REBALANCE = (10,)
# Iterations between looks for weights that a constraint should let go of. Freeing them costs the history too.
RELEASE_EVERY = 10
_STATE = ("weights", "loss", "first_loss", "iterations", "idle", "fresh")


class Descent:
    """`weights` and `loss` are the best so far. `saved` is the `state()` to go on from."""

    name, steps = "L-BFGS", 20

    def __init__(
        self,
        objective: Objective,
        engine: str,
        history_size: int | None,
        balance: bool,
        saved: dict[str, Any] | None = None,
    ) -> None:
        self.objective, self.scaled = objective, Balanced(objective)
        self.balance = balance and len(objective.variables) > 1
        kind = _engine(engine)
        affordable = min(HISTORY_BYTES, total_memory() // 4) // kind.bytes_per_pair(objective)
        default = saved["history_size"] if saved else max(min(MOST_HISTORY, affordable), LEAST_HISTORY)
        self.history_size = history_size or default
        self.engine = kind(self.scaled, self.history_size)
        self.weights = objective.read()
        self.iterations = self.idle = 0
        if saved:
            vars(self).update({name: saved[name] for name in _STATE})
            self.scaled.scales[:] = saved["scales"]
            self.engine.restore(saved["engine"])
            return
        self._restart()
        self.loss = self.first_loss = self.engine.loss
        if not isfinite(self.loss):
            raise ValueError(
                f"The loss is {self.loss} before training. Check that the weights are finite, that the data "
                "fits the model's float type, and that no output is all zero under a relative loss."
            )

    def state(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in (*_STATE, "history_size")}
        return own | {"scales": self.scaled.scales, "engine": self.engine.state()}

    def consistent(self) -> bool:
        """Whether the weights still give their loss, to within another machine's rounding."""
        now = self.objective(self.weights, np.empty_like(self.weights))
        return abs(now - self.loss) <= 1e-3 * abs(self.loss) + 1e-9 * abs(self.first_loss)

    def _restart(self) -> None:
        gradient = np.empty_like(self.weights)
        loss = self.objective(self.weights, gradient)
        if self.balance:
            self.scaled.measure(self.weights, loss, gradient)
        with np.errstate(over="ignore"):
            self.engine.restart(
                self.scaled.from_weights(self.weights), loss, self.scaled.to_weights(gradient, gradient)
            )
        self.fresh = True

    def step(self) -> str | None:
        """One iteration. Returns why no other can follow, if so."""
        ended = self._advance()
        due = ended is not None or self.iterations % RELEASE_EVERY == 0
        if due and (better := self.objective.release(self.weights, self.loss, ended is not None)):
            self.weights[:], self.loss, self.idle = *better, 0
            self._restart()
            return None
        return ended

    def _advance(self) -> str | None:
        engine = self.engine
        if self.balance and self.iterations in REBALANCE:
            self._restart()
        while not engine.step():
            if engine.stationary:
                return "the gradient is zero, so this is a minimum or a dead network"
            if self.fresh:
                return (
                    "the line search found no lower finite loss, even along the gradient. Either this is a minimum "
                    "to within rounding, or the loss is NaN or not smooth nearby; the model holds the best weights"
                )
            self._restart()
        self.iterations += 1
        self.idle += 1
        if engine.loss < self.loss:
            self.scaled.to_weights(engine.weights, self.weights)
            self.loss, self.idle, self.fresh = engine.loss, 0, False
        if self.idle >= PATIENCE:
            return f"the loss has not fallen for {PATIENCE} iterations, so it has converged to within rounding"
        return None


def engine_name(name: str) -> str:
    """The engine that runs when this one is asked for."""
    reason = None if name == "tfp" else native.unavailable()
    if reason and name == "compact":
        raise ImportError(f"engine='compact' cannot run, because {reason}. Use engine='tfp'.")
    return "tfp" if reason or name == "tfp" else "compact"


def _engine(name: str) -> Any:
    if engine_name(name) == "tfp":
        return TfpEngine
    from keras_minn.training.compact import CompactEngine

    return CompactEngine
