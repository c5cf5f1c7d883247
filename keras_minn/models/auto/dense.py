"""POD with a dense network: from the inputs' coefficients to the outputs'."""

from typing import Any

import keras
import numpy as np

from keras_minn.layers.mesh_unet import Rectifier
from keras_minn.models.auto.descent import Descending
from keras_minn.models.auto.regression import Reduced
from keras_minn.models.auto.task import Task
from keras_minn.native.unet.program import Program, padded

_WIDTH, _DEPTH = 96, 3
_MOST_INPUTS, _MOST_OUTPUTS = 64, 256


class PODDense(Descending, Reduced):
    """A residual network. A batch is the rows of one pass, so a single thread does the work."""

    rate, decay = 3e-3, 0.02

    def __init__(self, task: Task, seed: int) -> None:
        from keras_minn.native.unet.machine import Machine  # importing it compiles

        super().__init__(task, seed, max(4, min(_MOST_INPUTS, task.count // 4)))
        self.batch, self._modes = min(32, task.count), min(len(task.basis), _MOST_OUTPUTS)
        self._unit = float(task.basis.deviations[0])
        self._targets = (task.coefficients[:, : self._modes] / self._unit).astype(np.float32)
        self._program = program = Program(self.batch, padded(self.z.shape[1]))
        h = program.mix("in", program.input, _WIDTH, gain=np.sqrt(program.input.width / self.z.var(axis=0).sum()))
        for k in range(_DEPTH):
            hidden = program.activate(program.mix(f"{k}/in", h, _WIDTH, gain=1.4))
            h = program.mix(f"{k}/out", hidden, _WIDTH, onto=h, gain=0.5)
        self.machine = Machine(program, program.mix("out", h, padded(self._modes), gain=0.02), 1, seed)

    def _step(self, rows: np.ndarray, rate: float) -> float:
        def loss(_: int, worker: Any, weights: np.ndarray) -> float:
            residuals = self._forward(rows, weights) - self._targets[rows]
            sizes, norms = np.linalg.norm(residuals, axis=1) + 1e-12, self.task.norms[rows] / self._unit
            worker.upstream[:, : self._modes] = residuals / (sizes * norms)[:, None]
            return float(np.mean(sizes / norms))

        return self.machine.step(loss, 1, rate, self.decay)

    def _forward(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        (worker,) = self.machine.workers
        worker.input[: len(rows), : self.z.shape[1]] = self.z[rows]
        return worker.forward(weights)[: len(rows), : self._modes].copy()

    def _predict(self, weights: np.ndarray) -> np.ndarray:
        rows = np.arange(self.task.count, len(self.z))
        parts = [self._forward(rows[at : at + self.batch], weights) for at in range(0, len(rows), self.batch)]
        return self._decode(self._unit * np.concatenate(parts))

    def layers(self, x: Any, built: dict[Any, Any]) -> Any:
        def dense(name: str, h: Any, units: int = _WIDTH, scale: float = 1.0) -> Any:
            kernel, *bias = self._program.arrays(name, self.best["weights"])
            layer = keras.layers.Dense(units, use_bias=bool(bias), kernel_initializer="zeros")
            y = layer(h)
            layer.set_weights([scale * array[..., :units] for array in (kernel[0, : h.shape[-1]], *bias)])
            return y

        h = dense("in", self._encoder()(x))
        for k in range(_DEPTH):
            h = keras.layers.Add()([h, dense(f"{k}/out", Rectifier()(dense(f"{k}/in", h)))])
        return self._decoder(self._modes)(dense("out", h, self._modes, self._unit))
