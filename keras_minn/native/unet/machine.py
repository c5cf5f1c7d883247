"""A program's weights and working memory, and the threads that train it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from keras_minn.native.team import Team, aligned
from keras_minn.native.unet import passes
from keras_minn.native.unet.program import TILE, Program, Value
from keras_minn.native.unet.soap import Soap

_CLIP = 2.0  # times the recent size of the gradient


class Worker:
    """One thread's activations. Fill `input`, call `forward`, fill `upstream`, call `backward`."""

    def __init__(self, program: Program, output: Value) -> None:
        self._table, self._stencils = program.table(), program.stencils()
        widest = int(self._table[:, 3:5].max())
        self._x, self._dx = aligned(program.value_count, np.float32), aligned(program.gradient_count, np.float32)
        self._tile, self._zeros = aligned(5 * TILE * widest, np.float32), aligned(widest, np.float32)
        self.gradient = aligned(program.weight_count, np.float32)
        self.input = self._x[: program.input.rows * program.input.width].reshape(program.input.rows, -1)
        self.output, self.upstream = (
            array[at : at + output.rows * output.width].reshape(output.rows, -1)
            for array, at in ((self._x, output.at), (self._dx, output.gradient))
        )

    def forward(self, weights: np.ndarray) -> np.ndarray:
        passes.forward(self._table, *self._stencils, weights, self._x, self._tile, self._zeros)
        return self.output

    def backward(self, transposed: np.ndarray) -> None:
        passes.backward(
            self._table, *self._stencils, transposed, self._x, self._dx, self._tile, self._zeros, self.gradient
        )


class Machine:
    """Trains `weights`, and keeps their running `average`, which is the better predictor."""

    def __init__(self, program: Program, output: Value, threads: int, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.team = Team(threads)
        self.workers = [Worker(program, output) for _ in range(self.team.size)]
        self.weights, self.average, self._transposed = (aligned(program.weight_count, np.float32) for _ in range(3))
        kernels = [weight for weight in program.weights.values() if weight.kind == "kernel"]
        for weight in kernels:
            filters, width, _ = weight.shape
            weight.of(self.weights)[:] = rng.normal(0, weight.gain / np.sqrt(filters * width), weight.shape)
        self.average[:] = self.weights
        self._blocks = np.array(
            [(w.at + k * w.shape[1] * w.shape[2], *w.shape[1:]) for w in kernels for k in range(w.shape[0])]
        )
        self.optimizer = Soap(program, self.team.size)
        self.steps, self._usual = 0, np.inf

    def step(self, loss: Callable[[int, Worker, np.ndarray], float], count: int, rate: float, decay: float) -> float:
        """One update from `count` passes, and their mean loss. `loss(k, worker, weights)` does pass `k` forward."""
        passes.transpose(self._blocks, self.weights, self._transposed)

        def differentiate(member: int) -> float:
            worker, total = self.workers[member], 0.0
            worker.gradient[:] = 0
            for k in range(member, count, self.team.size):
                total += loss(k, worker, self.weights)
                worker.backward(self._transposed)
            return total

        total = sum(self.team.run(differentiate))
        gradient = self.workers[0].gradient
        for worker in self.workers[1:]:
            gradient += worker.gradient
        size = float(np.sqrt(np.einsum("i,i->", gradient, gradient)))
        if 0 < size < np.inf:
            allowed = min(size, _CLIP * self._usual)
            self._usual = allowed if not self.steps else 0.95 * self._usual + 0.05 * allowed
            self.steps += 1
            clip = allowed / size / count
            self.team.run(lambda m: self.optimizer.step(m, self.steps, self.weights, gradient, rate, decay, clip))
            if self.steps % 4 == 0:
                # An average over about the last twentieth of the steps.
                self.average += np.float32(min(1.0, 80 / (self.steps + 80))) * (self.weights - self.average)
        return total / count

    def state(self) -> dict[str, Any]:
        return {"steps": self.steps, "usual": self._usual, **self._arrays()}

    def restore(self, state: dict[str, Any]) -> None:
        self.steps, self._usual = state["steps"], state["usual"]
        for name, array in self._arrays().items():
            array[:] = state[name]

    def _arrays(self) -> dict[str, np.ndarray]:
        return {"weights": self.weights, "average": self.average, **self.optimizer.state}
