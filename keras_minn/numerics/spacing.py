"""Whether a parameter was sampled evenly, or evenly in its logarithm."""

import numpy as np

_WIDE = 10  # the least ratio of the ends; over less, the two hardly differ


def is_logarithmic(low: np.ndarray, median: np.ndarray, high: np.ndarray) -> np.ndarray:
    """For each parameter: whether its median is nearer the middle of its range in the logarithm."""
    wide = (low > 0) & (high >= _WIDE * low)
    low, median, high = (np.where(wide, each, k) for k, each in enumerate((low, median, high), 1))
    return wide & (
        np.abs(np.log(median / low) / np.log(high / low) - 0.5) < np.abs((median - low) / (high - low) - 0.5)
    )
