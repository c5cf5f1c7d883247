"""Whether a parameter was sampled evenly, or evenly in its logarithm."""

import numpy as np

_WIDE = 10  # the least ratio of the ends; over less, the two hardly differ


def is_logarithmic(low: np.ndarray, median: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Say for each parameter whether its median is nearer the middle of its range in the logarithm."""
    wide = (low > 0) & (high >= _WIDE * low)
    # The other parameters get any range that has a logarithm.
    low = np.where(wide, low, 1)
    median = np.where(wide, median, 2)
    high = np.where(wide, high, 3)
    place = (median - low) / (high - low)
    logarithmic_place = np.log(median / low) / np.log(high / low)
    return wide & (np.abs(logarithmic_place - 0.5) < np.abs(place - 0.5))
