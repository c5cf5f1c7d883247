"""The paper's shape of network, laid out from the meshes alone: down to a coarse level, across, and up.

Every length comes from the nodes' own spacing, so the unit of the coordinates does not matter.
"""

from dataclasses import dataclass
from itertools import pairwise

import keras
import numpy as np

import fem
from keras_minn.initializers import LocalAverage
from keras_minn.layers.mesh_informed import MeshInformed
from keras_minn.layers.normalization import Denormalize, Normalize
from keras_minn.models._dense import SLOPE, draw_seed, hidden_dense

_THINNING = 6  # a level has about this many times fewer nodes than the one above
_COARSEST = 700  # most nodes of the last level, which a dense layer may join
_NARROWEST = 200  # a level with fewer nodes gets several units a node
_REACH = 2.0  # of a support, in spacings of the coarser level


@dataclass(frozen=True)
class _Level:
    """A layer's units, by their coordinates, and the support that joins them to the level above."""

    nodes: np.ndarray
    support: float


def build_hourglass(data: fem.Dataset, seed: int) -> keras.Sequential:
    """An untrained network from raw inputs to raw outputs, normalised by `data`."""
    rng = np.random.default_rng(seed)

    def join(source: np.ndarray, target: np.ndarray, support: float, last: bool = False) -> MeshInformed:
        # A small last layer starts the network near the mean output.
        start = LocalAverage(0.1, 0, draw_seed(rng)) if last else LocalAverage(1, 2, draw_seed(rng))
        leaky = None if last else keras.layers.LeakyReLU(SLOPE)
        return MeshInformed(source, target, support, activation=leaky, kernel_initializer=start)

    up = _levels(data.output_space)
    layers = [keras.Input(data.inputs.shape[1:]), Normalize.from_data(data.inputs, data.input_space is None)]
    if data.input_space is None:
        layers += [hidden_dense(100, rng, spread=True), hidden_dense(100, rng)]
    else:
        down = _levels(data.input_space)
        layers += [join(fine.nodes, coarse.nodes, coarse.support) for fine, coarse in pairwise(down)]
    layers.append(hidden_dense(len(up[-1].nodes), rng))
    for coarse, fine in pairwise(reversed(up)):
        layers.append(join(coarse.nodes, fine.nodes, coarse.support, last=fine is up[0]))
    return keras.Sequential([*layers, Denormalize.from_data(data.outputs)], name="surrogate")


def _levels(space: fem.FESpace) -> list[_Level]:
    """The space itself, then one or more hidden levels."""
    levels, above, components = [_Level(space.nodes, 0)], space.coarsen(1), space.components
    while len(levels) == 1 or above.dim > _COARSEST:
        fine = levels[-1].nodes
        k = _THINNING ** (1 / space.mesh.dim) if above.dim > _COARSEST else 1
        # On a graded mesh, a support that spans the large cells takes in crowds of the small ones.
        affordable = max(200_000, 60 * components * len(fine))
        while True:
            coarse = above.coarsen(k)
            support = _support(fine, coarse.nodes, float(np.median(coarse.spacing)))
            weights = fem.Euclidean().count(coarse.nodes, fine, support)
            if coarse.dim == 1 or (components * weights <= affordable and (k == 1 or coarse.dim < above.dim)):
                break
            k *= 1.5
        units = max(components, min(-(-_NARROWEST // coarse.dim), affordable // weights))
        levels.append(_Level(np.repeat(coarse.nodes, units, axis=0), support))
        above = coarse
    return levels


def _support(fine: np.ndarray, coarse: np.ndarray, spacing: float) -> float:
    """A few typical spacings, and enough that no node of either level is left without a neighbour."""
    metric = fem.Euclidean()
    gap = max(metric.nearest(fine, coarse).max(), metric.nearest(coarse, fine).max())
    return 1.01 * max(_REACH * spacing, 1.2 * float(gap))  # the extra 1% keeps a grid's nodes off the edge
