"""Recognise the models and losses that the native kernels can train."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np
from scipy import sparse

from keras_minn._activations import exact_slope, unwrap
from keras_minn.layers.dirichlet import Dirichlet
from keras_minn.layers.mesh_informed import MeshInformed
from keras_minn.layers.normalization import Denormalize, Normalize
from keras_minn.losses import H1Loss, L2Loss
from keras_minn.native import unavailable
from keras_minn.training.smooth_activations import SMOOTH

_ACTIVATIONS = (keras.layers.Activation, keras.layers.LeakyReLU, keras.layers.ReLU)
_WEIGHTED = (MeshInformed, keras.layers.Dense)
_PLACES = {Normalize: "first", Denormalize: "last, or just before a Dirichlet", Dirichlet: "last"}
_PENALTIES = (keras.regularizers.L1, keras.regularizers.L2, keras.regularizers.L1L2)


class Unsupported(Exception):
    """The native kernels cannot train this. The message says why."""


@dataclass
class Link:
    """A `MeshInformed` or `Dense` layer, then a rectifier of this `slope` (1 is none) or a `smooth` activation."""

    layer: Any
    slope: float = 1.0
    smooth: Callable | None = None

    @property
    def linear(self) -> bool:
        return self.slope == 1 and self.smooth is None


@dataclass
class Chain:
    """The model `after(links(before(x)))` with `fixed` values at some dofs, under the loss `e' matrix e`."""

    before: Normalize | None
    links: list[Link]
    after: Denormalize | None
    fixed: dict[int, float]
    matrix: sparse.csr_matrix
    relative: bool
    dtype: str

    @classmethod
    def of(cls, model: keras.Model, loss: Any) -> "Chain":
        """Describe the model and its loss, or raise `Unsupported`."""
        if reason := unavailable():
            raise Unsupported(reason)
        layers = _layers(model)
        dtypes = {kind for layer in layers if layer.weights for kind in (layer.compute_dtype, layer.variable_dtype)}
        if dtypes not in ({"float32"}, {"float64"}):
            raise Unsupported("the model is not all float32 or all float64")
        for layer in layers:  # first, or a scaling that such a layer displaces would be blamed
            if type(layer) not in (*_WEIGHTED, *_ACTIVATIONS, *_PLACES):
                raise Unsupported(f"layer '{layer.name}' is a {type(layer).__name__}")
        fixed: dict[int, float] = {}
        while type(layers[-1]) is Dirichlet:
            fixed = _fixed_values(layers.pop()) | fixed  # a later layer overrides an earlier one
        before = layers.pop(0) if type(layers[0]) is Normalize else None
        after = layers.pop() if type(layers[-1]) is Denormalize else None
        links = _links(layers)
        for layer in model._flatten_layers():  # nested models, scalings and activations too
            if layer.activity_regularizer is not None:
                raise Unsupported(f"layer '{layer.name}' has an activity regulariser")
        matrix, relative = _norm(loss, links[-1].layer.units)
        return cls(before, links, after, fixed, matrix, relative, dtypes.pop())


def _fixed_values(layer: Dirichlet) -> dict[int, float]:
    """Return the value of each dof that the layer fixes."""
    if any(len(call.input_tensors) > 1 for call in layer._inbound_nodes):
        raise Unsupported(f"layer '{layer.name}' takes its values from each sample")
    return dict(zip(layer.dofs.tolist(), layer.values.tolist(), strict=True))


def _links(layers: list[Any]) -> list[Link]:
    """Pair each layer that has weights with its activation, which may be the next layer."""
    links: list[Link] = []
    for layer in layers:
        if type(layer) in _WEIGHTED:
            _check(layer)
            links.append(_activated(layer, layer.activation))
        elif type(layer) in _ACTIVATIONS and links and links[-1].linear:
            links[-1] = _activated(links[-1].layer, layer)
        elif place := _PLACES.get(type(layer)):
            raise Unsupported(f"layer '{layer.name}' is a {type(layer).__name__} that does not come {place}")
        else:
            raise Unsupported(f"layer '{layer.name}' is a {type(layer).__name__} that follows no linear layer")
    if len({id(link.layer) for link in links}) < len(links):
        raise Unsupported("a layer is used twice")
    return links


def _layers(model: Any) -> list[Any]:
    """Return the layers in the order in which the data passes them."""
    if type(model) is keras.Sequential:
        layers = model.layers
    elif type(model).__name__ == "Functional" and len(model.inputs) == len(model.outputs) == 1:
        layers = [step for step in model.operations if not isinstance(step, keras.layers.InputLayer)]
        # Every step takes one tensor, or is refused later, so only a repeated layer can upset this order.
        calls = sum(len(nodes) for nodes in model._nodes_by_depth.values())
        if calls != len(layers) + 1:  # the input counts as a call
            raise Unsupported("a layer is used twice")
    else:
        raise Unsupported("the model is not a chain of layers")
    nested = [_layers(layer) if isinstance(layer, keras.Model) else [layer] for layer in layers]
    flat = [layer for group in nested for layer in group]
    if not all(isinstance(layer, keras.Layer) for layer in flat):
        raise Unsupported("the model is not a chain of layers")
    return flat


def _check(layer: Any) -> None:
    if getattr(layer, "backend", "auto") != "auto":
        raise Unsupported(f"layer '{layer.name}' asks for backend='{layer.backend}'")
    if len(layer.weights) != (2 if layer.use_bias else 1):
        raise Unsupported(f"layer '{layer.name}' has weights besides its kernel and bias")
    for weight in layer.weights:
        if not weight.trainable or not layer.trainable:
            raise Unsupported(f"layer '{layer.name}' is frozen")
        if weight.regularizer is not None and type(weight.regularizer) not in _PENALTIES:
            raise Unsupported(f"layer '{layer.name}' has a regulariser other than L1 and L2")


def _activated(layer: Any, activation: Any) -> Link:
    slope = exact_slope(activation)
    if slope is not None and slope >= 0:
        return Link(layer, slope)
    if unwrap(activation) in SMOOTH:
        return Link(layer, smooth=SMOOTH[unwrap(activation)])
    raise Unsupported(f"the activation of layer '{layer.name}' has no kernel")


def _norm(loss: Any, width: int) -> tuple[sparse.csr_matrix, bool]:
    """Return the matrix of the loss, and whether the loss is relative."""
    if getattr(loss, "reduction", "mean") not in ("mean", "sum_over_batch_size"):
        raise Unsupported("the loss is not a mean over the samples")
    if type(loss) in (L2Loss, H1Loss):
        return loss._norm.matrix, loss.relative
    if loss is keras.losses.mean_squared_error or type(loss) is keras.losses.MeanSquaredError:
        return sparse.diags(np.full(width, 1 / width), format="csr"), False
    raise Unsupported("the loss is not L2Loss, H1Loss or the mean squared error")
