"""POD with a dense network: from the inputs' coefficients to the outputs'."""

from typing import TYPE_CHECKING

import numpy as np

from keras_minn.native.program import Program, padded
from keras_minn.networks.graph import Apply
from keras_minn.networks.members import Member
from keras_minn.networks.network import Residual
from keras_minn.search.candidate import Base, Design, Limits, Spec, State
from keras_minn.search.descent import TINY, Descending
from keras_minn.search.machine import Machine
from keras_minn.search.regression import Reduced, input_modes
from keras_minn.search.training_set import TrainingSet

if TYPE_CHECKING:
    from keras_minn.native.trainer import Trainer, Worker

# Small enough for thousands of steps a second.
_WIDTH, _DEPTH, _BATCH, _MOST_OUTPUT_MODES = 96, 3, 32, 256


class PODDense(Descending, Reduced):
    """A residual network. A batch is the rows of one pass, so a single thread does the work."""

    rate, decay = 3e-3, 0.02

    @classmethod
    def choose_design(cls, samples: TrainingSet, limits: Limits, machine: Machine, base: Base | None = None) -> Design:
        cls.check(samples)
        return {
            "input_modes": input_modes(samples.count),
            "output_modes": min(len(samples.basis), _MOST_OUTPUT_MODES),
            "width": _WIDTH,
            "depth": _DEPTH,
            "batch": min(_BATCH, samples.count),
        }

    def __init__(self, spec: Spec, state: State, samples: TrainingSet, machine: Machine) -> None:
        super().__init__(spec, state, samples, machine)
        design = self.design
        inputs = self.z.shape[1]
        self._modes = design["output_modes"]
        self._unit = float(samples.basis.whole.deviations[0])
        self._targets = (samples.basis.coefficients[:, : self._modes] / self._unit).astype(np.float32)
        gain = float(np.sqrt(padded(inputs) / (self.z.var(axis=0).sum() or 1)))
        network = Residual(inputs, self._modes, design["width"], design["depth"], gain)
        self.program = Program(network, None, training=True, rows=design["batch"])

    def _new_trainer(self) -> "Trainer":
        from keras_minn.native.trainer import Trainer  # importing it compiles

        return Trainer(self.program, 1, self.spec.seed)

    def describe(self, base: Member | None = None) -> Member:
        source = self.reduction.describe(self.columns)
        return self._decoded(Apply((source,), self.program.network, self.program.unpack(self._weights)), self._unit)

    def _step(self, rows: np.ndarray, rate: float) -> float:
        def loss(_: int, worker: "Worker", weights: np.ndarray) -> float:
            residuals = self._forward(rows, weights) - self._targets[rows]
            lengths = np.linalg.norm(residuals, axis=1) + TINY
            norms = self.samples.norms[rows] / self._unit
            worker.upstream[:, : self._modes] = residuals / (lengths * norms)[:, None]
            return float(np.mean(lengths / norms))

        return self.trainer.step(loss, 1, rate, self.decay)

    def _forward(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        (worker,) = self.trainer.workers
        worker.input[: len(rows), : self.z.shape[1]] = self.z[rows]
        return worker.forward(weights)[: len(rows), : self._modes].copy()

    def _predict(self, weights: np.ndarray) -> np.ndarray:
        rows = np.arange(self.samples.count, len(self.z))
        batch = self.design["batch"]
        parts = [self._forward(rows[at : at + batch], weights) for at in range(0, len(rows), batch)]
        return self.samples.basis.decode(self._unit * np.concatenate(parts))
