"""Linear maps of finite element functions, as sparse matrices. Components are interleaved on both sides."""

import numpy as np
from scipy import sparse

from fem.assembly.integrals import Quadrature


def cell_sums(rule: Quadrature, cells: int) -> sparse.csr_array:
    """The matrix that integrates values at the rule's points over each cell."""
    count = len(rule.weights)
    starts = np.arange(0, count + 1, count // cells)
    return sparse.csr_array((rule.weights, np.arange(count), starts), shape=(cells, count))


def mean_slopes(rule: Quadrature, measures: np.ndarray) -> list[sparse.csr_array]:
    """For each axis, the matrix from a scalar function to the mean of its derivative in each cell."""
    means = sparse.diags_array(1 / measures) @ cell_sums(rule, len(measures))
    return [means @ slopes for slopes in rule.gradients]


def gradient(slopes: list[sparse.csr_array], components: int) -> sparse.csr_array:
    """The matrix to each cell's derivatives: those of the first component along every axis, then the second's."""
    axes = np.eye(len(slopes))
    placements = [np.kron(np.eye(components), axis[:, None]) for axis in axes]
    return _combined(slopes, placements)


def divergence(slopes: list[sparse.csr_array]) -> sparse.csr_array:
    """The matrix to the sum of each component's derivative along its own axis."""
    axes = np.eye(len(slopes))
    return _combined(slopes, [axis[None] for axis in axes])


def _combined(slopes: list[sparse.csr_array], placements: list[np.ndarray]) -> sparse.csr_array:
    """The sum over the axes of `slopes`, in which each entry becomes a block: that axis's placement."""
    terms = [sparse.kron(slope, block, format="csr") for slope, block in zip(slopes, placements, strict=True)]
    total = sparse.csr_array(sum(terms[1:], terms[0]))
    total.eliminate_zeros()
    return total
