"""A program's weights and working memory, and the threads that train it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from keras_minn.native.backward import backward, transpose
from keras_minn.native.forward import forward
from keras_minn.native.program import Program, Value
from keras_minn.native.soap import Soap
from keras_minn.native.team import Team, aligned

_CLIP = 2.0  # a gradient is cut to this many times the recent size
_RECENT = 0.05  # the weight of a step in that size, which so follows the last twenty
_AVERAGE_EVERY = 4  # steps
_AVERAGED = 1 / 20  # about this last share of the steps makes up the running average


class Worker:
    """One thread's activations. Fill `input`, call `forward`, fill `upstream`, call `backward`.

    `later` are the workers for further `passes` of a recurrent network. They add to the same `gradient`, and each
    leaves that of its input in `downstream`.
    """

    def __init__(self, program: Program, instructions: tuple[np.ndarray, ...], passes: int = 1) -> None:
        self._x, *self._scratch = program.memory()
        self._dx = aligned(program.gradient_count, np.float32)
        self.gradient = aligned(program.weight_count, np.float32)
        self.use(program.input, program.output, instructions)
        self.downstream = self._dx[: self.input.size]
        self.later: list[Worker] = [Worker(program, instructions) for _ in range(passes - 1)]
        for worker in self.later:
            worker.gradient = self.gradient

    def use(self, first: Value, last: Value, instructions: tuple[np.ndarray, ...]) -> None:
        """Run the same network on another mesh, no larger than the one that the worker was made for."""
        self._instructions = instructions
        self.input = first.of(self._x, first.at)
        self.output = last.of(self._x, last.at)
        self.upstream = last.of(self._dx, last.gradient)

    def forward(self, weights: np.ndarray) -> np.ndarray:
        forward(*self._instructions, weights, self._x, *self._scratch)
        return self.output

    def backward(self, transposed: np.ndarray) -> None:
        backward(*self._instructions, transposed, self._x, self._dx, *self._scratch, self.gradient)


class Trainer:
    """Trains `weights`, and keeps their running `average`, which is the better predictor."""

    def __init__(self, program: Program, threads: int, seed: int, passes: int = 1) -> None:
        rng = np.random.default_rng(seed)
        self.team = Team(threads)
        instructions = program.table(), *program.stencils()
        self.workers = [Worker(program, instructions, passes) for _ in range(self.team.size)]
        self.weights = aligned(program.weight_count, np.float32)
        self.average = aligned(program.weight_count, np.float32)
        self.transposed = aligned(program.weight_count, np.float32)
        matrices = []
        for weight in program.weights.values():
            if weight.kind == "kernel":
                filters, rows, columns = weight.shape
                deviation = weight.gain / np.sqrt(filters * rows)
                weight.of(self.weights)[:] = rng.normal(0, deviation, weight.shape)
                matrices += [(weight.at + k * rows * columns, rows, columns) for k in range(filters)]
        self.average[:] = self.weights
        self._blocks = np.array(matrices)
        self.optimizer = Soap(program, self.team.size)
        self.steps = 0
        self._usual = np.inf  # the recent size of the gradient

    def step(self, loss: Callable[[int, Worker, np.ndarray], float], count: int, rate: float, decay: float) -> float:
        """Update the weights once from `count` passes, and return their mean loss.

        `loss(k, worker, weights)` does pass `k` forward, and fills the worker's `upstream`.
        """
        transpose(self._blocks, self.weights, self.transposed)

        def differentiate(member: int) -> float:
            worker = self.workers[member]
            total = 0.0
            worker.gradient[:] = 0
            for k in range(member, count, self.team.size):
                total += loss(k, worker, self.weights)
                worker.backward(self.transposed)
            return total

        total = sum(self.team.run(differentiate))
        gradient = self.workers[0].gradient
        for worker in self.workers[1:]:
            gradient += worker.gradient
        size = float(np.sqrt(np.einsum("i,i->", gradient, gradient)))
        if 0 < size < np.inf:
            self._update(gradient, size, count, rate, decay)
        return total / count

    def _update(self, gradient: np.ndarray, size: float, count: int, rate: float, decay: float) -> None:
        """Step along `gradient`, which has this `size` and is the sum over `count` passes."""
        allowed = min(size, _CLIP * self._usual)
        if self.steps:
            self._usual = (1 - _RECENT) * self._usual + _RECENT * allowed
        else:
            self._usual = allowed
        self.steps += 1
        clip = allowed / size / count
        self.team.run(lambda member: self.optimizer.step(member, self.steps, self.weights, gradient, rate, decay, clip))
        if self.steps % _AVERAGE_EVERY == 0:
            share = _AVERAGE_EVERY / (_AVERAGE_EVERY + _AVERAGED * self.steps)
            self.average += np.float32(share) * (self.weights - self.average)

    def state(self) -> dict[str, Any]:
        return {"steps": self.steps, "usual": self._usual, **self._arrays()}

    def restore(self, state: dict[str, Any]) -> None:
        self.steps = state["steps"]
        self._usual = state["usual"]
        for name, array in self._arrays().items():
            array[:] = state[name]

    def _arrays(self) -> dict[str, np.ndarray]:
        return {"weights": self.weights, "average": self.average, **self.optimizer.state}
