"""A U-net of mesh convolutions over a space's `coarsen` levels."""

from collections.abc import Sequence
from typing import Any, Self

import keras
import tensorflow as tf

import fem
from keras_minn._config import decode, encode, serializable
from keras_minn.domain.levels import Levels, mesh_graph
from keras_minn.layers._arguments import check_count, checked_metric, node_set
from keras_minn.layers.mesh_conv import MeshConv, by_node, count_channels
from keras_minn.networks.network import INPUT, UNet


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

    >>> V = fem.FESpace(fem.Mesh.grid(10, 10))
    >>> minn.MeshUNet(V, filters=2, blocks=(0, 1))(np.ones((4, 100))).shape
    TensorShape([4, 100, 2])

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
        blocks: how many each level has on either way, given as `widths` is. Most of the work is on the finest level,
            so `(0, 1)` is much quicker.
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
        widths, blocks = _counts(widths, "widths", 1), _counts(blocks, "blocks", 0)
        if hierarchy is None:
            nodes, count = node_set(space, "space"), None if levels is None else check_count(levels, "levels")
            graph = mesh_graph(space) if metric is None and isinstance(space, fem.FESpace) else None
            hierarchy = Levels.of(nodes, checked_metric(metric, nodes.nodes, nodes.nodes), count, graph)
        self._levels: Levels = hierarchy
        self.widths = hierarchy.each(widths)
        self.blocks = hierarchy.each(blocks)

    def build(self, input_shape: tuple) -> None:
        channels = count_channels(self.name, input_shape, self._levels.sizes[0])
        self._network = UNet(channels, self.filters, tuple(self.widths), tuple(self.blocks))
        shapes, (first, *middle, last) = self._network.shapes(self._levels), self._network.steps
        self.parts: dict[str, Any] = {}
        # Saved weights are in this order: level by level, the steps between levels first.
        for step in (first, *sorted(middle, key=lambda step: (step.level, step.stencil not in ("down", "up"))), last):
            # Seeds come from Keras's global state, as those of any layer do.
            options: dict[str, Any] = {"kernel_initializer": keras.initializers.VarianceScaling(step.gain**2)}
            options |= {"use_bias": step.bias == "channel" or step.bias or False, "name": step.name}
            if stencil := step.stencil_in(self._levels):
                part = MeshConv(None, None, step.width, _stencil=stencil, dtype=self.dtype_policy, **options)
            else:
                part = keras.layers.Dense(step.width, dtype=self.dtype_policy, **options)
            part.build((None, stencil.inputs if stencil else 1, shapes[f"{step.name}/kernel"][1]))
            self.parts[step.name] = part

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        x = tf.cast(inputs, self.compute_dtype)
        values = {INPUT: by_node(self.name, x, self._levels.sizes[0], self._network.channels)}
        for step in self._network.steps:
            part, h = self.parts[step.name], values[step.source]
            y = part._convolve(h) if step.stencil else _mix(part, h)
            y = _rectify(y) if step.rectified else y
            values[step.name] = values[step.onto] + y if step.onto else y
        return tf.transpose(values[step.name], [1, 0, 2])

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        count_channels(self.name, input_shape, self._levels.sizes[0])
        return input_shape[0], self._levels.sizes[0], self.filters

    def get_config(self) -> dict[str, Any]:
        first = all(self.blocks) and self._levels.within[0].given is None
        stored = encode({"levels": self._levels.to_arrays()}, version=1 if first else 2)
        sizes = {"filters": self.filters, "widths": list(self.widths), "blocks": list(self.blocks)}
        return {**super().get_config(), **stored, **sizes}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        config = decode(config)
        return cls(None, _levels=Levels.from_arrays(config.pop("levels")), **config)


def _counts(given: Any, name: str, least: int) -> list[int]:
    return [check_count(count, name, least) for count in keras.tree.flatten(given) or [None]]


def _mix(part: keras.layers.Dense, h: tf.Tensor) -> tf.Tensor:
    """One plain product, where calling the layer would make a batch of small ones."""
    y = tf.reshape(h, [-1, h.shape[2]]) @ keras.ops.cast(part.kernel, h.dtype)
    y = y + keras.ops.cast(part.bias, h.dtype) if part.use_bias else y
    return tf.reshape(y, [h.shape[0], -1, part.units])


def _rectify(x: tf.Tensor) -> tf.Tensor:
    return x * (0.5 + 0.5 * x * tf.math.rsqrt(1 + x * x))
