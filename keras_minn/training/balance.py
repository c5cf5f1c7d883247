"""Give every weight array its own step length.

L-BFGS starts each direction from one step length for all weights. But the loss may curve thousands of times more
sharply along a wide layer's kernel than along a narrow one's, and the sharpest then sets the pace for all. So the
engine works on `z = w / scale`, with a scale per array that evens out the measured curvatures.
"""

import numpy as np
import tensorflow as tf

from keras_minn.training.objective import Function, Objective

# A probe goes as far along an array's gradient as would lower a linear loss by this share.
PROBE = 0.02
MOST_DOUBLINGS = 10  # of the largest scale over the smallest
# With more arrays than this, neighbours share a probe.
MOST_PROBES = 48


class Balanced(Function):
    """The objective `inner` as a function of the scaled weights `z`."""

    def __init__(self, inner: Objective) -> None:
        super().__init__(inner.variables)
        self.inner = inner
        groups = np.array_split(np.arange(len(self.slices)), min(len(self.slices), MOST_PROBES))
        self.groups = [slice(self.slices[group[0]].start, self.slices[group[-1]].stop) for group in groups]
        self.scales = np.ones(len(self.groups), self.dtype)
        self._weights = np.empty(self.size, self.dtype)

    def measure(self, weights: np.ndarray, loss: float, gradient: np.ndarray) -> None:
        """Choose the scales from the curvatures at the model's `weights`, by one more evaluation per array."""
        changed = np.empty_like(weights)
        moved = self._weights
        moved[:] = weights
        curvatures = np.full(len(self.groups), np.nan)
        with np.errstate(all="ignore"):
            for i, part in enumerate(self.groups):
                slope = gradient[part].astype(np.float64)
                square = np.square(slope).sum()
                step = PROBE * abs(loss) / square
                if 0 < step < np.inf:
                    moved[part] -= step * slope
                    self.inner(moved, changed)
                    moved[part] = weights[part]
                    curvatures[i] = abs(((slope - changed[part]) * slope).sum()) / (step * square)
            doublings = -0.5 * np.log2(curvatures)
        known = np.isfinite(doublings)
        if known.any():
            # Powers of two lose no bit. An array without a gradient yet gets the most careful scale.
            doublings = np.where(known, doublings - doublings[known].min(), 0)
            self.scales[:] = 2 ** np.rint(np.minimum(doublings, MOST_DOUBLINGS))

    def to_weights(self, z: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Multiply `z` by the scales, into `out`. That also turns a gradient by the weights into one by `z`."""
        for part, scale in zip(self.groups, self.scales, strict=True):
            np.multiply(z[part], scale, out=out[part])
        return out

    def from_weights(self, weights: np.ndarray) -> np.ndarray:
        return np.concatenate([weights[part] / scale for part, scale in zip(self.groups, self.scales, strict=True)])

    def __call__(self, weights: np.ndarray, gradient: np.ndarray) -> float:
        with np.errstate(over="ignore"):
            loss = self.inner(self.to_weights(weights, self._weights), gradient)
            self.to_weights(gradient, gradient)
        return loss

    def symbolic(self, weights: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        # Read at run time, so that new scales need no new graph.
        scales = tf.numpy_function(self.scales.copy, [], weights.dtype)

        def scaled(vector: tf.Tensor) -> tf.Tensor:
            return tf.concat([vector[part] * scales[i] for i, part in enumerate(self.groups)], axis=0)

        loss, gradient = self.inner.symbolic(tf.ensure_shape(scaled(weights), [self.size]))
        return loss, tf.ensure_shape(scaled(gradient), [self.size])
