"""Rewrite a graph into one that gives the same values with less work, by multiplying linear maps out."""

from collections import Counter
from dataclasses import replace

import numpy as np
from scipy import sparse

from keras_minn.domain.levels import Levels
from keras_minn.networks.graph import Affine, Apply, Operation, Sum, in_order
from keras_minn.networks.network import UNet


def folded(last: Operation) -> Operation:
    operations = in_order(last)
    uses = Counter(source for operation in operations for source in operation.sources)
    new: dict[Operation, Operation] = {}
    for old in operations:
        operation = replace(old, sources=tuple(new[source] for source in old.sources))
        first = operation.sources[0] if len(old.sources) == 1 and uses[old.sources[0]] == 1 else None
        if isinstance(operation, Sum) and isinstance(first, Affine) and first.steps == 1:
            (weight,) = operation.weights
            operation = replace(first, matrix=weight * first.matrix, offset=weight * first.offset + operation.offset)
        elif isinstance(operation, Apply) and operation.levels and isinstance(first, Affine) and first.sparse:
            operation = _without_empty_levels(_without_constant_channels(operation, first))
        new[old] = operation
    return new[last]


def _without_constant_channels(unet: Apply, features: Affine) -> Apply:
    """Channels that are the same in every sample, such as the position, become the first step's bias at each node."""
    assert isinstance(unet.network, UNet)
    matrix, kernel = sparse.csc_array(features.matrix), unet.weights["lift/kernel"]
    varies = np.diff(matrix.indptr).reshape(unet.nodes, -1).any(axis=0)
    bias = np.broadcast_to(features.offset, features.width).reshape(unet.nodes, -1) @ kernel[0]
    weights = unet.weights | {"lift/kernel": kernel[:, varies], "lift/bias": bias + unet.weights["lift/bias"]}
    source = replace(features, matrix=matrix[:, np.tile(varies, unet.nodes)], offset=0.0)
    return Apply((source,), replace(unet.network, channels=int(varies.sum()), lift_bias="node"), weights, unet.levels)


def _without_empty_levels(unet: Apply) -> Operation:
    """A finest level with no blocks is linear. So only the few input and output channels need pass through it."""
    fine, levels, old = unet.network, unet.levels, unet.weights
    assert isinstance(fine, UNet) and levels
    if fine.blocks[0] or not levels.down:
        return unet
    coarse = replace(fine, widths=fine.widths[1:], blocks=fine.blocks[1:])
    below = Levels(levels.within[1:], levels.down[1:], levels.up[1:])
    (down,), (up,) = levels.down[0].matrices(), levels.up[0].matrices()
    (lift,), (head,), (widen,) = old["lift/kernel"], old["head/kernel"], old["down1/kernel"]
    names = {step.name: same.name for step, same in zip(fine.steps[2:-2], coarse.steps[1:-1], strict=True)}
    parts = (key.split("/") for key in old)
    weights = {f"{names[step]}/{kind}": old[f"{step}/{kind}"] for step, kind in parts if step in names}
    weights |= {"lift/kernel": (lift @ widen)[None], "lift/bias": down @ old["lift/bias"] @ widen + old["down1/bias"]}
    weights |= {"head/kernel": old["up1/kernel"] @ head, "head/bias": old["up1/bias"] @ head}
    restricted = Affine(unet.sources, sparse.kron(down.T, sparse.eye_array(fine.channels), "csc"))
    inner = _without_empty_levels(Apply((restricted,), coarse, weights, below))
    prolonged = Affine((inner,), sparse.kron(up.T, sparse.eye_array(fine.filters), "csc"))
    direct = Affine(unet.sources, sparse.kron(sparse.eye_array(unet.nodes), lift @ head, "csc"))
    return Sum((prolonged, direct), np.ones(2), (old["lift/bias"] @ head + old["head/bias"]).ravel())
