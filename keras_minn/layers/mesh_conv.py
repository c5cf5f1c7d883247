"""A convolution between two node sets: fixed local filters, mixed by weights that all nodes share."""

from typing import Any, Self
from weakref import WeakKeyDictionary

import keras
import numpy as np
import tensorflow as tf
from scipy import sparse

from keras_minn._config import decode, encode, serializable
from keras_minn.domain.stencil import Stencil
from keras_minn.layers._arguments import check_count, check_support, checked_metric, node_set
from keras_minn.sparse.fixed import FixedProduct

_PRODUCTS: WeakKeyDictionary[Stencil, FixedProduct] = WeakKeyDictionary()  # layers on one stencil share its tiles


@serializable
class MeshConv(keras.layers.Layer):
    """`activation(sum_k (F_k x) W_k + b)`, where each `F_k` is a fixed filter of the offsets to nearby nodes.

    >>> V = fem.FESpace(fem.Mesh.interval(0, 1, 10))
    >>> minn.MeshConv(V, V, filters=8)(np.ones((4, 11))).shape
    TensorShape([4, 11, 8])

    The filters give a field's value and its slope along each axis, by a local least-squares fit; between a node
    set and itself, its curvature too. The number of weights does not depend on the mesh.

    Inputs have the shape `(samples, input nodes, channels)`, or `(samples, input_space.dim)`, whose components
    become channels. Outputs have the shape `(samples, output nodes, filters)`.

    Args:
        input_space, output_space: each an `FESpace`, a `NodeSet` or an `(n, d)` array of coordinates.
        filters: the number of output channels.
        support: the filters' radius. By default it follows the coarser side's local spacing.
        metric: `fem.Euclidean()` (the default), `fem.Periodic(periods)` or `fem.Geodesic(mesh)`.
        degree: 1, or 0 for a weighted mean as the only filter, as in pooling.
        use_bias: True for a bias per channel, `"node"` for one per node and channel, or False.

    The other arguments are those of `keras.layers.Conv2D`.

    Attributes:
        kernel: of shape `(local filters, channels, filters)`.
    """

    def __init__(
        self,
        input_space: Any,
        output_space: Any,
        filters: int,
        support: float | None = None,
        metric: Any = None,
        activation: Any = None,
        use_bias: bool | str = True,
        kernel_initializer: Any = "lecun_normal",
        *,
        degree: int = 1,
        bias_initializer: Any = "zeros",
        kernel_regularizer: Any = None,
        bias_regularizer: Any = None,
        kernel_constraint: Any = None,
        bias_constraint: Any = None,
        **kwargs: Any,
    ) -> None:
        stencil = kwargs.pop("_stencil", None)
        super().__init__(**kwargs)
        self.filters = check_count(filters, "filters")
        if use_bias not in (True, False, "node"):
            raise ValueError(f'use_bias must be True, False or "node". Received: use_bias={use_bias!r}')
        self.use_bias = use_bias
        self.activation = keras.activations.get(activation)
        self.kernel_initializer = keras.initializers.get(kernel_initializer)
        self.bias_initializer = keras.initializers.get(bias_initializer)
        self.kernel_regularizer = keras.regularizers.get(kernel_regularizer)
        self.bias_regularizer = keras.regularizers.get(bias_regularizer)
        self.kernel_constraint = keras.constraints.get(kernel_constraint)
        self.bias_constraint = keras.constraints.get(bias_constraint)
        self._stencil: Stencil = stencil or _stencil(input_space, output_space, support, metric, degree)

    def build(self, input_shape: tuple) -> None:
        stencil = self._stencil
        self.kernel = self.add_weight(
            name="kernel",
            shape=(stencil.size, count_channels(self.name, input_shape, stencil.inputs), self.filters),
            initializer=self.kernel_initializer,
            regularizer=self.kernel_regularizer,
            constraint=self.kernel_constraint,
        )
        self.bias = None
        if self.use_bias:
            self.bias = self.add_weight(
                name="bias",
                shape=(stencil.outputs, self.filters) if self.use_bias == "node" else (self.filters,),
                initializer=self.bias_initializer,
                regularizer=self.bias_regularizer,
                constraint=self.bias_constraint,
            )
        if isinstance(self.activation, keras.Layer) and not self.activation.built:
            self.activation.build(self.compute_output_shape(input_shape))

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        x = by_node(self.name, tf.cast(inputs, self.compute_dtype), self._stencil.inputs, self.kernel.shape[1])
        return self.activation(tf.transpose(self._convolve(x), [1, 0, 2]))

    def _convolve(self, x: tf.Tensor) -> tf.Tensor:
        """Apply the layer without its activation, to `(nodes, samples, channels)`."""
        stencil = self._stencil
        kernel = keras.ops.cast(self.kernel, x.dtype)
        _, channels, filters = self.kernel.shape
        if stencil not in _PRODUCTS:
            _PRODUCTS[stencil] = _stacked(stencil)
        product = _PRODUCTS[stencil]
        if stencil.size == 1 and stencil.inputs < stencil.outputs:  # mix where the nodes are fewer
            mixed = tf.reshape(x, [-1, channels]) @ kernel[0]
            y = product(tf.reshape(mixed, [stencil.inputs, -1]))
        else:
            own = [tf.reshape(x, [-1, channels])] if stencil.centred else []
            filtered = product(tf.reshape(x, [stencil.inputs, -1]))
            by_filter = tf.split(tf.reshape(filtered, [-1, channels]), stencil.size - len(own))
            y = tf.concat([*own, *by_filter], axis=1) @ tf.reshape(kernel, [-1, filters])
        y = tf.reshape(y, [stencil.outputs, -1, filters])
        if self.bias is None:
            return y
        return y + tf.reshape(keras.ops.cast(self.bias, x.dtype), [-1, 1, filters])

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        count_channels(self.name, input_shape, self._stencil.inputs)
        return input_shape[0], self._stencil.outputs, self.filters

    def get_config(self) -> dict[str, Any]:
        return {
            **super().get_config(),
            **encode({"stencil": self._stencil.to_arrays()}),
            "filters": self.filters,
            "activation": keras.activations.serialize(self.activation),
            "use_bias": self.use_bias,
            "kernel_initializer": keras.initializers.serialize(self.kernel_initializer),
            "bias_initializer": keras.initializers.serialize(self.bias_initializer),
            "kernel_regularizer": keras.regularizers.serialize(self.kernel_regularizer),
            "bias_regularizer": keras.regularizers.serialize(self.bias_regularizer),
            "kernel_constraint": keras.constraints.serialize(self.kernel_constraint),
            "bias_constraint": keras.constraints.serialize(self.bias_constraint),
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        config = decode(config)
        return cls(None, None, _stencil=Stencil.from_arrays(config.pop("stencil")), **config)


def count_channels(name: str, shape: Any, nodes: int) -> int:
    """Count the channels of a layer's input, which must have one of the two shapes of a field on `nodes` nodes."""
    if len(shape) == 3 and shape[1] == nodes and shape[2]:
        return int(shape[2])
    if len(shape) == 2 and shape[1] and shape[1] % nodes == 0:
        return int(shape[1] // nodes)
    raise ValueError(
        f"Layer '{name}' works on {nodes} nodes but received the shape {tuple(shape)}. Pass arrays of shape "
        f"(samples, {nodes}, channels), or (samples, {nodes} * components)."
    )


def by_node(name: str, x: tf.Tensor, nodes: int, channels: int) -> tf.Tensor:
    """Return a layer's input as `(nodes, samples, channels)`."""
    if None not in x.shape[1:]:
        found = count_channels(name, x.shape, nodes)
        if found != channels:
            raise ValueError(f"Layer '{name}' was built for {channels} channels but received {found}. Use a new layer.")
    return tf.transpose(tf.reshape(x, [-1, nodes, channels]), [1, 0, 2])


def _stencil(input_space: Any, output_space: Any, support: float | None, metric: Any, degree: int) -> Stencil:
    if degree not in (0, 1):
        raise ValueError(f"degree must be 0 (a mean) or 1 (a value and slopes). Received: degree={degree!r}")
    inputs = node_set(input_space, "input_space")
    outputs = node_set(output_space, "output_space")
    metric = checked_metric(metric, inputs.nodes, outputs.nodes)
    if support is not None:
        return Stencil.within(inputs.nodes, outputs.nodes, check_support(support), metric, degree)
    return Stencil.local(inputs, outputs, metric, degree)


def _stacked(stencil: Stencil) -> FixedProduct:
    """Stack all filters into one matrix. A node's rows share their columns, so they are made to share a tile."""
    matrices = stencil.matrices()
    order = stencil.order[:, None] + stencil.outputs * np.arange(len(matrices))
    return FixedProduct(sparse.vstack(matrices, format="csr"), order.ravel())
