"""L-BFGS by `tfp.optimizer.lbfgs_minimize`, one iteration a call.

Each call resumes from the last one's results, so the history lasts. tfp's own tests for convergence are switched
off, because they take an unchanged float32 loss for a minimum.
"""

from typing import Any

import numpy as np
import tensorflow as tf

from keras_minn.training.line_search import MOST_TRIALS, wolfe
from keras_minn.training.objective import Function

_COPIES = 8  # of its history that tfp holds in an iteration
# Tolerances that no step meets. A negative relative one would pass for a negative loss.
_NEVER_CONVERGED = {
    "tolerance": -1.0,
    "x_tolerance": -1.0,
    "f_absolute_tolerance": -1.0,
    "f_relative_tolerance": np.nan,
}


class TfpEngine:
    """L-BFGS by TensorFlow Probability, on the loss over a `_unit`. It has the methods of `CompactEngine`."""

    @staticmethod
    def bytes_per_pair(objective: Function) -> int:
        return _COPIES * 2 * objective.size * objective.dtype.itemsize

    def __init__(self, objective: Function, history_size: int) -> None:
        import tensorflow_probability as tfp  # takes seconds

        def minimize(unit: tf.Tensor, iterations: Any, **start: Any) -> Any:
            def scaled(weights: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
                loss, gradient = objective.symbolic(weights)
                return loss / unit, gradient / unit

            return tfp.optimizer.lbfgs_minimize(
                scaled,
                num_correction_pairs=history_size,
                max_iterations=iterations,
                max_line_search_iterations=MOST_TRIALS,
                **_NEVER_CONVERGED,
                **start,
            )

        def resume(state: Any, unit: tf.Tensor) -> Any:
            return minimize(unit, state.num_iterations + 1, initial_position=None, previous_optimizer_results=state)

        self.objective = objective
        self._start = lambda weights, unit: minimize(unit, 0, initial_position=weights)
        self._resume = tf.function(resume, autograph=False)

    def restart(self, weights: np.ndarray, loss: float, gradient: np.ndarray) -> None:
        """Forget the history and go on from `weights`."""
        self.weights = weights.copy()
        self.loss = loss
        # tfp's first step is the gradient itself, so the loss is scaled to give that length one.
        length = float(np.square(gradient, dtype=np.float64).sum()) ** 0.5
        self._unit = tf.constant(length or 1.0, weights.dtype)
        self._state = self._start(tf.constant(self.weights), self._unit)

    def state(self) -> dict[str, Any]:
        results = {name: np.asarray(value) for name, value in self._state._asdict().items()}
        return {"loss": self.loss, "unit": np.asarray(self._unit), "results": results}

    def restore(self, state: dict[str, Any]) -> None:
        self.weights = state["results"]["position"]
        self.loss = state["loss"]
        self._unit = tf.constant(state["unit"])
        results = {name: tf.constant(value) for name, value in state["results"].items()}
        self._state = self._start(results["position"], self._unit)._replace(**results)

    @property
    def stationary(self) -> bool:
        return not self._state.objective_gradient.numpy().any()

    def step(self) -> bool:
        """Take one iteration. Return False if no step lowers the loss; nothing has changed then."""
        state = self._resume(self._state, self._unit)
        loss = float(state.objective_value) * float(self._unit)
        weights = state.position.numpy()
        if state.failed or not np.isfinite(loss) or not np.isfinite(weights).all():
            return bool(self._state.num_iterations == 0) and self._slide()
        self._state, self.loss, self.weights = state, loss, weights
        return True

    def _slide(self) -> bool:
        """Go down the gradient. tfp's search discards the lower losses that it saw, if NaN lies behind them."""
        direction = -self._state.objective_gradient.numpy()
        gradient = np.empty_like(self.weights)
        tried = self.weights.copy()
        reached = self.loss

        def trial(step: float) -> tuple[float, float]:
            nonlocal reached
            tried[:] = self.weights + step * direction
            reached = self.objective(tried, gradient)
            return reached, float(gradient @ direction)

        found = direction.any() and wolfe(trial, self.loss, -float(self._unit), 0)
        if found:
            self.restart(tried, reached, gradient)
        return bool(found)
