"""L-BFGS in the compact form of Byrd, Nocedal and Schnabel (1994).

The last steps `s` and changes of gradient `y` sit in a preallocated ring buffer. With their small matrices of dot
products kept up to date, a direction takes two threaded passes over the buffer: one projects the gradient, the
other combines the vectors. The two-loop recursion would make hundreds of dependent passes over the weights.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import lapack

from keras_minn.native import history
from keras_minn.native.history import BLOCK
from keras_minn.native.team import Team, aligned, usable_cores
from keras_minn.training.line_search import wolfe
from keras_minn.training.objective import Function

# Fewer blocks than this are not worth waking a thread for.
LEAST_BLOCKS = 4
_SMALL_STATE = ("loss", "slots", "sy", "yy", "projections")


class CompactEngine:
    @staticmethod
    def bytes_per_pair(objective: Function) -> int:
        return objective.size * (4 if objective.dtype == np.float32 else 16)

    def __init__(self, objective: Function, history_size: int) -> None:
        self.objective, self.capacity = objective, history_size
        self.blocks = -(-objective.size // BLOCK)
        self.team = Team(min(usable_cores(), self.blocks // LEAST_BLOCKS))
        length, dtype = self.blocks * BLOCK, objective.dtype
        self.x, self.g, self.next_x, self.next_g, self.direction = (aligned(length, dtype) for _ in range(5))
        self.levels = 32767.0 if dtype == np.float32 else 0.0
        self.stored = aligned(2 * history_size * length, np.int16 if self.levels else dtype).reshape(-1, length)
        self.scales = np.ones((2 * history_size, self.blocks))
        self.noise = 4 * float(np.finfo(dtype).eps)

    @property
    def weights(self) -> np.ndarray:
        return self.x[: self.objective.size]

    def restart(self, weights: np.ndarray, loss: float, gradient: np.ndarray) -> None:
        """Forget the history and go on from `weights`."""
        self.weights[:], self.loss, self.g[: len(gradient)] = weights, loss, gradient
        self.slots = np.zeros(0, np.int64)  # oldest first
        self.sy, self.yy, self.projections = np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((0, 4))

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
        """One iteration. False if no step lowers the loss; nothing has changed then."""
        self._choose_direction()
        slope = self._dot(self.g, self.direction)
        reached = self.loss

        def trial(step: float) -> tuple[float, float]:
            nonlocal reached
            self._each(history.advance, self.x, self.direction, step, self.next_x)
            reached = self._evaluate(self.next_x, self.next_g)
            return reached, self._dot(self.next_g, self.direction)

        if not (slope < 0 and wolfe(trial, self.loss, slope, self.noise)):
            return False
        self._remember()
        self.x, self.next_x, self.g, self.next_g, self.loss = (
            self.next_x,
            self.x,
            self.next_g,
            self.g,
            reached,
        )
        return True

    def _evaluate(self, x: np.ndarray, g: np.ndarray) -> float:
        return self.objective(x[: self.objective.size], g[: self.objective.size])

    def _each(self, kernel: Callable, *arguments: Any) -> list:
        return self.team.run(lambda member: kernel(*arguments, *self.team.share(self.blocks, member)))

    def _dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return float(sum(self._each(history.dot, a, b)))

    def _choose_direction(self) -> None:
        factors = np.zeros((len(self.slots), 2))
        if len(self.slots):
            gain = self.sy[-1, -1] / self.yy[-1, -1]
            p = lapack.dtrtrs(self.sy, self.projections[:, 0])[0]
            right = self.sy.diagonal() * p + gain * (np.einsum("ij,j", self.yy, p) - self.projections[:, 2])
            factors[:, 0], factors[:, 1] = -lapack.dtrtrs(self.sy, right, trans=1)[0], gain * p
        else:
            # The step that would halve a linear loss, at most of length one: free of the loss's unit.
            square = self._dot(self.g, self.g) or 1.0
            gain = min(abs(self.loss) / (2 * square) or np.inf, square**-0.5)
        self._each(history.combine, self.stored, self.scales, self.slots, factors, self.g, -gain, self.direction)

    def _remember(self) -> None:
        slot = min(set(range(self.capacity)) - set(self.slots.tolist()), default=None)
        if slot is None:
            slot, self.slots, self.sy, self.yy = (
                self.slots[0],
                self.slots[1:],
                self.sy[1:, 1:],
                self.yy[1:, 1:],
            )
        slots, y = np.append(self.slots, slot), self.direction

        def work(first: int, last: int) -> np.ndarray:
            for row, new, old in ((2 * slot, self.next_x, self.x), (2 * slot + 1, self.next_g, self.g)):
                history.keep(new, old, self.stored[row], self.scales[row], y, self.levels, first, last)
            return history.project(self.stored, self.scales, slots, self.next_g, y, first, last)

        # All products are of the vectors as stored, so rounding them leaves the update positive definite.
        products = np.sum(self._each(work), axis=0)
        if np.isfinite(products).all() and products[-1, 1] > 0 and products[-1, 3] > 0:
            sy, yy = np.zeros((2, len(slots), len(slots)))
            sy[:-1, :-1], yy[:-1, :-1] = self.sy, self.yy
            sy[:, -1], yy[:, -1], yy[-1] = products[:, 1], products[:, 3], products[:, 3]
            self.slots, self.sy, self.yy = slots, sy, yy
        self.projections = products[: len(self.slots)]
