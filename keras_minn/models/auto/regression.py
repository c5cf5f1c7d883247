"""The families with a closed form: the mean, and a linear map and kernel regression between POD coefficients.

Their settings minimise the leave-one-out error, which has a closed form too.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.linalg
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from keras_minn.layers.affine import Affine
from keras_minn.layers.kernel import KernelSum
from keras_minn.models.auto.candidate import Candidate, Unsuitable
from keras_minn.models.auto.task import Task

_PENALTIES = np.logspace(-13, 1, 29)  # relative to the largest eigenvalue
_MOST_CENTRES = 2000
_MOST_FOR_TUNING = 750
_KERNEL_MODES = 64  # of an input field
_OWN_RATES = 40  # so many parameters get a length scale each; more share one


class Mean(Candidate):
    """The mean training output: the answer where the inputs tell nothing."""

    def train(self, clock: Callable[[], float], until: float, last: bool) -> None:
        task = self.task
        mean, some = task.y[: task.count].mean(axis=0), slice(min(task.count, 100))
        error = np.mean(task.norm(task.y[some] - mean) / task.norms[some])
        self._offer(np.broadcast_to(mean, task.y[task.validation].shape), {"mean": mean}, error)
        self.finished = True

    def layers(self, x: Any, built: dict[Any, Any]) -> Any:
        return Affine(self.best["mean"][None])(Affine(np.zeros((x.shape[1], 1)), 1.0)(x))


class Reduced(Candidate):
    """A map from some columns of the reduced inputs to the outputs' leading POD coefficients."""

    def __init__(self, task: Task, seed: int, most_modes: float) -> None:
        super().__init__(task, seed)
        self.columns = np.flatnonzero(task.reduction.rank < most_modes)
        self.z = task.reduction.z[:, self.columns]
        if not len(task.basis) or not self.z.size:
            raise Unsuitable("the inputs or the outputs never vary")

    def _encoder(self) -> Affine:
        return Affine(self.task.reduction.matrix[:, self.columns], centre=self.task.reduction.centre)

    def _decoder(self, modes: int) -> Affine:
        return Affine(self.task.basis.modes[:modes], self.task.basis.mean)

    def _decode(self, coefficients: np.ndarray) -> np.ndarray:
        return self.task.basis.first(coefficients.shape[1]).decode(coefficients)


class Regression(Reduced):
    """`best["unseen"]` predicts every sample's coefficients without the use of that sample."""

    def __init__(self, task: Task, seed: int, most_modes: float) -> None:
        super().__init__(task, seed, most_modes)
        task.regressions.append(self)

    def unseen(self) -> np.ndarray:
        basis, coefficients = self.task.basis, self.best["unseen"].astype(np.float32)
        return coefficients @ basis.modes[: coefficients.shape[1]].astype(np.float32) + basis.mean.astype(np.float32)

    def _error(self, residuals: np.ndarray) -> float:
        """The mean relative error of the leading samples, from the errors of their coefficients."""
        return float(np.mean(np.linalg.norm(residuals, axis=1) / self.task.norms[: len(residuals)]))

    def _finish(self, unseen: np.ndarray, fitted: dict[str, np.ndarray], **others: np.ndarray) -> None:
        """Offer the fit, less the modes that do not help. The last axis of each of `fitted` runs over the modes."""
        truth, norms = self.task.coefficients[: self.task.count], self.task.norms[: self.task.count, None]
        gains = np.cumsum((unseen[: len(truth)] - truth) ** 2 - truth**2, axis=1)
        errors = np.mean(np.sqrt((gains + (truth**2).sum(axis=1, keepdims=True)).clip(0)) / norms, axis=0)
        modes = 1 + int(np.argmax(errors <= 1.005 * errors.min()))
        arrays = {name: array[..., :modes] for name, array in {"unseen": unseen, **fitted}.items()}
        self._offer(self._decode(unseen[self.task.validation, :modes]), arrays | others, errors[modes - 1])
        self.finished = True


class Linear(Regression):
    """Ridge regression."""

    def __init__(self, task: Task, seed: int) -> None:
        super().__init__(task, seed, np.inf)

    def train(self, clock: Callable[[], float], until: float, last: bool) -> None:
        n = self.task.count
        z_mean, c_mean = self.z[:n].mean(axis=0), self.task.coefficients[:n].mean(axis=0)
        c = self.task.coefficients[:n] - c_mean
        left, values, right = scipy.linalg.svd(self.z[:n] - z_mean, full_matrices=False)
        projected, penalties = left.T @ c, _PENALTIES * (values[0] ** 2 or 1.0)

        def left_out(penalty: float) -> np.ndarray:
            shrink = values**2 / (values**2 + penalty)
            return (c - (left * shrink) @ projected) / (1 - 1 / n - left**2 @ shrink).clip(1e-14)[:, None]

        penalty = min(penalties, key=lambda penalty: self._error(left_out(penalty)))
        slopes = (right.T * (values / (values**2 + penalty))) @ projected
        unseen = (self.z - z_mean) @ slopes + c_mean
        unseen[:n] = c + c_mean - left_out(penalty)
        self._finish(unseen, {"slopes": slopes, "offset": c_mean - z_mean @ slopes})

    def layers(self, x: Any, built: dict[Any, Any]) -> Any:
        reduction, slopes = self.task.reduction, self.best["slopes"]
        coefficients = Affine(reduction.matrix @ slopes, self.best["offset"], reduction.centre)(x)
        return self._decoder(slopes.shape[1])(coefficients)


class Kernel(Regression):
    """Kernel ridge regression with a Matern term and a linear one.

    Each parameter has its own length scale. A field has one, and a power that tilts it towards its weaker modes.
    """

    def __init__(self, task: Task, seed: int) -> None:
        super().__init__(task, seed, max(4, min(_KERNEL_MODES, task.count // 4)))
        part, rank = task.reduction.part[self.columns], task.reduction.rank[self.columns]
        plain = rank < 0
        sharing = [part == k for k in np.unique(part)]
        if 1 < plain.sum() <= _OWN_RATES:
            sharing += list(np.eye(len(part))[plain])
        deviations = np.log(self.z[: task.count].std(axis=0).clip(1e-6))
        tilts = [(part == k) * (deviations[part == k].max() - deviations) / 4 for k in np.unique(part[~plain])]
        self._logs = np.array(sharing + tilts, float).T  # from settings to the logarithms of the columns' rates

    def train(self, clock: Callable[[], float], until: float, last: bool) -> None:
        task = self.task
        # An evaluation takes some ten products of this size, and tuning some forty evaluations.
        n = int(min(task.count, _MOST_FOR_TUNING, max(60, (max(until - clock(), 0) * 5e7) ** (1 / 3))))
        gram = task.coefficients[:n] @ task.coefficients[:n].T
        tried: list[tuple[float, np.ndarray]] = []

        def objective(settings: np.ndarray) -> tuple[float, np.ndarray]:
            if tried and clock() > until:
                raise TimeoutError
            value, gradient = self._leave_one_out(settings, gram)
            tried.append((value, settings.copy()))
            return value, gradient

        start = np.r_[np.zeros(self._logs.shape[1]), -2.0, -8.0]
        bounds = [(-6, 6)] * self._logs.shape[1] + [(-12, 3), (-23, 2)]
        with suppress(TimeoutError, np.linalg.LinAlgError):
            minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxfun": 40, "ftol": 1e-4})
        settings = min(tried, key=lambda pair: pair[0])[1] if tried else start

        n = min(task.count, _MOST_CENTRES, 3 * n)
        rates, linear, noise = self._unpack(settings)
        matrix = _matern(cdist(self.z * rates, self.z[:n] * rates)) + linear * (self.z @ self.z[:n].T) + 1
        inverse = _inverse(matrix[:n], noise)
        amounts = inverse @ task.coefficients[:n]
        unseen = matrix @ amounts
        unseen[:n] = task.coefficients[:n] - amounts / np.diag(inverse)[:, None]
        fitted = {"amounts": amounts, "slopes": linear * self.z[:n].T @ amounts, "offset": amounts.sum(axis=0)}
        self._finish(unseen, fitted, rates=rates, centres=self.z[:n] * rates)

    def layers(self, x: Any, built: dict[Any, Any]) -> Any:
        fitted = KernelSum({name: array for name, array in self.best.items() if name != "unseen"})
        return self._decoder(len(self.best["offset"]))(fitted(self._encoder()(x)))

    def _unpack(self, settings: np.ndarray) -> tuple[np.ndarray, float, float]:
        spread = float(self.z[: self.task.count].var(axis=0).sum()) or 1.0
        rates = np.exp(self._logs @ settings[:-2]) / np.sqrt(spread)
        return rates, np.exp(settings[-2]) / spread, np.exp(settings[-1])

    def _leave_one_out(self, settings: np.ndarray, gram: np.ndarray) -> tuple[float, np.ndarray]:
        """The logarithm of the error over the leading samples, whose outputs have this Gram matrix; its gradient."""
        rates, linear, noise = self._unpack(settings)
        z, norms = self.z[: len(gram)], self.task.norms[: len(gram)]
        scaled, trend = z * rates, linear * (z @ z.T)
        r = cdist(scaled, scaled)
        inverse = _inverse(_matern(r) + trend + 1, noise)
        squares = inverse @ gram @ inverse
        a, b = np.diag(inverse), np.diag(squares).clip(1e-300)
        errors = np.sqrt(b) / a / norms
        shares = errors / errors.sum()
        by_matrix = inverse @ ((shares / a)[:, None] * inverse - (shares / b)[:, None] * squares)
        by_squares = (by_matrix + by_matrix.T) * (1 + r) * np.exp(-r) / -6
        by_logs = 2 * (by_squares.sum(axis=1) @ scaled**2 - np.einsum("id,id->d", scaled, by_squares @ scaled))
        gradient = np.r_[by_logs @ self._logs, np.sum(by_matrix * trend), noise * np.trace(by_matrix)]
        return float(np.log(errors.mean())), gradient


def _matern(r: np.ndarray) -> np.ndarray:
    return (1 + r + r * r / 3) * np.exp(-r)


def _inverse(matrix: np.ndarray, noise: float) -> np.ndarray:
    """Of `matrix + noise I`, with more noise if rounding leaves that indefinite."""
    for factor in np.logspace(0, 12, 7):
        root, failed = scipy.linalg.lapack.dpotrf(matrix + factor * noise * np.eye(len(matrix)), lower=True)
        if not failed:
            lower = scipy.linalg.lapack.dpotri(root, lower=True)[0]
            return lower + np.tril(lower, -1).T
    raise np.linalg.LinAlgError("the kernel matrix is not positive definite")
