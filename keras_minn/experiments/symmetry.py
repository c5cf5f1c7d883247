"""More training data from the same samples, where the problem looks alike from every side of a disk."""

import numpy as np

import fem


def with_turned_copies(data: fem.Dataset, copies: int) -> fem.Dataset:
    """`data`, then `copies` of it turned about the origin by equal steps, every other one mirrored as well.

    Inputs and outputs share one scalar space. Its mesh has no such symmetry, so the copies are interpolated.
    """
    space, count = data.output_space, len(data)
    inputs, outputs = np.empty((2, (1 + copies) * count, space.dim), np.float32)
    inputs[:count], outputs[:count] = data.inputs, data.outputs
    for copy in range(1, 1 + copies):
        angle, mirror = 2 * np.pi * copy / (1 + copies), (-1) ** copy
        cos, sin = np.cos(angle), np.sin(angle)
        points = space.nodes @ np.array([[cos, sin], [-mirror * sin, mirror * cos]])
        for whole in (inputs, outputs):
            whole[copy * count : (copy + 1) * count] = space.evaluate(whole[:count], points)
    return fem.Dataset(inputs, outputs, space, space)
