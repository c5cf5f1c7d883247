"""Adam and SOAP on the objectives of `fit_lbfgs`, so that chains of layers use the native kernels here too."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import keras
import numpy as np

import fem
from keras_minn.checkpoint import Checkpoint
from keras_minn.experiments.spec import Adam, Recipe
from keras_minn.layers.mesh_informed import MeshInformed
from keras_minn.native.adam import descend, direction
from keras_minn.native.neuron_soap import NeuronBases
from keras_minn.training.choose_objective import choose_objective
from keras_minn.training.identity import identity
from keras_minn.training.loop import Loop
from keras_minn.training.losses import Losses
from keras_minn.training.objective import Objective

STEPS = 100  # in an epoch
WARM_UP = 0.05  # the share of the run over which the rate rises
BIAS_RATE = 0.3  # relative to the rate, where kernels' rates go by their fan-in
_MOMENTUM = 0.9
# The second moment's memory and the floor of its root: Adam's usual ones, and ours, which adapt sooner.
_PUBLISHED = 0.999, 1e-8
_ON_BATCHES = 0.99, 1e-15
# SOAP's floor, as a share of the typical gradient. Directions that the samples hardly span would otherwise overfit.
_DAMPING = 0.3
_GATHER_EVERY = 2  # steps between updates of SOAP's covariances


def fit_adam(
    recipe: Recipe,
    adam: Adam,
    model: keras.Model,
    data: fem.Dataset,
    loss: Any,
    seed: int,
    verbose: int,
    checkpoint: Path | None,
) -> keras.callbacks.History:
    """Train by Adam or SOAP, and go on from `checkpoint` if that exists."""
    loop = Loop(model, recipe.epochs, recipe.seconds, verbose)
    losses = Losses(loss, ["output"], "float32")
    saved = None
    if checkpoint is not None:
        # The rates depend on the epochs and the time, so unlike for L-BFGS these may not change.
        schedule = {"optimiser": asdict(adam), "epochs": recipe.epochs, "seconds": recipe.seconds, "seed": seed}
        saved = loop.resume(Checkpoint(checkpoint, schedule | identity(model, losses, data.inputs, [data.outputs])))
    objective = choose_objective(model, losses, data.inputs, [data.outputs], batch=adam.batch)
    return loop.run(_Steps(adam, objective, loop, seed, saved), objective)


class _Steps:
    """The optimiser that `Loop` drives for Adam. `first` and `second` are the moments of the gradient."""

    steps = STEPS

    def __init__(self, adam: Adam, objective: Objective, loop: Loop, seed: int, saved: dict[str, Any] | None) -> None:
        self.adam = adam
        self.objective = objective
        self.loop = loop
        self.name = adam.name
        self.weights = objective.read()
        self.rng = np.random.default_rng(seed)
        self.gradient, self.first, self.second = np.zeros((3, objective.size), self.weights.dtype)
        self.rates = _rates(loop.model, objective.variables) if adam.by_fan_in else [1.0] * len(objective.variables)
        self.losses: list[float] = []  # of this epoch
        self.neurons = NeuronBases(_neurons(loop.model, objective) if adam.turn_every else [])
        if saved:
            self.weights = saved["weights"]
            self.first = saved["first"]
            self.second = saved["second"]
            self.losses = saved["losses"]
            self.rng.bit_generator.state = saved["rng"]
            if adam.turn_every:
                self.neurons.bases = saved["bases"]
                self.neurons.covariances = saved["covariances"]

    def state(self) -> dict[str, Any]:
        arrays = {"weights": self.weights, "first": self.first, "second": self.second}
        if self.adam.turn_every:
            arrays |= {"bases": self.neurons.bases, "covariances": self.neurons.covariances}
        return {**arrays, "losses": self.losses, "rng": self.rng.bit_generator.state}

    @property
    def loss(self) -> float:
        return float(np.mean(self.losses))

    def step(self) -> None:
        adam, objective, at = self.adam, self.objective, self.loop.position
        if adam.batch:
            objective.next_batch(self.rng)
        del self.losses[at.step :]
        self.losses.append(objective(self.weights, self.gradient))
        if not math.isfinite(self.losses[-1]):
            raise ArithmeticError(f"{self.name}'s loss is {self.losses[-1]} in epoch {at.epoch + 1}. Try another seed.")
        count = at.epoch * STEPS + at.step + 1
        rate = adam.rate * self._share(count)
        self._precondition(count)
        for variable, part, share in zip(objective.variables, objective.slices, self.rates, strict=True):
            decay = 0 if variable.name == "bias" else rate * adam.decay
            descend(self.weights[part], self.gradient[part], rate * share / (1 - _MOMENTUM**count), decay)

    def _precondition(self, count: int) -> None:
        """Update the moments for step number `count`, and turn `gradient` into the direction of that step."""
        adam = self.adam
        memory, floor = _ON_BATCHES if adam.batch else _PUBLISHED
        gain = 1 / (1 - memory**count)
        if adam.turn_every:
            floor += _DAMPING * math.sqrt(gain * self.second.mean())
        self.neurons.into(self.gradient, gather=count % _GATHER_EVERY == 0)
        direction(self.gradient, self.first, self.second, _MOMENTUM, memory, gain, floor)
        self.neurons.back(self.gradient)
        if adam.turn_every and (count % adam.turn_every == 0 or count == STEPS):  # the first bases are arbitrary
            self.neurons.turn(self.first, self.second)

    def _share(self, count: int) -> float:
        """Return the share of the full rate at step number `count`.

        Unless it is halved, it reaches zero with the epochs or the time, whichever ends first.
        """
        loop = self.loop
        if self.adam.halving:
            return 0.5 ** (loop.position.epoch // self.adam.halving)
        done = max((count - 0.5) / (STEPS * loop.epochs), loop.seconds / loop.time_limit)
        return min(done / WARM_UP, 1) * max(1 - done, 0)


def _rates(model: keras.Model, variables: list[Any]) -> list[float]:
    """Return each variable's share of the rate: for a kernel, one over the root of its inputs per output."""
    rates = {}
    for layer in _weighted_layers(model):
        fan_in = math.prod(layer.kernel.shape) / layer.units
        rates[id(layer.kernel)] = fan_in**-0.5
    return [rates.get(id(variable), BIAS_RATE) for variable in variables]


def _neurons(model: keras.Model, objective: Objective) -> list[np.ndarray]:
    """Return for each output of each layer the places of its weights and its bias in the objective's vector."""
    places = {}
    for variable, part in zip(objective.variables, objective.slices, strict=True):
        places[id(variable)] = np.arange(part.start, part.stop)
    neurons = []
    for layer in _weighted_layers(model):
        kernel = places[id(layer.kernel)]
        if isinstance(layer, MeshInformed):
            rows = np.split(kernel, layer._pattern.indptr[1:-1])
        else:
            rows = list(kernel.reshape(-1, layer.units).T)
        neurons += [np.append(row, bias) for row, bias in zip(rows, places[id(layer.bias)], strict=True)]
    return neurons


def _weighted_layers(model: keras.Model) -> list[Any]:
    """Return the dense and the mesh-informed layers."""
    return [layer for layer in model.layers if hasattr(layer, "units")]
