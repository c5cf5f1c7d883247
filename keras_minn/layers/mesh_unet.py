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
from keras_minn.networks.network import INPUT, Step, UNet


@serializable
class Rectifier(keras.layers.Layer):
    """`x (1 + x / sqrt(1 + x^2)) / 2`: smooth like SiLU, and cheaper for want of an exponential."""

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        return _rectify(inputs)

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        return input_shape


@serializable
class MeshUNet(keras.layers.Layer):
    """A map from channels on the nodes of `space` to other channels there, through ever coarser levels and back.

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
        lift_bias = kwargs.pop("_lift_bias", "channel")
        super().__init__(**kwargs)
        self._lift_bias = lift_bias
        self.filters = check_count(filters, "filters")
        widths = _counts(widths, "widths", 1)
        blocks = _counts(blocks, "blocks", 0)
        if hierarchy is None:
            nodes = node_set(space, "space")
            count = None if levels is None else check_count(levels, "levels")
            graph = mesh_graph(space) if metric is None and isinstance(space, fem.FESpace) else None
            hierarchy = Levels.of(nodes, checked_metric(metric, nodes.nodes, nodes.nodes), count, graph)
        self._levels: Levels = hierarchy
        self.widths = hierarchy.each(widths)
        self.blocks = hierarchy.each(blocks)

    def build(self, input_shape: tuple) -> None:
        channels = count_channels(self.name, input_shape, self._levels.sizes[0])
        self._network = UNet(channels, self.filters, tuple(self.widths), tuple(self.blocks), self._lift_bias)
        shapes = self._network.shapes(self._levels)
        self.parts: dict[str, Any] = {}
        for step in _in_saved_order(self._network.steps):
            _, step_channels, _ = shapes[f"{step.name}/kernel"]
            self.parts[step.name] = self._part(step, step_channels)

    def _part(self, step: Step, channels: int) -> keras.Layer:
        """Build the layer of a step's weights. Its seed comes from Keras's global state, as any layer's does."""
        options: dict[str, Any] = {
            "kernel_initializer": keras.initializers.VarianceScaling(step.gain**2),
            "use_bias": "node" if step.bias == "node" else step.bias is not None,
            "name": step.name,
            "dtype": self.dtype_policy,
        }
        if stencil := step.stencil_in(self._levels):
            part = MeshConv(None, None, step.width, _stencil=stencil, **options)
            part.build((None, stencil.inputs, channels))
        elif step.bias == "node":
            del options["use_bias"]
            nodes = self._levels.sizes[step.level]
            part = keras.layers.EinsumDense("anc,cd->and", (nodes, step.width), bias_axes="nd", **options)
            part.build((None, nodes, channels))
        else:
            part = keras.layers.Dense(step.width, **options)
            part.build((None, 1, channels))
        return part

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        x = tf.cast(inputs, self.compute_dtype)
        values = {INPUT: by_node(self.name, x, self._levels.sizes[0], self._network.channels)}
        for step in self._network.steps:
            part = self.parts[step.name]
            h = values[step.source]
            y = part._convolve(h) if step.stencil else _mix(part, h)
            if step.rectified:
                y = _rectify(y)
            if step.onto:
                y = values[step.onto] + y
            values[step.name] = y
        return tf.transpose(values[step.name], [1, 0, 2])

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        count_channels(self.name, input_shape, self._levels.sizes[0])
        return input_shape[0], self._levels.sizes[0], self.filters

    def get_config(self) -> dict[str, Any]:
        fits_format_1 = all(self.blocks) and self._levels.within[0].given is None
        levels = {"levels": self._levels.to_arrays()}
        if self._lift_bias == "node":
            stored = encode({**levels, "_lift_bias": self._lift_bias}, version=3)
        else:
            stored = encode(levels, version=1 if fits_format_1 else 2)
        sizes = {"filters": self.filters, "widths": list(self.widths), "blocks": list(self.blocks)}
        return {**super().get_config(), **stored, **sizes}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        config = decode(config)
        return cls(None, _levels=Levels.from_arrays(config.pop("levels")), **config)


def _in_saved_order(steps: tuple[Step, ...]) -> list[Step]:
    """Order the steps as their weights are saved: level by level, and on each the steps between levels first."""
    first, *middle, last = steps
    middle.sort(key=lambda step: (step.level, step.stencil not in ("down", "up")))
    return [first, *middle, last]


def _counts(given: Any, name: str, least: int) -> list[int]:
    counts = keras.tree.flatten(given) or [None]  # an empty list is refused like any other bad count
    return [check_count(count, name, least) for count in counts]


def _mix(part: keras.layers.Dense | keras.layers.EinsumDense, h: tf.Tensor) -> tf.Tensor:
    """Apply a dense layer as one plain product, where calling the layer would make a batch of small ones."""
    y = tf.reshape(h, [-1, h.shape[2]]) @ keras.ops.cast(part.kernel, h.dtype)
    shape = [h.shape[0], -1, part.kernel.shape[1]]
    if isinstance(part, keras.layers.EinsumDense):  # it has a bias for each node
        return tf.reshape(y, shape) + keras.ops.cast(part.bias, h.dtype)[:, None]
    if part.use_bias:
        y = y + keras.ops.cast(part.bias, h.dtype)
    return tf.reshape(y, shape)


def _rectify(x: tf.Tensor) -> tf.Tensor:
    return x * (0.5 + 0.5 * x * tf.math.rsqrt(1 + x * x))
