"""The U-net as a candidate, alone or as the correction of a regression."""

from typing import Any

import numpy as np
from scipy import sparse

from keras_minn._memory import free_memory, gigabytes
from keras_minn.native.program import Program
from keras_minn.native.team import usable_cores
from keras_minn.networks.graph import Affine, Apply, Operation, Sum
from keras_minn.networks.network import UNet
from keras_minn.surrogate import choice
from keras_minn.surrogate.candidate import Design, Limits, Unsuitable
from keras_minn.surrogate.descent import Descending
from keras_minn.surrogate.features import Features, feature_count
from keras_minn.surrogate.regression import Regression
from keras_minn.surrogate.samples import Samples

_SPEED = 1e10  # forward multiply-adds a second, in training on two cores; nominal, so that a seed gives one design
# Largest first: the widths and the blocks of each level, and the passes of one sample that it takes for that size to
# pay. Most of the work is on the finest level, so the light ones have no blocks there.
_SIZES = (
    ((32, 48), (2, 3), 80_000),
    ((16, 32), (2, 3), 40_000),
    ((16, 32), (1, 3), 25_000),
    ((16, 32, 32, 48), (1,), 5_000),
    ((16, 32), (0, 1), 5_000),
    ((16, 16, 32), (0, 1), 2_000),
    ((16, 16, 16, 32), (0, 1), 2_000),
    ((16, 16, 32), (0, 0, 1), 1_000),
    ((16, 16, 16, 32), (0, 0, 1), 1_000),
    ((16, 16, 16, 32), (0, 0, 0, 1), 0),
)
_MANY_SAMPLES = 500  # fewer are learnt in fewer passes
_TRIAL_PASSES = 600  # with fewer, a trial ends before the error has begun to fall
_ENOUGH_STEPS = 20_000  # for a larger batch to pay
_MOST_THREADS = 8
_RATE_MARGIN = 1.1  # a design must be this much quicker than asked, as the measurement varies


class UNetCandidate(Descending):
    """Learns `y - guess`. The guess is a constant, the mean output, or the prediction of `base`.

    A base's prediction is also an input. In training it is the leave-one-out one, whose errors are like those on
    new samples.
    """

    rate, decay, heavy = 6e-3, 0.01, True

    @classmethod
    def choose_design(cls, samples: Samples, limits: Limits, base: Regression | None = None) -> Design:
        """The largest that can see enough samples in the time, and predicts quickly enough.

        If none is quick enough, it will be chosen only where no regression is of use. That is on rough fields, which
        need blocks on the finest level.
        """
        slow = None
        for widths, blocks, enough in _SIZES:
            design = sized_design(samples, limits.budget, widths, blocks, base is not None)
            passes = _SPEED / unet_program(samples, design, base is not None).products  # a second
            enough *= min(1, samples.count / _MANY_SAMPLES) ** 0.5
            if passes * limits.budget < enough or passes * limits.trial < _TRIAL_PASSES:
                continue
            if not limits.rate or choice.rate_of(cls(samples, design, 0, base)) >= _RATE_MARGIN * limits.rate:
                return design
            slow = design if blocks[0] else slow
        return slow or design

    def __init__(self, samples: Samples, design: Design, seed: int = 0, base: Regression | None = None) -> None:
        from keras_minn.native.sparse_rows import SparseRows  # importing these compiles
        from keras_minn.native.trainer import Trainer

        super().__init__(samples, design, seed, base)
        self._dofs = dofs = samples.domain.dofs
        self._guess = base.unseen() if base else _mean_or_zero(samples)
        self.features = features = Features(samples, self._guess if base else None)
        self._scale = _residual_scale(samples, self._guess, local=base is None and bool(self._guess.any()))
        self.program = unet_program(samples, design, base is not None)
        each = 4 * (self.program.value_count + self.program.gradient_count)
        threads = min(usable_cores(), _MOST_THREADS, design["batch"], free_memory() // (2 * each))
        if threads < 1:
            raise Unsuitable(f"it needs {gigabytes(2 * each)} of free memory")
        self.trainer = Trainer(self.program, threads, seed)
        for worker in self.trainer.workers:
            worker.input[:, features.varying : self.program.network.channels] = features.static
        self._features, self._mass = SparseRows(features.matrix), SparseRows(samples.mass[dofs][:, dofs])
        self._ordered_scale = self._scale[dofs].reshape(len(features.static), -1)
        self._targets = np.take((samples.y - self._guess) * samples.free, dofs, axis=1)

    def describe(self) -> Operation:
        guess = self.base.describe() if self.base else None
        weights = self.program.unpack(self._weights)
        y = Apply((self.features.describe(guess),), self.program.network, weights, self.samples.domain.levels)
        back = sparse.diags_array(self._scale).tocsr()[self._dofs]
        return Sum((guess, Affine((y,), back)), np.ones(2)) if guess else Affine((y,), back, self._guess)

    def _step(self, rows: np.ndarray, rate: float) -> float:
        scale = self._ordered_scale

        def loss(k: int, worker: Any, weights: np.ndarray) -> float:
            residual = self._forward(rows[k], worker, weights) - self._targets[rows[k]]
            (weighted,) = self._mass(residual[None])
            size, norm = abs(float(residual @ weighted)) ** 0.5 + 1e-12, float(self.samples.norms[rows[k]])
            worker.upstream[:, : scale.shape[1]] = weighted.reshape(scale.shape) * scale / (size * norm)
            return size / norm

        return self.trainer.step(loss, len(rows), rate, self.decay)

    def _forward(self, row: int, worker: Any, weights: np.ndarray) -> np.ndarray:
        """The correction for one sample, in the domain's order."""
        self._features.into(self.features.sources[row].copy(), worker.input, self.features.varying)
        return (worker.forward(weights)[:, : self.samples.space.components] * self._ordered_scale).ravel()

    def _predict(self, weights: np.ndarray) -> np.ndarray:
        samples, trainer = self.samples, self.trainer
        corrections = np.empty_like(samples.y[samples.validation])

        def predict(member: int) -> None:
            for k in range(member, len(corrections), trainer.team.size):
                corrections[k, self._dofs] = self._forward(samples.count + k, trainer.workers[member], weights)

        trainer.team.run(predict)
        return corrections + (self._guess[samples.validation] if self.base else self._guess)


def sized_design(samples: Samples, seconds: float, widths: tuple, blocks: tuple, corrects: bool) -> Design:
    """A design of these sizes, with the batch that suits so many seconds of training."""
    levels, threads = samples.domain.levels, min(usable_cores(), _MOST_THREADS)
    blocks = levels.each(blocks)
    design: Design = {"widths": levels.each(widths), "blocks": (*blocks[:-1], max(1, blocks[-1]))}
    passes = seconds * _SPEED / unet_program(samples, design, corrects).products
    return design | {"batch": threads * max(1, round(min(16, passes / _ENOUGH_STEPS, samples.count / 16) / threads))}


def unet_program(samples: Samples, design: Design, corrects: bool) -> Program:
    sizes = tuple(design["widths"]), tuple(design["blocks"])
    network = UNet(feature_count(samples, corrects), samples.space.components, *sizes)
    return Program(network, samples.domain.levels, training=True)


def _mean_or_zero(samples: Samples) -> np.ndarray:
    """The mean output if it has a shape of its own. Otherwise it is noise, which a local law would have to undo."""
    y = samples.y[: samples.count]
    mean = y.mean(axis=0)
    return mean if np.mean(mean**2) > 0.25 * np.mean(y.var(axis=0)) else np.zeros_like(mean)


def _residual_scale(samples: Samples, guess: np.ndarray, local: bool) -> np.ndarray:
    """For each dof, the size of what is to be learnt: that of its component or, if `local`, nearer its own."""
    rows = slice(min(samples.count, _MANY_SAMPLES))
    squares = np.mean(((samples.y[rows] - (guess[rows] if guess.ndim == 2 else guess)) * samples.free) ** 2, axis=0)
    squares = squares.reshape(-1, samples.space.components)
    typical = squares.mean(axis=0)
    own = (squares + 1e-4 * typical) if local else np.broadcast_to(typical, squares.shape)
    return (np.sqrt(np.sqrt(own) * np.sqrt(typical)).ravel() * samples.free).astype(np.float32)
