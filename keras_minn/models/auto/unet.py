"""The U-net as a candidate, alone or as the correction of a POD model."""

from typing import Any

import keras
import numpy as np
from scipy import sparse

from keras_minn._memory import free_memory, gigabytes
from keras_minn.layers.affine import Affine
from keras_minn.layers.mesh_unet import MeshUNet
from keras_minn.models.auto.candidate import Unsuitable
from keras_minn.models.auto.descent import Descending
from keras_minn.models.auto.features import Features
from keras_minn.models.auto.regression import Regression
from keras_minn.models.auto.task import Task
from keras_minn.native.team import usable_cores
from keras_minn.native.unet.layout import unet_program

# The size of the network follows from a nominal speed and not from the clock, so that a resumed run finds it again.
_SPEED = 1e10  # forward multiply-adds a second, in training on two cores
# The widths and the blocks of each level, and the passes of one sample that it takes for that size to pay.
_DESIGNS = (
    ((32, 48), (2, 3), 80_000),
    ((16, 32), (2, 3), 40_000),
    ((16, 32), (1, 3), 25_000),
    ((16, 32, 32, 48), (1,), 0),
)
_MANY_SAMPLES = 500  # fewer are learnt in fewer passes
_ENOUGH_STEPS = 20_000  # for a larger batch to pay
_MOST_THREADS = 8


class UNet(Descending):
    """Learns `y - guess`. The guess is a constant, the mean output, or the prediction of `base`.

    A base's prediction is also an input. In training it is the leave-one-out one, whose errors are like those on
    new samples.
    """

    rate, decay, heavy = 6e-3, 0.01, True

    def __init__(self, task: Task, seed: int, base: Regression | None = None) -> None:
        from keras_minn.native.unet.machine import Machine  # importing it compiles

        super().__init__(task, seed)
        self.grid = grid = task.grid
        self.base = base
        self._guess = base.unseen() if base else _mean_or_zero(task)
        self.features = features = Features(task, self._guess if base else None)
        self._scale = _residual_scale(task, self._guess, local=base is None and bool(self._guess.any()))

        channels = features.varying + features.static.shape[1]
        for widths, blocks, enough in _DESIGNS:
            self._design: dict[str, Any] = {"filters": task.space.components, "widths": widths, "blocks": blocks}
            self.program, output = unet_program(grid.levels, channels, **self._design)
            passes = task.time_budget * _SPEED / self.program.products
            if passes >= enough * min(1, task.count / _MANY_SAMPLES) ** 0.5:
                break
        each = 4 * (self.program.value_count + self.program.gradient_count)
        threads = min(usable_cores(), _MOST_THREADS, free_memory() // (2 * each))
        if threads < 1:
            raise Unsuitable(f"it needs {gigabytes(2 * each)} of free memory")
        self.batch = threads * max(1, round(min(16, passes / _ENOUGH_STEPS, task.count / 16) / threads))
        self.machine = Machine(self.program, output, threads, seed)
        for worker in self.machine.workers:
            worker.input[:, features.varying : channels] = features.static
        places = self.program.input.width * np.arange(grid.nodes.dim)[:, None] + np.arange(features.varying)
        self._features = _operands(features.matrix, places.ravel())
        self._mass = _operands(task.mass[grid.dofs][:, grid.dofs], np.arange(task.space.dim))
        self._ordered_scale = self._scale[grid.dofs].reshape(grid.nodes.dim, -1)
        guess = self._guess[: task.count] if base else self._guess
        self._targets = np.take((task.y[: task.count] - guess) * task.free, grid.dofs, axis=1)

    def _step(self, rows: np.ndarray, rate: float) -> float:
        from keras_minn.native.unet.algebra import sparse_product

        scale = self._ordered_scale

        def loss(k: int, worker: Any, weights: np.ndarray) -> float:
            residual = self._forward(rows[k], worker, weights) - self._targets[rows[k]]
            weighted = np.empty_like(residual)
            sparse_product(*self._mass, residual, weighted)
            size, norm = abs(float(residual @ weighted)) ** 0.5 + 1e-12, float(self.task.norms[rows[k]])
            worker.upstream[:, : scale.shape[1]] = weighted.reshape(scale.shape) * scale / (size * norm)
            return size / norm

        return self.machine.step(loss, len(rows), rate, self.decay)

    def _forward(self, row: int, worker: Any, weights: np.ndarray) -> np.ndarray:
        """The correction for one sample, in the grid's order."""
        from keras_minn.native.unet.algebra import sparse_product

        sparse_product(*self._features, self.features.sources[row], worker.input.ravel())
        return (worker.forward(weights)[:, : self.task.space.components] * self._ordered_scale).ravel()

    def _predict(self, weights: np.ndarray) -> np.ndarray:
        task, team = self.task, self.machine.team
        corrections = np.empty_like(task.y[task.validation])

        def predict(member: int) -> None:
            for k in range(member, len(corrections), team.size):
                corrections[k, self.grid.dofs] = self._forward(task.count + k, self.machine.workers[member], weights)

        team.run(predict)
        return corrections + (self._guess[task.validation] if self.base else self._guess)

    def layers(self, x: Any, built: dict[Any, Any]) -> Any:
        task, features, grid = self.task, self.features, self.grid
        sources = [x]
        if features.remote:
            sources.append(Affine(task.reduction.matrix[:, features.remote], centre=task.reduction.centre)(x))
        if self.base:
            sources.append(self.base.output(x, built))
        h = Affine(*features.with_static())(keras.layers.Concatenate()(sources) if len(sources) > 1 else x)
        network = MeshUNet(None, **self._design, _levels=grid.levels)
        h = network(h)
        for name, part in network.parts.items():
            for variable, array in zip(part.weights, self.program.arrays(name, self.best["weights"]), strict=True):
                array = array[0] if array.ndim > len(variable.shape) else array
                variable.assign(array[tuple(map(slice, variable.shape))])
        back = sparse.diags_array(self._scale).tocsr()[grid.dofs]
        y = Affine(back, 0.0 if self.base else self._guess)(keras.layers.Flatten()(h))
        return keras.layers.Add()([sources[-1], y]) if self.base else y


def correcting_unet(task: Task, seed: int) -> UNet:
    """A U-net that corrects the best regression."""
    fitted = [regression for regression in task.regressions if regression.best]
    if not fitted:
        raise Unsuitable("there is no POD model to correct")
    return UNet(task, seed, min(fitted, key=lambda regression: regression.error))


def _mean_or_zero(task: Task) -> np.ndarray:
    """The mean output if it has a shape of its own. Otherwise it is noise, which a local law would have to undo."""
    y = task.y[: task.count]
    mean = y.mean(axis=0)
    return mean if np.mean(mean**2) > 0.25 * np.mean(y.var(axis=0)) else np.zeros_like(mean)


def _residual_scale(task: Task, guess: np.ndarray, local: bool) -> np.ndarray:
    """For each dof, the size of what is to be learnt: that of its component or, if `local`, nearer its own."""
    rows = slice(min(task.count, 500))
    squares = np.mean(((task.y[rows] - (guess[rows] if guess.ndim == 2 else guess)) * task.free) ** 2, axis=0)
    squares = squares.reshape(-1, task.space.components)
    typical = squares.mean(axis=0)
    own = (squares + 1e-4 * typical) if local else np.broadcast_to(typical, squares.shape)
    return (np.sqrt(np.sqrt(own) * np.sqrt(typical)).ravel() * task.free).astype(np.float32)


def _operands(matrix: sparse.csr_array, places: np.ndarray) -> tuple[np.ndarray, ...]:
    indices = (array.astype(np.int32) for array in (matrix.indptr, matrix.indices))
    return *indices, matrix.data.astype(np.float32), places.astype(np.int32)
