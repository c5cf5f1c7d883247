"""A dense layer between two finite element spaces that keeps only the weights joining nearby nodes."""

from dataclasses import dataclass
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from scipy import sparse

from fem.distance import Geodesic, metric_from_config
from keras_minn import initializers
from keras_minn._activations import exact_slope, typical_slope
from keras_minn._config import decode, encode, serializable
from keras_minn.domain.pattern import Pattern
from keras_minn.layers._arguments import check_support, checked_metric, coordinates
from keras_minn.sparse import reference
from keras_minn.sparse.tiles import TileProduct

# Tiles beat `tf.sparse` on every mesh pattern measured, and only they compile under XLA.
BACKENDS = {"auto": TileProduct, "tiles": TileProduct, "sparse": reference.SparseProduct}


@serializable
class MeshInformed(keras.layers.Layer):
    """`activation(W x + b)`, where `W[i, j]` exists only if nodes `i` and `j` are within `support`.

    >>> V = fem.FESpace(fem.Mesh.interval(0, 1, 10))
    >>> layer = minn.MeshInformed(V, V, support=0.15, use_bias=False)
    >>> layer(np.ones((4, 11))).shape, layer.count_params()
    (TensorShape([4, 11]), 31)

    Inputs have the shape `(..., input_space.dim)` and outputs `(..., output_space.dim)`.

    In a vector space each node counts once for each component, so components mix. Only the tiles, which `"auto"`
    chooses, compile under XLA. Keras's `"leaky_relu"` has slope 0.2; the paper's is `keras.layers.LeakyReLU(0.1)`.

    Args:
        input_space, output_space: each an `FESpace`, a `NodeSet` or an `(n, d)` array of coordinates.
        support: the largest distance that a weight spans, in the mesh's unit.
        metric: `fem.Euclidean()` (the default), `fem.Periodic(periods)` or `fem.Geodesic(mesh)`.
        kernel_initializer: `"mesh_he"`, `"mesh_total"`, `"local_average"` or any Keras initialiser.
        backend: `"auto"`, `"tiles"`, or `"sparse"` for the `tf.sparse` reference. All share one weight layout.

    The other arguments are those of `keras.layers.Dense`. A kernel constraint receives a matrix with a column
    per output, holding that output's weights and then zeros, so `MaxNorm()` bounds each output's weights.

    Attributes:
        kernel: one value per connection, ordered by output and then by input.
        bias: one value per output, or None.
    """

    def __init__(
        self,
        input_space: Any,
        output_space: Any,
        support: float,
        metric: Any = None,
        activation: Any = None,
        use_bias: bool = True,
        kernel_initializer: Any = "mesh_he",
        backend: str = "auto",
        *,
        bias_initializer: Any = "zeros",
        kernel_regularizer: Any = None,
        bias_regularizer: Any = None,
        activity_regularizer: Any = None,
        kernel_constraint: Any = None,
        bias_constraint: Any = None,
        **kwargs: Any,
    ) -> None:
        pattern = kwargs.pop("_pattern", None)
        super().__init__(activity_regularizer=activity_regularizer, **kwargs)
        if backend not in BACKENDS:
            raise ValueError(f"Unknown backend {backend!r}. Use one of {', '.join(BACKENDS)}.")
        self.support = check_support(support)
        self.backend = backend
        self.use_bias = use_bias
        self.activation = keras.activations.get(activation)
        self.kernel_initializer = initializers.get(kernel_initializer)
        self.bias_initializer = keras.initializers.get(bias_initializer)
        self.kernel_regularizer = keras.regularizers.get(kernel_regularizer)
        self.bias_regularizer = keras.regularizers.get(bias_regularizer)
        self.kernel_constraint = keras.constraints.get(kernel_constraint)
        self.bias_constraint = keras.constraints.get(bias_constraint)

        inputs = coordinates(input_space, "input_space")
        outputs = coordinates(output_space, "output_space")
        self.metric = checked_metric(metric, inputs, outputs)
        # Geodesic distances are approximate and slow to find, and a given pattern need not follow from the support.
        self._stores_pattern = pattern is not None or isinstance(self.metric, Geodesic)
        self._pattern = pattern or Pattern.within(inputs, outputs, self.support, self.metric)
        self._product: Any = BACKENDS[backend](self._pattern)
        self.units = len(outputs)
        self.supports_masking = True
        self.supports_jit = backend != "sparse"

    def build(self, input_shape: tuple) -> None:
        self._check_width(input_shape)
        wiring = initializers.Wiring(self._pattern, self.support, self.metric, typical_slope(self.activation))
        self.kernel = self.add_weight(
            name="kernel",
            shape=(self._pattern.size,),
            initializer=lambda shape, dtype: initializers.initial_kernel(self.kernel_initializer, wiring, dtype),
            regularizer=self.kernel_regularizer,
            constraint=_ByOutput(self.kernel_constraint, self._pattern) if self.kernel_constraint else None,
        )
        self.bias = None
        if self.use_bias:
            self.bias = self.add_weight(
                name="bias",
                shape=(self.units,),
                initializer=self.bias_initializer,
                regularizer=self.bias_regularizer,
                constraint=self.bias_constraint,
            )
        if isinstance(self.activation, keras.Layer) and not self.activation.built:
            self.activation.build(self.compute_output_shape(input_shape))

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        self._check_width(inputs.shape)
        x = tf.cast(inputs, self.compute_dtype)
        flat = x if x.shape.rank == 2 else tf.reshape(x, [-1, self._pattern.shape[1]])
        y = self._product(keras.ops.cast(self.kernel, x.dtype), tf.transpose(flat))
        if self.bias is not None:
            y += keras.ops.cast(self.bias, x.dtype)[:, None]
        # Staying node-major to the end lets TensorFlow cancel our transpose against the next layer's.
        slope = None if getattr(self.activation, "activity_regularizer", None) else exact_slope(self.activation)
        if slope not in (None, 1):
            y = tf.nn.leaky_relu(y, slope)
        y = tf.transpose(y)
        if x.shape.rank != 2:
            y = tf.reshape(y, tf.concat([tf.shape(x)[:-1], [self.units]], axis=0))
            y.set_shape([*x.shape[:-1], self.units])
        return self.activation(y) if slope is None else y

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        self._check_width(input_shape)
        return (*input_shape[:-1], self.units)

    @property
    def sparse_kernel(self) -> tf.SparseTensor:
        """The weights as a `tf.SparseTensor`, outputs by inputs."""
        return tf.SparseTensor(reference.coordinates(self._pattern), self._weights(), self._pattern.shape)

    def weight_matrix(self) -> sparse.csr_matrix:
        """Return a copy of the weights as a SciPy matrix, outputs by inputs."""
        return self._pattern.matrix(self._weights().numpy()).copy()

    def _weights(self) -> tf.Tensor:
        if not self.built:
            raise ValueError(f"Layer '{self.name}' has no weights yet. Call it, or put it in a built model.")
        return keras.ops.convert_to_tensor(self.kernel)

    def _check_width(self, shape: Any) -> None:
        expected = self._pattern.shape[1]
        if len(shape) == 0 or shape[-1] not in (None, expected):
            raise ValueError(
                f"Layer '{self.name}' expects {expected} values in the last axis, the dimension of its input "
                f"space, but received the shape {tuple(shape)}. Pass arrays of shape (samples, {expected})."
            )

    def get_config(self) -> dict[str, Any]:
        pattern = self._pattern
        own = {
            "input_space": pattern.inputs,
            "output_space": pattern.outputs,
            "support": self.support,
            "metric": self.metric.get_config(),
            "checksum": pattern.checksum,
        }
        if self._stores_pattern:
            own["pattern"] = {
                "sizes": pattern.row_sizes,
                "steps": np.diff(pattern.indices, prepend=np.int32(0)),
            }
        return {
            **super().get_config(),
            **encode(own),
            "activation": keras.activations.serialize(self.activation),
            "use_bias": self.use_bias,
            "backend": self.backend,
            "kernel_initializer": keras.initializers.serialize(self.kernel_initializer),
            "bias_initializer": keras.initializers.serialize(self.bias_initializer),
            "kernel_regularizer": keras.regularizers.serialize(self.kernel_regularizer),
            "bias_regularizer": keras.regularizers.serialize(self.bias_regularizer),
            "kernel_constraint": keras.constraints.serialize(self.kernel_constraint),
            "bias_constraint": keras.constraints.serialize(self.bias_constraint),
        }

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "MeshInformed":
        config = decode(config)
        checksum = config.pop("checksum")
        stored = config.pop("pattern", None)
        config["metric"] = metric_from_config(config["metric"])
        if stored is not None:
            indptr = np.concatenate([[0], np.cumsum(stored["sizes"])])
            indices = np.cumsum(stored["steps"], dtype=np.int32)
            config["_pattern"] = Pattern(indptr, indices, config["input_space"], config["output_space"])
            config["_pattern"].matrix(indices).check_format(full_check=True)
        layer = cls(**config)
        if layer._pattern.checksum != checksum:
            raise ValueError(
                f"The connections of layer '{layer.name}' are not those it was saved with, so its weights would "
                "be misplaced. The file is damaged or was edited; use another copy."
            )
        return layer


@dataclass(eq=False)
class _ByOutput(keras.constraints.Constraint):
    """Show a constraint the weights as `Dense` does: a column per output."""

    constraint: Any
    pattern: Pattern

    def __call__(self, weights: tf.Tensor) -> tf.Tensor:
        pattern = self.pattern
        outputs = pattern.shape[0]
        longest = int(pattern.row_sizes.max())
        output = pattern.rows()
        place_in_column = np.arange(pattern.size) - pattern.indptr[output]
        places = place_in_column * outputs + output
        padded = tf.scatter_nd(places[:, None], weights, [longest * outputs])
        constrained = self.constraint(tf.reshape(padded, [-1, outputs]))
        return tf.gather(tf.reshape(constrained, [-1]), places)
