"""Read a model of shapes from version 2 of `surrogate.npz`, and the like from version 2 of the checkpoint.

Its networks were described by a *frame*. That listed a field's channels slope by slope, where an encoder lists them
component by component, and it centred and scaled them otherwise. Both differences are moved into the weights of the
first and the last step, so that the network computes what it did.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

import fem
from fem.samples import Variable
from keras_minn.domain.background import Background
from keras_minn.domain.shared_levels import SharedLevels
from keras_minn.networks.columns import Columns
from keras_minn.networks.encoder import MOST_WITH_SLOPES, Encoder, Shown
from keras_minn.networks.graph import Operation
from keras_minn.networks.members import AllSteps, Constant, Member
from keras_minn.networks.model import Average, FromTable, Heading, Model, Part
from keras_minn.networks.network import UNet, Weights
from keras_minn.networks.scaling import InputScaling, OutputScaling
from keras_minn.networks.table import Measured, Moved


@dataclass(frozen=True)
class _Order:
    """For each varying channel of an encoder: its place in the frame, its input component, and if it is a value."""

    places: np.ndarray
    components: np.ndarray
    is_value: np.ndarray

    @classmethod
    def of(cls, inputs: Sequence[Variable], axes: int) -> Self:
        channels: list[tuple[int, int, bool]] = []
        first_component = 0
        for variable in inputs:
            has_slopes = variable.is_field and variable.components <= MOST_WITH_SLOPES
            first_channel = len(channels)
            for component in range(variable.components):
                for k in range(1 + axes if has_slopes else 1):
                    place = first_channel + k * variable.components + component
                    channels.append((place, first_component + component, k == 0))
            first_component += variable.components
        places, components, is_value = np.array(channels, int).reshape(-1, 3).T
        return cls(places, components, is_value.astype(bool))


def frame_encoder(frame: dict[str, Any]) -> Encoder:
    """The encoder that is nearest to a frame."""
    inputs = _variables(frame["inputs"])
    background = Background.from_arrays(frame["background"])
    order = _Order.of(inputs, background.nodes.shape[1])
    centres = frame["centres"]
    scales = frame["scales"]
    static = slice(len(order.places), None)
    groups = frame["boundaries"], frame.get("regions", ()), frame.get("optional_regions", ())
    shared = SharedLevels(background, frame["size"], *groups, centres[static], scales[static])
    values = order.places[order.is_value]
    scaling = InputScaling(inputs, frame["floors"], centres[values], scales[values])
    channel_scales = scales[order.places] / scaling.scales[order.components]
    return Encoder(shared, scaling, Columns(_variables(frame["outputs"])), Shown(), (), None, channel_scales)


def convert_first_step(weights: Weights, frame: dict[str, Any], encoder: Encoder) -> None:
    """Change the weights in place, so that they give from the encoder's channels what they gave from the frame's."""
    shared, inputs = encoder.domains, encoder.inputs
    assert isinstance(shared, SharedLevels)
    order = _Order.of(inputs.variables, shared.background.nodes.shape[1])
    centres = np.r_[np.where(order.is_value, inputs.means[order.components], 0), shared.centres]
    scales = np.r_[inputs.scales[order.components] * encoder.scales, shared.scales]
    old = np.r_[order.places, np.arange(len(order.places), len(centres))]
    kernel = weights["lift/kernel"][0, old] / frame["scales"][old, None]
    weights["lift/bias"] += (centres - frame["centres"][old]) @ kernel
    weights["lift/kernel"][0] = scales[:, None] * kernel


def average_of_shapes(stored: dict[str, Any]) -> Average:
    """From a frame with its networks."""
    frame = stored["frame"]
    encoder = frame_encoder(frame)
    columns = encoder.outputs
    zeros = np.zeros((1, columns.components), np.float32)
    members: list[Member] = []
    for network, stored_weights, _ in stored["members"]:
        weights = {name: array.copy() for name, array in stored_weights.items()}
        convert_first_step(weights, frame, encoder)
        unet = UNet(network["channels"], network["filters"], tuple(network["widths"]), tuple(network["blocks"]))
        members.append(AllSteps(encoder, unet, weights, frame["deviations"][None].astype(np.float32), zeros))
    shares = [share for _, _, share in stored["members"]]
    scaling = OutputScaling(columns, frame["means"], np.ones(len(columns.variables)), zeros > 0, np.zeros(0))
    return Average(scaling, members or [Constant(encoder.inputs, columns, zeros)], shares or [1.0])


def model_of_shapes(stored: dict[str, Any], read_graph: Callable[[Any], Operation]) -> Model:
    """An output has an operation on the table, or else is the next of those that the networks give."""
    inputs = _variables(stored["inputs"])
    table = Measured(inputs, stored["kind"])
    if stored["reference"]:
        table = Moved(inputs, stored["kind"], fem.Mesh(**stored["reference"]))
    parts: list[Part] = [average_of_shapes(stored["network"])] if stored["network"] else []
    headings = []
    from_networks = 0
    for name, operation in zip(stored["names"], stored["operations"], strict=True):
        if operation:
            headings.append(Heading(len(parts), 0, name))
            parts.append(FromTable([read_graph(operation)]))
        else:
            headings.append(Heading(0, from_networks, name))
            from_networks += 1
    return Model(table, parts, headings)


def _variables(stored: Sequence[dict[str, Any]]) -> list[Variable]:
    return [Variable(f"variable {k}", each["components"], each["degree"]) for k, each in enumerate(stored)]
