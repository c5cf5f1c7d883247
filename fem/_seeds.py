"""One random stream for each sample, so that a sample depends on the seed and its own index alone."""

from collections.abc import Iterator

import numpy as np

from fem.checks import integer


def generators(seed: int, indices: range) -> Iterator[np.random.Generator]:
    """The generator of each sample in `indices`."""
    seed = integer(seed, "seed", 0)
    return (np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,))) for index in indices)
