"""A convolution by a few Fourier modes, as real matrix products.

With a dozen modes, a truncated transform is cheaper as a product than as a full FFT, and needs no complex
numbers, so it exports anywhere. Values are laid out ``(nodes, samples, channels)``: then the transforms
and the mixing of channels are all plain or batched products, with no transposes between them.
"""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf


class SpectralConvolution:
    """A map that keeps the frequencies ``|k| < modes`` along each axis of a 1D or 2D grid, and mixes their channels.

    The first axis has the real transform (``k >= 0``). Frequencies from Nyquist's up are left out.
    """

    def __init__(self, shape: Sequence[int], modes: int) -> None:
        if len(shape) not in (1, 2) or modes < 1:
            raise ValueError(f"expected a 1D or 2D grid and modes >= 1, got {tuple(shape)} and {modes}")
        n = shape[0]
        self.rows = min(modes, (n + 1) // 2)
        waves = _waves(np.arange(self.rows), n)
        forward = np.stack([waves.real, waves.imag], axis=1).reshape(-1, n)
        # Each positive frequency also stands for its conjugate.
        counts = np.where(np.arange(self.rows) == 0, 1.0, 2.0)
        inverse = forward.T * np.repeat(counts, 2)
        self.first = forward, inverse
        self.second = None
        self.frequencies = self.rows
        if len(shape) == 2:
            n = shape[1]
            top = min(modes, (n + 1) // 2)
            waves = _waves(np.arange(1 - top, top), n)
            real = np.hstack([waves.real, -waves.imag])
            imaginary = np.hstack([waves.imag, waves.real])
            self.second = np.stack([real, imaginary], axis=1).reshape(-1, 2 * n)
            self.frequencies *= len(waves)

    def __call__(self, x: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
        """Convolve `x` with `kernel`: ``(real or imaginary, frequencies, channels in, channels out)``."""
        nodes = x.shape[0]
        channels = x.shape[-1]
        forward, inverse = (tf.constant(matrix, x.dtype) for matrix in self.first)
        z = forward @ tf.reshape(x, (forward.shape[1], -1))
        if self.second is not None:
            second = tf.constant(self.second, x.dtype)
            z = second @ tf.reshape(z, (self.rows, second.shape[1], -1))
        z = tf.reshape(z, (self.frequencies, -1, channels))
        real, imaginary = (tf.reshape(z @ part, (self.frequencies, 2, -1)) for part in tf.unstack(kernel))
        z = real + tf.reverse(imaginary, [1]) * tf.constant([[-1], [1]], x.dtype)  # times i
        if self.second is not None:
            z = tf.matmul(second, tf.reshape(z, (self.rows, second.shape[0], -1)), transpose_a=True)
        return tf.reshape(inverse @ tf.reshape(z, (2 * self.rows, -1)), (nodes, -1, channels))


def _waves(frequencies: np.ndarray, n: int) -> np.ndarray:
    return np.exp(-2j * np.pi * np.outer(frequencies, np.arange(n)) / n) / np.sqrt(n)
