"""Keep weights within their Keras constraints, which are projections `c`.

Projecting between steps would spoil the history of L-BFGS, so the engine minimises `loss(c(w))` instead. But there a
weight that has crossed a bound has no gradient, and would never return. `release` frees such weights by a step of
projected gradient descent. The two alternate as in Moré and Toraldo (1991).
"""

from typing import Any

import numpy as np
import tensorflow as tf

from keras_minn.training.line_search import MOST_TRIALS
from keras_minn.training.objective import Objective

# The step that finds the feasible slope, over the weights' length: small, and yet far above their rounding.
PROBE = 1e-4
_SHRINK = 4  # a step that does not lower the loss is divided by this


class Constrained(Objective):
    """The objective `inner` at the projection of the weights."""

    def __init__(self, inner: Objective) -> None:
        super().__init__(inner.variables)
        self.inner, self.description = inner, inner.description
        self._project = tf.function(self._projection, autograph=False)
        self._pull_back = tf.function(self._pulled_back, autograph=False)

    def _projection(self, weights: tf.Tensor) -> tf.Tensor:
        values = zip(self.variables, self.split(weights), strict=True)
        parts = [w if v.constraint is None else v.constraint(w) for v, w in values]
        return tf.concat([tf.reshape(tf.cast(part, weights.dtype), [-1]) for part in parts], axis=0)

    def _pulled_back(self, weights: tf.Tensor, gradient: tf.Tensor) -> tf.Tensor:
        """Turn a gradient by the projected weights into one by `weights`."""
        with tf.GradientTape() as tape:
            tape.watch(weights)
            feasible = self._projection(weights)
        # The norm of a column of zeros has no derivative. Any constraint lets such a column grow.
        slope = tape.gradient(feasible, weights, gradient)
        return tf.where(tf.math.is_nan(slope), gradient, slope)

    def project(self, weights: np.ndarray) -> np.ndarray:
        return self._project(tf.constant(weights)).numpy()

    def __call__(self, weights: np.ndarray, gradient: np.ndarray) -> float:
        loss = self.inner(self.project(weights), gradient)
        gradient[:] = self._pull_back(tf.constant(weights), tf.constant(gradient))
        return loss

    def predict(self, weights: np.ndarray, x: Any) -> tuple[Any, float]:
        return self.inner.predict(self.project(weights), x)

    def release(self, weights: np.ndarray, loss: float, stalled: bool) -> tuple[np.ndarray, float] | None:
        """Return better weights and their loss, if there are any.

        Unless the engine has `stalled`, they are sought only if the bounds hide most of the slope.
        """
        feasible = self.project(weights)
        gradient = np.empty_like(weights)
        self.inner(feasible, gradient)
        length = float(np.linalg.norm(gradient))
        if not 0 < length < np.inf:
            return None
        step = PROBE * (float(np.linalg.norm(feasible)) or 1) / length
        slope = float(np.linalg.norm(self.project(feasible - step * gradient) - feasible)) / step
        seen = float(np.linalg.norm(self._pull_back(tf.constant(weights), tf.constant(gradient))))
        if not slope or (slope**2 < 2 * seen**2 and not stalled):
            return None
        to_zero_loss = abs(loss) / slope**2 or np.inf
        by_weights_length = step / PROBE * length / slope
        step = min(to_zero_loss, by_weights_length)
        unused = np.empty_like(weights)
        for _ in range(MOST_TRIALS):
            # Not projected: a weight that presses on its bound stays behind it, away from the kink.
            moved = feasible - step * gradient
            reached = self.inner(self.project(moved), unused)
            if reached < loss:
                return moved, reached
            step /= _SHRINK
        return None
