"""L-BFGS in the compact form of Byrd, Nocedal and Schnabel (1994).

The last steps `s` and changes of gradient `y` sit in a preallocated ring buffer. With their small matrices of dot
products kept up to date, a direction takes two threaded passes over the buffer: one projects the gradient, the
other combines the vectors. The two-loop recursion would make hundreds of dependent passes over the weights.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import lapack

from keras_minn.native import lbfgs_kernels
from keras_minn.native.lbfgs_kernels import BLOCK
from keras_minn.native.team import Team, aligned, usable_cores
from keras_minn.training.line_search import wolfe
from keras_minn.training.objective import Function

# Fewer blocks than this are not worth waking a thread for.
LEAST_BLOCKS = 4
_INT16_LEVELS = 32767.0  # on each side of zero, to which a float32 model's history is rounded
_LOSS_ROUNDING = 4  # times the precision of its type
# The columns of `lbfgs_kernels.project`: a stored step or change of gradient, times the new gradient or the new change.
_S_G, _S_Y, _Y_G, _Y_Y = range(4)
_SMALL_STATE = ("loss", "slots", "sy", "yy", "projections")


class CompactEngine:
    """L-BFGS on the native kernels. `x` and `g` are the weights and their gradient, padded to whole blocks.

    `slots` lists the places of the stored pairs, oldest first. `sy` and `yy` hold their dot products with one another,
    and `projections` those with the gradient.
    """

    @staticmethod
    def bytes_per_pair(objective: Function) -> int:
        stored_type = np.int16 if objective.dtype == np.float32 else np.float64
        return 2 * objective.size * np.dtype(stored_type).itemsize

    def __init__(self, objective: Function, history_size: int) -> None:
        self.objective = objective
        self.capacity = history_size
        self.blocks = math.ceil(objective.size / BLOCK)
        self.team = Team(min(usable_cores(), self.blocks // LEAST_BLOCKS))
        length = self.blocks * BLOCK
        dtype = objective.dtype
        self.x, self.g, self.next_x, self.next_g, self.direction = (aligned(length, dtype) for _ in range(5))
        self.levels = _INT16_LEVELS if dtype == np.float32 else 0.0
        self.stored = aligned(2 * history_size * length, np.int16 if self.levels else dtype).reshape(-1, length)
        self.scales = np.ones((2 * history_size, self.blocks))
        self.noise = _LOSS_ROUNDING * float(np.finfo(dtype).eps)

    @property
    def weights(self) -> np.ndarray:
        return self.x[: self.objective.size]

    def restart(self, weights: np.ndarray, loss: float, gradient: np.ndarray) -> None:
        """Forget the history and go on from `weights`."""
        self.weights[:] = weights
        self.loss = loss
        self.g[: len(gradient)] = gradient
        self.slots = np.zeros(0, np.int64)  # oldest first
        self.sy = np.zeros((0, 0))
        self.yy = np.zeros((0, 0))
        self.projections = np.zeros((0, 4))

    def state(self) -> dict[str, Any]:
        used = 2 * (self.slots.max(initial=-1) + 1)
        small = {name: getattr(self, name) for name in _SMALL_STATE}
        return small | {"x": self.x, "g": self.g, "stored": self.stored[:used], "scales": self.scales[:used]}

    def restore(self, state: dict[str, Any]) -> None:
        for name in _SMALL_STATE:
            setattr(self, name, state[name])
        for name in ("x", "g", "stored", "scales"):  # into the aligned buffers
            getattr(self, name)[: len(state[name])] = state[name]

    @property
    def stationary(self) -> bool:
        return not self.g.any()

    def step(self) -> bool:
        """Take one iteration. Return False if no step lowers the loss; nothing has changed then."""
        self._choose_direction()
        slope = self._dot(self.g, self.direction)
        reached = self.loss

        def trial(step: float) -> tuple[float, float]:
            nonlocal reached
            self._each(lbfgs_kernels.advance, self.x, self.direction, step, self.next_x)
            reached = self._evaluate(self.next_x, self.next_g)
            return reached, self._dot(self.next_g, self.direction)

        if not (slope < 0 and wolfe(trial, self.loss, slope, self.noise)):
            return False
        self._remember()
        self.x, self.next_x = self.next_x, self.x
        self.g, self.next_g = self.next_g, self.g
        self.loss = reached
        return True

    def _evaluate(self, x: np.ndarray, g: np.ndarray) -> float:
        return self.objective(x[: self.objective.size], g[: self.objective.size])

    def _each(self, kernel: Callable, *arguments: Any) -> list:
        """Run a kernel on every thread's share of the blocks."""
        return self.team.run(lambda member: kernel(*arguments, *self.team.share(self.blocks, member)))

    def _dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return float(sum(self._each(lbfgs_kernels.dot, a, b)))

    def _choose_direction(self) -> None:
        """Set `direction` to minus the gradient times the estimate of the inverse Hessian."""
        factors = np.zeros((len(self.slots), 2))  # of each stored step, and of each change of gradient
        if len(self.slots):
            gain = self.sy[-1, -1] / self.yy[-1, -1]
            p = lapack.dtrtrs(self.sy, self.projections[:, _S_G])[0]
            through_changes = np.einsum("ij,j", self.yy, p) - self.projections[:, _Y_G]
            right = self.sy.diagonal() * p + gain * through_changes
            factors[:, 0] = -lapack.dtrtrs(self.sy, right, trans=1)[0]
            factors[:, 1] = gain * p
        else:
            gain = self._first_gain()
        self._each(lbfgs_kernels.combine, self.stored, self.scales, self.slots, factors, self.g, -gain, self.direction)

    def _first_gain(self) -> float:
        """Return the step that would halve a linear loss, at most of length one. It is free of the loss's unit."""
        square = self._dot(self.g, self.g) or 1.0
        halving = abs(self.loss) / (2 * square)
        of_length_one = square**-0.5
        return min(halving, of_length_one) if halving else of_length_one

    def _free_slot(self) -> int:
        """Return a slot that is not in use. If there is none, the oldest pair is forgotten."""
        free = set(range(self.capacity)) - set(self.slots.tolist())
        if free:
            return min(free)
        oldest = int(self.slots[0])
        self.slots = self.slots[1:]
        self.sy = self.sy[1:, 1:]
        self.yy = self.yy[1:, 1:]
        return oldest

    def _remember(self) -> None:
        """Store the step just taken and its change of gradient, unless the loss curves the wrong way along it."""
        slot = self._free_slot()
        slots = np.append(self.slots, slot)
        y = self.direction  # whose memory is free now

        def work(first: int, last: int) -> np.ndarray:
            for row, new, old in ((2 * slot, self.next_x, self.x), (2 * slot + 1, self.next_g, self.g)):
                lbfgs_kernels.keep(new, old, self.stored[row], self.scales[row], y, self.levels, first, last)
            return lbfgs_kernels.project(self.stored, self.scales, slots, self.next_g, y, first, last)

        # All products are of the vectors as stored, so rounding them leaves the update positive definite.
        products = np.sum(self._each(work), axis=0)
        if np.isfinite(products).all() and products[-1, _S_Y] > 0 and products[-1, _Y_Y] > 0:
            sy, yy = np.zeros((2, len(slots), len(slots)))
            sy[:-1, :-1] = self.sy
            sy[:, -1] = products[:, _S_Y]
            yy[:-1, :-1] = self.yy
            yy[:, -1] = yy[-1] = products[:, _Y_Y]
            self.slots, self.sy, self.yy = slots, sy, yy
        self.projections = products[: len(self.slots)]
