"""About how long the work after a search takes, so that the time budget can leave room for it.

The figures are seconds on two cores.
"""

from dataclasses import dataclass

from fem import Dataset
from fem.output import Output
from keras_minn.engines.native_engine import ASSEMBLY_SECONDS
from keras_minn.report.figures import scored_samples

# Assessing.
_BASELINES_A_VALUE = 1e-7  # of the training data, which the linear map and the guards read
_BAND = 0.2  # to choose one output's band, on a fixed number of its values
_BAND_A_VALUE = 8e-8  # of the test samples, which the band's pattern then reads
_NETWORK_A_NODE = 3e-7  # for a U-net to predict one step of one sample
_PREPARING_A_MESH, _PREPARING_A_NODE = 2e-3, 2e-5  # before a model can predict on a new shape
_MEASURING_A_MESH = 0.25  # of the time to prepare it: the baselines and the guards measure every training shape

# Saving.
_FILES_AND_EXIT = 2.0
_EXPORT = 2.0  # of a Keras file and a SavedModel without a network
_EXPORT_A_NETWORK, _EXPORT_A_NODE = 3.8, 1e-4  # for each U-net in them
_PICTURES_OF_A_STEP = 1.0  # of one output
_DRAWING_A_NODE = 1.5e-4
_WRITING_A_NODE = 1.2e-5  # for the mesh, the modes and the test samples
_PICTURED_STEPS = 3  # of a run


@dataclass(frozen=True)
class Cost:
    """The `seconds` for any model, and what `each_network` in it adds."""

    seconds: float
    each_network: float

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.seconds + other.seconds, self.each_network + other.each_network)


def assessing_cost(train: Dataset, test: Dataset) -> Cost:
    """The cost of the errors, the baselines, the bands and the guards."""
    nodes = _most_nodes(train)
    predicted = len(test) + scored_samples(train)
    steps = max(output.steps for output in train.output_parts)

    input_values = len(train) * len(train.inputs[0])
    baselines = _BASELINES_A_VALUE * (input_values + _output_values(train))
    bands = _BAND * len(test.output_parts) + _BAND_A_VALUE * _output_values(test)
    meshes = 0.0
    if train.meshes is not None:
        one_mesh = _PREPARING_A_MESH + _PREPARING_A_NODE * nodes
        meshes = one_mesh * (predicted + _MEASURING_A_MESH * len(train))
    return Cost(baselines + bands + meshes, _NETWORK_A_NODE * nodes * steps * predicted)


def saving_cost(train: Dataset) -> Cost:
    """The cost of drawing, exporting, writing the folder and leaving Python."""
    pictures = 0.0
    for output in train.output_parts:
        steps = min(output.steps, _PICTURED_STEPS)
        pictures += steps * (_PICTURES_OF_A_STEP + _DRAWING_A_NODE * _drawn_nodes(output))
    if train.meshes is not None:  # nothing is exported
        return Cost(_FILES_AND_EXIT + pictures, 0.0)
    each_network = ASSEMBLY_SECONDS + _EXPORT_A_NETWORK + _EXPORT_A_NODE * _most_nodes(train)
    return Cost(_FILES_AND_EXIT + pictures + _EXPORT + _WRITING_A_NODE * _most_nodes(train), each_network)


def _nodes(output: Output) -> int:
    return 0 if output.space is None else output.dim // output.space.components


def _drawn_nodes(output: Output) -> float:
    """Of a solid only the surface is drawn, which has about as many nodes as the six sides of a cube."""
    nodes = _nodes(output)
    is_solid = nodes > 0 and output.space.mesh.dim == 3
    return min(nodes, 6 * nodes ** (2 / 3)) if is_solid else nodes


def _most_nodes(data: Dataset) -> int:
    return max(_nodes(output) for output in data.output_parts)


def _output_values(data: Dataset) -> int:
    return len(data) * sum(output.steps * output.dim for output in data.output_parts)
