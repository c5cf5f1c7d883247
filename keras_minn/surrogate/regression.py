"""The families with a closed form: the mean, and a linear map and kernel regression between POD coefficients.

They train on all samples. What they are judged by is each sample's prediction from all the others.

For runs, the POD is of single steps, and then of the series of their coefficients.
"""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from keras_minn.networks.graph import Affine, KernelSum, Operation, constant
from keras_minn.numerics.kernel import kernel_sum
from keras_minn.numerics.kernel_search import Search
from keras_minn.numerics.ridge import Ridge
from keras_minn.surrogate.candidate import Candidate, Clock, Design, Limits, Phase, Unsuitable
from keras_minn.surrogate.samples import Samples

_SPARED = 1.005  # times the least error: the modes that gain less are not worth their cost
_MOST_CENTRES = 2000  # the fit grows with their cube, and a prediction with their number
_MOST_FOR_FORMS, _MOST_FOR_TUNING = 250, 750  # samples, on which all kernels are tried and the best is refined
_TUNING_SPEED = 5e7  # samples cubed a second: some forty evaluations, of ten products each
_KERNEL_MODES = 64  # of an input field
_LARGEST_PRODUCT = 4_000_000  # values, in the modes of whole runs; larger ones stay in two factors
_OWN_RATES = 40  # so many parameters get a length scale each; more share one


class Mean(Candidate):
    """The mean output: the answer where the inputs tell nothing."""

    def train(self, clock: Clock, until: float, phase: Phase) -> None:
        samples = self.samples
        mean = samples.y.mean(axis=0)
        error = samples.errors(np.broadcast_to(mean, samples.y[: samples.plan.validation].shape), 0).mean()
        self._offer(mean + (mean - samples.y[samples.validation]) / (len(samples) - 1), {"mean": mean}, error)
        self.finished = True

    def describe(self) -> Operation:
        return constant(self.samples.x_graph, self.best["mean"])


class Reduced(Candidate):
    """A map to the outputs' POD coefficients, from the parameters and the leading `input_modes` of each field."""

    def __init__(self, samples: Samples, design: Design, seed: int = 0, base: Any = None) -> None:
        super().__init__(samples, design, seed)
        self.columns = np.flatnonzero(samples.reduction.rank < design.get("input_modes", np.inf))
        self.z = samples.reduction.z[:, self.columns]
        if not len(samples.basis) or not self.z.size:
            raise Unsuitable("the inputs or the outputs never vary")

    def _decoded(self, coefficients: Operation, unit: float = 1.0) -> Affine:
        basis, count = self.samples.basis, coefficients.width
        modes, mean, space = unit * basis.whole.modes[:count], basis.whole.mean, basis.in_space
        if space and (count > len(space) or count * self.samples.y.shape[1] > _LARGEST_PRODUCT):
            series = Affine((coefficients,), modes.astype(np.float32), mean)
            return Affine((series,), space.modes.astype(np.float32), space.mean, steps=basis.steps)
        if space:
            modes = (modes.reshape(-1, len(space)) @ space.modes).reshape(count, -1)
            mean = space.decode(mean.reshape(-1, len(space))).ravel()
        return Affine((coefficients,), modes.astype(np.float32), mean)


class Regression(Reduced):
    """`best["unseen"]` predicts every sample's coefficients without the use of that sample."""

    def unseen(self) -> np.ndarray:
        return self.samples.basis.decode(self.best["unseen"])

    @property
    def errors(self) -> np.ndarray:
        own = self._errors_by_modes(self.best["unseen"])[: self.samples.count, -1]
        return np.r_[own, super().errors]

    def describe(self) -> Operation:
        return self._graph

    @cached_property
    def _graph(self) -> Operation:
        """Made once, so that a correction and an average share it."""
        return self._decoded(self._coefficients())

    @abstractmethod
    def _coefficients(self) -> Operation: ...

    def _errors_by_modes(self, unseen: np.ndarray) -> np.ndarray:
        """Each sample's error if only the first mode is kept, the first two, and so on."""
        truth, count = self.samples.basis.coefficients, unseen.shape[1]
        missed = np.cumsum(np.c_[truth**2, np.zeros(len(truth))][:, ::-1], axis=1)[:, ::-1]
        wrong = np.cumsum((unseen - truth[:, :count]) ** 2, axis=1)
        return np.sqrt(wrong + missed[:, 1 : count + 1]) / self.samples.norms[:, None]

    def _finish(self, unseen: np.ndarray, fitted: dict[str, Any]) -> None:
        """Offer the fit, less the modes that do not help."""
        errors = self._errors_by_modes(unseen).mean(axis=0)
        modes = 1 + int(np.argmax(errors <= _SPARED * errors.min()))
        best = fitted | {"unseen": unseen}
        best |= {
            name: best[name][..., :modes].copy() for name in ("unseen", "amounts", "slopes", "offset") if name in best
        }
        self._offer(self.samples.basis.decode(unseen[self.samples.validation, :modes]), best, errors[modes - 1])
        self.finished = True


class Linear(Regression):
    """Ridge regression."""

    def train(self, clock: Clock, until: float, phase: Phase) -> None:
        truth = self.samples.basis.coefficients
        ridge = Ridge(self.z, truth)
        penalty = ridge.best_penalty(self.samples.norms)
        slopes, offset = ridge.solve(penalty)
        self._finish(truth - ridge.left_out(penalty), {"slopes": slopes, "offset": offset})

    def _coefficients(self) -> Operation:
        reduction = self.samples.reduction
        matrix = (reduction.matrix @ self.best["slopes"]).astype(np.float32)
        return Affine((self.samples.x_graph,), matrix, self.best["offset"], reduction.centre)


class Kernel(Regression):
    """Kernel regression. Each parameter has its own length scale.

    A field has one, and a power that tilts it towards its weaker modes.
    """

    @classmethod
    def choose_design(cls, samples: Samples, limits: Limits, base: Any = None) -> Design:
        return {"input_modes": max(4, min(_KERNEL_MODES, len(samples) // 4))}

    def search(self, count: int) -> Search:
        """On the leading `count` samples."""
        part, rank = self.samples.reduction.part[self.columns], self.samples.reduction.rank[self.columns]
        plain, parts = rank < 0, np.unique(part)
        sharing = [np.ones(len(part)), *(part == k for k in parts if len(parts) > 1)]
        if 1 < plain.sum() <= _OWN_RATES:
            sharing += list(np.eye(len(part))[plain])
        deviations = np.log(self.z.std(axis=0).clip(1e-6))
        sharing += [(part == k) * (deviations[part == k].max() - deviations) / 4 for k in np.unique(part[~plain])]
        x, y = self.z[:count] / self._spread, self.samples.basis.coefficients[:count]
        y = np.linalg.qr(y.T)[1].T if y.shape[1] > len(y) else y  # fewer columns, the same lengths
        return Search(x, y, self.samples.norms[:count], np.array(sharing, float).T)

    def train(self, clock: Clock, until: float, phase: Phase) -> None:
        start = clock()
        count = int(min(_MOST_FOR_TUNING, max(60, (max(until - start, 0) * _TUNING_SPEED) ** (1 / 3))))
        search = self.search(min(count, _MOST_FOR_FORMS))
        refined = len(search.x) < min(count, len(self.z))
        _, form, settings = search.best(lambda: clock() > (start + until) / 2 if refined else clock() > until)
        if refined:
            search = self.search(count)
            settings = search.descend(form, settings, lambda: clock() > until)[1]
        kernel, x, truth = search.kernel(form, settings), self.z / self._spread, self.samples.basis.coefficients
        count = min(_MOST_CENTRES, 3 * max(count, _MOST_FOR_FORMS))
        fitted, residuals = kernel.fit(x[:count], truth[:count])
        unseen = np.vstack([truth[:count] - residuals, kernel_sum(x[count:], form.name, fitted)])
        fitted |= {name: fitted[name] / self._spread for name in ("rates", "slopes", "factors") if name in fitted}
        self._finish(unseen, fitted | {"correlation": form.name})

    @property
    def _spread(self) -> float:
        return float(np.sqrt(self.z.var(axis=0).sum())) or 1.0

    def _coefficients(self) -> Operation:
        fitted = {name: array for name, array in self.best.items() if name not in ("unseen", "correlation")}
        return KernelSum((self.samples.reduction.describe(self.columns),), self.best["correlation"], fitted)
