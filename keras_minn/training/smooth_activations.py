"""Smooth activations with their derivatives. NumPy vectorises these; the kernels fuse only rectifiers."""

from collections.abc import Callable

import keras
import numpy as np
from scipy.special import erf

Pair = tuple[np.ndarray, np.ndarray]


def _tanh(z: np.ndarray) -> Pair:
    value = np.tanh(z)
    return value, 1 - value * value


def _sigmoid(z: np.ndarray) -> Pair:
    value = 0.5 + 0.5 * np.tanh(0.5 * z)
    return value, value * (1 - value)


def _silu(z: np.ndarray) -> Pair:
    gate, slope = _sigmoid(z)
    return z * gate, gate + z * slope


def _softplus(z: np.ndarray) -> Pair:
    return np.maximum(z, 0) + np.log1p(np.exp(-np.abs(z))), _sigmoid(z)[0]


def _elu(z: np.ndarray) -> Pair:
    below = np.expm1(np.minimum(z, 0))
    return np.maximum(z, 0) + below, below + 1


def _gelu(z: np.ndarray) -> Pair:
    gate = 0.5 + 0.5 * erf(z * 0.5**0.5)
    return z * gate, gate + z * np.exp(-0.5 * z * z) * (2 * np.pi) ** -0.5


SMOOTH: dict[Callable, Callable[[np.ndarray], Pair]] = {
    keras.activations.tanh: _tanh,
    keras.activations.sigmoid: _sigmoid,
    keras.activations.silu: _silu,
    keras.activations.softplus: _softplus,
    keras.activations.elu: _elu,
    keras.activations.gelu: _gelu,
}
