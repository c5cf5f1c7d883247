"""The U-net as a candidate, alone or as the correction of a regression. The steps of a run are its channels."""

from typing import Any

import numpy as np
from scipy import sparse

from keras_minn.networks.graph import Affine, Operation, Sum
from keras_minn.surrogate.candidate import Design, Unsuitable
from keras_minn.surrogate.features import EXAMPLES, Shown
from keras_minn.surrogate.nodal import MANY_SAMPLES, Nodal
from keras_minn.surrogate.regression import Regression
from keras_minn.surrogate.samples import Samples

# Of runs: more channels cannot pass through the finest level, and more values are too many to hold a second time.
_MOST_CHANNELS, _MOST_VALUES = 128, 50_000_000


class UNetCandidate(Nodal):
    """Learns `y - guess`. The guess is a constant, the mean output, or the prediction of `base`.

    A base's prediction is also an input. In training it is the leave-one-out one, whose errors are like those on
    new samples.
    """

    @classmethod
    def shown(cls, samples: Samples, base: Any) -> Shown:
        if samples.space is None:
            raise Unsuitable("the outputs are plain numbers")
        if samples.steps > 1 and (samples.steps * samples.components > _MOST_CHANNELS or samples.y.size > _MOST_VALUES):
            raise Unsuitable("the runs have too many steps to be its channels")
        return Shown(samples.steps if base else 0)

    def __init__(self, samples: Samples, design: Design, seed: int = 0, base: Regression | None = None) -> None:
        super().__init__(samples, design, seed, base)
        self._dofs = samples.domain.dofs(samples.steps)
        self._guesses = base.unseen() if base else np.broadcast_to(_mean_or_zero(samples), samples.y.shape)
        self._given = self._guesses[:, : None if base else 0]
        self._scale = _residual_scale(samples, self._guesses, local=base is None and bool(self._guesses[0].any()))
        self._build(self._given[: min(samples.count, EXAMPLES)])
        self._ordered_scale = self._scale[self._dofs].reshape(len(self.features.static), -1)
        self._places = np.argsort(self._dofs)

    def describe(self) -> Operation:
        guess = [self.base.describe()] if self.base else []
        y = self._describe_outputs(*self.features.describe_constants(), *guess)
        back = sparse.diags_array(self._scale).tocsr()[self._dofs]
        return Sum((*guess, Affine((y,), back)), np.ones(2)) if guess else Affine((y,), back, self._guesses[0])

    def _step(self, rows: np.ndarray, rate: float) -> float:
        scale = self._ordered_scale

        def loss(k: int, worker: Any, weights: np.ndarray) -> float:
            residual = self.samples.residual(rows[k], self._predict_one(rows[k], worker, weights))
            weighted = self._mass(residual)
            error = abs(float(np.vdot(residual, weighted))) ** 0.5 + 1e-12
            slopes = weighted.take(self._dofs).reshape(scale.shape) * scale
            worker.upstream[:, : scale.shape[1]] = slopes / (error * float(self.samples.norms[rows[k]]))
            return error

        return self.trainer.step(loss, len(rows), rate, self.decay)

    def _predict_one(self, row: int, worker: Any, weights: np.ndarray) -> np.ndarray:
        correction = self._outputs(worker, weights, row, self._given[row]) * self._ordered_scale
        return correction.take(self._places) + self._guesses[row]


def _mean_or_zero(samples: Samples) -> np.ndarray:
    """The mean output if it has a shape of its own. Otherwise it is noise, which a local law would have to undo."""
    y = samples.y[: samples.count]
    mean, squares = y.mean(axis=0), np.mean(np.einsum("ij,ij->i", y, y)) / y.shape[1]
    return mean if np.mean(mean**2) > 0.2 * squares else np.zeros_like(mean)


def _residual_scale(samples: Samples, guesses: np.ndarray, local: bool) -> np.ndarray:
    """For each dof, the size of what is to be learnt: that of its component or, if `local`, nearer its own."""
    rows = range(min(samples.count, MANY_SAMPLES))
    squares = sum((samples.y[k] - guesses[k]) ** 2 for k in rows) * samples.free / len(rows)
    squares = squares.reshape(-1, samples.components)
    typical = squares.mean(axis=0)
    own = (squares + 1e-4 * typical) if local else np.broadcast_to(typical, squares.shape)
    return (np.sqrt(np.sqrt(own) * np.sqrt(typical)).ravel() * samples.free).astype(np.float32)
