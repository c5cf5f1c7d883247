"""Checking and splitting a dataset before the search."""

import numpy as np

from fem import Dataset

FEWEST_SAMPLES = 4


def check_trainable(data: Dataset, fewest: int = FEWEST_SAMPLES) -> None:
    """Raise unless a surrogate can be trained on `data` and checked."""
    if len(data) < fewest:
        unit = "samples" if data.times is None else "runs"
        raise ValueError(
            f"{len(data)} {unit} are too few to train and check a surrogate; give at least {fewest}, "
            "and better a few hundred"
        )


def held_out(total: int, count: int, seed: int) -> np.ndarray:
    """A mask of `count` random samples. Not the last ones: snapshots often come in the order of a parameter sweep."""
    return np.random.default_rng(seed).permutation(total) < count
