"""Build an experiment's network, or its dense counterpart."""

from typing import Any

import keras
import numpy as np

import fem
from keras_minn.experiments.meshes import NONE_GIVEN, Given, level_space, metric_of
from keras_minn.experiments.spec import Experiment, Level, Recipe, Start, Units
from keras_minn.initializers import BY_NAME, LocalAverage
from keras_minn.layers.mesh_informed import MeshInformed
from keras_minn.layers.normalization import Denormalize, Normalize

_HAT_HEIGHT = 3  # the peak of each hat function at the start


def build_network(
    experiment: Experiment,
    recipe: Recipe,
    problem: Any,
    train: fem.Dataset,
    seed: int,
    *,
    dense: bool = False,
    initializer: str | None = None,
    given: Given = NONE_GIVEN,
) -> keras.Sequential:
    """Build the untrained network. `initializer` names a scheme for the mesh-informed layers, over the recipe's."""
    seeds = iter(np.random.default_rng(seed).integers(2**31, size=2 * len(experiment.layers)).tolist())
    metric = metric_of(experiment, recipe, type(problem), problem.mesh, given)
    spaces: dict[tuple[float, int], Any] = {(1, 1): problem.output_space}
    layers: list[Any] = [keras.Input(train.inputs.shape[1:])]
    if recipe.normalize:
        layers.append(Normalize.from_data(train.inputs, per_node=train.input_space is None))
    source = train.input_space
    averages = []
    for number, step in enumerate(experiment.layers):
        start = recipe.starts[number] if recipe.starts else Start()
        last = number == len(experiment.layers) - 1
        linear = last and (recipe.normalize or not experiment.rectified_output)
        common = {
            "activation": None if linear else keras.layers.LeakyReLU(experiment.slope),
            "bias_initializer": keras.initializers.RandomUniform(-start.spread, start.spread, next(seeds)),
        }
        if isinstance(step, Units):
            target, units = None, step.count
        else:
            key = step.step, step.degree
            if key not in spaces:
                spaces[key] = level_space(experiment, step, problem, given)
            target = spaces[key]
            units = spaces[key].dim
        support = step.support if isinstance(step, Level) else None
        if support and not dense:
            scheme = _mesh_scheme(start if recipe.starts else None, initializer, next(seeds))
            layers.append(MeshInformed(source, target, support, metric, kernel_initializer=scheme, **common))
        elif start.reach and initializer is None:
            local = MeshInformed(source, target, start.reach, metric, kernel_initializer=LocalAverage(start.gain, 0, 0))
            layers.append(keras.layers.Dense(units, **common))
            averages.append((layers[-1], local))
        else:
            he = _dense_scheme(start, None if linear else experiment.slope, next(seeds))
            layers.append(keras.layers.Dense(units, kernel_initializer=he, **common))
        source = target
    if recipe.normalize:
        layers.append(Denormalize.from_data(train.outputs))
    model = keras.Sequential(layers)
    for layer, local in averages:
        local.build(layer.input.shape)
        layer.kernel.assign(local.weight_matrix().T.toarray())
    if recipe.hats and not dense:
        scaling, ramps, hats = model.layers[:3]
        _start_as_hats(ramps, hats, scaling(train.inputs).numpy(), recipe.hats, experiment.slope)
    return model


def _mesh_scheme(start: Start | None, initializer: str | None, seed: int) -> keras.Initializer:
    """Return the initialiser of a mesh-informed layer: the one named, or else that of `start`, or else He's."""
    if initializer is None and start is not None and start.tilt is not None:
        return LocalAverage(start.gain, start.tilt, seed, signed=start.signed)
    return BY_NAME[initializer or "mesh_he"](seed=seed)


def _dense_scheme(start: Start, slope: float | None, seed: int) -> keras.Initializer:
    """Return He's initialiser for a rectifier of this `slope`, or for none, times the gain of `start`."""
    variance = 1 if slope is None else 2 / (1 + slope**2)
    return keras.initializers.VarianceScaling(start.gain**2 * variance, distribution="untruncated_normal", seed=seed)


def _start_as_hats(ramps: Any, hats: Any, inputs: np.ndarray, width: int, slope: float) -> None:
    """Start two layers as rectifiers with evenly spaced kinks and their second differences, which are hat functions.

    Random rectifiers all overlap, and a narrow feature then needs cancellations that gradients are slow to find.
    """
    count = ramps.units
    spacing = np.ptp(inputs) / (count - 2 * width - 1)
    ramps.set_weights([np.ones((1, count)), -inputs.min() - spacing * (np.arange(count) - width)])
    differences = np.eye(count, k=width) - 2 * np.eye(count) + np.eye(count, k=-width)
    differences[:, :width] = differences[:, -width:] = 0
    hats.set_weights([_HAT_HEIGHT * differences / ((1 - slope) * width * spacing), np.zeros(count)])
