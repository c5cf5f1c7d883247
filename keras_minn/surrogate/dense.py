"""POD with a dense network: from the inputs' coefficients to the outputs'."""

from typing import Any

import numpy as np

from keras_minn.native.program import Program, padded
from keras_minn.networks.graph import Apply, Operation
from keras_minn.networks.network import Residual
from keras_minn.surrogate.candidate import Design, Limits
from keras_minn.surrogate.descent import Descending
from keras_minn.surrogate.regression import Reduced
from keras_minn.surrogate.samples import Samples


class PODDense(Descending, Reduced):
    """A residual network. A batch is the rows of one pass, so a single thread does the work."""

    rate, decay = 3e-3, 0.02

    @classmethod
    def choose_design(cls, samples: Samples, limits: Limits, base: Any = None) -> Design:
        """Small enough for thousands of steps a second, with four samples or more for each input."""
        modes = {"input_modes": max(4, min(64, samples.count // 4)), "output_modes": min(len(samples.basis), 256)}
        return modes | {"width": 96, "depth": 3, "batch": min(32, samples.count)}

    def __init__(self, samples: Samples, design: Design, seed: int = 0, base: Any = None) -> None:
        from keras_minn.native.trainer import Trainer  # importing it compiles

        super().__init__(samples, design, seed)
        inputs, self._modes, self._unit = (
            self.z.shape[1],
            design["output_modes"],
            float(samples.basis.whole.deviations[0]),
        )
        self._targets = (samples.basis.coefficients[:, : self._modes] / self._unit).astype(np.float32)
        gain = float(np.sqrt(padded(inputs) / (self.z.var(axis=0).sum() or 1)))
        self._network = Residual(inputs, self._modes, design["width"], design["depth"], gain)
        self._program = Program(self._network, None, training=True, rows=design["batch"])
        self.trainer = Trainer(self._program, 1, seed)

    def describe(self) -> Operation:
        source = self.samples.reduction.describe(self.columns)
        return self._decoded(Apply((source,), self._network, self._program.unpack(self._weights)), self._unit)

    def _step(self, rows: np.ndarray, rate: float) -> float:
        def loss(_: int, worker: Any, weights: np.ndarray) -> float:
            residuals = self._forward(rows, weights) - self._targets[rows]
            sizes, norms = np.linalg.norm(residuals, axis=1) + 1e-12, self.samples.norms[rows] / self._unit
            worker.upstream[:, : self._modes] = residuals / (sizes * norms)[:, None]
            return float(np.mean(sizes / norms))

        return self.trainer.step(loss, 1, rate, self.decay)

    def _forward(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        (worker,) = self.trainer.workers
        worker.input[: len(rows), : self.z.shape[1]] = self.z[rows]
        return worker.forward(weights)[: len(rows), : self._modes].copy()

    def _predict(self, weights: np.ndarray) -> np.ndarray:
        rows, batch = np.arange(self.samples.count, len(self.z)), self.design["batch"]
        parts = [self._forward(rows[at : at + batch], weights) for at in range(0, len(rows), batch)]
        return self.samples.basis.decode(self._unit * np.concatenate(parts))
