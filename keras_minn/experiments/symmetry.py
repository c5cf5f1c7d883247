"""More training data from the same samples, where the problem has a symmetry."""

import numpy as np

import fem

_SHIFT = 3  # cells; about the widest gap between neighbouring samples' pulses


def with_shifted_copies(data: fem.Dataset, copies: int) -> fem.Dataset:
    """Return `data`, then `copies` of it moved along its interval by whole cells, to each side in turn.

    The one input is the place of a pulse that vanishes at both ends.
    """
    space = data.output_space
    steps = [0, *((-1) ** copy * (1 + copy // 2) for copy in range(copies))]  # 0, 1, -1, 2, -2, ...
    shifts = _SHIFT * space.mesh.cell_measures.mean() * np.array(steps)
    points = (np.clip(space.nodes - shift, space.nodes.min(), space.nodes.max()) for shift in shifts)
    outputs = np.vstack([space.evaluate(data.outputs, each) for each in points])
    return fem.Dataset(np.vstack([data.inputs + shift for shift in shifts]), outputs, None, space)


def with_turned_copies(data: fem.Dataset, copies: int) -> fem.Dataset:
    """Return `data`, then `copies` of it turned about the origin by equal steps, every other one mirrored as well.

    Inputs and outputs share one scalar space. Its mesh has no such symmetry, so the copies are interpolated.
    """
    space = data.output_space
    count = len(data)
    inputs, outputs = np.empty((2, (1 + copies) * count, space.dim), np.float32)
    inputs[:count], outputs[:count] = data.inputs, data.outputs
    for copy in range(1, 1 + copies):
        angle = 2 * np.pi * copy / (1 + copies)
        mirror = (-1) ** copy
        cos = np.cos(angle)
        sin = np.sin(angle)
        points = space.nodes @ np.array([[cos, sin], [-mirror * sin, mirror * cos]])
        for whole in (inputs, outputs):
            whole[copy * count : (copy + 1) * count] = space.evaluate(whole[:count], points)
    return fem.Dataset(inputs, outputs, space, space)
