"""A U-net of mesh convolutions over a space's `coarsen` levels."""

from collections.abc import Sequence
from itertools import product
from typing import Any, Self

import keras
import tensorflow as tf

import fem
from keras_minn._config import decode, encode, serializable
from keras_minn.layers._arguments import check_count, checked_metric, node_set
from keras_minn.layers.mesh_conv import MeshConv, by_node, count_channels
from keras_minn.sparse.levels import Levels, mesh_graph
from keras_minn.sparse.stencil import Stencil


@serializable
class Rectifier(keras.layers.Layer):
    """`x (1 + x / sqrt(1 + x^2)) / 2`: smooth like SiLU, and cheaper for want of an exponential."""

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        return _rectify(inputs)

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        return input_shape


@serializable
class MeshUNet(keras.layers.Layer):
    """Maps channels on the nodes of `space` to other channels there, through ever coarser levels and back.

    Each level has residual blocks on the way down and on the way up, each a `MeshConv`, a smooth rectifier and a
    mixing of channels. The coarser levels have a bias per node, by which the network can tell places apart.

    Inputs have the shape `(samples, nodes, channels)` or `(samples, space.dim)`, and outputs
    `(samples, nodes, filters)`. `keras.layers.Flatten` makes those a function with `filters` components.

    Args:
        space: an `FESpace`, a `NodeSet` or an `(n, d)` array of coordinates.
        filters: the number of output channels.
        widths: the hidden channels of each level, finest first. The last serves all further levels.
        levels: how many. By default as many as lead to a handful of nodes, so that every node sees all others.
        metric: by default neighbours are sought along the cells of an `FESpace`, so never across a wall or a gap,
            and else by straight lines.
        blocks: how many each level has on either way, given as `widths` is.
    """

    def __init__(
        self,
        space: Any,
        filters: int = 1,
        widths: int | Sequence[int] = (16, 32, 32, 48),
        levels: int | None = None,
        metric: Any = None,
        blocks: int | Sequence[int] = 1,
        **kwargs: Any,
    ) -> None:
        hierarchy = kwargs.pop("_levels", None)
        super().__init__(**kwargs)
        self.filters = check_count(filters, "filters")
        widths, blocks = _counts(widths, "widths"), _counts(blocks, "blocks")
        if hierarchy is None:
            nodes, count = node_set(space, "space"), None if levels is None else check_count(levels, "levels")
            graph = mesh_graph(space) if metric is None and isinstance(space, fem.FESpace) else None
            hierarchy = Levels.of(nodes, checked_metric(metric, nodes.nodes, nodes.nodes), count, graph)
        self._levels: Levels = hierarchy
        self.widths = hierarchy.each(widths)
        self.blocks = hierarchy.each(blocks)

    def build(self, input_shape: tuple) -> None:
        levels, widths = self._levels, self.widths
        self._channels = count_channels(self.name, input_shape, levels.sizes[0])
        self.parts: dict[str, Any] = {}

        def add(
            name: str, before: int, after: int, stencil: Stencil | None = None, bias: Any = True, gain: float = 1
        ) -> None:
            # Seeds come from Keras's global state, as those of any layer do.
            options = {"use_bias": bias, "kernel_initializer": keras.initializers.VarianceScaling(gain**2)}
            options |= {"name": name, "dtype": self.dtype_policy}
            if stencil:
                part = MeshConv(None, None, after, _stencil=stencil, **options)
            else:
                part = keras.layers.Dense(after, **options)
            part.build((None, stencil.inputs if stencil else 1, before))
            self.parts[name] = part

        add("lift", self._channels, widths[0])
        for k, width in enumerate(widths):
            if k:
                add(f"down{k}", widths[k - 1], width, levels.down[k - 1], bias="node")
                add(f"up{k}", width, widths[k - 1], levels.up[k - 1], gain=0.5)
            for side, j in product(("left", "right"), range(self.blocks[k])):
                add(f"{side}{k}_{j}_conv", width, width, levels.within[k], gain=1.4)
                add(f"{side}{k}_{j}_mix", width, width, bias=False, gain=0.5)
        add("head", widths[0], self.filters, gain=0.05)

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        def apply(name: str, h: tf.Tensor) -> tf.Tensor:
            part = self.parts[name]
            if isinstance(part, MeshConv):
                return part._convolve(h)
            # One plain product, where Dense would make a batch of small ones.
            y = tf.reshape(h, [-1, h.shape[2]]) @ keras.ops.cast(part.kernel, h.dtype)
            y = y + keras.ops.cast(part.bias, h.dtype) if part.use_bias else y
            return tf.reshape(y, [h.shape[0], -1, part.units])

        def residuals(side: str, k: int, h: tf.Tensor) -> tf.Tensor:
            for j in range(self.blocks[k]):
                h = h + apply(f"{side}{k}_{j}_mix", _rectify(apply(f"{side}{k}_{j}_conv", h)))
            return h

        h = apply(
            "lift", by_node(self.name, tf.cast(inputs, self.compute_dtype), self._levels.sizes[0], self._channels)
        )
        skips = []
        for k in range(len(self.widths)):
            h = residuals("left", k, apply(f"down{k}", h) if k else h)
            skips.append(h)
        for k in reversed(range(len(self.widths))):
            h = residuals("right", k, h)
            h = skips[k - 1] + apply(f"up{k}", h) if k else apply("head", h)
        return tf.transpose(h, [1, 0, 2])

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        count_channels(self.name, input_shape, self._levels.sizes[0])
        return input_shape[0], self._levels.sizes[0], self.filters

    def get_config(self) -> dict[str, Any]:
        stored = encode({"levels": self._levels.to_arrays()})
        sizes = {"filters": self.filters, "widths": list(self.widths), "blocks": list(self.blocks)}
        return {**super().get_config(), **stored, **sizes}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        config = decode(config)
        return cls(None, _levels=Levels.from_arrays(config.pop("levels")), **config)


def _counts(given: Any, name: str) -> list[int]:
    return [check_count(count, name) for count in keras.tree.flatten(given) or [None]]


def _rectify(x: tf.Tensor) -> tf.Tensor:
    return x * (0.5 + 0.5 * x * tf.math.rsqrt(1 + x * x))
