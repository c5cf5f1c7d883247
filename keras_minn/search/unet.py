"""The U-net as a candidate, alone or as the correction of a regression. The steps of a run are its channels."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np

from keras_minn.native.predictor import Predictor
from keras_minn.networks.encoder import Encoder, Shown, changing_fields
from keras_minn.networks.members import AllSteps, Member
from keras_minn.search.candidate import Base, Design, Limits, Spec, State, Unsuitable
from keras_minn.search.descent import TINY
from keras_minn.search.encoding import domain_of, fitted_encoder
from keras_minn.search.informed import can_learn_each_node
from keras_minn.search.machine import Machine
from keras_minn.search.nodal import MANY_SAMPLES, Nodal
from keras_minn.search.training_set import TrainingSet

if TYPE_CHECKING:
    from keras_minn.native.trainer import Worker

_MOST_CHANNELS = 128  # of a run's steps; more cannot pass through the finest level
_MOST_VALUES = 50_000_000  # of all runs; more are too many to hold a second time
_OWN_SHAPE = 0.2  # of the outputs' mean square: a mean output that holds less is noise
_IN_SAMPLE = 0.25  # the share of a correction's passes whose guess the base has made with that sample
_QUIETEST = 1e-4  # of a component's mean square, which is added to each place's own


@dataclass(frozen=True, eq=False)
class Target:
    """What is left to learn: `(y - guess) / scale`.

    Attributes:
        guess, scale: `(steps, places)`.
        guesses: a base's prediction for each sample, which takes the place of `guess`.
    """

    guess: np.ndarray
    scale: np.ndarray
    guesses: np.ndarray | None


class UNetCandidate(Nodal):
    """Learns `y - guess`. The guess is a constant, the mean output, or the prediction of a base.

    A base's prediction is also an input. In training it is the leave-one-out one, whose errors are like those on
    new samples. Now and then it is the one that the base gives with that sample, or the network would correct errors
    that the base no longer makes near its own runs.
    """

    @classmethod
    def encoder_for(cls, samples: TrainingSet, base: Base | None) -> Encoder:
        loads = sum(variable.components for variable in changing_fields(samples.source.inputs))
        too_wide = samples.steps * max(loads, samples.columns.components) > _MOST_CHANNELS
        if samples.steps > 1 and (too_wide or sum(map(len, samples.y)) > _MOST_VALUES):
            raise Unsuitable("the runs have too many steps to be its channels")
        if samples.columns.variables[0].stands_for:
            raise Unsuitable("on so large a mesh it would learn too little in the time")
        if domain_of(samples, 0).levels is None:
            raise Unsuitable("the outputs are plain numbers")
        shown = Shown(samples.steps if base else 0)
        target = target_of(samples, base)
        return samples.remembered(
            (Encoder, target), lambda: fitted_encoder(samples, shown, lambda k: _given(target, k))
        )

    @classmethod
    def choose_design(cls, samples: TrainingSet, limits: Limits, machine: Machine, base: Base | None = None) -> Design:
        """Its first step has a bias at each node, which learns the material there, if the samples can show that.

        Where they cannot, such a bias only overfits.
        """
        design = super().choose_design(samples, limits, machine, base)
        is_new = base is None and "start" not in design
        return {**design, "lift_bias": "node"} if is_new and can_learn_each_node(samples) else design

    def __init__(self, spec: Spec, state: State, samples: TrainingSet, machine: Machine) -> None:
        super().__init__(spec, state, samples, machine)
        self._target = target_of(samples, spec.base)

    def describe(self, base: Member | None = None) -> Member:
        target = self._target
        return AllSteps(self.encoder, self.program.network, self._named_weights, target.scale, target.guess, base)

    def _step(self, rows: np.ndarray, rate: float) -> float:
        targets = [self._target] * len(rows)
        if self.spec.base:
            draws = np.random.default_rng([self.spec.seed, self.trainer.steps]).random(len(rows))
            targets = [self._in_sample if draw < _IN_SAMPLE else self._target for draw in draws]

        def loss(k: int, worker: "Worker", weights: np.ndarray) -> float:
            row = rows[k]
            residual = self.samples.residual(row, self._corrected(targets[k], row, worker, weights))
            weighted = self._kernels(row).mass(residual)
            error = abs(float(np.vdot(residual, weighted))) ** 0.5 + TINY
            self._set_gradient(worker, row, self.samples.relative(row, weighted) * (self._scale(row) / error))
            return error

        return self.trainer.step(loss, len(rows), rate, self.decay)

    def _predict_one(self, row: int, worker: "Worker", weights: np.ndarray) -> np.ndarray:
        return self._corrected(self._target, row, worker, weights)

    def _corrected(self, target: Target, row: int, worker: "Worker", weights: np.ndarray) -> np.ndarray:
        values = self._forward(worker, weights, row, _given(target, row))
        return values * self._scale(row).ravel() + _guess(self.samples, target, row).ravel()

    @cached_property
    def _in_sample(self) -> Target:
        """The target with the predictions that the base gives for its own samples."""
        samples, base = self.samples, self.spec.base
        assert base

        def make() -> Target:
            member = base.member(samples, self.machine)
            guesses = np.empty(len(samples), object)
            for _, same_mesh in groupby(range(len(samples)), samples.meshes.__getitem__):
                rows = list(same_mesh)
                inputs = np.array([sample.input_row for sample in samples.source.take(rows)], np.float32)
                found = Predictor(member.graph(samples.on(rows[0])), fold=len(rows) > 1).by_name(inputs)[None]
                guesses[rows] = np.fromiter(found, object, len(rows))
            return replace(self._target, guesses=guesses)

        return samples.remembered((UNetCandidate, base.state), make)

    def _scale(self, row: int) -> np.ndarray:
        return self.samples.columns.from_places(self._target.scale, self.samples.meshes[row])


def target_of(samples: TrainingSet, base: Base | None) -> Target:
    return samples.remembered((Target, base.state if base else None), lambda: _new_target(samples, base))


def _new_target(samples: TrainingSet, base: Base | None) -> Target:
    """The scale is the size of what is to be learnt: that of the component or, around a mean, nearer a place's own."""
    zeros = np.zeros(samples.free.shape, np.float32)
    guesses = base.left_out(samples) if base else None
    unscaled = Target(_mean_or_zero(samples) if guesses is None else zeros, zeros, guesses)

    def squared_miss(row: int) -> np.ndarray:
        return (samples.steps_of(row) - _guess(samples, unscaled, row)) ** 2

    squares = samples.mean_by_place(squared_miss, min(samples.count, MANY_SAMPLES)) * samples.free
    typical = samples.columns.typical(squares)
    own = squares + _QUIETEST * typical if unscaled.guess.any() else typical
    scale = np.sqrt(np.sqrt(own) * np.sqrt(typical)) * samples.free
    return Target(unscaled.guess, scale.astype(np.float32), unscaled.guesses)


def _mean_or_zero(samples: TrainingSet) -> np.ndarray:
    """The mean output if it has a shape of its own. Otherwise it is noise, which a local law would have to undo."""
    mean = samples.mean_by_place(samples.steps_of, samples.count)
    mean_square = np.mean([np.vdot(row, row) / len(row) for row in samples.y[: samples.count]])
    return mean if np.mean(mean**2) > _OWN_SHAPE * mean_square else np.zeros_like(mean)


def _guess(samples: TrainingSet, target: Target, row: int) -> np.ndarray:
    """A sample's guess as `(steps, dim)`."""
    if target.guesses is None:
        return samples.columns.from_places(target.guess, samples.meshes[row])
    return target.guesses[row].reshape(samples.steps, -1)


def _given(target: Target, row: int) -> np.ndarray:
    """What the network is shown of a sample's guess."""
    return np.zeros(0, np.float32) if target.guesses is None else target.guesses[row]
