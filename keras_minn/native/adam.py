"""The update of Adam (Kingma and Ba, 2015), in two halves, between which SOAP changes the basis."""

import numpy as np

from keras_minn.native.compiler import kernel

Array = np.ndarray


@kernel("fff xxxx")
def direction(g: Array, first: Array, second: Array, momentum: float, memory: float, gain: float, floor: float) -> None:
    """Update the moments by the gradient `g`, which becomes `first / (sqrt(gain * second) + floor)`."""
    one = np.float32(1)
    tiny = np.float32(1e-20)  # keeps subnormal numbers, which are slow, out of the moments
    for i in range(len(g)):
        value = g[i] + tiny
        first[i] = momentum * first[i] + (one - momentum) * value
        second[i] = memory * second[i] + (one - memory) * (value * value + tiny)
        g[i] = first[i] / (np.sqrt(gain * second[i]) + floor)


@kernel("ff xx")
def descend(weights: Array, step: Array, rate: float, decay: float) -> None:
    """Move the weights against `step`, and shrink them by the share `decay`."""
    for i in range(len(weights)):
        weights[i] -= rate * step[i] + decay * weights[i]
