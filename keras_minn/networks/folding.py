"""Rewrite a graph into one that gives the same values with less work, by multiplying linear maps out."""

from collections import Counter
from dataclasses import replace

import numpy as np
from scipy import sparse

from keras_minn.domain.levels import Levels
from keras_minn.networks.graph import Affine, Apply, Operation, Sum, in_order
from keras_minn.networks.network import UNet, Weights


def folded(last: Operation) -> Operation:
    """Return the last operation of the rewritten graph."""
    operations = in_order(last)
    uses = Counter(source for operation in operations for source in operation.sources)
    new: dict[Operation, Operation] = {}
    for old in operations:
        operation = replace(old, sources=tuple(new[source] for source in old.sources))
        has_own_source = len(old.sources) == 1 and uses[old.sources[0]] == 1
        new[old] = _merged(operation, operation.sources[0]) if has_own_source else operation
    return new[last]


def _merged(operation: Operation, source: Operation) -> Operation:
    """Multiply an operation out with its only source, which nothing else uses, where that saves work."""
    if not isinstance(source, Affine):
        return operation
    if isinstance(operation, Sum) and source.steps == 1:
        (weight,) = operation.weights
        return replace(source, matrix=weight * source.matrix, offset=weight * source.offset + operation.offset)
    if isinstance(operation, Apply) and operation.levels and source.sparse:
        return _without_empty_levels(_without_constant_channels(operation, source))
    return operation


def _without_constant_channels(unet: Apply, features: Affine) -> Apply:
    """Turn channels that are the same in every sample, such as the position, into the first step's node bias."""
    assert isinstance(unet.network, UNet)
    matrix = sparse.csc_array(features.matrix)
    kernel = unet.weights["lift/kernel"]
    varies = np.diff(matrix.indptr).reshape(unet.nodes, -1).any(axis=0)
    offsets = np.broadcast_to(features.offset, features.width).reshape(unet.nodes, -1)
    bias = offsets @ kernel[0] + unet.weights["lift/bias"]
    weights = unet.weights | {"lift/kernel": kernel[:, varies], "lift/bias": bias}
    source = replace(features, matrix=matrix[:, np.tile(varies, unet.nodes)], offset=0.0)
    network = replace(unet.network, channels=int(varies.sum()), lift_bias="node")
    return Apply((source,), network, weights, unet.levels)


def _without_empty_levels(unet: Apply) -> Operation:
    """Take off the finest levels that have no blocks.

    Such a level is linear, so only the few input and output channels need pass through it.
    """
    fine, levels, weights = unet.network, unet.levels, unet.weights
    assert isinstance(fine, UNet) and levels
    if fine.blocks[0] or not levels.down:
        return unet
    coarse = replace(fine, widths=fine.widths[1:], blocks=fine.blocks[1:])
    below = Levels(levels.within[1:], levels.down[1:], levels.up[1:])
    (down,) = levels.down[0].matrices()
    (up,) = levels.up[0].matrices()

    restricted = Affine(unet.sources, sparse.kron(down.T, sparse.eye_array(fine.channels), "csc"))
    inner = Apply((restricted,), coarse, _coarse_weights(fine, coarse, weights, down), below)
    prolonged = Affine((_without_empty_levels(inner),), sparse.kron(up.T, sparse.eye_array(fine.filters), "csc"))

    # The skip connection of the finest level leads straight from the lift to the head.
    (lift,) = weights["lift/kernel"]
    (head,) = weights["head/kernel"]
    direct = Affine(unet.sources, sparse.kron(sparse.eye_array(unet.nodes), lift @ head, "csc"))
    offset = weights["lift/bias"] @ head + weights["head/bias"]
    return Sum((prolonged, direct), np.ones(2), offset.ravel())


def _coarse_weights(fine: UNet, coarse: UNet, weights: Weights, down: sparse.csr_array) -> Weights:
    """Return the weights of `coarse`, whose lift takes in the first step down, and whose head the last step up."""
    names = {step.name: same.name for step, same in zip(fine.steps[2:-2], coarse.steps[1:-1], strict=True)}
    moved = {}
    for key, array in weights.items():
        step, kind = key.split("/")
        if step in names:
            moved[f"{names[step]}/{kind}"] = array
    (lift,) = weights["lift/kernel"]
    (widen,) = weights["down1/kernel"]
    (head,) = weights["head/kernel"]
    moved["lift/kernel"] = (lift @ widen)[None]
    moved["lift/bias"] = down @ weights["lift/bias"] @ widen + weights["down1/bias"]
    moved["head/kernel"] = weights["up1/kernel"] @ head
    moved["head/bias"] = weights["up1/bias"] @ head
    return moved
