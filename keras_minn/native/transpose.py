"""Turn a chunk of samples into a row per node, scaling and reordering it in the same pass."""

from typing import Any

import numpy as np

from keras_minn.native.compiler import kernel
from keras_minn.native.team import aligned

TILE = 16  # samples read side by side: a cache line of the result


def by_node(samples: np.ndarray, order: np.ndarray, width: int, dtype: Any, scaling: Any = None) -> np.ndarray:
    """Return `(samples - scaling.mean) / scaling.scale`, flat, with the nodes in `order` and `width` places each."""
    source = np.ascontiguousarray(samples, np.float32 if samples.dtype == np.float32 else np.float64).view()
    source.flags.writeable = False  # as a mapped file is, so that one compilation serves both
    means = np.zeros(source.shape[1])
    scales = np.ones(source.shape[1])
    if scaling:
        means[:] = scaling.mean
        scales[:] = scaling.scale
    flat = aligned(len(order) * width, dtype)
    _fill(source, order.astype(np.int32, copy=False), means, scales, flat.reshape(-1, width))
    return flat


@kernel()
def _fill(source: np.ndarray, order: np.ndarray, means: np.ndarray, scales: np.ndarray, out: np.ndarray) -> None:
    for first in range(0, len(source), TILE):
        tile = source[first : first + TILE]
        for row, node in enumerate(order):
            mean = means[node]
            scale = scales[node]
            line = out[row, first:]
            for sample in range(len(tile)):
                line[sample] = (tile[sample, node] - mean) / scale
