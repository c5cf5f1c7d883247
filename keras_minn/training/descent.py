"""Drive an engine: keep the best weights, start afresh after a failure, and say why no step can follow."""

from math import isfinite
from typing import TYPE_CHECKING, Any

import numpy as np

from fem.memory import total_memory
from keras_minn import native
from keras_minn.training.balance import Balanced
from keras_minn.training.objective import Objective
from keras_minn.training.tfp import TfpEngine

if TYPE_CHECKING:
    from keras_minn.training.compact import CompactEngine

ENGINES = ("auto", "compact", "tfp")
# By default the history holds so many steps, within these bytes and a quarter of the memory.
MOST_HISTORY = 100
LEAST_HISTORY = 3
HISTORY_BYTES = 2 << 30
# Steps can be accepted within the loss's rounding. This many without a new best end the run.
PATIENCE = 40
# Curvatures change most at first. They are measured again, at the price of the history, after these iterations.
REBALANCE = (10,)
# Iterations between looks for weights that a constraint should let go of. Freeing them costs the history too.
RELEASE_EVERY = 10
# Another machine may round a resumed loss differently by these shares of it and of the first loss.
_ROUNDING = 1e-3
_ROUNDING_OF_FIRST = 1e-9
_STATE = ("weights", "loss", "first_loss", "iterations", "idle", "fresh")


class Descent:
    """The optimiser that `Loop` drives for L-BFGS. `saved` is the `state()` to go on from.

    Attributes:
        weights, loss: the best so far.
        idle: the iterations since the last best.
        fresh: whether the loss has not fallen since the history was last forgotten.
    """

    name = "L-BFGS"
    steps = 20

    def __init__(
        self,
        objective: Objective,
        engine: str,
        history_size: int | None,
        balance: bool,
        saved: dict[str, Any] | None = None,
    ) -> None:
        self.objective = objective
        self.scaled = Balanced(objective)
        self.balance = balance and len(objective.variables) > 1
        kind = _engine(engine)
        if not history_size:
            history_size = saved["history_size"] if saved else _affordable_history(kind.bytes_per_pair(objective))
        self.history_size = history_size
        self.engine = kind(self.scaled, self.history_size)
        self.weights = objective.read()
        self.iterations = self.idle = 0
        if saved:
            for name in _STATE:
                setattr(self, name, saved[name])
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
        """Say whether the weights still give their loss, to within another machine's rounding."""
        now = self.objective(self.weights, np.empty_like(self.weights))
        return abs(now - self.loss) <= _ROUNDING * abs(self.loss) + _ROUNDING_OF_FIRST * abs(self.first_loss)

    def _restart(self) -> None:
        gradient = np.empty_like(self.weights)
        loss = self.objective(self.weights, gradient)
        if self.balance:
            self.scaled.measure(self.weights, loss, gradient)
        with np.errstate(over="ignore"):
            z = self.scaled.from_weights(self.weights)
            self.engine.restart(z, loss, self.scaled.to_weights(gradient, gradient))
        self.fresh = True

    def step(self) -> str | None:
        """Take one iteration. If no other can follow, return the reason."""
        ended = self._advance()
        stalled = ended is not None
        if not stalled and self.iterations % RELEASE_EVERY != 0:
            return None
        better = self.objective.release(self.weights, self.loss, stalled)
        if not better:
            return ended
        self.weights[:], self.loss = better
        self.idle = 0
        self._restart()
        return None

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


def _affordable_history(bytes_per_pair: int) -> int:
    affordable = min(HISTORY_BYTES, total_memory() // 4) // bytes_per_pair
    return max(min(MOST_HISTORY, affordable), LEAST_HISTORY)


def engine_name(name: str) -> str:
    """Return the engine that runs when this one is asked for."""
    if name == "tfp":
        return "tfp"
    reason = native.unavailable()
    if reason and name == "compact":
        raise ImportError(f"engine='compact' cannot run, because {reason}. Use engine='tfp'.")
    return "tfp" if reason else "compact"


def _engine(name: str) -> "type[TfpEngine | CompactEngine]":
    if engine_name(name) == "tfp":
        return TfpEngine
    from keras_minn.training.compact import CompactEngine  # importing it needs Numba

    return CompactEngine
