"""The candidates for samples that are each meshed anew.

At each vertex the U-net sees the position; the shape's extent and measure; the distance, direction and curvature of the
nearest boundary; a surface's normal and curvature; the distances from named boundaries; its place in each region; the
parameters; and each input field with its slopes. The shared levels end in a single node, which joins all parts of a
shape. A cell gets the mean of its vertices, and a number is the mean of one channel over the shape.
"""

from typing import Any

import numpy as np

from keras_minn.native.program import Program
from keras_minn.networks import graph
from keras_minn.networks.network import UNet
from keras_minn.surrogate import choice, nodal
from keras_minn.surrogate.candidate import Candidate, Clock, Design, Limits, Phase
from keras_minn.surrogate.descent import Descending
from keras_minn.surrogate.shape_samples import ShapeSamples

# Largest first: the widths and the blocks of each level, and the passes of one sample that it takes for that size to
# pay. The finest level is the mesh itself.
_SIZES = (
    ((32, 32, 48), (1, 2), 10_000),
    ((16, 32), (1, 1), 3_000),
    ((16, 16, 32), (0, 1), 0),
)
_CORES = 2  # a batch has a sample for each


class Constant(Candidate):
    """Each component's mean over all samples."""

    samples: ShapeSamples

    def train(self, clock: Clock, until: float, phase: Phase) -> None:
        zeros = np.zeros((self.samples.plan.validation, self.samples.width), np.float32)
        self._offer(zeros, {}, float(self.samples.errors(zeros, 0).mean()))
        self.finished = True

    def describe(self) -> graph.Operation:
        return graph.inputs(0)


class ShapeUNet(Descending):
    """One U-net's weights, on each sample's own mesh above the levels that all share."""

    samples: ShapeSamples
    rate, decay = 6e-3, 0.01

    @classmethod
    def choose_design(cls, samples: Any, limits: Limits, base: Any = None) -> Design:
        """The largest that can see enough samples in the time, and predicts quickly enough."""
        levels, batch = samples.levels[0], min(max(_CORES, nodal.usable_threads()), samples.count)
        for widths, blocks, enough in _SIZES:
            design: Design = {"widths": levels.each(widths), "blocks": levels.each(blocks), "batch": batch}
            if nodal.SPEED / Program(_network(samples, design), levels, True).products * limits.budget < enough:
                continue
            if not limits.rate or choice.rate_of(cls(samples, design)) >= nodal.RATE_MARGIN * limits.rate:
                break
        return design

    def __init__(self, samples: Any, design: Design, seed: int = 0, base: Any = None) -> None:
        from keras_minn.native.trainer import Trainer  # importing it compiles

        super().__init__(samples, design, seed)
        self._network = _network(samples, design)
        self.program = Program(self._network, max(samples.levels, key=lambda levels: levels.sizes[0]), True)
        self.trainer = Trainer(self.program, nodal.threads_for(self.program, design["batch"]), seed)
        self._programs: dict[int, tuple] = samples.programs.setdefault(self._network, {})

    def describe(self) -> graph.Operation:
        levels = self.samples.levels[0]
        channels = graph.inputs(levels.sizes[0] * self._network.channels)
        return graph.Apply((channels,), self._network, self.program.unpack(self._weights), levels)

    def _step(self, rows: np.ndarray, rate: float) -> float:
        def loss(k: int, worker: Any, weights: np.ndarray) -> float:
            samples, row = self.samples, rows[k]
            residual = self._forward(row, worker, weights) - samples.y[row]
            weighted = samples.masses[row] @ residual
            error = abs(float(residual @ weighted)) ** 0.5 + 1e-12
            _fill(worker.upstream, (weighted @ samples.readouts[row]).reshape(len(worker.upstream), -1) / error)
            return error

        return self.trainer.step(loss, len(rows), rate, self.decay)

    def _forward(self, row: int, worker: Any, weights: np.ndarray) -> np.ndarray:
        if row not in self._programs:
            program = Program(self._network, self.samples.levels[row], True)
            self._programs[row] = program.input, program.output, (program.table(), *program.stencils())
        worker.use(*self._programs[row])
        _fill(worker.input, self.samples.channels[row])
        return self.samples.readouts[row] @ worker.forward(weights)[:, : self._network.filters].ravel()

    def _predict(self, weights: np.ndarray) -> np.ndarray:
        samples, trainer = self.samples, self.trainer
        predictions = np.zeros((samples.plan.validation, samples.width), np.float32)

        def predict(member: int) -> None:
            for k in range(member, len(predictions), trainer.team.size):
                y = self._forward(samples.count + k, trainer.workers[member], weights)
                predictions[k, : len(y)] = y

        trainer.team.run(predict)
        return predictions


def _network(samples: ShapeSamples, design: Design) -> UNet:
    ends = len(samples.frame.centres), len(samples.frame.means)
    return UNet(*ends, tuple(design["widths"]), tuple(design["blocks"]))


def _fill(padded: np.ndarray, values: np.ndarray) -> None:
    """The padding must be cleared too: on the last mesh, other values lay there."""
    padded[:, : values.shape[1]], padded[:, values.shape[1] :] = values, 0
