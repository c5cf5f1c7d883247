"""What the networks that work on the nodes of the mesh have in common: their sizes, their inputs and their threads.

Neighbours are sought along the cells, so never across a wall or a gap. If the snapshots agree on two opposite faces of
a box, the levels wrap around instead. Cells that are over three times longer along one axis, as in a mesh of space and
time, are first made even. On a large mesh, or where a rate is asked for, the finest levels get no blocks.
"""

from abc import abstractmethod
from typing import Any

import numpy as np

from keras_minn._memory import free_memory, gigabytes
from keras_minn.native.program import Program
from keras_minn.native.team import usable_cores
from keras_minn.networks.graph import Apply, Operation
from keras_minn.networks.network import Residual, UNet
from keras_minn.surrogate import choice
from keras_minn.surrogate.candidate import Design, Limits, Unsuitable
from keras_minn.surrogate.descent import Descending
from keras_minn.surrogate.features import Features, Shown, feature_count
from keras_minn.surrogate.samples import Samples

SPEED = 1e10  # forward multiply-adds a second, in training on two cores; nominal, so that a seed gives one design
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
_FOR_NUMBERS = {"width": 32, "depth": 2, "batch": 4}
MANY_SAMPLES = 500  # fewer are learnt in fewer passes
_TRIAL_PASSES = 600  # with fewer, a trial ends before the error has begun to fall
_ENOUGH_STEPS = 20_000  # for a larger batch to pay
_MOST_THREADS = 8
RATE_MARGIN = 1.1  # a design must be this much quicker than asked, as the measurement varies


class Nodal(Descending):
    """A U-net on the outputs' nodes, or a dense network for plain numbers."""

    rate, decay, heavy = 6e-3, 0.01, True

    @classmethod
    @abstractmethod
    def shown(cls, samples: Samples, base: Any) -> Shown:
        """It may raise `Unsuitable`."""

    @classmethod
    def choose_design(cls, samples: Samples, limits: Limits, base: Any = None) -> Design:
        """The largest that can see enough samples in the time, and predicts quickly enough.

        If none is quick enough, it will be chosen only where no regression is of use. That is on rough fields, which
        need blocks on the finest level.
        """
        shown, slow = cls.shown(samples, base), None
        if samples.space is None:
            return dict(_FOR_NUMBERS)
        for widths, blocks, enough in _SIZES:
            design = sized_design(samples, limits.budget, widths, blocks, shown)
            passes = passes_a_second(samples, design, shown)
            enough *= min(1, samples.count * (samples.steps if shown.recurrent else 1) / MANY_SAMPLES) ** 0.5
            if passes * limits.budget < enough or passes * limits.trial < _TRIAL_PASSES:
                continue
            if not limits.rate or choice.rate_of(cls(samples, design, 0, base)) >= RATE_MARGIN * limits.rate:
                return design
            slow = design if blocks[0] else slow
        return slow or design

    def _build(self, examples: np.ndarray, passes: int = 1) -> None:
        """Make the features and the trainer. `examples` are as for `Features`."""
        from keras_minn.native.sparse_rows import SparseRows  # importing these compiles
        from keras_minn.native.trainer import Trainer

        shown = self.shown(self.samples, self.base)
        self.features = features = Features(self.samples, shown, examples)
        self.program = program_of(self.samples, self.design, shown)
        threads = threads_for(self.program, self.design["batch"] if self.samples.space else 1, passes)
        self.trainer = Trainer(self.program, threads, self.seed, passes)
        for worker in (each for first in self.trainer.workers for each in (first, *first.later)):
            worker.input[:, features.varying : self.program.network.channels] = features.static
        self._features, self._mass = SparseRows(features.matrix), SparseRows(self.samples.mass)

    def _outputs(self, worker: Any, weights: np.ndarray, row: int, *shown: np.ndarray) -> np.ndarray:
        """The network's values for one sample, a row a node."""
        self._features.into(np.concatenate([self.features.constants[row], *shown]), worker.input, self.features.varying)
        return worker.forward(weights)[:, : self.program.network.filters]

    def _describe_outputs(self, *sources: Operation) -> Apply:
        levels = self.samples.domain.levels if self.samples.space else None
        return Apply(
            (self.features.describe(*sources),), self.program.network, self.program.unpack(self._weights), levels
        )

    def _predict(self, weights: np.ndarray) -> np.ndarray:
        samples, trainer = self.samples, self.trainer
        predictions = np.empty_like(samples.y[samples.validation])

        def predict(member: int) -> None:
            with np.errstate(all="ignore"):
                for k in range(member, len(predictions), trainer.team.size):
                    predictions[k] = self._predict_one(samples.count + k, trainer.workers[member], weights)

        trainer.team.run(predict)
        return predictions

    @abstractmethod
    def _predict_one(self, row: int, worker: Any, weights: np.ndarray) -> np.ndarray: ...


def usable_threads() -> int:
    return min(usable_cores(), _MOST_THREADS)


def threads_for(program: Program, most: int, passes: int = 1) -> int:
    """As many as there is memory for."""
    each = 4 * passes * (program.value_count + program.gradient_count)
    if (threads := min(usable_threads(), most, free_memory() // (2 * each))) < 1:
        raise Unsuitable(f"it needs {gigabytes(2 * each)} of free memory")
    return threads


def sized_design(samples: Samples, seconds: float, widths: tuple, blocks: tuple, shown: Shown) -> Design:
    """A design of these sizes, with the batch that suits so many seconds of training."""
    levels, threads = samples.domain.levels, usable_threads()
    blocks = levels.each(blocks)
    design: Design = {"widths": levels.each(widths), "blocks": (*blocks[:-1], max(1, blocks[-1]))}
    passes = seconds * passes_a_second(samples, design, shown)
    return design | {"batch": threads * max(1, round(min(16, passes / _ENOUGH_STEPS, samples.count / 16) / threads))}


def passes_a_second(samples: Samples, design: Design, shown: Shown) -> float:
    return SPEED / program_of(samples, design, shown).products


def program_of(samples: Samples, design: Design, shown: Shown) -> Program:
    ends = feature_count(samples, shown), samples.components * (1 if shown.recurrent else samples.steps)
    if samples.space is None:
        return Program(Residual(*ends, design["width"], design["depth"]), None, True, recurrent=shown.recurrent)
    network = UNet(*ends, tuple(design["widths"]), tuple(design["blocks"]))
    return Program(network, samples.domain.levels, True, recurrent=shown.recurrent)
